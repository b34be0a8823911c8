"""The value of each symbol in the variance of a weighted or multi-stage sample."""

from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.fixed_coefficients import fixed_coefficients
from resem_dsl.compiler.stage import Stage
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.errors import DataError
from resem_dsl.laws.predicted_interval import SmallSample, evenness_of
from resem_dsl.linalg.basis import Basis, inverse, inverse_root
from resem_dsl.mechanisms.quotas import given_counts
from resem_dsl.mechanisms.sizes import Share
from resem_dsl.population.diagnostics import first_stage_caveats
from resem_dsl.population.matched_df import as_matched
from resem_dsl.population.potential_outcomes import Estimand
from resem_dsl.population.units import Units
from resem_dsl.symbolic.expected_stages import Cells, ExpectedStage, Squares, expected_stages
from resem_dsl.symbolic.individuals import Individuals
from resem_dsl.symbolic.paper_formula import PaperFormula
from resem_dsl.symbolic.population import Population, Resizing
from resem_dsl.symbolic.solution import formula_for
from resem_dsl.symbolic.stagewise_formula import StagewiseFormula
from resem_dsl.symbolic.variables import ADJUSTED_EFFECTS, EFFECTS, CovariateSet, Fit, Variable
from resem_dsl.symbolic.variance_formula import VarianceFormula
from resem_dsl.terms.covariates import Terms
from resem_dsl.terms.labels import Label


@attrs.frozen(eq=False)
class ComplexPopulation(Population):
    """A variable has a value for each row. If `resized`, its n and N count first-stage units."""

    _fits: dict[bool, Floats] = attrs.field(factory=dict, init=False)
    _balanced: dict[tuple[Terms, bool], Basis] = attrs.field(factory=dict, init=False)

    @property
    def units(self) -> Units:
        return self.sampler.population

    @cached_property
    def stages(self) -> list[ExpectedStage]:
        count = self.resized.n / self._copies if self.resized else None
        is_given = self.program.stages[0].mechanism._is_given
        replicas = 1.0 if is_given else max(self._copies, 1.0)
        return expected_stages(self.program, self.units, count, self._growth, replicas)

    def share(self, at: int | None = None) -> Floats:
        groups = self.stages[at or 0].groups
        return (groups.sums(self._weights) / len(self._weights))[:, None, None]

    def reached(self, at: int) -> Floats:
        return self.stages[at].reached[:, None, None]

    def size(self, at: int | None = None) -> Floats:
        if at is not None:
            return self._copies * self.stages[at].taken[:, None, None]
        if self.program.has_arms:
            return (self.reached(-1) * self.size(-1)).sum(0, keepdims=True)
        return np.full((1, 1, 1), self._copies * self._row_probabilities.sum())

    def fraction(self, at: int | None = None) -> Floats:
        return self.stages[at or 0].fractions[:, None, None]

    def arm_share(self, arm: int, at: int | None = None) -> Floats:
        return self._arm_shares[:, arm, None, None]

    def covariance(
        self, left: Variable, right: Variable, given: CovariateSet | None, at: int | None = None
    ) -> Floats:
        """The covariance at which the equal-probability formula gives a stage's mean variance."""
        assert at is not None
        stage = self.stages[at]
        # A criterion takes the strata's counts as it finds them.
        has_rounding = CovariateSet(stage.stage.role.balanced) not in (left, right)
        total = self._of_totals(at, self._variable(left), self._variable(right), has_rounding)
        return self._as_moments(total, at)

    def _of_totals(self, at: int, left: Floats, right: Floats, has_rounding: bool) -> Floats:
        """The covariance of a stage's weighted totals, by group."""
        stage = self.stages[at]
        if not stage.stage.matching:
            return stage.covariance(left, right, has_rounding=has_rounding)
        count, usual = stage.reached @ stage.taken, self._size_factors(at)
        unsampled = 1 - count / (stage.reached @ stage.counts) if stage.stage.split.drops else 1
        total = self.within_matched(at).covariance(left, right) * unsampled / count
        return total * len(self._weights) ** 2 * usual / max(usual.sum(), 1e-300)

    def _size_factors(self, at: int) -> Floats:
        """By group, what the equal-probability formula multiplies a moment by."""
        stage = self.stages[at]
        usual = self.share(at) ** 2 / self.reached(at) / stage.taken[:, None, None]
        return usual * (1 - self.fraction(at) if stage.stage.split.drops else 1)

    def _as_moments(self, total: Floats, at: int) -> Floats:
        """From the covariance of a stage's weighted totals, by group."""
        usual = self._size_factors(at)
        scale = np.divide(1, usual, out=np.zeros_like(usual), where=usual > 1e-13 * usual.max())
        return total * scale / len(self._weights) ** 2

    def labels(self, at: int) -> tuple[Label, ...]:
        return self.stages[at].labels

    def expected_counts(self, at: int, named: int | None) -> Floats:
        stage = self.stages[at]
        counts = stage.presence * stage.probabilities
        if named is None:
            return counts.sum(keepdims=True)
        groups = self.stages[named].groups
        return np.bincount(groups.codes[stage.units.first], counts, len(groups)).astype(float)

    def stage_covariances(
        self, at: int, values: Floats, named: int | None
    ) -> tuple[Floats, Floats]:
        stage, squared_size = self.stages[at], len(self._weights) ** 2
        if named is not None and not stage.groups.lie_within(self.stages[named].groups):
            own = stage.squares_in(self.stages[named].groups, values, self._weights) / squared_size
            return own, own
        own = self._of_totals(at, values, values, has_rounding=True) / squared_size
        if not (stage.earlier or stage.stage.mechanism._is_even):
            unlimited = stage.with_replacement(values) / squared_size
        else:
            left = 1 - self.fraction(at) if stage.stage.split.drops else np.ones((1, 1, 1))
            unlimited = np.divide(own, left, out=np.zeros_like(own), where=left > 1e-12)
        return self._summed(own, at, named), self._summed(unlimited, at, named)

    def _group_codes(self, at: int) -> Ints:
        return self.stages[at].groups.codes

    def rank(self, at: int) -> int:
        stage = self.stages[at]
        values = self.balanced(stage.stage).rows
        gram = self._of_totals(at, values, values, has_rounding=False).sum(0)
        magnitude = np.abs(stage.squares(values, values).sum(0)).max(initial=0)
        return int(inverse_root(gram, 100 * magnitude).any(0).sum())

    def uncounted_variance(self, at: int) -> Floats:
        """By group, the variance of the unexplained effects that the estimated variance mistakes.

        It counts too much of them at assignment, and too little at a sampling stage whose units
        lie within the assigned ones. A sampled cluster that the arms share shows its own effect,
        which leaves only its inclusion probability's share uncounted.
        """
        stage, last, effects = self.stages[at], self.stages[-1], self._unexplained_effects
        if not (stage is last or stage.units.lie_within(last.units)):
            return np.zeros((len(stage.groups), 1, 1))
        uncounted = np.ones(effects.shape[1])
        for earlier in stage.earlier:
            if last.units.lie_within(earlier.units) and not earlier.units.lie_within(last.units):
                is_given = earlier.stage.mechanism._is_given
                uncounted *= 0 if is_given else earlier.probabilities[earlier.units.codes]
        values = effects * np.sqrt(uncounted)
        if self.program.assignment.matching:  # Differences between its groups are seen.
            within = self.within_matched(len(self.stages) - 1).covariance(values, values)
            return np.broadcast_to(within, (len(stage.groups), 1, 1))
        return self._as_moments(self._of_totals(at, values, values, has_rounding=False), at)

    def small_sample(self, n: float) -> SmallSample:
        """The corrections for a study of `n`, by the stage that draws the fewest units."""
        program, last = self.program, self.stages[-1]
        top = min(self.stages, key=lambda stage: stage.reached @ stage.taken)
        is_assigned = program.has_arms and top.units.lie_within(last.units)
        shares = self.share(-1).ravel() @ self._arm_shares if program.has_arms else np.ones(1)
        # 500 quantiles of a drawn unit's weight stand for the units of a typical sample.
        probabilities = top.presence * top.probabilities
        weights = top.units.sums(self._weights) / probabilities
        order, levels = np.argsort(weights), (np.arange(500) + 0.5) / 500
        places = np.searchsorted(probabilities[order].cumsum(), levels * probabilities.sum())
        count = self._copies * top.reached @ top.taken
        counts = count * (shares if is_assigned else np.ones(1))
        evenness = evenness_of(weights[order][places], counts.min())
        variances = self.estimand.weights**2 * self.estimand.outcomes.var(1) / shares
        is_estimated = last.stage.is_adjusted and last.stage.coefficients is None
        slopes = len(self.adjustable(last.stage)[0].rows) if is_estimated and is_assigned else 0
        groups = (last if is_assigned else top).reached.sum()
        variances = variances if is_assigned else np.ones(1)
        small = SmallSample.of(
            counts, evenness, variances, min(groups, counts.min()), slopes, slopes
        )
        return as_matched(small, (last if is_assigned else top).stage, counts, evenness, slopes)

    @property
    def individuals(self) -> Individuals:
        program, last = self.program, self.stages[-1]
        shares: Floats = np.ones((1, len(self._weights)))
        if program.has_arms:
            shares = self._arm_shares.T[:, last.groups.codes]
        # Clusters that the arms share leave a contrast, so only the assigned ones count.
        top = last if program.has_arms else min(self.stages, key=lambda stage: len(stage.units))
        expected = self._copies * self._row_probabilities * shares
        present = (top.presence * top.probabilities)[top.units.codes]
        is_given = program.stages[0].mechanism._is_given
        return Individuals(
            counts=np.ones(len(self._weights)),
            scale=1.0,
            weights=self._weights,
            expected=expected,
            inclusion=np.zeros(len(self._weights)) if is_given else self._row_probabilities,
            clusters=top.units.codes,
            expected_clusters=self._copies * present * shares,
            shared_cluster_size=self._sampled_cluster_size if program.has_arms else 1.0,
        )

    @property
    def _sampled_cluster_size(self) -> float:
        """The individuals that a first-stage unit gives, on average over the individuals."""
        first = self.stages[0]
        expected = first.units.sums(self._row_probabilities)
        return float(expected @ (expected / first.probabilities) / expected.sum())

    def caveats(self, n: float) -> list[str]:
        first = self.stages[0]
        return first_stage_caveats(first.units.sums(self._weights), first.probabilities)

    def adjustable(self, stage: Stage) -> tuple[Basis, tuple[str, ...]]:
        if not stage.split.drops:
            return super().adjustable(stage)
        if stage.adjustable not in self._bases:
            values = self.units.deviations(stage.adjustable, self.units.everyone)[0]
            self._bases[stage.adjustable] = (
                Basis.of(values),
                self.units.matrix(stage.adjustable).names,
            )
        return self._bases[stage.adjustable]

    @cached_property
    def _copies(self) -> float:
        """The number of populations like this one that a resized study is drawn from."""
        if self.resized is None:
            return 1.0
        is_given = self.program.stages[0].mechanism._is_given
        return (self.resized.n if is_given else self.resized.N) / len(self._first_units)

    @property
    def _growth(self) -> float:
        """What the design's counts are multiplied by, within one of those populations."""
        first = self.program.stages[0]
        if self.resized is None or first.mechanism._is_given:
            return 1.0
        if first.split.symbols:
            return 1 / self._copies
        own = first.split.drawn or self.sampler.first.quotas.expected[:, 1].sum()
        return self.resized.n / own / self._copies

    @property
    def _first_units(self) -> Units:
        return self.units.in_clusters(self.program.stages[0].mechanism.clusters)

    @cached_property
    def _weights(self) -> Floats:
        return self.units.totals(self.units.everyone)

    @cached_property
    def _least_weight(self) -> float:
        return float(self._weights[self._weights > 0].min())

    @cached_property
    def _row_probabilities(self) -> Floats:
        return np.prod([stage.probabilities[stage.units.codes] for stage in self.stages], axis=0)

    @cached_property
    def _arm_shares(self) -> Floats:
        """Each arm's share of each block, by block and arm."""
        last = self.stages[-1]
        split, arms = last.stage.split, len(self.program.arms)
        if split.symbols:
            shares = np.full((1, arms), 1 / arms)
        elif split.is_by_group:
            counts = given_counts(split.sizes[1:], last.stage.role, last.labels)
            drawn = counts / last.counts[:, None] * self._growth
            shares = np.column_stack([1 - drawn.sum(1), drawn])
        else:
            is_share = isinstance(split.sizes[-1], Share)
            among = 1 if is_share else split.whole or last.reached @ last.counts / self._growth
            shares = np.array([split.shares(float(among))])
        if shares.min() <= 0:
            raise DataError("The design would treat all the sampled units. Treat fewer.")
        return np.broadcast_to(shares, (len(last.groups), arms))

    def regression_slopes(self, stage: Stage) -> None:
        """None, since the coefficients that are reported are always the optimal ones."""

    def arm_outcomes(self, fit: Fit) -> Floats:
        """The centred outcomes by arm, less their `fit`."""
        outcomes = self.estimand.outcomes
        if self.program.scale != "total":  # A total also has the error of the weights' sum.
            outcomes = outcomes - outcomes[:, :1]
            outcomes -= outcomes.mean(1, keepdims=True)
        if fit is Fit.NONE:
            return outcomes
        return outcomes - self._fit(is_calibration=fit is Fit.SAMPLING or not self.program.has_arms)

    def balanced(self, stage: Stage) -> Basis:
        is_plain = stage.mechanism.clusters is None and stage.mechanism._is_even
        key = terms, on_means = stage.balanced, stage.on_means or is_plain
        if key not in self._balanced:
            values = self.units.matrix(terms, on_means=on_means).take()
            # Beside their negatives the totals have mean 0, so their origin is kept.
            basis = Basis.of(np.hstack([values, -values]))
            self._balanced[key] = attrs.evolve(basis, rows=basis.rows[:, : values.shape[1]])
        return self._balanced[key]

    def _fit(self, is_calibration: bool) -> Floats:
        """The fitted values of the calibration, or of the arms' regressions, by arm and row."""
        if is_calibration not in self._fits:
            stage, weights = self.program.stages[0 if is_calibration else -1], self.estimand.weights
            basis, names = self.adjustable(stage)
            fixed = fixed_coefficients(stage, names)
            if is_calibration and fixed is not None:
                fit = np.outer(weights / (weights**2).sum(), basis.loadings @ fixed @ basis.rows)
            elif is_calibration:
                outcomes = self.estimand.outcomes - self.estimand.outcomes.mean(1, keepdims=True)
                slopes = self._slopes(basis.rows, outcomes, self._weights, is_blocked=False)
                fit = slopes @ basis.rows
            else:
                fit = self._arms_fit(stage, fixed)
            self._fits[is_calibration] = fit
        return self._fits[is_calibration]

    def _arms_fit(self, stage: Stage, fixed: Floats | None) -> Floats:
        fit = np.zeros_like(self.estimand.outcomes)
        for (domain, sign), columns in zip(
            self.estimand.domains, self._by_domain(stage.adjustable), strict=True
        ):
            if fixed is not None:
                fit += sign * fixed @ columns
                continue
            z, outcomes = Basis.of(columns).rows, domain.outcomes
            sizes = self._weights if domain.sizes is None else domain.sizes
            centred = outcomes - outcomes.mean(1, keepdims=True)
            slopes = self._slopes(z, centred, sizes, is_blocked=True)
            if stage.slopes == "shared":
                slopes = self.share(-1).ravel() @ self._arm_shares @ slopes
            fit += sign * slopes @ z
        return fit

    def _slopes(self, z: Floats, outcomes: Floats, sizes: Floats, *, is_blocked: bool) -> Floats:
        """The limit of a regression of the study's units' means, each with its weight."""
        last, whole = self.stages[-1], Cells(np.zeros(z.shape[1], np.int64))
        values = np.vstack([z, outcomes])
        if not self.program.has_arms:
            gram = values[: len(z)] / np.maximum(self._weights, self._least_weight) @ values.T
        else:
            units, presence = last.units, last.presence
            if is_blocked:  # Each unit that comes loses its block's mean total.
                means = last.groups.sums(values) / (last.reached * last.counts)
                each = presence / np.maximum(units.sums(self._weights), self._least_weight)
                values = values - means[:, last.groups.codes] * each[units.codes] * self._weights
            factor = presence / np.maximum(units.sums(sizes), self._least_weight)
            sums = last.averaged([Squares(units, factor[units.codes])])
            gram = sum(x.by_group(values[: len(z)], values, whole) for x in sums)[0]  # type: ignore[index]
        gram = gram / z.shape[1]
        return (inverse(gram[:, : len(z)]) @ gram[:, len(z) :]).T

    @cached_property
    def _unexplained_effects(self) -> Floats:
        last = self.stages[-1].stage
        if last.is_adjusted and last.coefficients is None:
            return self._variable(ADJUSTED_EFFECTS)
        effects = self._variable(EFFECTS)
        if not last.accounted_for:
            return effects
        known = self.balanced(last).rows
        return effects - self._slopes(known, effects, self._weights, is_blocked=True) @ known


_POPULATIONS: dict[type[VarianceFormula], type[Population]] = {
    PaperFormula: Population,
    StagewiseFormula: ComplexPopulation,
}


def population_of(
    sampler: Sampler, estimand: Estimand, resized: Resizing | None = None
) -> Population:
    """The values of the symbols in the formulas of the sampler's program."""
    return _POPULATIONS[type(formula_for(sampler.program))](sampler, estimand, resized)
