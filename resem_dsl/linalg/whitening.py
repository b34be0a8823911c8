"""Whitening, in plain float64 steps with a fixed order, so that every machine agrees."""

import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.runtime.on_demand import is_worth_compiling

# A column is collinear when what is new in it is this small beside its spread, or is no more than
# rounding error beside its size.
COLLINEAR, ROUNDING = 1e-9, 1e-14


def orthonormalize(
    values: Floats, sizes: Ints, before: Floats, after: Floats, loadings: Floats
) -> int:
    """Overwrite the first rows of `values` with a basis of them all, and return how many.

    Group g is the next `sizes[g]` columns. It is centred and multiplied by
    `before[g]`, the rows are made orthonormal by modified Gram-Schmidt, and it is multiplied by
    `after[g]`. `loadings`, a square of zeros, gets each row's coefficients on the orthonormal ones.
    """
    rows, units = values.shape
    if is_worth_compiling(rows * (rows + 12) * (units + 2000) * 3e-9):
        from resem_dsl.linalg import compiled

        return compiled.orthonormalize(values, sizes, before, after, loadings)
    with np.errstate(all="ignore"):
        return _orthonormalize(values, sizes, before, after, loadings)


def _orthonormalize(
    values: Floats, sizes: Ints, before: Floats, after: Floats, loadings: Floats
) -> int:
    """The kernel's steps in NumPy. `bincount` and `cumsum` add in order, so the bits agree."""
    groups, starts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    places = np.arange(len(groups)) - starts[groups]
    lanes = 4 * groups + np.where(places < (sizes & ~3)[groups], places % 4, 0)
    rank = 0
    for source, old in enumerate(values):
        a, b, c, d = np.bincount(lanes, old * old, 4 * len(sizes)).reshape(-1, 4).T
        size = np.cumsum(before * before * ((a + b) + (c + d)))[-1]
        shifted = old - old[starts[groups]]
        means = np.bincount(groups, shifted, len(sizes)) / sizes
        row = (shifted - means[groups]) * before[groups]
        spread = _dot(row, row)
        for earlier in range(rank):
            overlap = loadings[source, earlier] = _dot(row, values[earlier])
            row -= overlap * values[earlier]
        left = _dot(row, row)
        if left > max(COLLINEAR**2 * spread, ROUNDING**2 * size):
            values[rank], loadings[source, rank] = row * (1 / np.sqrt(left)), np.sqrt(left)
            rank += 1
        elif spread <= ROUNDING**2 * size:
            loadings[source] = 0
    values[:rank] *= after[groups]
    return rank


def _dot(x: Floats, y: Floats) -> float:
    """The inner product, from four running sums, of which the first takes the last few terms."""
    products, whole = x * y, len(x) & ~3
    a, b, c, d = products[:whole].reshape(-1, 4).cumsum(0)[-1] if whole else np.zeros(4)
    for product in products[whole:]:
        a += product
    return (a + b) + (c + d)


def standardized(values: Floats) -> tuple[Floats, Floats]:
    """Uncorrelated rows of mean 0 and mean square 1 that span the centred rows of `values`.

    Also the loadings, whose transpose takes those rows back to the centred values.
    """
    basis, size = np.array(values, order="C"), values.shape[1]
    loadings, scale = np.zeros((len(basis),) * 2), np.sqrt([float(size)])
    rank = orthonormalize(basis, np.array([size]), np.ones(1), scale, loadings)
    return basis[:rank], loadings[:, :rank].T / scale
