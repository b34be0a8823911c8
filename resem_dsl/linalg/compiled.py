"""The compiled forms of whitening and centring. Their NumPy forms give the same bits."""

import numpy as np

from resem_dsl.arrays import Array, Floats, Ints
from resem_dsl.linalg.whitening import COLLINEAR, ROUNDING
from resem_dsl.runtime.jit import kernel, step


@step
def _dot(x: Floats, y: Floats) -> float:
    a = b = c = d = 0.0
    for at in range(len(x) >> 2):
        a += x[4 * at] * y[4 * at]
        b += x[4 * at + 1] * y[4 * at + 1]
        c += x[4 * at + 2] * y[4 * at + 2]
        d += x[4 * at + 3] * y[4 * at + 3]
    for at in range(len(x) & ~3, len(x)):
        a += x[at] * y[at]
    return (a + b) + (c + d)


@kernel
def orthonormalize(
    values: Floats, sizes: Ints, before: Floats, after: Floats, loadings: Floats
) -> int:
    """The rank of `values`, which it overwrites as `whitening.orthonormalize` describes."""
    rank, stops = 0, sizes.copy()
    for group in range(1, len(sizes)):  # To load np.cumsum, Numba would import scipy.linalg.
        stops[group] += stops[group - 1]
    for source in range(len(values)):
        row, size = values[rank], 0.0
        for group in range(len(before)):
            old = values[source, stops[group] - sizes[group] : stops[group]]
            new = row[stops[group] - sizes[group] : stops[group]]
            size += before[group] ** 2 * _dot(old, old)
            first, mean = old[0], 0.0
            for at in range(len(old)):
                mean += old[at] - first  # So that a constant column becomes exactly zero.
            mean /= len(old)
            for at in range(len(old)):
                new[at] = (old[at] - first - mean) * before[group]
        spread = _dot(row, row)
        for earlier in range(rank):
            basis = values[earlier]
            overlap = loadings[source, earlier] = _dot(row, basis)
            for at in range(len(row)):
                row[at] -= overlap * basis[at]
        left = _dot(row, row)
        if left > max(COLLINEAR**2 * spread, ROUNDING**2 * size):
            shrink = 1 / np.sqrt(left)
            for at in range(len(row)):
                row[at] *= shrink
            loadings[source, rank] = np.sqrt(left)
            rank += 1
        elif spread <= ROUNDING**2 * size:  # A constant, but for rounding.
            loadings[source] = 0
    for earlier in range(rank):
        for group in range(len(after)):
            part = values[earlier, stops[group] - sizes[group] : stops[group]]
            for at in range(len(part)):
                part[at] *= after[group]
    return rank


@kernel
def centre(values: Floats, labels: Array, means: Floats) -> None:
    """Subtract their groups' means from `values`, and write those into the zeros of `means`."""
    studies, variables, units = values.shape
    for study in range(studies):
        own = study % len(labels)
        counts = np.zeros(means.shape[1])
        for unit in range(units):
            counts[labels[own, unit]] += 1
            for variable in range(variables):
                means[study, labels[own, unit], variable] += values[study, variable, unit]
        for group in range(len(counts)):
            for variable in range(variables):
                means[study, group, variable] /= max(counts[group], 1.0)
        for variable in range(variables):
            for unit in range(units):
                values[study, variable, unit] -= means[study, labels[own, unit], variable]
