"""Smooth functions of estimates. They need only influence values, so they suit every design.

See equation (44) of docs/methods.md.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.estimation.fit import Fit
from resem_dsl.estimation.influence import Influence, aligned


def delta_method(value: Floats, gradient: Sequence[Floats | float], fits: Sequence[Fit]) -> Fit:
    """The fit of a function of `fits`, from its `value` and `gradient` at their estimates.

    The fits are of one batch of studies. `value` and each entry of `gradient` are by study.
    """
    slopes = [np.atleast_1d(np.asarray(slope, dtype=float)) for slope in gradient]
    terms = aligned([fit.influence for fit in fits if fit.influence])
    influence = Influence.combined(list(zip(slopes, terms, strict=True)))
    result = Fit.from_influence(
        value[:, None],
        influence,
        fits[0].regions,
        is_saturated=np.any([fit.is_saturated for fit in fits], axis=0),
        is_empty=np.any([fit.is_empty for fit in fits], axis=0),
    )
    df = influence.df(result.variance, influence.unit_count, terms)
    is_asymptotic = np.all([np.isinf(fit.df) for fit in fits], axis=0)
    removed = tuple(
        sum((slope**2 * own for slope, own in zip(slopes, by_fit, strict=True)), np.zeros(1))
        for by_fit in zip(*(fit.removed for fit in fits), strict=True)
    )
    return attrs.evolve(result, df=np.where(is_asymptotic, np.inf, df), removed=removed)


def difference(one: Fit, other: Fit) -> Fit:
    fit = delta_method(one.estimate[:, 0] - other.estimate[:, 0], (1, -1), (one, other))
    if one.proportions is None or other.proportions is None:
        return fit
    return attrs.evolve(fit, proportions=one.proportions - other.proportions)


def with_differences(by_subgroup: Sequence[list[Fit]]) -> list[Fit]:
    """The fits of each subgroup, and then each one's differences from the first's."""
    first, *others = by_subgroup
    differences = [difference(*pair) for own in others for pair in zip(own, first, strict=True)]
    return [fit for fits in by_subgroup for fit in fits] + differences
