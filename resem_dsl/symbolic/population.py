"""The value of each symbol of a derivation, on a population whose outcomes are all known."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.fixed_coefficients import fixed_coefficients
from resem_dsl.compiler.program import Program
from resem_dsl.compiler.stage import Stage
from resem_dsl.criteria.shape import Shape, Tier
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.errors import DataError
from resem_dsl.laws.predicted_interval import SmallSample, evenness_of
from resem_dsl.laws.region import Region
from resem_dsl.linalg.basis import Basis, inverse, inverse_root
from resem_dsl.mechanisms.quotas import given_counts
from resem_dsl.population.diagnostics import theory_caveats
from resem_dsl.population.matched_df import as_matched
from resem_dsl.population.potential_outcomes import Estimand
from resem_dsl.population.units import Units
from resem_dsl.symbolic.individuals import Individuals
from resem_dsl.symbolic.nonresponse import response_variances
from resem_dsl.symbolic.variables import (
    ADJUSTED_EFFECTS,
    EFFECTS,
    REGRESSORS,
    ArmOutcome,
    CovariateSet,
    Fit,
    Target,
    UnexplainedEffects,
    Variable,
)
from resem_dsl.symbolic.within_matched import WithinMatched, within_matched
from resem_dsl.terms.covariates import Terms
from resem_dsl.terms.labels import Label


@attrs.frozen
class Resizing:
    """A study of `n` from a population of `N` like this one, with these `shares` in the arms."""

    n: float
    N: float
    shares: Sequence[float]


@attrs.frozen(eq=False)
class Population:
    """The values in the paper's formula. `ComplexPopulation` has those in the stage-wise one.

    Values are arrays of shape (groups, rows, columns). Covariates are in standardized bases.

    `at` is the place of the stage whose groups are meant. Sizes are the design's on average over
    its random rounding, unless it is `resized`.
    """

    sampler: Sampler
    estimand: Estimand
    resized: Resizing | None = None
    _bases: dict[Terms, tuple[Basis, tuple[str, ...]]] = attrs.field(factory=dict, init=False)
    _domain_bases: dict[Terms, Basis] = attrs.field(factory=dict, init=False)
    _shapes: dict[int, tuple[Shape, Floats]] = attrs.field(factory=dict, init=False)
    _residuals: dict[Fit, Floats] = attrs.field(factory=dict, init=False)

    @property
    def program(self) -> Program:
        return self.sampler.program

    @property
    def units(self) -> Units:
        return self.sampler.units

    def share(self, at: int | None = None) -> Floats:
        return _per_group(np.bincount(self._codes[at]) / len(self.units))

    def size(self, at: int | None = None) -> Floats:
        sizes = np.bincount(self._codes[at], self._probabilities)
        return _per_group(sizes * (self.resized.n / sizes.sum() if self.resized else 1))

    def fraction(self, at: int | None = None) -> Floats:
        population = self.resized.N if self.resized else len(self.units)
        return self.size(at) / self.share(at) / population

    def arm_share(self, arm: int, at: int | None = None) -> Floats:
        stage = self.program.assignment
        sizes = np.bincount(self._codes[at], self._probabilities)
        if stage.split.is_by_group:
            labels = self.units.groups(stage.groups).labels
            counts = given_counts(stage.split.sizes[1:], stage.role, labels)
            shares = np.column_stack([sizes - counts.sum(1), counts]) / sizes[:, None]
        else:
            shares = np.array([self.resized.shares if self.resized else stage.split.shares(*sizes)])
        if shares.min() <= 0:
            raise DataError(
                "The design would treat all of a block's sampled units. Treat fewer there."
            )
        return _per_group(shares[:, arm])

    def weight(self, arm: int) -> float:
        return float(self.estimand.weights[arm])

    def arm_differences(self, has_equal_arms: bool, at: int | None = None) -> Floats:
        count = len(self.program.arms)
        shares = np.hstack([self.arm_share(arm, at) for arm in range(count)])
        shares = np.full_like(shares, 1 / count) if has_equal_arms else shares
        return np.eye(count - 1) / shares[:, 1:] + 1 / shares[:, :1]

    def covariance(
        self, left: Variable, right: Variable, given: CovariateSet | None, at: int | None = None
    ) -> Floats:
        if given is not None:
            through = inverse(self.covariance(given, given, None))
            return (
                self.covariance(left, given, None) @ through @ self.covariance(given, right, None)
            )
        return self._covariances(self._variable(left), self._variable(right), at)

    def _covariances(self, left: Floats, right: Floats, at: int | None) -> Floats:
        if at is not None and self.program.stages[at].matching:
            return self.within_matched(at).covariance(left, right)[None]
        codes = self._codes[at]
        first, second = _centred(left, codes), _centred(right, codes)
        sizes = np.bincount(codes)
        if len(sizes) == 1:
            return (first @ second.T)[None] / max(len(codes) - 1, 1)
        sums = np.zeros((len(sizes), len(first), len(second)))
        for i, j in np.ndindex(sums.shape[1:]):
            sums[:, i, j] = np.bincount(codes, first[i] * second[j])
        return sums / _per_group(np.maximum(sizes - 1, 1))

    def within_matched(self, at: int) -> WithinMatched:
        count = self.resized.n if self.resized else None
        return within_matched(self.sampler, at, count, self._mean_arm_shares)

    @property
    def _mean_arm_shares(self) -> list[float]:
        arms = range(len(self.program.arms)) if self.program.assignment.matching else ()
        return [float(self.arm_share(arm).mean()) for arm in arms if self.program.has_arms]

    def labels(self, at: int) -> tuple[Label, ...]:
        return self.units.groups(self.program.stages[at].groups).labels

    def expected_counts(self, at: int, named: int | None) -> Floats:
        """The units that a stage takes, in all or in each group of the stage `named`."""
        return self._summed(self.size(at), at, named).ravel()

    def mean_fractions(self, at: int, named: int | None) -> Floats:
        """A stage's sampling fraction, overall or in each group of the stage `named`."""
        available = self._summed(self.size(at) / self.fraction(at), at, named)
        return (self._summed(self.size(at), at, named) / available).ravel()

    def stage_covariances(
        self, at: int, values: Floats, named: int | None
    ) -> tuple[Floats, Floats]:
        """What a stage adds to the covariance of the means of `values`, over all its units.

        The second array is that with replacement. Both have an entry for each group of the stage
        `named`, or else just one.
        """
        unlimited = self.share(at) ** 2 / self.size(at) * self._covariances(values, values, at)
        left = 1 - self.fraction(at) if self.program.stages[at].split.drops else 1
        return self._summed(left * unlimited, at, named), self._summed(unlimited, at, named)

    def _group_codes(self, at: int) -> Ints:
        return self._codes[at]

    def _summed(self, by_group: Floats, at: int, named: int | None) -> Floats:
        """Values for a stage's groups, summed within those of the stage `named`, or else all."""
        if named is None:
            return by_group.sum(0, keepdims=True)
        outer, places = self._group_codes(named), np.zeros(len(by_group), np.int64)
        places[self._group_codes(at)] = outer
        sums = np.zeros((outer.max() + 1, *by_group.shape[1:]))
        np.add.at(sums, places, by_group)
        return sums

    def rank(self, at: int) -> int:
        """The rank of a stage's balanced covariates, in the groups that it does not take whole."""
        stage, weights = self.program.stages[at], self.share(at)
        if stage.split.drops:
            weights = np.where(self.fraction(at) < 1 - 1e-12, weights, 0)
        balanced = CovariateSet(stage.role.balanced)
        covariance = weights * self.covariance(balanced, balanced, None, at)
        return int(inverse_root(covariance.sum(0)).any(0).sum())

    def region(self, at: int) -> Region:
        """The acceptance region of a stage whose criterion is spherical."""
        return self.program.stages[at].region(self.rank(at))

    def tier(self, at: int, tier: int, gram: Floats) -> tuple[Tier, Floats]:
        """A tier, and the map from a covariance with the imbalance to loadings on its coordinates.

        `gram` is the covariance of the imbalance.
        """
        if at not in self._shapes:
            stage, whiten = self.program.stages[at], inverse_root(gram)
            loadings, others = self.balanced(stage).loadings, len(stage.split.parts) - 1
            differences = np.kron(np.eye(others), loadings).T @ gram @ whiten
            differences = differences.reshape(others, loadings.shape[1], len(gram)).swapaxes(0, 1)
            is_real = (differences**2).sum((1, 2)) > 1e-14 * (loadings**2).sum(0)
            owners = self.units.matrix(stage.balanced).owners
            self._shapes[at] = stage.shape(differences * is_real[:, None, None], owners), whiten
        shape, whiten = self._shapes[at]
        return shape.tiers[tier], shape.tiers[tier].basis @ whiten.T

    def omega(self, at: int, tier: int, gram: Floats) -> Floats:
        loadings = self.tier(at, tier, gram)[1]
        return (loadings.T @ loadings)[None]

    def gamma(self, at: int, tier: int, gram: Floats) -> Floats:
        own, loadings = self.tier(at, tier, gram)
        return (loadings.T @ own.region.covariance @ loadings)[None]

    def balanced(self, stage: Stage) -> Basis:
        if stage.on_means:
            return Basis.of(self.units.matrix(stage.balanced, on_means=True).take())
        return self.basis(stage.balanced)[0]

    def small_sample(self, n: float) -> SmallSample:
        """The corrections for a study of `n`. Uneven clusters count as fewer equal ones."""
        program, at = self.program, len(self.program.stages) - 1
        last, n_arms = program.stages[at], len(program.arms)
        own, shares = at if last.split.is_by_group else None, np.ones(1)
        if n_arms > 1:
            shares = np.array(
                [(self.share(own) * self.arm_share(x, own)).sum() for x in range(n_arms)]
            )
        domains = [np.ones(1) if x.sizes is None else x.sizes for x, _ in self.estimand.domains]
        evenness = min(evenness_of(sizes, n * shares.min()) for sizes in domains)
        variances = self.estimand.weights**2 * self.estimand.outcomes.var(1) / shares
        is_estimated = last.is_adjusted and last.coefficients is None
        slopes = len(self.adjustable(last)[0].rows) / len(domains) if is_estimated else 0
        sharing = n_arms if last.slopes == "shared" else 1
        groups = min(len(self.share(at)), max(1, n // n_arms))
        columns = len(self._variable(REGRESSORS)) // (len(domains) * sharing)
        small = SmallSample.of(n * shares, evenness, variances, groups, columns, slopes / sharing)
        return as_matched(small, last, n * shares, evenness, columns)

    @property
    def individuals(self) -> Individuals:
        """The individuals' expected counts in each arm, for the interval of a 0/1 outcome."""
        shares = self._assignment_probabilities
        copies = (self.resized.N if self.resized else len(self.units)) / len(self.units)
        sampled = self._probabilities * self.size().item() / self._probabilities.sum()
        return Individuals(
            counts=self.units.totals(self.units.everyone) * self.units.mean_size,
            scale=self.units.mean_size,
            weights=np.ones(len(self.units)),
            expected=sampled * shares,
            inclusion=sampled / copies,
            clusters=np.arange(len(self.units)),
            expected_clusters=sampled * shares,
        )

    @cached_property
    def response_variances(self) -> Floats:
        """By arm, what nonresponse adds to the estimate's variance."""
        program, matched = self.program, None
        if program.has_arms and program.assignment.matching:
            matched = self.within_matched(len(program.stages) - 1)
        return response_variances(program, self.units, self.estimand, self.individuals, matched)

    def caveats(self, n: float) -> list[str]:
        return theory_caveats(self.program, self.units.cluster_sizes, self.program.smallest_arm(n))

    def coefficients(self, at: int) -> Floats:
        stage = self.program.stages[at]
        basis, names = self.adjustable(stage)
        given = fixed_coefficients(stage, names)
        if given is None:
            raise DataError(
                "The derivation has fixed coefficients, but the plan's design has none."
            )
        return (basis.loadings @ given)[None, :, None]

    def basis(self, terms: Terms) -> tuple[Basis, tuple[str, ...]]:
        if terms not in self._bases:
            matrix = self.units.matrix(terms)
            self._bases[terms] = Basis.of(matrix.take()), matrix.names
        return self._bases[terms]

    def adjustable(self, stage: Stage) -> tuple[Basis, tuple[str, ...]]:
        """A basis for a stage's adjustment covariates, and their names.

        Where means are ratios, the covariates are linearised within the estimand's domains.
        """
        if not (self._is_linearised and self.program.adjusts_among_members(stage)):
            return self.basis(stage.adjustable)
        return self._domain_basis(stage.adjustable), self.units.matrix(stage.adjustable).names

    def regressions(self, stage: Stage) -> list[tuple[Floats, Floats]]:
        """For each domain, a stage's covariates, and the limit of each arm's slopes on them."""
        codes, shares = self._codes[len(self.program.stages) - 1], self._assignment_probabilities
        n_arms, found = len(shares), []
        fixed = fixed_coefficients(stage, self.units.matrix(stage.adjustable).names)
        for (domain, _), columns in zip(
            self.estimand.domains, self._by_domain(stage.adjustable), strict=True
        ):
            basis, moments = Basis.of(columns), []
            z, sizes = _centred(basis.rows, codes), 1.0 if domain.sizes is None else domain.sizes
            for outcome, share in zip(_centred(domain.outcomes, codes), shares, strict=True):
                weights = share if stage.slopes == "shared" else 1 / (share * self._probabilities)
                weights = weights / np.maximum(sizes, 1 / self.units.mean_size)
                moments.append(z * weights @ np.vstack([z, outcome]).T / weights.sum())
            if stage.slopes == "shared":
                moments = [np.average(moments, 0, shares.mean(1))] * n_arms
            slopes = np.array([basis.to_columns @ inverse(x[:, :-1]) @ x[:, -1] for x in moments])
            found.append((columns, slopes if fixed is None else np.tile(fixed, (n_arms, 1))))
        return found

    def regression_slopes(self, stage: Stage) -> tuple[Floats, tuple[str, ...]] | None:
        """The limit of a stage's slopes and their names, or None to report the optimal ones."""
        if stage.slopes == "optimal":
            return None
        columns = self.adjustable(stage)[1]
        slopes = self.regressions(attrs.evolve(stage, coefficients=None))[0][1]
        if stage.split.drops:
            slopes = self.estimand.weights @ slopes
        first_share = 0.0
        if self.program.is_ratio:
            first_share = stage.split.shares(round(self.size().item()))[0]
        count = len(stage.coefficient_names(columns))
        return self.program.reported(stage, slopes.ravel()[:count], columns, first_share)

    @property
    def _is_linearised(self) -> bool:
        return self.estimand.domains[0][0].members is not None

    def _by_domain(self, terms: Terms) -> list[Floats]:
        """The covariates' columns, linearised within each of the estimand's domains."""
        units = self.units
        return [
            units.matrix(terms).take()
            if x.members is None
            else units.deviations(terms, x.members)[0]
            for x, _ in self.estimand.domains
        ]

    def _domain_basis(self, terms: Terms) -> Basis:
        if terms not in self._domain_bases:
            self._domain_bases[terms] = Basis.of(np.vstack(self._by_domain(terms)))
        return self._domain_bases[terms]

    def arm_outcomes(self, fit: Fit) -> Floats:
        """The outcomes by arm, less their `fit`."""
        if fit is Fit.NONE:
            return self.estimand.outcomes
        if fit not in self._residuals:
            stage = self.program.stages[0 if fit is Fit.SAMPLING else -1]
            signs = (sign for _, sign in self.estimand.domains)
            regressions = self.regressions(stage)
            if stage.coefficients is not None and stage.split.drops:  # It is the effect's own.
                weights = self.estimand.weights[:, None]
                regressions = [(x, b * weights / (weights**2).sum()) for x, b in regressions]
            fits = (sign * b @ x for sign, (x, b) in zip(signs, regressions, strict=True))
            self._residuals[fit] = self.estimand.outcomes - sum(fits)
        return self._residuals[fit]

    @cached_property
    def _probabilities(self) -> Floats:
        """Each unit's inclusion probability."""
        probabilities = np.ones(len(self.units))
        for stage in self.program.samplings:
            if stage.split.is_by_group:
                strata = self.units.groups(stage.groups)
                counts = given_counts(stage.split.sizes[1:], stage.role, strata.labels)[:, 0]
                probabilities *= (counts / strata.sizes)[strata.codes]
            else:
                probabilities *= (stage.split.drawn or 1) / len(self.units)
        return probabilities

    @cached_property
    def _assignment_probabilities(self) -> Floats:
        """Each unit's probability of each arm if it is sampled, by arm and unit."""
        if not self.program.has_arms:
            return np.ones((1, len(self.units)))
        last = len(self.program.stages) - 1
        at = last if self.program.stages[last].split.is_by_group else None
        by_group = [self.arm_share(arm, at).ravel() for arm in range(len(self.program.arms))]
        return np.array(by_group)[:, self._codes[at]]

    @cached_property
    def _codes(self) -> dict[int | None, Ints]:
        """Each unit's group at each stage, with the groups that the design merges as one."""
        codes: dict[int | None, Ints] = {None: np.zeros(len(self.units), np.int64)}
        for at, stage in enumerate(self.program.stages):
            groups = self.units.groups(stage.groups)
            codes[at] = groups.codes
            expected = np.ceil(np.bincount(groups.codes, self._probabilities) - 1e-9).astype(
                np.int64
            )
            if (merged := stage.mechanism._merged(groups.labels, expected)) is not None:
                codes[at] = np.where(merged, 0, np.cumsum(~merged))[groups.codes]
            if stage.split.drops and not self.resized:
                codes[at] = self.sampler.first.quotas.merged()[codes[at]]
        return codes

    def _variable(self, variable: Variable) -> Floats:
        """A variable's values, with a row for each coordinate and a column for each unit."""
        match variable:
            case ArmOutcome(arm, fit):
                return self.arm_outcomes(fit)[arm][None]
            case Target(fit=fit):
                return (self.estimand.weights @ self.arm_outcomes(fit))[None]
            case UnexplainedEffects():
                return self._unexplained_effects
        for stage in self.program.stages:
            if variable == CovariateSet(stage.role.balanced):
                return self.balanced(stage).rows
            if variable == CovariateSet(stage.role.adjusted):
                return self.adjustable(stage)[0].rows
        return self._regressors()

    def _regressors(self) -> Floats:
        """The values of every covariate that the analysis uses."""
        if not self._is_linearised:
            return self.basis(self.program.regressors)[0].rows
        own, raw, overall = self.program.regressors_in_ratios
        means = Basis.of(self.units.matrix(overall, on_means=True).take())
        return np.vstack([self.basis(raw)[0].rows, self._domain_basis(own).rows, means.rows])

    @cached_property
    def _unexplained_effects(self) -> Floats:
        last, codes = self.program.assignment, self._codes[len(self.program.stages) - 1]
        if last.slopes != "optimal" and last.coefficients is None:
            return _centred(self._variable(ADJUSTED_EFFECTS), codes)
        effects, known = (_centred(self._variable(name), codes) for name in (EFFECTS, REGRESSORS))
        weighted = known / self._probabilities / (1 / self._probabilities).sum()
        return effects - (effects @ weighted.T) @ inverse(weighted @ known.T) @ known


def _per_group(values: Floats) -> Floats:
    return np.asarray(values, dtype=float)[:, None, None]


def _centred(values: Floats, codes: Ints) -> Floats:
    sizes = np.bincount(codes)
    centred = values - values[:, :1]  # So that a constant becomes exactly zero.
    for row in centred:
        row -= (np.bincount(codes, row) / sizes)[codes]
    return centred
