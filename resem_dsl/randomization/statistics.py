"""Test statistics.

Each one boils an assignment down to a `summary`, from which its `score` follows for the null
effect plus any constant `shift`. So the confidence interval needs no new redraws. A larger score
is more extreme, and scores are on a scale where `TIE` separates ties from real differences.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import special

from resem_dsl import arguments
from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.errors import ResemError, shown
from resem_dsl.estimation.arm_cells import Cells
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.intervals import ErrorLaw, fits_of
from resem_dsl.laws.ball import Ball
from resem_dsl.studies.study import Study

TIE = 1e-9


@attrs.frozen(eq=False)
class Null:
    """The outcomes under the null, less its mean effect: `base + treated * extra`, by row."""

    study: Study
    base: Floats
    extra: Floats

    @classmethod
    def of(cls, study: Study, effects: Floats) -> "Null":
        units = study.units
        weights = Batch.of(study, np.zeros((0, len(units))), effects).weights[0]
        mean = weights @ units.totals(effects) / (weights @ units.totals(np.ones(len(effects))))
        extra = effects - mean if np.ptp(effects[units.rows]) else np.zeros(len(effects))
        return cls(study, study.outcome - study.arm * effects, extra)


@attrs.frozen(eq=False)
class _Linear:
    """Builds batches whose outcomes are the null's, and the observed arm, which a shift removes."""

    observed: Batch
    extra: Floats
    spreads: Floats

    @classmethod
    def of(cls, null: Null, z: Floats) -> "_Linear":
        batch = Batch.of(null.study, z, null.base, null.study.arm)
        y, extra = batch.y - batch.y.mean(2, keepdims=True), null.study.units.totals(null.extra)
        spreads = np.sqrt((y[0] ** 2).mean(1)) + np.array([np.abs(extra).max(), 0])
        # With f = 0 the statistic depends on the sample alone, and it stays conservative.
        fractions = batch.fractions * (not null.study.program.samplings)
        return cls(attrs.evolve(batch, y=y, fractions=fractions), extra, spreads)

    def batch(self, arms: Ints) -> Batch:
        y = self.observed.y
        if self.extra.any():
            y = y + arms[:, None] * np.array([self.extra, 0 * self.extra])
        return attrs.evolve(self.observed, y=y, arms=arms)

    def scale(self, shift: float) -> float:
        return float(self.spreads @ [1, abs(shift)]) or 1.0


@attrs.frozen(eq=False)
class Difference:
    """The absolute difference in means, weighted over blocks."""

    outcomes: _Linear

    def summary(self, arms: Ints) -> Floats:
        cells = Cells(self.outcomes.batch(arms), 2)
        return np.array([-1.0, 1.0]) @ cells.arm_means(cells.y[1])

    def score(self, summaries: Floats, shift: float) -> Floats:
        return self.value(summaries, shift) / self.outcomes.scale(shift)

    def value(self, summaries: Floats, shift: float = 0.0) -> Floats:
        return np.abs(summaries @ [1, -shift])


@attrs.frozen(eq=False)
class Prepivoted:
    """2 F(|estimate|) - 1, where F is the estimator's estimated law, on the scale of a z score."""

    outcomes: _Linear
    model: Model
    regions: tuple[Ball, ...]

    def summary(self, arms: Ints) -> Floats:
        """The estimates for the two outcomes, then each part of their 2 by 2 covariance."""
        (fit,) = fits_of(self.model, self.outcomes.batch(arms), self.regions, "corrected")
        variances = [part.reshape(-1, 4) for part in (fit.gaussian, *fit.balanced)]
        summaries = np.hstack([fit.estimate, *variances])
        summaries[fit.is_saturated] = np.nan
        return summaries

    def score(self, summaries: Floats, shift: float) -> Floats:
        mix = np.array([1, -shift]) / self.outcomes.scale(shift)
        summaries = np.nan_to_num(summaries)
        size = np.abs(summaries[:, :2] @ mix)
        size[size < 1e-11] = 0
        variances = summaries[:, 2:].reshape(len(size), -1, 4) @ np.outer(mix, mix).ravel()
        # What is below the floor is rounding error, which must not decide an order.
        gaussian, *balanced = np.where(variances > 1e-14, variances, 0).T
        law = ErrorLaw(gaussian, balanced, self.regions, np.full(1, np.inf))
        z = size / np.maximum(law.std_error, 1e-7)
        if not law.convolution.laws:
            return z
        tail = law.convolution.sf(size)
        # Beyond the reach of the quadrature, the ratio to the standard error keeps the order.
        return np.where(tail > 1e-12, -special.ndtri(np.maximum(tail, 1e-12)), 8 + z) * (size > 0)

    def value(self, summaries: Floats) -> Floats:
        return 1 - 2 * special.ndtr(-self.score(summaries, 0.0))


@attrs.frozen(eq=False)
class Custom:
    """A user's `function(outcome, treated)`, called with the sampled rows in the data's order."""

    null: Null
    function: Callable[[Floats, Flags], float]
    shift: float = 0.0

    def summary(self, arms: Ints) -> Floats:
        study = self.null.study
        order = np.argsort(study.units.rows)
        rows = study.units.rows[order]
        base, extra = (self.null.base - self.shift * study.arm)[rows], self.null.extra[rows]
        values = []
        for treated in study.units.spread(arms == 1)[:, order]:
            value = self.function(base + treated * extra, treated)
            if not arguments.is_number(value):
                raise ResemError(f"statistic must return a number, but it gave {shown(value)}.")
            values.append(value)
        return np.array(values, dtype=float)

    def score(self, summaries: Floats, shift: float) -> Floats:
        finite = np.abs(summaries[np.isfinite(summaries)])
        return np.clip(summaries / ((finite.mean() if len(finite) else 0) or 1), -1e300, 1e300)

    def value(self, summaries: Floats) -> Floats:
        return summaries


def statistic_of(choice: Any, null: Null) -> Difference | Prepivoted | Custom:
    if callable(choice):
        return Custom(null, choice)
    study = null.study
    if arguments.one_of("statistic", choice, ("prepivoted", "difference")) == "difference":
        return Difference(_Linear.of(null, np.zeros((0, len(study.units)))))
    # Given the sample, adjusting by gamma would shift every redraw by the same error.
    stages = tuple(
        attrs.evolve(stage, is_adjusted=False) if stage.split.drops else stage
        for stage in study.program.stages
    )
    model = Model.of(attrs.evolve(study.program, stages=stages), study.units)
    return Prepivoted(_Linear.of(null, model.z), model, study.regions)
