"""Assign many samples in one kernel call, so that Python's share of a simulation stays small.

This is a short cut to the draws that `Pool.choose` gives. It makes a limited number of tries, and
what it leaves unsolved goes the long way, from the start of the same stream.
"""

from collections.abc import Sequence

import numpy as np

from resem_dsl.arrays import Array, Floats, Ints, Words
from resem_dsl.laws.constrained import chi2_probability
from resem_dsl.laws.limit import threshold_value
from resem_dsl.runtime.jit import kernel
from resem_dsl.sampling import kernels, streams
from resem_dsl.sampling.pool import Choice, Pool
from resem_dsl.sampling.problem import cutoff_of, scalings, starting_odds
from resem_dsl.sampling.screen import build_screen
from resem_dsl.sampling.whitening import orthonormalize

_CELLS_PER_CALL = 2e9  # Keeps a call short enough for Ctrl-C.


def choose_each(
    pools: Sequence[Pool], seed: int, indices: Sequence[int], max_tries: int | None
) -> list[Choice | None]:
    """One draw from each of `pools`, which share a stage, a matrix and a size. None if unsolved."""
    stage, matrix, size = pools[0].stage, pools[0].matrix, len(pools[0].groups.codes)
    width = len(matrix.names)
    thresholds = [threshold_value(stage.threshold, rank) for rank in range(width + 1)]
    chance = chi2_probability(thresholds[-1], width)
    work = len(pools) * (size + 100 * len(pools[0].groups.labels)) * (1 + width // 10)
    limit = int(min(_CELLS_PER_CALL / work, 20_000, max_tries or np.inf))
    if len(pools) == 1 or stage.is_greedy or matrix.families or limit * chance < 3:
        return [None] * len(pools)

    counts = [
        pool.counts(seed, stage.role, index) for pool, index in zip(pools, indices, strict=True)
    ]
    totals = [int(each.sum()) for each in counts]
    sizes, flat_counts = (
        np.concatenate([pool.groups.sizes for pool in pools]),
        np.concatenate(counts),
    )
    groups = kernels.group_table(sizes, flat_counts)
    groups[:, kernels.START] %= size
    shares = np.concatenate([pool.shares for pool in pools])
    raw = matrix.take(np.concatenate([pool.sorted_units for pool in pools]))
    chosen = np.zeros((len(pools), max(totals)), np.uint32)
    distances = np.full(len(pools), np.inf)
    tries, ranks = np.zeros((2, len(pools)), np.int64)
    cutoffs = np.array([cutoff_of(threshold) for threshold in thresholds])
    _search_each(
        np.ascontiguousarray(raw.reshape(width, len(pools), size).swapaxes(0, 1)),
        *(groups, *scalings(stage, sizes, flat_counts, shares), np.cumsum([0, *map(len, counts)])),
        *(
            np.array([starting_odds(size, total) for total in totals]),
            cutoffs,
            chance < 0.05,
            limit,
        ),
        *(streams.states(seed, stage.role, indices), tries, distances, chosen, ranks),
    )
    results = zip(
        pools, chosen, totals, distances.tolist(), ranks.tolist(), tries.tolist(), strict=True
    )
    return [
        Choice(pool.units_at(row[:total]), distance, thresholds[rank], rank, tried)
        if distance <= cutoffs[rank]
        else None
        for pool, row, total, distance, rank, tried in results
    ]


@kernel
def _search_each(
    raw: Floats,
    groups: Words,
    before: Floats,
    after: Floats,
    starts: Ints,
    odds: Ints,
    cutoffs: Floats,
    is_screened: bool,
    limit: int,
    states: Words,
    tries: Ints,
    distances: Floats,
    chosen: Array,
    ranks: Ints,
) -> None:
    """Problem p has the rows of `groups` from `starts[p]` to `starts[p + 1]`."""
    for p in range(len(raw)):
        own, one = slice(starts[p], starts[p + 1]), slice(p, p + 1)
        ranks[p] = orthonormalize(
            raw[p], groups[own, kernels.SIZE].astype(np.int64), before[own], after[own]
        )
        values, count = raw[p][: ranks[p]], np.int64(groups[own, kernels.COUNT].sum())
        planes, scales = build_screen(values, count, is_screened and odds[p] > 0)
        kernels.search(
            groups[own], odds[p], values, planes, scales, cutoffs[ranks[p]], limit, False,
            states[one], tries[one], distances[one], chosen[one], 0, limit,
        )  # fmt: skip
