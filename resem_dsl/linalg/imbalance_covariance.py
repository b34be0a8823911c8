"""The covariance of the differences in means among several arms, factored in a fixed order."""

import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.runtime.on_demand import kernel_on_demand


def _steps(values: Floats, counts: Ints, _shares: Floats) -> int:
    size = len(values) * (counts.shape[1] - 1)
    return len(values) * values.size // 2 + len(counts) * size**2 + size**3 // 3


@kernel_on_demand(steps=_steps)
def cholesky_factors(values: Floats, counts: Ints, shares: Floats) -> tuple[Floats, Floats]:
    """The Cholesky factor of the imbalance's covariance, and its inverse. `values` are centred."""
    rank, others = len(values), counts.shape[1] - 1
    size, start = rank * others, 0
    factor = np.zeros((size, size))
    for group in range(len(counts)):
        units = counts[group].sum()
        for k in range(rank):
            for j in range(k + 1):
                product = 0.0
                for unit in range(start, start + units):
                    product += values[k, unit] * values[j, unit]
                product *= shares[group] * shares[group] / max(units - 1, 1)
                for p in range(others):
                    factor[k * others + p, j * others + p] += product / max(counts[group, p + 1], 1)
                    for q in range(others):
                        factor[k * others + p, j * others + q] += product / max(counts[group, 0], 1)
        start += units
    mixing = np.zeros((size, size))
    for row in range(size):
        for column in range(row + 1):
            rest = factor[row, column]
            for at in range(column):
                rest -= factor[row, at] * factor[column, at]
            factor[row, column] = rest / factor[column, column] if column < row else np.sqrt(rest)
        mixing[row, row] = 1 / factor[row, row]
        for earlier in range(row):
            weight = factor[row, earlier] / factor[row, row]
            for at in range(earlier + 1):
                mixing[row, at] -= weight * mixing[earlier, at]
    return np.tril(factor), mixing
