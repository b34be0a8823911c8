"""Deville and Tille's pivotal method, in a random order, which gives each unit its exact chance.

Two undecided units meet. One of them takes as much of their joint chance as it can, which settles
the other as out, or itself as in. The odds keep both units' expected chances as they were.
How the stream is used here fixes which draw a seed gives.
"""

from typing import Any

import numpy as np
from numba import uint64 as u64

from resem_dsl.arrays import Array, Floats, Ints, Words
from resem_dsl.kernels.lots import below
from resem_dsl.kernels.rejection import State, random_word
from resem_dsl.runtime.jit import kernel, step

_SETTLED = 1e-9  # What is left of a stratum's chances is rounding error within this of 0 or 1.


@step
def _duels(
    state: State, units: Array, chances: Floats, picks: Array, count: int
) -> tuple[State, Any, Any, Any]:
    """Shuffle `units` with their `chances`, and settle all but one. It and its chance come last."""
    for at in range(1, len(units)):
        state, other = below(state, at + 1)
        units[at], units[other] = units[other], units[at]
        chances[at], chances[other] = chances[other], chances[at]
    holder, held = units[0], chances[0]
    for at in range(1, len(units)):
        state, word = random_word(state)
        uniform, joint = (word >> u64(11)) * 2.0**-53, held + chances[at]
        if joint < 1:
            holder, held = (holder if uniform * joint < held else units[at]), joint
            continue
        if uniform * (2 - joint) < 1 - chances[at]:
            picks[count], holder = holder, units[at]
        else:
            picks[count] = units[at]
        count, held = count + 1, joint - 1
    return state, count, holder, held


@kernel
def search(
    units: Array,
    own: Floats,
    sizes: Ints,
    chances: Floats,
    values: Floats,
    sums: Ints,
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
    """As `rejection.search`, for units sorted into strata of these `sizes`.

    Each stratum is settled but for one unit, and then those meet. So a stratum's count is the
    floor or the ceiling of its chances' sum. `units` and `own` are room for the largest stratum:
    NumPy gives them large pages, which a shuffle of millions needs.
    """
    holders, held = np.empty(len(sizes), np.uint32), np.empty(len(sizes))
    picks = np.empty(chosen.shape[1] + 1, np.uint32)
    while draw < len(states) and budget > 0:
        state = states[draw, 0], states[draw, 1], states[draw, 2], states[draw, 3]
        best, tried = distances[draw], tries[draw]
        while best > threshold and tried < max_tries and budget > 0:
            tried, budget = tried + 1, budget - 1
            count, start, unsettled = 0, 0, 0
            for size in sizes:
                free = 0
                for unit in range(start, start + size):
                    if chances[unit] < 1:
                        units[free], own[free], free = unit, chances[unit], free + 1
                    else:
                        picks[count], count = unit, count + 1
                start += size
                if not free:
                    continue
                state, count, holder, left = _duels(state, units[:free], own[:free], picks, count)
                if left > 1 - _SETTLED:
                    picks[count], count = holder, count + 1
                elif left > _SETTLED:
                    holders[unsettled], held[unsettled], unsettled = holder, left, unsettled + 1
            if unsettled:  # The last holder is in, unless the sample is full without it.
                state, count, holder, _ = _duels(
                    state, holders[:unsettled], held[:unsettled], picks, count
                )
                picks[count] = holder
            distance = squares = 0.0
            for row in range(len(values)):
                total = 0.0
                for at in range(chosen.shape[1]):
                    total += values[row, picks[at]]
                squares = (squares if sums[row] < row else 0.0) + total * total
                distance = max(distance, squares)
            if distance <= threshold or (find_best and distance < best):
                best = distance
                for at in range(chosen.shape[1]):
                    chosen[draw, at] = picks[at]
        states[draw, 0], states[draw, 1], states[draw, 2], states[draw, 3] = state
        distances[draw], tries[draw] = best, tried
        draw += best <= threshold or tried == max_tries
    return draw
