"""Every effect's fit for a batch of studies, with the steps before and after the estimator."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import special

from resem_dsl.arrays import Flags, Floats
from resem_dsl.estimation.arm_cells import Cells
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.estimator import Estimator, Fit
from resem_dsl.estimation.normalising import normalised
from resem_dsl.estimation.paper_variance import is_in_the_paper, literal_variance
from resem_dsl.estimation.proportions import Proportions
from resem_dsl.laws.region import Region


def fits_of(
    model: Model,
    batch: Batch,
    regions: Sequence[Region],
    method: str,
    *,
    with_roots: bool = False,
    is_binary: bool = False,
) -> list[Fit]:
    """A fit for each of the program's effects."""
    program, n_arms, is_corrected = model.program, len(model.program.arms), method == "corrected"
    proportions = None
    if is_binary and is_corrected:
        proportions = Proportions.of(Cells(batch, n_arms), model.individuals)
    if batch.sizes is not None:
        batch = normalised(batch, n_arms, model.width)
    # Measured from one of its own values, a constant outcome is exactly zero.
    origin = batch.y[..., 0]
    batch = attrs.evolve(batch, y=batch.y - origin[..., None])
    estimator = Estimator(model, Cells(batch, n_arms), [ball.v for ball in regions], is_corrected)
    rounding = 1e-12 * np.abs(batch.y).max(-1) + 1e-15 * np.abs(origin)
    is_capped = is_corrected and batch.y.shape[1] == 1 and len(model.z)
    is_capped = is_capped and not any(stage.is_adjusted for stage in program.stages)
    fits = []
    for effect in program.effects:
        contrast = np.array(effect.weights)
        fit = estimator.fit(contrast, with_roots)
        if is_capped:
            fit = _capped(estimator, contrast, fit)
        if not is_corrected and batch.sizes is None and is_in_the_paper(program, effect):
            fit = literal_variance(model, batch, fit)
        estimate = fit.estimate + origin * effect.total
        fit = _without_rounding(fit, estimate, rounding * np.abs(contrast).max())
        fits.append(attrs.evolve(fit, proportions=proportions and proportions.weighed(contrast)))
    return fits


def with_differences(by_subgroup: Sequence[list[Fit]], regions: Sequence[Region]) -> list[Fit]:
    """The fits of each subgroup, and then each one's differences from the first's."""
    first, *others = by_subgroup
    pairs = [pair for other in others for pair in zip(other, first, strict=True)]
    return [fit for fits in by_subgroup for fit in fits] + [_less(*x, regions) for x in pairs]


def _capped(estimator: Estimator, contrast: Floats, fit: Fit) -> Fit:
    """A criterion never widens the true law, so the interval that ignores it is a bound.

    It is the shorter where an arm's slopes are carried out to a unit far beyond that arm's range,
    and the only one where the arms are too small to fit them.
    """

    def reach(each: Fit) -> Floats:
        return np.sqrt(each.variance(estimator.v)) * special.stdtrit(
            np.minimum(each.df, 1e12), 0.975
        )

    own = np.where(fit.is_saturated, np.inf, reach(fit))
    if (own <= 1.96 * np.sqrt(estimator.neyman_variance(contrast))).all():
        return fit
    plain = estimator.without_covariates.fit(contrast, fit.roots is not None)
    is_shorter: Flags = reach(plain) < own

    def chosen(one: Floats, other: Floats) -> Floats:
        return np.where(is_shorter[:, None, None], one, other)

    return attrs.evolve(
        fit,
        gaussian=chosen(plain.gaussian, fit.gaussian),
        balanced=tuple(map(chosen, plain.balanced, fit.balanced)),
        removed=tuple(part * ~is_shorter[:, None, None] for part in fit.removed),
        df=np.where(is_shorter, plain.df, fit.df),
        is_saturated=np.where(is_shorter, plain.is_saturated, fit.is_saturated),
        roots=fit.roots and plain.roots and plain.roots.or_else(is_shorter, fit.roots),
        effects=plain.effects
        if is_shorter.all()
        else fit.effects,  # They come one study at a time.
    )


def _less(one: Fit, other: Fit, regions: Sequence[Region]) -> Fit:
    assert one.roots is not None
    assert other.roots is not None
    roots = one.roots - other.roots
    gaussian, *balanced = (roots.variance(x)[:, None, None] for x in (None, *range(len(regions))))
    fit = Fit(
        estimate=one.estimate - other.estimate,
        gaussian=gaussian,
        balanced=tuple(balanced),
        coefficients=(None,) * len(regions),
        df=one.df,
        is_saturated=one.is_saturated | other.is_saturated,
        is_empty=one.is_empty | other.is_empty,
        roots=roots,
        removed=tuple(map(np.add, one.removed, other.removed)),
        proportions=one.proportions and other.proportions and one.proportions - other.proportions,
    )
    df = one.roots.df_of_difference(other.roots, fit.variance([ball.v for ball in regions]))
    return attrs.evolve(fit, df=np.where(np.isinf(one.df) & np.isinf(other.df), np.inf, df))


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
