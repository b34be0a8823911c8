"""Each arm's weighted least-squares slopes on some moderators."""

from typing import NamedTuple

import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.linalg.basis import inverse


class ArmSlopes(NamedTuple):
    """`slopes` and `is_identified` are by arm and moderator. The rest have a value for each row.

    A slope is the arm's weighted mean of the outcome times its row of `directions`.
    """

    slopes: Floats
    is_identified: Flags
    directions: Floats
    residuals: Floats
    leverage: Floats  # Apart from that of the arm's mean.


def arm_slopes(y: Floats, x: Floats, controls: Floats, arms: Ints, weights: Floats) -> ArmSlopes:
    """The regression of `y` on each arm's own intercept and `x`, and on shared `controls`.

    The controls only lower the noise: a difference between the arms' slopes keeps its meaning.
    """
    n_arms, scales = int(arms.max()) + 1, _scales(x)
    values = np.vstack([controls / _scales(controls)[:, None], y])
    slopes = np.zeros((n_arms, len(x), len(values)))
    is_identified = np.zeros((n_arms, len(x)), dtype=bool)
    directions, leverage = np.zeros(x.shape), np.zeros(len(y))
    for arm in range(n_arms):
        own = np.flatnonzero(arms == arm)
        shares = weights[own] / weights[own].sum()
        z, centred = (_centred(v[:, own], shares) for v in (x / scales[:, None], values))
        gram = z * shares @ z.T
        solved = inverse(gram) @ z
        is_identified[arm] = np.abs(np.diag(inverse(gram) @ gram) - 1) < 1e-6
        slopes[arm] = solved * shares @ centred.T
        values[:, own] = centred - slopes[arm].T @ z
        directions[:, own], leverage[own] = solved / scales[:, None], shares * (solved * z).sum(0)
    overall, left = weights / weights.sum(), values[:-1]
    of_controls = inverse(left * overall @ left.T) @ left
    combination = np.append(-(of_controls * overall @ values[-1]), 1)
    leverage += overall * (of_controls * left).sum(0)
    return ArmSlopes(
        slopes @ combination / scales, is_identified, directions, combination @ values, leverage
    )


def _scales(columns: Floats) -> Floats:
    spreads = (columns - columns[:, :1]).std(1)
    return np.where(spreads > 0, spreads, 1)


def _centred(columns: Floats, shares: Floats) -> Floats:
    shifted = columns - columns[:, :1]  # So that a constant becomes exactly zero.
    return shifted - (shifted @ shares)[:, None]
