"""Inclusion probabilities at a sampling stage. Sums have a fixed order, so machines agree."""

import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.mechanisms.quotas import given_counts
from resem_dsl.mechanisms.sizes import Each, Split
from resem_dsl.terms.labels import Label
from resem_dsl.terms.roles import SAMPLING


def due_counts(split: Split, labels: tuple[Label, ...]) -> Floats:
    """How many the design asks of each stratum, or in one entry, of all together."""
    size = split.sizes[-1]
    if isinstance(size, Each):
        return np.full(len(labels), size.most, dtype=float)
    if split.is_by_group:
        return 1.0 * given_counts([size], SAMPLING, labels)[:, 0]
    return np.array([split.drawn], dtype=float)


def inclusion_probabilities(
    sizes: Floats, strata: Ints, due: Floats, copies: Floats | float = 1
) -> Floats:
    """Probabilities in proportion to `sizes`, but at most 1, that sum to what is `due`.

    On average, each unit is there to be drawn `copies` times.
    """
    pools = strata if len(due) > 1 else np.zeros(len(sizes), np.int64)
    left, open_sizes = np.array(due, dtype=float), sizes * copies
    is_certain = np.zeros(len(sizes), dtype=bool)
    while True:
        total = np.bincount(pools, open_sizes, len(due))
        rates = np.divide(left, total, out=np.zeros(len(due)), where=total > 0)
        probabilities = sizes * (rates[pools] if len(due) > 1 else rates[0])
        new = np.flatnonzero((probabilities > 1 - 1e-10) & ~is_certain)
        if not len(new):
            probabilities[is_certain] = 1
            return probabilities
        is_certain[new], open_sizes[new] = True, 0
        left -= np.bincount(pools[new], np.broadcast_to(copies, len(sizes))[new], len(due))
        # What rounding takes from the smallest units must not leave them with no probability.
        left = np.maximum(left, 1e-10)


def rounding_variances(probabilities: Floats, strata: Ints) -> Floats:
    """The variance of each stratum's count, which is its expected count rounded at random."""
    fraction = np.bincount(strata, probabilities) % 1
    variances = fraction * (1 - fraction)
    return variances * (variances > 1e-6)


def centred_expansions(
    values: Floats, probabilities: Floats, strata: Ints, copies: Floats | float = 1
) -> Floats:
    """Overwrite each row of `values` with x / pi - A, of Hajek's formula. Certain units get 0.

    In a sample, each unit stands for some `copies` of itself.
    """
    d = probabilities * (1 - probabilities) * copies
    totals = np.maximum(np.bincount(strata, d), 1e-300)
    for row in values:
        row /= probabilities
        size = np.abs(row).max()
        row -= (np.bincount(strata, d * row) / totals)[strata]
        row *= d > 0
        # A covariate in proportion to the probabilities is balanced by every draw.
        row *= np.abs(row).max() > 1e-11 * size
    return values
