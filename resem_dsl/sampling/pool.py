"""The units that a stage chooses among, before the lot has fixed each group's count."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Array, Flags, Floats, Ints
from resem_dsl.compiler.allocation import Quotas
from resem_dsl.compiler.program import Stage
from resem_dsl.compiler.units import Groups, Matrix
from resem_dsl.sampling import streams
from resem_dsl.sampling.problem import Problem


@attrs.frozen(eq=False)
class Choice:
    """One stage of one draw: the `chosen` units, and the state of its criterion."""

    chosen: Array | None  # None if the search failed.
    distance: float
    threshold: float
    rank: int
    tries: int


@attrs.frozen(eq=False)
class Pool:
    """`units` picks from `matrix` (all, if None). `weights` are equal unless given."""

    quotas: Quotas
    groups: Groups
    matrix: Matrix
    units: Ints | None = None
    weights: Floats | None = None
    _latest: list[Problem] = attrs.field(factory=list, init=False)

    @property
    def stage(self) -> Stage:
        return self.quotas.stage

    @cached_property
    def order(self) -> Ints | None:
        """The pool's units sorted by group, or None if there is only one group."""
        return np.argsort(self.groups.codes, kind="stable") if len(self.groups.labels) > 1 else None

    @property
    def shares(self) -> Floats:
        """The share of the population that each group stands for."""
        if self.weights is None:
            return self.groups.sizes / len(self.groups.codes)
        return np.bincount(self.groups.codes, self.weights).astype(float)

    @property
    def sorted_units(self) -> Ints:
        units = np.arange(len(self.groups.codes)) if self.units is None else self.units
        return units if self.order is None else units[self.order]

    def counts(self, seed: int, purpose: str, index: int) -> Ints:
        """Each group's count in one draw."""
        quotas = self.quotas
        if not quotas.needs_lot:
            return quotas.floor
        return quotas.by_lot(streams.lot(seed, purpose, index, quotas.denominator))

    def problem(self, counts: Ints) -> Problem:
        for problem in self._latest[:1]:
            if np.array_equal(problem.counts, counts):
                return problem
        self._latest.clear()  # Frees the old covariates before the new are made.
        raw = self.matrix.take(self.sorted_units)
        problem = Problem.of(self.stage, self.groups.sizes, counts, self.shares, raw)
        self._latest[:] = [problem]
        return problem

    @property
    def typical(self) -> Problem:
        """The problem under one outcome of the lot, for its rank and threshold."""
        return self.problem(self.quotas.by_lot(0))

    def observed(self, is_chosen: Flags) -> tuple[Problem, float]:
        """The problem with the counts that a choice really has, and the choice's distance."""
        counts = np.bincount(self.groups.codes[is_chosen], minlength=len(self.groups.labels))
        problem = self.problem(counts)
        positions = np.flatnonzero(is_chosen if self.order is None else is_chosen[self.order])
        return problem, float(problem.distance(positions))

    def units_at(self, positions: Array) -> Array:
        return positions if self.order is None else self.order[positions]

    def choose(
        self,
        seed: int,
        indices: Sequence[int],
        max_tries: int | None,
        *,
        must_succeed: bool,
        attempt: str = "",
    ) -> list[Choice]:
        """The draws with these `indices`. Those with the same counts are searched for together."""
        purpose, by_counts = f"{self.stage.role}{attempt}", defaultdict(list)
        for index in indices:
            by_counts[self.counts(seed, purpose, index).tobytes()].append(index)
        choices = {}
        for key, batch in by_counts.items():
            problem = self.problem(np.frombuffer(key, np.int64))
            limit = max_tries or problem.default_max_tries()
            states = streams.states(seed, purpose, batch)
            if must_succeed:
                found = problem.find(states, limit)
            else:
                found = problem.search(states, limit, find_best=limit == 1)
            results = (self.units_at(found.chosen), found.distances.tolist(), found.tries.tolist())
            for index, ok, chosen, distance, tries in zip(
                batch, found.accepted, *results, strict=True
            ):
                choices[index] = Choice(
                    chosen if ok else None, distance, problem.threshold, problem.rank, tries
                )
        return [choices[index] for index in indices]
