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
from resem_dsl.estimation.normalising import normalised
from resem_dsl.estimation.paper_variance import is_in_the_paper, literal_variance
from resem_dsl.laws.ball import Ball
from resem_dsl.laws.convolution import Convolution

METHODS = ("corrected", "paper")


def fits_of(
    model: Model, batch: Batch, regions: Sequence[Ball], method: str, *, with_roots: bool = False
) -> list[Fit]:
    """A fit for each of the program's effects."""
    if batch.sizes is not None:
        batch = normalised(batch, len(model.program.arms), model.width)
    # Measured from one of its own values, a constant outcome is exactly zero.
    program, origin = model.program, batch.y[..., 0]
    batch = attrs.evolve(batch, y=batch.y - origin[..., None])
    v = [region.v for region in regions]
    estimator = Estimator(model, Cells(batch, len(program.arms)), v, method == "corrected")
    rounding = 1e-12 * np.abs(batch.y).max(-1) + 1e-15 * np.abs(origin)
    fits = []
    for effect in program.effects:
        size = max(map(abs, effect.weights))
        fit = estimator.fit(np.array(effect.weights), with_roots)
        if method == "paper" and batch.sizes is None and is_in_the_paper(program, effect):
            fit = literal_variance(model, batch, fit)
        fits.append(_without_rounding(fit, fit.estimate + origin * effect.total, rounding * size))
    return fits


def with_differences(by_subgroup: Sequence[list[Fit]], regions: Sequence[Ball]) -> list[Fit]:
    """The fits of each subgroup, and then each one's differences from the first's."""
    first, *others = by_subgroup
    pairs = [pair for other in others for pair in zip(other, first, strict=True)]
    return [fit for fits in by_subgroup for fit in fits] + [_less(*x, regions) for x in pairs]


def _less(one: Fit, other: Fit, regions: Sequence[Ball]) -> Fit:
    assert one.roots is not None
    assert other.roots is not None
    roots = one.roots - other.roots
    gaussian, *balanced = (roots.variance(x)[:, None, None] for x in (None, *range(len(regions))))
    variance = gaussian + sum(part * ball.v for part, ball in zip(balanced, regions, strict=True))
    df = one.roots.df_of_difference(other.roots, variance[:, 0, 0])
    return Fit(
        *(one.estimate - other.estimate, gaussian, tuple(balanced), (None,) * len(regions)),
        np.where(np.isinf(one.df) & np.isinf(other.df), np.inf, df),
        *(one.is_saturated | other.is_saturated, one.is_empty | other.is_empty, roots),
    )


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
        roots=fit.roots and fit.roots.scaled(1.0 * is_real[:, 0]),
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

    @classmethod
    def stacked(cls, laws: Sequence["ErrorLaw"]) -> "ErrorLaw":
        """Laws with the same regions, along a new first axis."""
        parts = [np.broadcast_arrays(law.gaussian, law.df, *law.balanced) for law in laws]
        gaussian, df, *balanced = np.array(parts).swapaxes(0, 1)
        return cls(gaussian, balanced, laws[0].regions, df)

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

    def half_width(self, level: Floats | float) -> Floats:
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

    def _widening(self, tail: Floats | float) -> Floats:
        """The t quantile over the normal one."""
        ratio = special.stdtrit(np.minimum(self.df, 1e12), tail) / special.ndtri(tail)
        return np.where(np.isinf(self.df), 1.0, ratio)
