"""The assignments that a randomization test compares the observed one with."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Array, Flags
from resem_dsl.inference.study import Study
from resem_dsl.runtime.chunks import run_chunks
from resem_dsl.sampling import enumeration, streams
from resem_dsl.sampling.pool import Pool
from resem_dsl.sampling.problem import Problem
from resem_dsl.sampling.sampler import assignment_pool

_CELLS_PER_CHUNK = 2**16  # Keeps a chunk's arrays within a core's cache.


@attrs.frozen(eq=False)
class Redraws:
    """Acceptable assignments with the observed count in each block: all, or `size` random ones.

    Random ones are searched for again whenever they are needed, so they take no memory.
    """

    pool: Pool
    problem: Problem
    observed: Flags
    seed: int
    size: int
    listed: Array | None
    max_tries: int
    workers: int | None
    executor: Any

    @classmethod
    def of(
        cls, study: Study, draws: int, seed: int, max_tries: int | None, workers: Any, executor: Any
    ) -> "Redraws":
        pool, observed = assignment_pool(study.program, study.units, study.facts), study.arms == 1
        problem, listed = pool.observed(observed)[0], None
        if enumeration.is_enumerable(problem, draws):
            listed = enumeration.acceptable(problem)
            if not len(listed):
                tries = round(np.exp(problem.log_candidates))
                best = problem.search(streams.states(seed, "test", [0]), 20 * tries, find_best=True)
                raise problem.failure(tries, float(best.distances[0]))
        size = draws if listed is None else len(listed)
        limit = max_tries or (problem.default_max_tries() if listed is None else 1)
        return cls(pool, problem, observed, seed, size, listed, limit, workers, executor)

    def map(self, function: Callable[[Flags], Array]) -> tuple[Array, int]:
        """`function` of batches of assignments, joined; and how many repeat the observed split."""
        job = _Job(attrs.evolve(self, executor=None), function)
        chunk = int(np.clip(_CELLS_PER_CHUNK // len(self.observed), 1, 512))
        results = run_chunks(job, self.size, chunk, "Redrawing", self.workers, self.executor)
        return np.concatenate([values for values, _ in results]), sum(same for _, same in results)

    def flags(self, chunk: range) -> Flags:
        if self.listed is None:
            states = streams.states(self.seed, "test", chunk)
            chosen = self.problem.find(states, self.max_tries).chosen
        else:
            chosen = self.listed[chunk.start : chunk.stop]
        flags = np.zeros((len(chunk), len(self.observed)), dtype=bool)
        np.put_along_axis(flags, self.pool.units_at(chosen), True, axis=1)
        return flags


@attrs.frozen(eq=False)
class _Job:
    redraws: Redraws
    function: Callable[[Flags], Array]

    def __call__(self, chunk: range) -> tuple[Array, int]:
        flags = self.redraws.flags(chunk)
        agrees = flags == self.redraws.observed
        return self.function(flags), int((agrees.all(1) | ~agrees.any(1)).sum())
