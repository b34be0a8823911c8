"""Weighted logistic regression, by Newton's method."""

from typing import NamedTuple

import numpy as np
from scipy import special

from resem_dsl.arrays import Flags, Floats
from resem_dsl.linalg.basis import inverse

_MOST_STEPS = 100


class Logistic(NamedTuple):
    """The fitted probabilities. Under separation, some tend to 0 along the last `step`."""

    probabilities: Floats
    is_vanishing: Flags
    step: Floats


def logistic(x: Floats, y: Flags, weights: Floats) -> Logistic:
    """`x` is by standardized column and row, and has the intercept among its columns."""
    shares = weights / weights.sum()

    def loss(scores: Floats) -> float:
        return float(shares @ np.logaddexp(0, np.where(y, -scores, scores)))

    scores: Floats = np.zeros(len(y))
    for _ in range(_MOST_STEPS):
        p = special.expit(scores)
        step = inverse(x * (shares * p * (1 - p)) @ x.T, 1e-3) @ (x @ (shares * (y - p)))
        while loss(scores + step @ x) > loss(scores) + 1e-14:
            step /= 2
        scores = scores + step @ x
        if np.abs(special.expit(scores) - p).max() < 1e-9:
            break
    p = special.expit(scores)
    return Logistic(p, (step @ x < -0.1) & (p < 1e-6), step)
