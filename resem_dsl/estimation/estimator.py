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
from resem_dsl.estimation.freedom import satterthwaite
from resem_dsl.estimation.regression import Regression
from resem_dsl.estimation.roots import Roots, Source
from resem_dsl.estimation.stage_variance import StageTerm, StageVariance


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
        return [StageVariance(stage, self.cells, stage is last) for stage in self.model.stages]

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
        df = np.full(len(cells.labels), np.inf)
        if self.is_corrected and cells.batch.y.shape[1] == 1:
            by_row = sum(x.residuals[:, 0] ** 2 * by for x, by in weights.items())
            steady = explained + sum(v * x.balanced for v, x in zip(self.v, terms, strict=True))
            rows = np.asarray(by_row), main.informative_freedom, cells.row_cells
            df = satterthwaite(*rows, np.asarray(steady)[:, 0, 0], cells.labels.shape[1])
        return Fit(
            contrast @ cells.arm_means(cells.y[1]) - sum(term.correction for term in terms),
            np.asarray(explained + residual),
            tuple(term.balanced for term in terms),
            tuple(term.coefficients for term in terms),
            df,
            is_saturated | (cells.is_pooled.sum(1) == 1),  # A pool of one has no spread.
            cells.is_empty,
            self._roots(linear, weights, terms) if with_roots else None,
        )

    def _regression(self, stage: StageVariance, contrast: Floats) -> Regression:
        """The regression on every covariate, with the weights of that stage's variance."""
        # Without groups, the stages' weights differ only by a constant in each arm.
        is_shared = self.model.program.stages[-1].slopes == "shared"
        stage = self.stages[-1] if self.cells.n_groups == 1 or is_shared else stage
        drops = stage.model.stage.split.drops
        if drops not in self._regressions:
            weights = self.cells.even_weights(contrast) if is_shared else self._weights[drops]
            self._regressions[drops] = Regression.of(self.cells, contrast, weights, is_shared)
        return self._regressions[drops]

    def _residual_weights(
        self, main: Regression, contrast: Floats, terms: list[StageTerm]
    ) -> tuple[dict[Regression, Floats], dict[Regression, Floats], Flags]:
        """Each row's coefficient in the estimate, and its squared residual's in the variance.

        The estimate is linear in the outcomes, estimated coefficients included, so a row counts
        with the square of its coefficient. For Lin's estimator this is the HC2 variance. The flags
        mark the studies that leave no residuals.
        """
        cells, neyman = self.cells, self._weights[not self.model.program.has_arms]
        signs = cells.for_rows(contrast, np.ones(1))
        linear = {main: signs * np.sqrt(neyman * (1 - cells.centring))}
        for regression, influence in (term.influence for term in terms if term.influence):
            linear[regression] = linear.get(regression, 0) - influence
        squares = linear[main] ** 2
        # However high a row's leverage, it keeps most of its weight.
        squares = np.maximum(squares - sum(term.noise for term in terms), 0.75 * squares)
        weights, is_saturated = main.multipliers(squares)
        if not self.is_corrected:
            return {main: signs}, {main: signs**2 * neyman}, is_saturated
        others = {x: x.multipliers(row**2)[0] for x, row in linear.items() if x is not main}
        return linear, {main: weights, **others}, is_saturated

    def _roots(
        self,
        linear: dict[Regression, Floats],
        weights: dict[Regression, Floats],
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
        return Roots(blocks, by_kind(next(iter(weights)).informative_freedom), cells.labels)
