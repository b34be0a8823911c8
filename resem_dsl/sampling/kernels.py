"""The rejection sampler's inner loop. docs/performance.md shows why it is exactly uniform.

A candidate is a bit set over units sorted by group. Its distance is the squared norm of the sum of
its units' whitened covariates. What `_propose` does with the stream fixes which draw a seed gives.
The screen only saves time, and can change without changing any draw.
"""

from typing import Any

import numpy as np
from numba import uint64 as u64

from resem_dsl.arrays import Array, Floats, Ints, Words
from resem_dsl.runtime.jit import kernel, step
from resem_dsl.sampling.bits import popcount, sliced_sum, trailing_zeros

State = tuple[Any, Any, Any, Any]
ONE, ALL, LOW_HALF = np.uint64(1), np.uint64(2**64 - 1), np.uint64(2**32 - 1)


@step
def random_word(state: State) -> tuple[State, Any]:
    """xoshiro256++, by Blackman and Vigna."""
    a, b, c, d = state
    mixed = a + d
    word = ((mixed << u64(23)) | (mixed >> u64(41))) + a
    c ^= a
    d ^= b
    return (a ^ d, b ^ c, c ^ (b << u64(17)), (d << u64(45)) | (d >> u64(19))), word


@step
def _count(members: Words, start: int, stop: int) -> int:
    first, last = start >> 6, (stop - 1) >> 6
    count = -popcount(members[first] & ~(ALL << u64(start & 63)))
    for at in range(first, last):
        count += popcount(members[u64(at)])
    return count + popcount(members[last] & (ALL >> u64(-stop & 63)))


@step
def _propose(state: State, groups: Ints, odds: int, members: Words, picks: Array) -> State:
    """Set each bit with chance odds / 64, then flip bits at random until each group has its count.

    A row of `groups` is a start, a stop, a count, and 2**32 modulo the size. When `odds` is zero,
    the flipped bits are the whole candidate, and they are listed in `picks`.
    """
    if odds == 0:
        members[:] = 0
    else:
        for at in range((groups[-1, 1] + 63) >> 6):
            word = u64(0)
            for digit in range(trailing_zeros(u64(odds)), u64(6)):
                state, fresh = random_word(state)
                word = word | fresh if (odds >> digit) & 1 else word & fresh
            members[at] = word
        members[(groups[-1, 1] - 1) >> 6] &= ALL >> u64(-groups[-1, 1] & 63)

    listed = u64(0)
    for group in range(len(groups)):
        start, stop, count = groups[group, 0], groups[group, 1], groups[group, 2]
        size, biased = u64(stop - start), u64(groups[group, 3])
        surplus = (_count(members, start, stop) if odds else 0) - count
        keep = u64(surplus < 0)  # Bits with this value stay as they are.
        done = listed + u64(abs(surplus))
        while listed < done:
            state, word = random_word(state)
            for half in (word >> u64(32), word & LOW_HALF):
                product = half * size
                # Lemire's test: without these few products, every unit is equally likely.
                if listed < done and (product & LOW_HALF) >= biased:
                    unit = u64(start) + (product >> u64(32))
                    old, bit = members[unit >> u64(6)], unit & u64(63)
                    flip = ((old >> bit) & ONE) ^ keep
                    members[unit >> u64(6)] = old ^ (flip << bit)
                    picks[listed] = unit
                    listed += flip
    return state


@step
def _is_ruled_out(members: Words, planes: Words, scales: Floats, cutoff: float) -> bool:
    """Whether a lower bound on the distance, from rounded covariates, is already too large."""
    bound = 0.0
    for at in range(len(planes)):
        rounded = scales[at, 0] + scales[at, 1] * sliced_sum(members, planes[at])
        bound += max(abs(rounded) - scales[at, 2], 0.0) ** 2
        if bound > cutoff:
            return True
    return False


@step
def _list(members: Words, picks: Array) -> None:
    listed = u64(0)
    for at in range(len(members)):
        word = members[at]
        while word:
            picks[listed] = u64(at << 6) + trailing_zeros(word)
            listed += ONE
            word &= word - ONE


@step
def _distance(values: Floats, picks: Array, count: int, cutoff: float) -> float:
    """The distance in float64, or a part of it that is already above `cutoff`."""
    distance = 0.0
    for row in range(len(values)):
        a = b = c = d = 0.0  # Four sums in a fixed order: fast, and the same on every machine.
        for at in range(count >> 2):
            a += values[row, picks[u64(4 * at)]]
            b += values[row, picks[u64(4 * at + 1)]]
            c += values[row, picks[u64(4 * at + 2)]]
            d += values[row, picks[u64(4 * at + 3)]]
        for at in range(count & ~3, count):
            a += values[row, picks[at]]
        distance += ((a + b) + (c + d)) ** 2
        if distance > cutoff:
            break
    return distance


@kernel
def search(
    groups: Ints,
    odds: int,
    values: Floats,
    planes: Words,
    scales: Floats,
    threshold: float,
    max_tries: int,
    find_best: bool,
    states: Words,
    tries: Ints,
    distances: Floats,
    chosen: Array,
    draw: int,
    budget: int,
) -> int:
    """Carry on the searches from number `draw`, for at most `budget` candidates in all.

    Each search has an entry in `states`, `tries`, `distances` (at first infinite) and `chosen`.
    Returns the first search that is not over. With `find_best`, one that fails is left with the
    least distance that it saw.
    """
    members = np.zeros(planes.shape[2], np.uint64)
    picks = np.empty(values.shape[1], np.uint32)
    count = chosen.shape[1]
    while draw < len(states) and budget > 0:
        state = states[draw, 0], states[draw, 1], states[draw, 2], states[draw, 3]
        best, tried = distances[draw], tries[draw]
        while best > threshold and tried < max_tries and budget > 0:
            tried, budget = tried + 1, budget - 1
            cutoff = best if find_best else threshold
            state = _propose(state, groups, odds, members, picks)
            if odds:
                if _is_ruled_out(members, planes, scales, cutoff):
                    continue
                _list(members, picks)
            distance = _distance(values, picks, count, cutoff)
            if distance <= cutoff:
                best = distance
        states[draw, 0], states[draw, 1], states[draw, 2], states[draw, 3] = state
        distances[draw], tries[draw] = best, tried
        if best <= threshold:
            for at in range(count):
                chosen[draw, at] = picks[at]
        draw += best <= threshold or tried == max_tries
    return draw


@kernel
def slice_into_planes(values: Floats, count: int, planes: Words, scales: Floats) -> None:
    """Round each row of `values` to integers and store them as bit planes, for the screen.

    A row of `scales` becomes the offset and step that turn a sum of `count` integers back into a
    sum of values, and the most that rounding can have moved it.
    """
    depth = planes.shape[1]
    levels = np.zeros(64, np.uint64)
    for row in range(len(planes)):
        low = high = values[row, 0]
        for unit in range(values.shape[1]):
            low, high = min(low, values[row, unit]), max(high, values[row, unit])
        spacing = (high - low) / ((1 << depth) - 1)
        above = below = 0.0
        for start in range(0, values.shape[1], 64):
            for bit in range(min(64, values.shape[1] - start)):
                levels[bit] = u64((values[row, start + bit] - low) / spacing + 0.5)
                error = values[row, start + bit] - (low + spacing * levels[bit])
                above, below = above + max(error, 0.0), below + max(-error, 0.0)
            for plane in range(depth):
                word = u64(0)
                for bit in range(64):
                    word |= ((levels[bit] >> u64(depth - 1 - plane)) & ONE) << u64(bit)
                planes[row, plane, start >> 6] = word
        scales[row, 0], scales[row, 1] = low * count, spacing
        scales[row, 2] = max(above, below) + 1e-7  # The margin covers float64's own rounding.
