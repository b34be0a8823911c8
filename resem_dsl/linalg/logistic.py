"""Weighted logistic regression, by Newton's method."""

from typing import NamedTuple

import numpy as np
from scipy import special

from resem_dsl.arrays import Flags, Floats
from resem_dsl.linalg.basis import inverse

_MOST_STEPS = 100


class Logistic(NamedTuple):
    probabilities: Floats
    coefficients: Floats


def logistic(x: Floats, y: Flags, weights: Floats) -> Logistic:
    """`x` is by standardized column and row, and has the intercept among its columns.

    Under separation it stops once the probabilities have reached 0 or 1.
    """
    shares = weights / weights.sum()

    def loss(scores: Floats) -> float:
        return float(shares @ np.logaddexp(0, np.where(y, -scores, scores)))

    coefficients: Floats = np.zeros(len(x))
    for _ in range(_MOST_STEPS):
        scores = coefficients @ x
        p = special.expit(scores)
        step = inverse(x * (shares * p * (1 - p)) @ x.T, 1e-3) @ (x @ (shares * (y - p)))
        while loss(scores + step @ x) > loss(scores) + 1e-14:
            step /= 2
        coefficients = coefficients + step
        if np.abs(special.expit(coefficients @ x) - p).max() < 1e-9:
            break
    return Logistic(special.expit(coefficients @ x), coefficients)
