"""From the parts of a variance to standard errors, intervals and p-values."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import special

from resem_dsl.arrays import Floats
from resem_dsl.estimation.arm_cells import Cells
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.estimator import Estimator, Fit
from resem_dsl.estimation.paper_variance import is_in_the_paper, literal_variance
from resem_dsl.laws.ball import Ball
from resem_dsl.laws.convolution import Convolution

METHODS = ("corrected", "paper")


def fits_of(model: Model, batch: Batch, regions: Sequence[Ball], method: str) -> list[Fit]:
    """A fit for each of the program's effects."""
    # Measured from one of its own values, a constant outcome is exactly zero.
    program, origin = model.program, batch.y[..., 0]
    batch = attrs.evolve(batch, y=batch.y - origin[..., None])
    v = [region.v for region in regions]
    estimator = Estimator(model, Cells(batch, len(program.arms)), v, method == "corrected")
    rounding = 1e-12 * np.abs(batch.y).max(-1) + 1e-15 * np.abs(origin)
    fits = []
    for effect in program.effects:
        fit = estimator.fit(np.array(effect.weights))
        if method == "paper" and is_in_the_paper(program, effect):
            fit = literal_variance(model, batch, fit)
        fits.append(_without_rounding(fit, fit.estimate + origin * effect.total, rounding))
    return fits


def _without_rounding(fit: Fit, estimate: Floats, rounding: Floats) -> Fit:
    """Where covariates fit exactly, the ratio of two rounding errors is no evidence."""
    variance = np.diagonal(fit.gaussian + sum(fit.balanced), axis1=1, axis2=2)
    is_real = variance > rounding**2
    keep = is_real[:, :, None] & is_real[:, None, :]
    return attrs.evolve(
        fit,
        estimate=np.where(is_real | (np.abs(estimate) > rounding), estimate, 0.0),
        gaussian=fit.gaussian * keep,
        balanced=tuple(part * keep for part in fit.balanced),
    )


@attrs.frozen(eq=False)
class ErrorLaw:
    """The estimated law of estimate - tau, for each of some studies."""

    gaussian: Floats
    balanced: Sequence[Floats]
    regions: Sequence[Ball]
    df: Floats

    @classmethod
    def of(cls, fit: Fit, regions: Sequence[Ball]) -> "ErrorLaw":
        gaussian, *balanced = (np.maximum(x[:, 0, 0], 0) for x in (fit.gaussian, *fit.balanced))
        return cls(gaussian, balanced, regions, fit.df)

    @property
    def convolution(self) -> Convolution:
        terms = [(part, ball.dimension, ball.threshold) for part, ball in self._terms]
        return Convolution.of(self.gaussian, terms)

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.gaussian + sum(part * ball.v for part, ball in self._terms))

    @property
    def _terms(self) -> list[tuple[Floats, Ball]]:
        return list(zip(self.balanced, self.regions, strict=True))

    def half_width(self, level: float) -> Floats:
        tail = (1 - level) / 2
        return self.convolution.isf(tail) * self._widening(tail)

    def p_value(self, estimate: float) -> float:
        """For a single study: 1 less the level at which the interval first reaches zero."""
        law, size = self.convolution, abs(estimate)
        if size == 0 or not self.std_error[0]:
            return float(size == 0)
        if not law.laws:
            return float(2 * special.stdtr(self.df[0], -size / law.sd[0]))
        from scipy.optimize import brentq

        def tail(x: float) -> float:
            return float(law.sf(np.array([x]))[0])

        def overshoot(x: float) -> float:
            return x * float(self._widening(np.clip(tail(x), 1e-100, 0.499999))[0]) - size

        x = size if overshoot(size) <= 0 else brentq(overshoot, 0, size, xtol=1e-14 * size)
        return min(1.0, 2 * tail(x))

    def _widening(self, tail: float) -> Floats:
        """The t quantile over the normal one."""
        ratio = special.stdtrit(np.minimum(self.df, 1e12), tail) / special.ndtri(tail)
        return np.where(np.isinf(self.df), 1.0, ratio)
