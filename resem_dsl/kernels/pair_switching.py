"""The greedy pair switching of Krieger, Azriel and Kapelner (2019)."""

import numpy as np

from resem_dsl.arrays import Array, Floats
from resem_dsl.runtime.chunks import check_stop
from resem_dsl.runtime.jit import kernel

_TIE = 1e-12
_PAIRS_PER_CALL = 20_000_000


def improve(values: Floats, chosen: Array) -> float:
    """Swap units into `chosen` until no swap lowers the distance, and return that distance."""
    sign = np.ones(values.shape[1])
    sign[chosen] = -1
    rows = max(1, _PAIRS_PER_CALL // len(sign))
    while True:
        total, distance = _imbalance(values, sign)
        best, pair = distance, (-1, -1)
        for start in range(0, len(sign), rows):
            check_stop()
            best, *found = _best_swap(values, sign, total, start, start + rows, best)
            pair = pair if found[0] < 0 else tuple(found)
        if pair[0] < 0:
            chosen[:] = np.flatnonzero(sign < 0)
            return distance
        sign[list(pair)] *= -1


@kernel
def _imbalance(values: Floats, sign: Floats) -> tuple[Floats, float]:
    total, distance = np.zeros(len(values)), 0.0
    for row in range(len(values)):
        for unit in range(len(sign)):
            total[row] -= sign[unit] * values[row, unit] / 2  # The rows sum to zero.
        distance += total[row] ** 2
    return total, distance


@kernel
def _best_swap(
    values: Floats, sign: Floats, total: Floats, start: int, stop: int, best: float
) -> tuple[float, int, int]:
    """The swap that beats `best` by most, among those whose first unit is from `start` to `stop`.

    `sign` is -1 for a treated unit. Ties go to the earlier pair, whichever of it is treated, so
    that with equal arms an assignment and its mirror image are equally likely.
    """
    size, first, second = len(sign), -1, -1
    after = np.empty(size)
    for one in range(start, min(stop, size - 1)):
        later = after[one + 1 :]
        later[:] = 0.0
        for row in range(len(values)):
            base, others = sign[one] * total[row] + values[row, one], values[row, one + 1 :]
            for at in range(len(later)):
                later[at] += (base - others[at]) ** 2
        for other in range(one + 1, size):
            if after[other] < best - _TIE and sign[other] != sign[one]:
                best, first, second = after[other], one, other
    return best, first, second
