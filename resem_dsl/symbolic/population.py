"""The value of each symbol of a derivation, on a population whose outcomes are all known."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.fixed_coefficients import fixed_coefficients
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.criteria.shape import Shape, Tier
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.errors import DataError
from resem_dsl.laws.predicted_interval import SmallSample, evenness_of
from resem_dsl.laws.region import Region
from resem_dsl.linalg.basis import Basis, inverse, inverse_root
from resem_dsl.mechanisms.quotas import given_counts
from resem_dsl.population.outsized import theory_caveats
from resem_dsl.population.potential_outcomes import Estimand
from resem_dsl.population.units import Units
from resem_dsl.terms.covariates import Terms


@attrs.frozen
class Resizing:
    """A study of `n` from a population of `N` like this one, with these `shares` in the arms."""

    n: float
    N: float
    shares: Sequence[float]


@attrs.frozen(eq=False)
class Population:
    """Values are arrays of shape (groups, rows, columns). Covariates are in standardized bases.

    `at` is the place of the stage whose groups are meant. Sizes are the design's on average over
    its lots, unless it is `resized`.
    """

    sampler: Sampler
    estimand: Estimand
    resized: Resizing | None = None
    _bases: dict[Terms, tuple[Basis, tuple[str, ...]]] = attrs.field(factory=dict, init=False)
    _own_bases: dict[Terms, Basis] = attrs.field(factory=dict, init=False)
    _shapes: dict[int, tuple[Shape, Floats]] = attrs.field(factory=dict, init=False)
    _outcomes: dict[int, Floats] = attrs.field(factory=dict, init=False)

    @property
    def program(self) -> Program:
        return self.sampler.program

    @property
    def units(self) -> Units:
        return self.sampler.units

    def share(self, at: int | None = None) -> Floats:
        return _per_group(np.bincount(self._codes[at]) / len(self.units))

    def size(self, at: int | None = None) -> Floats:
        sizes = np.bincount(self._codes[at], self._chances)
        return _per_group(sizes * (self.resized.n / sizes.sum() if self.resized else 1))

    def fraction(self, at: int | None = None) -> Floats:
        population = self.resized.N if self.resized else len(self.units)
        return self.size(at) / self.share(at) / population

    def arm_share(self, arm: int, at: int | None = None) -> Floats:
        stage, sizes = self.program.stages[-1], np.bincount(self._codes[at], self._chances)
        if stage.split.is_by_group:
            labels = self.units.groups(stage.groups).labels
            counts = given_counts(stage.split.sizes[1:], stage.role, labels)
            shares = np.column_stack([sizes - counts.sum(1), counts]) / sizes[:, None]
        else:
            shares = np.array([self.resized.shares if self.resized else stage.split.shares(*sizes)])
        if shares.min() <= 0:
            raise DataError("A block is due to treat all its sampled units. Treat fewer there.")
        return _per_group(shares[:, arm])

    def weight(self, arm: int) -> float:
        return float(self.estimand.weights[arm])

    def arm_differences(self, is_equal: bool, at: int | None = None) -> Floats:
        count = len(self.program.arms)
        shares = np.hstack([self.arm_share(arm, at) for arm in range(count)])
        shares = np.full_like(shares, 1 / count) if is_equal else shares
        return np.eye(count - 1) / shares[:, 1:] + 1 / shares[:, :1]

    def covariance(self, left: str, right: str, given: str | None, at: int | None = None) -> Floats:
        if given is not None:
            through = inverse(self.covariance(given, given, None))
            return (
                self.covariance(left, given, None) @ through @ self.covariance(given, right, None)
            )
        codes = self._codes[at]
        first, second = (_centred(self._variable(name), codes) for name in (left, right))
        sizes = np.bincount(codes)
        if len(sizes) == 1:
            return (first @ second.T)[None] / max(len(codes) - 1, 1)
        sums = np.zeros((len(sizes), len(first), len(second)))
        for i, j in np.ndindex(sums.shape[1:]):
            sums[:, i, j] = np.bincount(codes, first[i] * second[j])
        return sums / _per_group(np.maximum(sizes - 1, 1))

    def rank(self, at: int) -> int:
        """That of a stage's covariates, in the groups where it leaves anything to chance."""
        stage = self.program.stages[at]
        weights = self.share(at) * (self.fraction(at) < 1 - 1e-12 if stage.split.drops else 1)
        covariance = weights * self.covariance(stage.role.balanced, stage.role.balanced, None, at)
        return int(inverse_root(covariance.sum(0)).any(0).sum())

    def region(self, at: int, tier: int | None = None, gram: Any = None) -> Region:
        """That of a stage's ball, or of one `tier`, given the covariance of the imbalance."""
        if tier is None:
            return self.program.stages[at].region(self.rank(at))
        return self.tier(at, tier, gram)[0].region

    def tier(self, at: int, tier: int, gram: Floats) -> tuple[Tier, Floats]:
        """Also the map from a covariance with the imbalance to loadings on the tier's own."""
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

    def reach(self, at: int, tier: int, gram: Floats) -> Floats:
        loadings = self.tier(at, tier, gram)[1]
        return (loadings.T @ loadings)[None]

    def left(self, at: int, tier: int, gram: Floats) -> Floats:
        own, loadings = self.tier(at, tier, gram)
        return (loadings.T @ own.region.covariance @ loadings)[None]

    def balanced(self, stage: Stage) -> Basis:
        if stage.on_means:
            return Basis.of(self.units.matrix(stage.balanced, on_means=True).take())
        return self.basis(stage.balanced)[0]

    def small_sample(self, n: float) -> SmallSample:
        """For a study of `n`. Clusters of uneven sizes count as fewer equal ones."""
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
        columns = len(self._variable("F")) // (len(domains) * sharing)
        return SmallSample.of(n * shares, evenness, variances, groups, columns, slopes / sharing)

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
        """Where means are ratios, these are among the individuals who count."""
        if not (self._is_normalised and self.program.is_own(stage)):
            return self.basis(stage.adjustable)
        return self._own_basis(stage.adjustable), self.units.matrix(stage.adjustable).names

    def regressions(self, stage: Stage) -> list[tuple[Floats, Floats]]:
        """For each domain, a stage's covariates, and the limit of each arm's slopes on them."""
        at, n_arms = len(self.program.stages) - 1, len(self.program.arms)
        own = at if self.program.stages[at].split.is_by_group and n_arms > 1 else None
        codes, found, shares = self._codes[at], [], list[Floats]([np.ones(1)])
        if n_arms > 1:
            shares = [self.arm_share(arm, own).ravel()[self._codes[own]] for arm in range(n_arms)]
        fixed = fixed_coefficients(stage, self.units.matrix(stage.adjustable).names)
        for (domain, _), columns in zip(
            self.estimand.domains, self._own(stage.adjustable), strict=True
        ):
            basis, moments = Basis.of(columns), []
            z, sizes = _centred(basis.rows, codes), 1.0 if domain.sizes is None else domain.sizes
            for outcome, share in zip(_centred(domain.outcomes, codes), shares, strict=True):
                weights = share if stage.slopes == "shared" else 1 / (share * self._chances)
                weights = weights / np.maximum(sizes, 1 / self.units.mean_size)
                moments.append(z * weights @ np.vstack([z, outcome]).T / weights.sum())
            if stage.slopes == "shared":
                moments = [np.average(moments, 0, [np.mean(x) for x in shares])] * n_arms
            slopes = np.array([basis.to_columns @ inverse(x[:, :-1]) @ x[:, -1] for x in moments])
            found.append((columns, slopes if fixed is None else np.tile(fixed, (n_arms, 1))))
        return found

    @property
    def _is_normalised(self) -> bool:
        return self.estimand.domains[0][0].members is not None

    def _own(self, terms: Terms) -> list[Floats]:
        """The columns, for each domain."""
        units = self.units
        return [
            units.matrix(terms).take()
            if x.members is None
            else units.normalised(terms, x.members)[0]
            for x, _ in self.estimand.domains
        ]

    def _own_basis(self, terms: Terms) -> Basis:
        if terms not in self._own_bases:
            self._own_bases[terms] = Basis.of(np.vstack(self._own(terms)))
        return self._own_bases[terms]

    def _adjusted(self, stars: int) -> Floats:
        """The outcomes by arm, less their fit at the stage that is this far from the end."""
        if stars not in self._outcomes:
            stage, signs = self.program.stages[-stars], (sign for _, sign in self.estimand.domains)
            regressions = self.regressions(stage)
            if stage.coefficients is not None and stage.split.drops:  # It is the effect's own.
                weights = self.estimand.weights[:, None]
                regressions = [(x, b * weights / (weights**2).sum()) for x, b in regressions]
            fits = (sign * b @ x for sign, (x, b) in zip(signs, regressions, strict=True))
            self._outcomes[stars] = self.estimand.outcomes - sum(fits)
        return self._outcomes[stars]

    @cached_property
    def _chances(self) -> Floats:
        """Each unit's chance of being in the study."""
        chances = np.ones(len(self.units))
        for stage in self.program.samplings:
            if stage.split.is_by_group:
                strata = self.units.groups(stage.groups)
                counts = given_counts(stage.split.sizes[1:], stage.role, strata.labels)[:, 0]
                chances *= (counts / strata.sizes)[strata.codes]
            else:
                chances *= (stage.split.drawn or 1) / len(self.units)
        return chances

    @cached_property
    def _codes(self) -> dict[int | None, Ints]:
        codes: dict[int | None, Ints] = {None: np.zeros(len(self.units), np.int64)}
        for at, stage in enumerate(self.program.stages):
            groups = self.units.groups(stage.groups)
            codes[at] = groups.codes
            expected = np.ceil(np.bincount(groups.codes, self._chances) - 1e-9).astype(np.int64)
            if (merged := stage.mechanism._merged(groups.labels, expected)) is not None:
                codes[at] = np.where(merged, 0, np.cumsum(~merged))[groups.codes]
            if stage.split.drops and not self.resized:
                codes[at] = self.sampler.first.quotas.merged()[codes[at]]
        return codes

    def _variable(self, name: str) -> Floats:
        plain = name.rstrip("*")
        if plain.isdigit() or plain in ("tau", "y"):
            outcomes = self.estimand.outcomes if plain == name else self._adjusted(name.count("*"))
            return (outcomes[int(plain)] if plain.isdigit() else self.estimand.weights @ outcomes)[
                None
            ]
        if name == "rho":
            return self._unexplained_effects
        for stage in self.program.stages:
            if name == stage.role.balanced:
                return self.balanced(stage).rows
            if name == stage.role.adjusted:
                return self.adjustable(stage)[0].rows
        if not self._is_normalised:
            return self.basis(self.program.regressors)[0].rows
        own, raw, overall = self.program.regressors_in_ratios
        means = Basis.of(self.units.matrix(overall, on_means=True).take())
        return np.vstack([self.basis(raw)[0].rows, self._own_basis(own).rows, means.rows])

    @cached_property
    def _unexplained_effects(self) -> Floats:
        last, codes = self.program.stages[-1], self._codes[len(self.program.stages) - 1]
        if last.slopes != "optimal" and last.coefficients is None:
            return _centred(self._variable("tau*"), codes)
        effects, known = (_centred(self._variable(name), codes) for name in ("tau", "F"))
        weighted = known / self._chances / (1 / self._chances).sum()
        return effects - (effects @ weighted.T) @ inverse(weighted @ known.T) @ known


def _per_group(values: Any) -> Floats:
    return np.asarray(values, dtype=float)[:, None, None]


def _centred(values: Floats, codes: Ints) -> Floats:
    sizes = np.bincount(codes)
    centred = values - values[:, :1]  # So that a constant becomes exactly zero.
    for row in centred:
        row -= (np.bincount(codes, row) / sizes)[codes]
    return centred
