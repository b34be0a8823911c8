"""Assign many samples in one kernel call, so that Python's share of a simulation stays small.

This is a short cut to the draws that `StageSampler.choose` gives, for two parts under a Mahalanobis
distance. It makes a limited number of tries, and what it leaves unsolved goes the long way, from
the start of the same stream.
"""

from collections.abc import Sequence

import numpy as np

from resem_dsl.arrays import Array, Floats, Ints, Words
from resem_dsl.drawing.stage_sampler import Choice, StageSampler
from resem_dsl.kernels import rejection
from resem_dsl.kernels.metric import Layout, scalings, starting_odds
from resem_dsl.kernels.screen import build_screen
from resem_dsl.laws.ball import cutoff_of
from resem_dsl.linalg.whitening import orthonormalize
from resem_dsl.runtime import streams
from resem_dsl.runtime.jit import kernel

_CELLS_PER_CALL = 2e9  # Keeps a call short enough for Ctrl-C.


def choose_each(
    samples: Sequence[StageSampler], seed: int, indices: Sequence[int], max_tries: int | None
) -> list[Choice | None]:
    """A draw from each of `samples`, which share a stage, a matrix and a size. None if unsolved."""
    stage, matrix, size = samples[0].stage, samples[0].matrix, len(samples[0].groups.codes)
    is_plain = stage.mechanism._has_limit_law and len(stage.split.parts) == 2
    is_plain &= stage.is_plain and not stage.walks and not matrix.families and matrix.sizes is None
    if len(samples) == 1 or not is_plain:
        return [None] * len(samples)
    width, purpose = len(matrix.names), stage.role.name
    regions = [stage.region(rank) for rank in range(width + 1)]
    chance = regions[-1].chance
    work = len(samples) * (size + 100 * len(samples[0].groups.labels)) * (1 + width // 10)
    limit = int(min(_CELLS_PER_CALL / work, 20_000, max_tries or np.inf))
    if limit * chance < 3:
        return [None] * len(samples)

    counts = [x.counts(seed, purpose, index) for x, index in zip(samples, indices, strict=True)]
    starts = np.cumsum([0, *map(len, counts)])
    shares = np.concatenate([sample.shares for sample in samples])
    layout = Layout(np.concatenate(counts), shares, stage.split.drops)
    totals = np.add.reduceat(layout.counts[:, 1], starts[:-1]).tolist()
    groups = rejection.group_table(layout.sizes, layout.counts[:, 1])
    groups[:, rejection.START] %= size
    raw = matrix.take(np.concatenate([sample.sorted_units for sample in samples]))
    chosen = np.zeros((len(samples), max(totals)), np.uint32)
    distances = np.full(len(samples), np.inf)
    tries, ranks = np.zeros((2, len(samples)), np.int64)
    odds = np.array([starting_odds(size, total) for total in totals])
    cutoffs = np.array([cutoff_of(region.threshold) for region in regions])
    _search_each(
        np.ascontiguousarray(raw.reshape(width, len(samples), size).swapaxes(0, 1)),
        *(groups, *scalings(layout), starts, odds, cutoffs, chance < 0.05, limit),
        *(streams.states(seed, purpose, indices), tries, distances, chosen, ranks),
    )
    results = zip(
        samples, chosen, totals, distances.tolist(), ranks.tolist(), tries.tolist(), strict=True
    )
    return [
        Choice(sample.units_at(row[:total]), 1, distance, regions[rank].threshold, rank, tried)
        if distance <= cutoffs[rank]
        else None
        for sample, row, total, distance, rank, tried in results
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
    """Sample p has the rows of `groups` from `starts[p]` to `starts[p + 1]`."""
    for p in range(len(raw)):
        own, one = slice(starts[p], starts[p + 1]), slice(p, p + 1)
        ranks[p] = orthonormalize(
            raw[p],
            groups[own, rejection.SIZE].astype(np.int64),
            before[own],
            after[own],
            np.zeros((len(raw[p]), len(raw[p]))),
        )
        values, count = raw[p][: ranks[p]], np.int64(groups[own, rejection.COUNT].sum())
        planes, scales = build_screen(values, count, is_screened and odds[p] > 0)
        rejection.search(
            groups[own], odds[p], values, np.zeros(len(values), np.int64), planes, scales,
            cutoffs[ranks[p]], limit, False,
            states[one], tries[one], distances[one], chosen[one], 0, limit,
        )  # fmt: skip
