"""What a complex sample's weights and stages cost, beside a simple sample of as many rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from resem_dsl.arrays import Flags, Floats
from resem_dsl.studies.study import Study


def design_effects(
    study: Study, g: Floats, domains: Sequence[Flags], contrast: Floats, variance: float
) -> dict[str, Any]:
    """For an estimate with this `variance`, over these subgroups. `g` calibrates the weights."""
    units = study.units
    assert units.weights is not None
    y, arms, simple = study.outcome[units.rows], units.spread(study.arms), 0.0
    is_used = np.zeros(len(y), dtype=bool)
    for members in domains:
        for arm in np.flatnonzero(contrast):
            own = members[units.rows] & (arms == arm)
            gaps = y[own] - y[own][0]
            gaps -= np.average(gaps, weights=units.weights[own])
            spread = np.average(gaps**2, weights=units.weights[own])
            simple += contrast[arm] ** 2 * spread / max(own.sum() - 1, 1)
            is_used |= own
    weights, n = (units.weights * g)[is_used], int(is_used.sum())
    ratio, kish = variance / simple if simple else np.nan, weights.sum() ** 2 / (weights**2).sum()
    return {
        "design_effect": float(ratio),
        "effective_n": float(n / ratio) if ratio else np.inf,
        "kish_design_effect": float(n / kish),
        "kish_n": float(kish),
    }
