"""Whitening, in plain float64 steps with a fixed order, so that every machine agrees."""

import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.runtime.jit import kernel, step

# A column is collinear when what is new in it is this small beside its spread, or is no more than
# rounding error beside its size.
COLLINEAR, ROUNDING = 1e-9, 1e-14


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
    """Overwrite the first rows of `values` with a basis of them all, and return how many.

    Group g is the next `sizes[g]` columns. It is centred and multiplied by
    `before[g]`, the rows are made orthonormal by modified Gram-Schmidt, and it is multiplied by
    `after[g]`. `loadings`, a square of zeros, gets each row's coefficients on the orthonormal ones.
    """
    rank, stops = 0, np.cumsum(sizes)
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


def standardized_basis(values: Floats) -> Floats:
    """Uncorrelated rows of mean 0 and mean square 1 that span the centred rows of `values`."""
    basis, size = np.array(values, order="C"), values.shape[1]
    rank = orthonormalize(
        basis, np.array([size]), np.ones(1), np.sqrt([float(size)]), np.zeros((len(basis),) * 2)
    )
    return basis[:rank]
