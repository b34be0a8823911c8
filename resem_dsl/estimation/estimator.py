"""The estimate of each effect and the parts of its variance, for a batch of studies.

Each arm's regression splits the outcomes into a fitted part and a residual. The fitted part is
known under every arm for every unit, so the rules of the derivation apply to it directly. The
residuals add Neyman's variance. docs/methods.md gives the formulas, and tests/plain_estimator.py
spells them out for one study.
"""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats
from resem_dsl.estimation.arm_cells import Cells
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.freedom import effective, satterthwaite
from resem_dsl.estimation.proportions import Proportions
from resem_dsl.estimation.regression import Regression
from resem_dsl.estimation.roots import Roots, Source
from resem_dsl.estimation.stage_variance import StageTerm, StageVariance
from resem_dsl.laws.predicted_interval import SIZE_POWER


@attrs.frozen(eq=False)
class Fit:
    """One effect, by study. Variances are matrices over the outcomes, and the rest is by stage.

    Each of `balanced` multiplies its stage's L. `coefficients` are those of the first outcome.
    A study `is_empty` if it has no estimate, and `is_saturated` if it has no variance.
    """

    estimate: Floats
    gaussian: Floats
    balanced: tuple[Floats, ...]
    coefficients: tuple[Floats | None, ...]
    df: Floats
    is_saturated: Flags
    is_empty: Flags
    roots: Roots | None = None
    proportions: Proportions | None = None  # For a 0/1 outcome.
    # With `roots`, by row: its share of the squared coefficients, and its residual's freedom.
    leverage: tuple[Floats, Floats] | None = None
    removed: tuple[Floats | float, ...] = ()  # By stage, as in `StageTerm`.
    effects: Floats | None = None  # In a complex sample, each unit's part in the fitted effect.

    def variance(self, v: Sequence[float]) -> Floats:
        """That of the first outcome's estimate."""
        kept = (share * part for share, part in zip(v, self.balanced, strict=True))
        return np.maximum((self.gaussian + sum(kept))[:, 0, 0], 0)


@attrs.frozen(eq=False)
class Estimator:
    """`v` is each stage's Var L. Unless it `is_corrected`, no small-sample step is taken."""

    model: Model
    cells: Cells
    v: Sequence[float]
    is_corrected: bool
    _regressions: dict[bool, Regression] = attrs.field(factory=dict, init=False)

    @cached_property
    def stages(self) -> list[StageVariance]:
        last = self.model.stages[-1]
        return [
            StageVariance(x, self.cells, x is last, self.model.freed) for x in self.model.stages
        ]

    @cached_property
    def _weights(self) -> dict[bool, Floats]:
        kinds = {stage.split.drops for stage in self.model.program.stages}
        kinds = kinds if self.cells.n_groups > 1 else {not self.model.program.has_arms}
        return {drops: self.cells.row_weights(drops) for drops in kinds}

    def fit(self, contrast: Floats, with_roots: bool) -> Fit:
        cells = self.cells
        if cells.has_pool:  # Otherwise one regression serves every effect.
            self._regressions.clear()
        fulls = [self._regression(stage, contrast) for stage in self.stages]
        terms = [
            stage.term(full, contrast, v, self.is_corrected)
            for stage, full, v in zip(self.stages, fulls, self.v, strict=True)
        ]
        main = fulls[-1]
        linear, weights, is_saturated = self._residual_weights(main, contrast, terms)
        explained = sum(term.gaussian for term in terms)
        residual = sum((x.residuals * by[:, None]) @ x.residuals.mT for x, by in weights.items())
        df, freedom = np.full(len(cells.labels), np.inf), main.freedom
        if self.is_corrected and cells.batch.y.shape[1] == 1:
            is_weights = self._is_of_ratios and self.model.program.clusters is None
            expected = cells.row_variances(contrast, 2 if is_weights else SIZE_POWER)
            expected = expected * sum(by * x.freedom for x, by in weights.items())
            freedom = freedom if cells.row_sizes is None else freedom * (cells.row_sizes > 0)
            freedom = effective(freedom, expected, cells.row_parts, self._is_of_ratios)
            by_row = np.asarray(sum(x.residuals[:, 0] ** 2 * by for x, by in weights.items()))
            steady = explained + sum(v * x.balanced for v, x in zip(self.v, terms, strict=True))
            rows = by_row, freedom, cells.row_parts
            df = satterthwaite(*rows, np.asarray(steady)[:, 0, 0], cells.labels.shape[1])
        return Fit(
            contrast @ cells.arm_means(cells.y[1]) - sum(term.correction for term in terms),
            np.asarray(explained + residual),
            tuple(term.balanced for term in terms),
            tuple(term.coefficients for term in terms),
            df,
            is_saturated,
            cells.is_empty,
            self._roots(linear, weights, freedom, terms) if with_roots else None,
            leverage=(linear[main] ** 2, main.freedom) if with_roots else None,
            removed=tuple(term.removed for term in terms),
            effects=self._effects(main, contrast) if with_roots and self._is_weighed else None,
        )

    def neyman_variance(self, contrast: Floats) -> Floats:
        """A quick lower bound on the first outcome's variance without covariates."""
        cells = self.cells
        weights = cells.for_rows(contrast**2, np.zeros(1)) * self._weights[cells.n_arms == 1]
        return (weights[:, : cells.labels.shape[1]] * cells.y[0][:, 0] ** 2).sum(1)

    @cached_property
    def without_covariates(self) -> "Estimator":
        batch = attrs.evolve(self.cells.batch, z=self.cells.batch.z[:, :0], centre=None)
        cells = Cells(batch, self.cells.n_arms)
        return Estimator(self.model.without_covariates(), cells, self.v, self.is_corrected)

    @property
    def _is_of_ratios(self) -> bool:
        """Whether the units are totals that count by their sizes."""
        return self.cells.batch.sizes is not None and self.model.program.has_totals

    @property
    def _is_weighed(self) -> bool:
        return self.model.program.stages[-1].is_weighed

    def _effects(self, main: Regression, contrast: Floats) -> Floats:
        """What the blocks and covariates show of each unit's effect, less the mean, by weight."""
        cells, slopes = self.cells, main.slopes[..., :1]
        contrasts, batch = cells.pooled(cells.contrasts(contrast)), cells.batch
        intercepts = (
            contrasts[..., cells.n_slots] - (contrasts[..., : cells.n_slots] @ slopes)[..., 0]
        )
        slope = contrast @ slopes.reshape(len(slopes), cells.n_arms, batch.z.shape[1])
        effects = (slope[:, None] @ batch.z)[:, 0] + np.take_along_axis(intercepts, batch.groups, 1)
        effects -= effects[:, :1]
        return batch.weights * (effects - (batch.weights * effects).sum(1, keepdims=True))

    def _regression(self, stage: StageVariance, contrast: Floats) -> Regression:
        """The regression on every covariate, with the weights of that stage's variance."""
        # Without groups, the stages' weights differ only by a constant in each arm.
        cells, last = self.cells, self.model.stages[-1]
        is_shared = last.stage.slopes == "shared"
        stage = self.stages[-1] if cells.n_groups == 1 or is_shared else stage
        drops = stage.model.stage.split.drops
        if drops not in self._regressions:
            weights = cells.even_weights(contrast) if is_shared else self._weights[drops]
            if self._is_of_ratios and last.is_estimated and cells.row_sizes is not None:
                # So the clusters' means are fitted, each with the weight of its individuals.
                weights = weights / np.maximum(cells.row_sizes, self.model.least_size)
            self._regressions[drops] = Regression.of(cells, contrast, weights, is_shared)
        return self._regressions[drops]

    def _residual_weights(
        self, main: Regression, contrast: Floats, terms: list[StageTerm]
    ) -> tuple[dict[Regression, Floats], dict[Regression, Floats], Flags]:
        """Each row's coefficient in the estimate, and its squared residual's in the variance.

        The estimate is linear in the outcomes, estimated coefficients included, so a row counts
        with the square of its coefficient. For Lin's estimator this is the HC2 variance. The flags
        mark the studies that leave no residuals.
        """
        cells = self.cells
        plain = cells.coefficients(contrast)
        linear = {main: plain}
        for regression, influence in (term.influence for term in terms if term.influence):
            linear[regression] = linear.get(regression, 0) - influence
        squares = linear[main] ** 2
        # However high a row's leverage, it keeps most of its weight.
        squares = np.maximum(squares - sum(term.noise for term in terms), 0.75 * squares)
        weights, is_saturated = cells.multipliers(contrast, squares, main.freedom)
        if not self.is_corrected:
            freedom = (1 - cells.centring) * (main.weights > 0)
            return (
                {main: plain},
                {main: cells.multipliers(contrast, plain**2, freedom)[0]},
                is_saturated,
            )
        others = {
            x: cells.multipliers(contrast, row**2, x.freedom)[0]
            for x, row in linear.items()
            if x is not main
        }
        return linear, {main: weights, **others}, is_saturated

    def _roots(
        self,
        linear: dict[Regression, Floats],
        weights: dict[Regression, Floats],
        freedom: Floats,
        terms: list[StageTerm],
    ) -> Roots:
        cells, blocks = self.cells, dict[Source, Floats]()
        n = cells.labels.shape[1]

        def by_kind(rows: Floats) -> dict[str, Floats]:
            pool = rows[:, n:] if cells.has_pool else np.zeros((len(rows), cells.n_groups))
            return {"unit": rows[:, :n], "pool": pool}

        for number, (regression, weight) in enumerate(weights.items()):
            rows = np.copysign(np.sqrt(weight), linear[regression]) * regression.residuals[:, 0]
            blocks |= {Source(kind, number): x[:, None] for kind, x in by_kind(rows).items()}
        for at, (stage, term) in enumerate(zip(self.stages, terms, strict=True)):
            for is_balanced, root in zip((False, True), stage.roots(term), strict=True):
                blocks |= {Source("fitted", at, is_balanced): root} if root.any() else {}
        return Roots(blocks, by_kind(freedom), cells.row_parts[:, :n])
