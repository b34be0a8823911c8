"""The rejection sampler's inner loop for any number of parts.

A candidate has a bit set for each part. Parts are drawn in turn, each from the units that are still
free, by the steps of `rejection`, whose kernel is this one's short cut for two parts. The imbalance
lists, for each covariate, each part's mean less the first part's. Each row of `mixing` gives a
measured coordinate from the entries up to its `ends`, which rise, so
 a candidate can be ruled out on its first few covariates.
"""

import numpy as np
from numba import int64 as i64
from numba import uint64 as u64

from resem_dsl.arrays import Array, Floats, Ints, Words
from resem_dsl.kernels.bits import high_product, popcount, sliced_sum
from resem_dsl.kernels.rejection import (
    ALL,
    ONE,
    SIZE,
    START,
    State,
    dice_word,
    group_row,
    list_bits,
    toss,
)
from resem_dsl.runtime.jit import kernel, step


@kernel
def whitening(values: Floats, counts: Ints, shares: Floats) -> tuple[Floats, Floats]:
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
                product *= shares[group] ** 2 / max(units - 1, 1)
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


@step
def _mend(state: State, groups: Words, counts: Ints, members: Words, free: Words) -> State:
    """Draw units and set their bits, or clear them, until each group has its count.

    A unit that is not `free` is passed over, so every free unit is treated alike.
    """
    for group in range(len(groups)):
        start, size, _, dice, power, biased = group_row(groups, group)
        first, last = start >> u64(6), (start + size - ONE) >> u64(6)
        surplus = -popcount(members[first] & ~(ALL << (start & u64(63)))) - counts[group]
        for at in range(first, last):
            surplus += popcount(members[at])
        surplus += popcount(members[last] & (ALL >> (-(start + size) & u64(63))))
        fill, left = u64(surplus >> 63), abs(surplus)  # `fill` is all ones to set, zero to clear.
        word, digits = u64(0), u64(0)
        while left:
            if not digits:
                (state, word), digits = dice_word(state, power, biased), dice
            unit, word, digits = start + high_product(word, size), word * size, digits - ONE
            at = unit >> u64(6)
            old, bit = members[at], (ONE << (unit & u64(63))) & free[at]
            members[at] = new = (old & ~bit) | (fill & bit)
            left -= new != old
    return state


@step
def _propose(
    state: State, groups: Words, counts: Ints, odds: Ints, among: Ints, start: Words, members: Words
) -> State:
    free, units = members[among[0]], i64(groups[-1, START] + groups[-1, SIZE])
    for at in range(len(free)):
        free[at] = start[among[0], at]
    for turn in range(1, len(among)):
        own = members[among[turn]]
        if odds[turn]:
            state = toss(state, odds[turn], units, own)
        kept = ALL if odds[turn] else u64(0)
        for at in range(len(own)):
            own[at] &= free[at] & kept
        state = _mend(state, groups, counts[among[turn]], own, free)
        for at in range(len(own)):
            free[at] ^= own[at]
    return state


@step
def _added(rows: tuple, imbalance: Floats, row: int, slack: float) -> float:
    """Add a row's squared coordinate, less its `slack`, to its sum of squares, and return that."""
    mixing, ends, sums, totals = rows
    value = 0.0
    for at in range(ends[row]):
        value += mixing[row, at] * imbalance[at]
    earlier = totals[sums[row]] if sums[row] < row else 0.0
    totals[sums[row]] = earlier + max(abs(value) - slack, 0.0) ** 2
    return totals[sums[row]]


@step
def _is_ruled_out(
    members: Words,
    planes: Words,
    scales: Floats,
    slack: Floats,
    rows: tuple,
    imbalance: Floats,
    cutoff: float,
) -> bool:
    """`screen.is_ruled_out`, with a row of the screen for each covariate and part."""
    known, row, parts, ends = 0, 0, len(members), rows[1]
    for first in range(0, len(planes), parts):
        base = scales[first, 0] + scales[first, 1] * sliced_sum(members[0], planes[first])
        for at in range(first + 1, first + parts):
            rounded = scales[at, 0] + scales[at, 1] * sliced_sum(members[at - first], planes[at])
            imbalance[known], known = rounded - base, known + 1
            while row < len(ends) and ends[row] <= known:
                if _added(rows, imbalance, row, slack[row]) > cutoff:
                    return True
                row += 1
    return False


@step
def _distance(
    values: Floats,
    gains: Floats,
    group_of: Array,
    rows: tuple,
    picks: Array,
    stops: Ints,
    imbalance: Floats,
    cutoff: float,
) -> float:
    """In float64, stopping once it is above `cutoff`. Part q's picks end at `stops[q]`."""
    distance, others, row, ends = 0.0, len(stops) - 1, 0, rows[1]
    for k in range(len(values)):
        shared = 0.0  # A group sums to zero, so the first part's sum is minus the others'.
        for part in range(1, others + 1):
            own = 0.0
            for at in range(stops[part - 1], stops[part]):
                value, group = values[k, picks[at]], group_of[picks[at]]
                own, shared = own + value * gains[part, group], shared + value * gains[0, group]
            imbalance[k * others + part - 1] = own
        for at in range(k * others, (k + 1) * others):
            imbalance[at] += shared
        while row < len(ends) and ends[row] <= (k + 1) * others:
            distance, row = max(distance, _added(rows, imbalance, row, 0.0)), row + 1
        if distance > cutoff:
            break
    return distance


@kernel
def search(
    groups: Words,
    counts: Ints,
    odds: Ints,
    among: Ints,
    start: Words,
    values: Floats,
    gains: Floats,
    group_of: Array,
    mixing: Floats,
    ends: Ints,
    sums: Ints,
    planes: Words,
    scales: Floats,
    slack: Floats,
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
    """As `rejection.search`. `counts` and `gains` are by part and group.

    Each candidate begins as the bit sets `start`. The units of part `among[0]` are then shared
    among those parts, and the other parts are held as they are.
    """
    members = start.copy()
    picks, imbalance = np.empty(values.shape[1], np.uint32), np.empty(mixing.shape[1])
    rows = mixing, ends, sums, np.empty(len(mixing))
    stops = np.cumsum(counts.sum(1)) - counts[0].sum()
    while draw < len(states) and budget > 0:
        state = states[draw, 0], states[draw, 1], states[draw, 2], states[draw, 3]
        best, tried = distances[draw], tries[draw]
        while best > threshold and tried < max_tries and budget > 0:
            tried, budget = tried + 1, budget - 1
            cutoff = best if find_best else threshold
            state = _propose(state, groups, counts, odds, among, start, members)
            if _is_ruled_out(members, planes, scales, slack, rows, imbalance, cutoff):
                continue
            for part in range(1, len(members)):
                list_bits(members[part], picks[stops[part - 1] :])
            distance = _distance(values, gains, group_of, rows, picks, stops, imbalance, cutoff)
            if distance <= cutoff:
                best = distance
                for at in range(i64(stops[-1])):
                    chosen[draw, at] = picks[at]
        states[draw, 0], states[draw, 1], states[draw, 2], states[draw, 3] = state
        distances[draw], tries[draw] = best, tried
        draw += best <= threshold or tried == max_tries
    return draw
