"""Our estimates and standard errors against R's, with each tolerance and its reason."""

import attrs
import numpy as np
import pandas as pd

from benchmarks.messy.fieldwork import Analysis
from benchmarks.messy.peers import Variance

ROUNDING = 1e-8


@attrs.frozen
class Comparison:
    """`difference` is the largest between estimates. Ratios are our standard errors over R's."""

    difference: float
    lowest_ratio: float
    highest_ratio: float
    disagreements: tuple[str, ...]


def ratio_limits(variance: Variance, leverage: float) -> tuple[float, float]:
    """The least and the most that our standard error may be, over R's.

    `leverage` is the largest of any first-stage unit. survey makes no correction for it, and ours
    divides that unit's part by the root of 1 - leverage. A variance that is summed by stage leaves
    out the sample's cross-products between stages, which are noise of up to a tenth. A variance
    that accounts for more of the design has no lower limit here, so its coverage is checked.
    """
    inflation = (1 - leverage) ** -0.5 if leverage < 1 - ROUNDING else np.inf
    if variance is Variance.SAME:
        return 1 - ROUNDING, 1 + ROUNDING if np.isfinite(inflation) else np.inf
    if variance is Variance.LEVERAGE:
        return 0.97, 1.03 * inflation
    if variance is Variance.DECOMPOSED:
        return 0.9, 1.1 * inflation
    return 0, 1.1 * inflation


def compare(analysis: Analysis, answer: pd.DataFrame, variance: Variance) -> Comparison:
    ours, disagreements = analysis.table.reindex(answer.index), []
    differences = (ours.estimate - answer.estimate).abs().fillna(np.inf)
    if differences.max() > ROUNDING:
        key = differences.idxmax()
        disagreements.append(
            f"{key} is {ours.estimate[key]:.8f}, and {answer.estimate[key]:.8f} in R"
        )
    for key in analysis.table.dropna(subset="estimate").index.difference(answer.index)[:1]:
        disagreements.append(f"{key} has an estimate, though R finds no rows for it")

    # Where no arm has an event, both standard errors are zero, and have no ratio.
    has_spread = np.maximum(ours.std_error.fillna(np.inf), answer.std_error) > ROUNDING
    ratios = (ours.std_error / answer.std_error)[has_spread]
    low, high = ratio_limits(variance, answer.leverage.max())
    if not ratios.between(low, high).all():
        disagreements.append(
            f"standard errors are {ratios.min():.3f} to {ratios.max():.3f} times R's, "
            f"and should be {low:.3f} to {high:.3f} times"
        )
    return Comparison(differences.max(), ratios.min(), ratios.max(), tuple(disagreements))
