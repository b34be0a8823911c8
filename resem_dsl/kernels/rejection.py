"""The rejection sampler's inner loop for two parts. docs/performance.md shows why it is uniform.

A candidate is a bit set over units sorted by group. Its distance is the squared norm of the sum of
its units' whitened covariates. For other criteria it is the largest of several such sums, and
`sums` has the row at which each row's own starts. How a candidate is drawn from the stream fixes
which draw a seed gives.
The screen only saves time, and can change without changing any draw.
"""

from typing import Any

import numpy as np
from numba import int64 as i64
from numba import uint64 as u64

from resem_dsl.arrays import Array, Floats, Ints, Words
from resem_dsl.kernels.bits import high_product, popcount, trailing_zeros
from resem_dsl.kernels.screen import is_ruled_out
from resem_dsl.runtime.jit import kernel, step

State = tuple[Any, Any, Any, Any]
ONE, ALL = np.uint64(1), np.uint64(2**64 - 1)
START, SIZE, COUNT, DICE, POWER, BIASED = range(6)  # The columns of `groups`.


def group_table(sizes: Ints, counts: Ints) -> Words:
    """The kernels' `groups`. A word holds as many digits as fit in 60 bits, so few are rejected."""
    table = np.empty((len(sizes), 6), np.uint64)
    table[:, START], table[:, SIZE], table[:, COUNT] = np.cumsum(sizes) - sizes, sizes, counts
    table[:, DICE] = np.minimum(60 // np.frexp(sizes)[1], 2 * sizes)
    table[:, POWER] = table[:, SIZE] ** table[:, DICE]
    table[:, BIASED] = -table[:, POWER] % table[:, POWER]  # 2**64 modulo the power.
    return table


@step
def group_row(groups: Words, at: int) -> tuple:
    return groups[at, 0], groups[at, 1], groups[at, 2], groups[at, 3], groups[at, 4], groups[at, 5]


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
def dice_word(state: State, power: Any, biased: Any) -> tuple[State, Any]:
    """A word whose first DICE digits, in base SIZE, are independent and exactly uniform.

    This is Lemire's rejection test, for several numbers at once. `high_product` reads a digit.
    """
    while True:
        state, word = random_word(state)
        if word * power >= biased:
            return state, word


@step
def _scatter(
    state: State, groups: Words, stamps: Array, stamp: int, picks: Array, lead: Floats
) -> tuple[State, float]:
    """Draw units, skipping repeats, until each group has its count.

    Lists them in `picks`, and sums `lead` over them while their places are at hand. A unit is a
    repeat if it bears this candidate's `stamp`, so `stamps` needs clearing only when those run out.
    """
    if stamp == 1:
        stamps[:] = 0
    listed, total = u64(0), 0.0
    for group in range(len(groups)):
        start, size, count, dice, power, biased = group_row(groups, group)
        done, word, digits = listed + count, u64(0), u64(0)
        while listed < done:
            if not digits:
                (state, word), digits = dice_word(state, power, biased), dice
            unit, word, digits = start + high_product(word, size), word * size, digits - ONE
            if stamps[unit] != stamp:
                stamps[unit], picks[listed] = stamp, unit
                listed, total = listed + ONE, total + lead[unit]
    return state, total


@step
def toss(state: State, odds: int, units: int, members: Words) -> State:
    """Set each unit's bit independently, with chance odds / 64."""
    for at in range((units + 63) >> 6):
        state, word = random_word(state)
        for digit in range(trailing_zeros(u64(odds)) + ONE, u64(6)):
            state, fresh = random_word(state)
            word = word | fresh if (odds >> digit) & 1 else word & fresh
        members[at] = word
    members[(units - 1) >> 6] &= ALL >> u64(-units & 63)
    return state


@step
def _mend(state: State, groups: Words, members: Words) -> State:
    """Draw units and set their bits, or clear them, until each group has its count."""
    for group in range(len(groups)):
        start, size, count, dice, power, biased = group_row(groups, group)
        if size < u64(64):
            state = _mend_small(state, groups, group, members)
            continue
        first, last = start >> u64(6), (start + size - ONE) >> u64(6)
        surplus = -popcount(members[first] & ~(ALL << (start & u64(63)))) - i64(count)
        for at in range(first, last):
            surplus += popcount(members[at])
        surplus += popcount(members[last] & (ALL >> (-(start + size) & u64(63))))
        fill, left = u64(surplus >> 63), abs(surplus)  # `fill` is all ones to set, zero to clear.
        word, digits = u64(0), u64(0)
        while left:
            if not digits:
                (state, word), digits = dice_word(state, power, biased), dice
            unit, word, digits = start + high_product(word, size), word * size, digits - ONE
            old, bit = members[unit >> u64(6)], ONE << (unit & u64(63))
            members[unit >> u64(6)] = new = (old & ~bit) | (fill & bit)
            left -= new != old
    return state


@step
def _mend_small(state: State, groups: Words, group: int, members: Words) -> State:
    """The same for a group that fits in a register, with no branch on the digits."""
    start, size, count, dice, power, biased = group_row(groups, group)
    at, shift, mask = start >> u64(6), start & u64(63), (ONE << size) - ONE
    window = (members[at] >> shift | members[at + ONE] << ONE << (u64(63) - shift)) & mask
    surplus = popcount(window) - i64(count)
    before = spare = (window ^ u64(surplus >> 63)) & mask  # The bits that are too many.
    due = popcount(spare) - abs(surplus)
    while popcount(spare) > due:
        state, word = dice_word(state, power, biased)
        trial = spare
        for _ in range(dice):
            trial, word = trial & ~(ONE << high_product(word, size)), word * size
            spare = trial if popcount(trial) >= due else spare
    members[at] ^= (before ^ spare) << shift
    members[at + ONE] ^= (before ^ spare) >> ONE >> (u64(63) - shift)
    return state


@step
def list_bits(members: Words, picks: Array) -> None:
    listed = u64(0)
    for at in range(len(members)):
        word = members[at]
        while word:
            picks[listed] = u64(at << 6) + trailing_zeros(word)
            listed += ONE
            word &= word - ONE


@step
def _distance(
    values: Floats, sums: Ints, first: int, picks: Array, count: int, cutoff: float, total: float
) -> float:
    """In float64, from row `first` on, after a sum of `total`. It stops above `cutoff`."""
    distance = total
    for row in range(first, len(values)):
        if distance > cutoff:
            break
        a = b = c = d = 0.0  # Four sums in a fixed order: fast, and the same on every machine.
        for at in range(count >> 2):
            a += values[row, picks[u64(4 * at)]]
            b += values[row, picks[u64(4 * at + 1)]]
            c += values[row, picks[u64(4 * at + 2)]]
            d += values[row, picks[u64(4 * at + 3)]]
        for at in range(count & ~3, count):
            a += values[row, picks[at]]
        total = (total if sums[row] < row else 0.0) + ((a + b) + (c + d)) ** 2
        distance = max(distance, total)
    return distance


@kernel
def search(
    groups: Words,
    odds: int,
    values: Floats,
    sums: Ints,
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
    best draw that it saw.
    """
    members = np.zeros(planes.shape[1] * planes.shape[3] + 1, np.uint64)
    lead = values[0] if len(values) else np.zeros(values.shape[1])
    picks = np.empty(values.shape[1], np.uint32)
    stamps, stamp = np.empty(0 if odds else values.shape[1], np.uint8), 0
    count = i64(groups[:, COUNT].sum())
    while draw < len(states) and budget > 0:
        state = states[draw, 0], states[draw, 1], states[draw, 2], states[draw, 3]
        best, tried = distances[draw], tries[draw]
        while best > threshold and tried < max_tries and budget > 0:
            tried, budget = tried + 1, budget - 1
            cutoff = best if find_best else threshold
            if odds == 0:
                stamp = stamp % 255 + 1
                state, total = _scatter(state, groups, stamps, np.uint8(stamp), picks, lead)
                distance = _distance(values, sums, 1, picks, count, cutoff, total**2)
            else:
                state = _mend(toss(state, odds, values.shape[1], members), groups, members)
                if is_ruled_out(members, sums, planes, scales, cutoff):
                    continue
                list_bits(members, picks)
                distance = _distance(values, sums, 0, picks, count, cutoff, 0.0)
            if distance <= cutoff:
                best = distance
                for at in range(count):
                    chosen[draw, at] = picks[at]
        states[draw, 0], states[draw, 1], states[draw, 2], states[draw, 3] = state
        distances[draw], tries[draw] = best, tried
        draw += best <= threshold or tried == max_tries
    return draw
