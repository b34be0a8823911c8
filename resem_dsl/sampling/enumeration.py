"""Every acceptable choice of a small problem."""

import itertools
import math

import numpy as np

from resem_dsl.arrays import Array
from resem_dsl.sampling import greedy
from resem_dsl.sampling.problem import Problem

_MOST_CANDIDATES = 3_000_000


def is_enumerable(problem: Problem, draws: int) -> bool:
    """Whether listing the candidates is no more work than searching for `draws` of them."""
    most = max(draws, min(draws / max(problem.chance, 1e-12), _MOST_CANDIDATES))
    cells = problem.log_candidates + math.log(problem.counts.sum())
    return problem.log_candidates <= math.log(most + 0.5) and cells <= math.log(5e7)


def acceptable(problem: Problem) -> Array:
    """The positions chosen, a row for each equally likely outcome of the design."""
    by_group = []
    for stop, size, count in zip(
        np.cumsum(problem.sizes), problem.sizes, problem.counts, strict=True
    ):
        subsets = itertools.combinations(range(stop - size, stop), count)
        by_group.append(
            np.fromiter(itertools.chain.from_iterable(subsets), np.uint32).reshape(-1, count)
        )
    shape = [len(subsets) for subsets in by_group]
    total, kept = math.prod(shape), []
    step = max(1, 2**20 // (int(problem.counts.sum()) * (problem.rank + 1)))
    for start in range(0, total, step):
        places = np.unravel_index(np.arange(start, min(start + step, total)), shape)
        chosen = np.hstack([subsets[at] for subsets, at in zip(by_group, places, strict=True)])
        kept.append(chosen[problem.distance(chosen) <= problem.cutoff])
    chosen = np.vstack(kept)
    if problem.stage.is_greedy:  # Each start is equally likely, and fixes where the search ends.
        for row in chosen:
            greedy.improve(problem.values, row)
    return chosen
