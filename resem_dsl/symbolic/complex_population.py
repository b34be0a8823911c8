"""The value of each symbol of a complex design's derivation."""

from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.compiler.fixed_coefficients import fixed_coefficients
from resem_dsl.compiler.program import Stage
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.errors import DataError
from resem_dsl.laws.predicted_interval import SmallSample, evenness_of
from resem_dsl.linalg.basis import Basis, inverse, inverse_root
from resem_dsl.mechanisms.quotas import given_counts
from resem_dsl.mechanisms.sizes import Share
from resem_dsl.population.outsized import first_stage_caveats
from resem_dsl.population.potential_outcomes import Estimand
from resem_dsl.population.units import Units
from resem_dsl.symbolic.expected_stages import Cells, ExpectedStage, Squares, expected_stages
from resem_dsl.symbolic.population import Population, Resizing


def population_of(
    sampler: Sampler, estimand: Estimand, resized: Resizing | None = None
) -> Population:
    return (ComplexPopulation if sampler.program.is_complex else Population)(
        sampler, estimand, resized
    )


@attrs.frozen(eq=False)
class ComplexPopulation(Population):
    """A variable has a value for each row. If `resized`, its n and N count first-stage units."""

    _fits: dict[bool, Floats] = attrs.field(factory=dict, init=False)

    @property
    def units(self) -> Units:
        return self.sampler.population

    @cached_property
    def stages(self) -> list[ExpectedStage]:
        count = self.resized.n / self._copies if self.resized else None
        return expected_stages(self.program, self.units, count, self._growth)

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
        return np.full((1, 1, 1), self._copies * self._row_chances.sum())

    def fraction(self, at: int | None = None) -> Floats:
        return self.stages[at or 0].fractions[:, None, None]

    def arm_share(self, arm: int, at: int | None = None) -> Floats:
        return self._arm_shares[:, arm, None, None]

    def covariance(self, left: str, right: str, given: str | None, at: int | None = None) -> Floats:
        """What makes the usual formula give the stage's variance, on average."""
        assert at is not None
        stage = self.stages[at]
        # A criterion takes the strata's counts as it finds them.
        has_lot = stage.stage.role.balanced not in (left, right)
        total = stage.covariance(self._variable(left), self._variable(right), has_lot)
        usual = self.share(at) ** 2 / self.reached(at) / stage.taken[:, None, None]
        usual = usual * (1 - self.fraction(at) if stage.stage.split.drops else 1)
        scale = np.divide(1, usual, out=np.zeros_like(usual), where=usual > 1e-13 * usual.max())
        return total * scale / len(self._weights) ** 2

    def rank(self, at: int) -> int:
        stage, letter = self.stages[at], self.program.stages[at].role.balanced
        values = self._variable(letter)
        gram, own = stage.covariance(values, values, False), stage.squares(values, values)
        return int(inverse_root(gram.sum(0), 100 * np.abs(own.sum(0)).max(initial=0)).any(0).sum())

    def excess(self) -> float:
        """The unexplained effects' variance, as the analysis counts it, less what is due."""
        last, effects = self.stages[-1], self._unexplained_effects
        uncounted, total = np.ones(effects.shape[1]), 0.0
        for stage in self.stages:
            values = effects * np.sqrt(uncounted)
            own = stage.covariance(values, values, False).sum()
            if stage is last or stage.units & last.units is stage.units:
                total += own if stage is last else -own
            elif last.units & stage.units is last.units:
                uncounted *= stage.chances[stage.units.codes] * (
                    not stage.stage.mechanism._is_given
                )
        return max(total, 0) / len(uncounted) ** 2 * self.size().item() / self._copies

    def small_sample(self, n: float) -> SmallSample:
        """The degrees of freedom are those of the largest units that are left to chance."""
        program, last = self.program, self.stages[-1]
        top = min(self.stages, key=lambda stage: stage.reached @ stage.taken)
        is_assigned = program.has_arms and top.units & last.units is top.units
        shares = self.share(-1).ravel() @ self._arm_shares if program.has_arms else np.ones(1)
        # Each unit's weight when it is drawn, for a spread of the units that are.
        chances = top.presence * top.chances
        order = np.argsort(sizes := top.units.sums(self._weights) / chances)
        spaced = np.searchsorted(
            chances[order].cumsum(), (np.arange(500) + 0.5) / 500 * chances.sum()
        )
        count = self._copies * top.reached @ top.taken
        counts = count * (shares if is_assigned else np.ones(1))
        evenness = evenness_of(sizes[order][spaced], counts.min())
        variances = self.estimand.weights**2 * self.estimand.outcomes.var(1) / shares
        is_estimated = last.stage.is_adjusted and last.stage.coefficients is None
        slopes = len(self.adjustable(last.stage)[0].rows) * (is_estimated and is_assigned)
        groups = (last if is_assigned else top).reached.sum()
        variances = variances if is_assigned else np.ones(1)
        return SmallSample.of(
            counts, evenness, variances, min(groups, counts.min()), slopes, slopes
        )

    def caveats(self, n: float) -> list[str]:
        first = self.stages[0]
        return first_stage_caveats(first.units.sums(self._weights), first.chances)

    def adjustable(self, stage: Stage) -> tuple[Basis, tuple[str, ...]]:
        if not stage.split.drops:
            return super().adjustable(stage)
        if stage.adjustable not in self._bases:
            values = self.units.normalised(stage.adjustable, self.units.everyone)[0]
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
        own = (
            self.resized.n
            if first.split.symbols
            else self.sampler.first.quotas.expected[:, 1].sum()
        )
        return self.resized.n / own / self._copies

    @property
    def _first_units(self) -> Units:
        return self.units.in_clusters(self.program.stages[0].mechanism.clusters)

    @cached_property
    def _weights(self) -> Floats:
        return self.units.totals(self.units.everyone)

    @cached_property
    def _row_chances(self) -> Floats:
        return np.prod([stage.chances[stage.units.codes] for stage in self.stages], axis=0)

    @cached_property
    def _arm_shares(self) -> Floats:
        """By block and arm."""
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
            raise DataError("The design is due to treat all the sampled units. Treat fewer.")
        return np.broadcast_to(shares, (len(last.groups), arms))

    def _variable(self, name: str) -> Floats:
        plain = name.rstrip("*")
        if plain.isdigit() or plain in ("tau", "y"):
            outcomes = self.estimand.outcomes - self.estimand.outcomes[:, :1]
            outcomes -= outcomes.mean(1, keepdims=True)
            if plain != name:
                outcomes = outcomes - self._fit(name.endswith("**") or not self.program.has_arms)
            return (outcomes[int(plain)] if plain.isdigit() else self.estimand.weights @ outcomes)[
                None
            ]
        stage = next(x for x in self.program.stages if name in (x.role.balanced, x.role.adjusted))
        if name == stage.role.adjusted:
            return self.adjustable(stage)[0].rows
        return self.balanced(stage).rows

    def balanced(self, stage: Stage) -> Basis:
        is_plain = stage.mechanism.clusters is None and stage.mechanism._is_even
        values = self.units.matrix(stage.balanced, on_means=stage.on_means or is_plain).take()
        # Beside their negatives the totals have mean 0, so their origin is kept.
        basis = Basis.of(np.hstack([values, -values]))
        return attrs.evolve(basis, rows=basis.rows[:, : values.shape[1]])

    def _fit(self, is_calibration: bool) -> Floats:
        """By arm and row: what calibration, or else the arms' regressions, take away."""
        if is_calibration not in self._fits:
            stage, weights = self.program.stages[0 if is_calibration else -1], self.estimand.weights
            basis, names = self.adjustable(stage)
            fixed = fixed_coefficients(stage, names)
            if is_calibration and fixed is not None:
                fit = np.outer(weights / (weights**2).sum(), basis.loadings @ fixed @ basis.rows)
            elif is_calibration:
                outcomes = self.estimand.outcomes - self.estimand.outcomes.mean(1, keepdims=True)
                fit = self._slopes(basis.rows, outcomes, self._weights, False) @ basis.rows
            else:
                fit = self._arms_fit(stage, fixed)
            self._fits[is_calibration] = fit
        return self._fits[is_calibration]

    def _arms_fit(self, stage: Stage, fixed: Floats | None) -> Floats:
        fit = np.zeros_like(self.estimand.outcomes)
        for (domain, sign), columns in zip(
            self.estimand.domains, self._own(stage.adjustable), strict=True
        ):
            if fixed is not None:
                fit += sign * fixed @ columns
                continue
            z, outcomes = Basis.of(columns).rows, domain.outcomes
            sizes = self._weights if domain.sizes is None else domain.sizes
            slopes = self._slopes(z, outcomes - outcomes.mean(1, keepdims=True), sizes, True)
            if stage.slopes == "shared":
                slopes = self.share(-1).ravel() @ self._arm_shares @ slopes
            fit += sign * slopes @ z
        return fit

    def _slopes(self, z: Floats, outcomes: Floats, sizes: Floats, is_blocked: bool) -> Floats:
        """The limit of a regression of the study's units' means, each with its weight."""
        last, whole = self.stages[-1], Cells(np.zeros(z.shape[1], np.int64))
        values = np.vstack([z, outcomes])
        if not self.program.has_arms:
            gram = values[: len(z)] / self._weights @ values.T
        else:
            units, presence = last.units, last.presence
            if is_blocked:  # Each unit that comes loses its block's mean total.
                means = last.groups.sums(values) / (last.reached * last.counts)
                each = presence / units.sums(self._weights)
                values = values - means[:, last.groups.codes] * each[units.codes] * self._weights
            factor = presence / np.maximum(units.sums(sizes), self._weights.min())
            sums = last.averaged([Squares(units, factor[units.codes])])
            gram = sum(x.by_group(values[: len(z)], values, whole) for x in sums)[0]  # type: ignore[index]
        gram = gram / z.shape[1]
        return (inverse(gram[:, : len(z)]) @ gram[:, len(z) :]).T

    @cached_property
    def _unexplained_effects(self) -> Floats:
        last = self.stages[-1].stage
        if last.is_adjusted and last.coefficients is None:
            return self._variable("tau*")
        effects = self._variable("tau")
        if not last.credited:
            return effects
        known = self._variable(last.role.balanced)
        return effects - self._slopes(known, effects, self._weights, True) @ known
