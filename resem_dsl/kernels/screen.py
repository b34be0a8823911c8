"""A fast test that rules most candidates out, and never an acceptable one.

Each whitened covariate is rounded to a few bits, and stored as one bit set for each of them. A sum
over a candidate is then a few population counts, and the rounding can move it only so far.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64 as u64

from resem_dsl.arrays import Floats, Ints, Words
from resem_dsl.kernels.bits import LANES, sliced_sum
from resem_dsl.runtime.jit import kernel, step


class Screen(NamedTuple):
    """The rounded covariates, as bit `planes`, with a row of `scales` for each.

    That row holds the offset and the spacing that turn a candidate's sum of rounded values into a
    sum of real ones, and the most that rounding can have moved it.
    """

    planes: Words
    scales: Floats


@step
def is_ruled_out(members: Words, sums: Ints, planes: Words, scales: Floats, cutoff: float) -> bool:
    """Whether a lower bound on the candidate's distance is already too large."""
    bound = 0.0
    for at in range(len(planes)):
        rounded = scales[at, 0] + scales[at, 1] * sliced_sum(members, planes[at])
        bound = (bound if sums[at] < at else 0.0) + max(abs(rounded) - scales[at, 2], 0.0) ** 2
        if bound > cutoff:
            return True
    return False


@kernel
def build_screen(values: Floats, count: int, is_wanted: bool) -> Screen:
    """The screen for sums of `count` of the `values`. Unless it `is_wanted`, all pass it."""
    rows, units = len(values) if is_wanted else 0, values.shape[1]
    low = high = 0.0
    for row in range(rows):
        for value in values[row]:
            low, high = min(low, value), max(high, value)
    # This depth keeps the worst rounding of a coordinate under a sixteenth of its spread.
    depth = 1
    while 1 << depth < 2 * units * (high - low):
        depth += 1
    spacing = (high - low) / ((1 << depth) - 1)
    planes = np.zeros((rows, -(-units // (64 * LANES)), depth, LANES), np.uint64)
    scales, levels = np.zeros((rows, 3)), np.zeros(64, np.uint64)
    for row in range(rows):
        above = below = 0.0
        for start in range(0, units, 64):
            for bit in range(min(64, units - start)):
                levels[bit] = u64((values[row, start + bit] - low) / spacing + 0.5)
                error = values[row, start + bit] - (low + spacing * levels[bit])
                above, below = above + max(error, 0.0), below + max(-error, 0.0)
            for plane in range(depth):
                word = u64(0)
                for bit in range(64):
                    word |= ((levels[bit] >> u64(depth - 1 - plane)) & u64(1)) << u64(bit)
                planes[row, start // (64 * LANES), plane, start // 64 % LANES] = word
        scales[row, 0], scales[row, 1] = low * count, spacing
        scales[row, 2] = max(above, below) + 1e-7  # The margin covers float64's own rounding.
    return Screen(planes, scales)
