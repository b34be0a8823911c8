"""One stage, bound to the units that it splits."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Array, Floats, Ints
from resem_dsl.compiler.program import Stage
from resem_dsl.drawing.search import Search
from resem_dsl.drawing.shaped_search import search_of
from resem_dsl.mechanisms.chances import (
    capped_chances,
    centred_expansions,
    due_counts,
    lot_variances,
)
from resem_dsl.mechanisms.quotas import Quotas
from resem_dsl.population.frame import Frame, feasible_quotas, groups_for
from resem_dsl.population.selection import Selection, positive_amounts, unit_sizes
from resem_dsl.population.units import Groups, Matrix, Units
from resem_dsl.runtime import streams


@attrs.frozen(eq=False)
class Choice:
    """One stage of one draw. The `chosen` units go to `parts`, and the rest to the first part."""

    chosen: Array | None  # None if the search failed.
    parts: Array | int
    distance: float
    threshold: float
    rank: int
    tries: int
    # In a complex sample: the units that the stage split, and the rows that it kept.
    among: Units | None = None
    kept: Units | None = None
    nominal: float | None = None  # The share of tries that should succeed, if not its region's.

    @property
    def count(self) -> int:
        return 0 if self.chosen is None else len(self.chosen)

    def by_unit(self, size: int) -> Array:
        """The part of each of the `size` units that were split."""
        parts = np.zeros(size, np.uint8)
        parts[self.chosen] = self.parts
        return parts


@attrs.frozen(eq=False)
class StageSampler:
    """`units` picks from `matrix` (all, if None). `weights` are equal unless given.

    In a complex sample, a sampling stage has each unit's `chances`.
    """

    stage: Stage
    quotas: Quotas
    groups: Groups
    matrix: Matrix
    units: Ints | None = None
    weights: Floats | None = None
    chances: Floats | None = None
    _latest: list[Search] = attrs.field(factory=list, init=False)

    @classmethod
    def on(cls, stage: Stage, units: Units) -> "StageSampler":
        """For a stage of a complex sample, which splits all of `units`."""
        groups, mechanism, chances = (
            groups_for(stage, units.groups(stage.groups)),
            stage.mechanism,
            None,
        )
        matrix = as_individuals(stage, units).matrix(
            stage.balanced, for_distance=stage.is_weighed, on_means=stage.on_means
        )
        quotas = feasible_quotas(stage, groups.labels, groups.sizes)
        if stage.split.drops and not mechanism._is_given:
            sizes = (
                np.ones(len(units)) if mechanism._is_even else unit_sizes(units, mechanism._amount)
            )
            chances = capped_chances(sizes, groups.codes, due_counts(stage.split, groups.labels))
        return cls(stage, quotas, groups, matrix, chances=chances)

    @classmethod
    def of_study(cls, frame: Frame, units: Units, *, is_drawn: bool = True) -> "StageSampler":
        """For the last stage, which splits all of `units`, the study's.

        Unless it `is_drawn` already, its sizes must be sure to leave no arm empty.
        """
        program, stage = frame.program, frame.program.stages[-1]
        weights = frame.weigh(frame.codes(units)[None])[1][0] if program.is_weighted else None
        matrix = units.matrix(stage.balanced, for_distance=True, on_means=stage.on_means)
        groups = groups_for(stage, units.groups(stage.groups))
        if is_drawn:
            quotas = stage.mechanism._quotas(groups.labels, groups.sizes)
        else:
            quotas = feasible_quotas(stage, groups.labels, groups.sizes)
        return cls(stage, quotas, groups, matrix, weights=weights)

    @cached_property
    def order(self) -> Ints | None:
        """Its units sorted by group, or None if there is only one group."""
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
        """One draw's counts, by group and part."""
        stream = streams.Stream(seed, purpose, index)
        return self.stage.mechanism._counts(self.quotas, stream, bool(self.stage.balanced))

    def search(self, counts: Ints) -> Search:
        for search in self._latest[:1]:
            if np.array_equal(search.layout.counts, counts):
                return search
        self._latest.clear()  # Frees the old covariates before the new are made.
        if self.chances is None or self.stage.mechanism._is_even:
            values, chances = self.matrix.take(self.sorted_units), None
        else:
            values, chances = (
                self._imbalances[:, self.sorted_units],
                self.chances[self.sorted_units],
            )
        search = search_of(self.stage, counts, self.shares, values, self.matrix.owners, chances)
        self._latest[:] = [search]
        return search

    def kept(self, units: Units, chosen: Ints, *, shares: bool = False) -> Units:
        """The rows of the `chosen` among `units`, which are those that it splits."""
        places = units.places_of(chosen)
        if self.chances is None:
            weights = positive_amounts(units, self.stage.mechanism._amount or "", "weight")
            return units.kept(places, Selection.given(weights[places]), shares=shares)
        own = places if units.clusters is None else units.membership.codes[places]
        chances, lots = self.chances[own], self._lots[self.groups.codes[own]]
        imbalances = self._imbalances[:, own] if self.stage.balanced else None
        return units.kept(
            places,
            Selection(chances, 1 / chances, lots, imbalances, self.matrix.owners),
            shares=shares,
        )

    @cached_property
    def _lots(self) -> Floats:
        assert self.chances is not None
        return lot_variances(self.chances, self.groups.codes)

    @cached_property
    def _imbalances(self) -> Floats:
        """What each unit adds to the imbalance in each column, if it is drawn."""
        assert self.chances is not None
        values = self.matrix.take()
        return (
            centred_expansions(values, self.chances, self.groups.codes) if len(values) else values
        )

    @property
    def typical(self) -> Search:
        """The search under one outcome of the lot, for its rank and threshold."""
        return self.search(self.quotas.typical)

    def observed(self, parts: Array) -> tuple[Search, float]:
        """The search with the counts that a split really has, and the split's distance."""
        search = self.search(self.groups.counts(parts, len(self.stage.split.parts)))
        return search, float(search.distance(self.positions(parts))[0])

    def positions(self, parts: Array) -> Array:
        """A split as the kernels list it, in a batch of one."""
        parts = parts if self.order is None else parts[self.order]
        chosen = np.flatnonzero(parts)
        return chosen[np.argsort(parts[chosen], kind="stable")][None]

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
        purpose, by_counts = f"{self.stage.role.name}{attempt}", defaultdict(list)
        for index in indices:
            by_counts[self.counts(seed, purpose, index).tobytes()].append(index)
        choices = {}
        for key, batch in by_counts.items():
            search = self.search(np.frombuffer(key, np.int64).reshape(self.quotas.floor.shape))
            limit = max_tries or search.default_max_tries()
            states = streams.states(seed, purpose, batch)
            if must_succeed:
                found = search.find(states, limit)
            else:
                found = search.run(states, limit, find_best=limit == 1)
            units = self.units_at(found.chosen)
            if self.stage.split.drops:  # The next stage takes the units in their own order.
                units.sort()
            parts, threshold, rank = search.layout.parts, search.threshold, search.rank
            results = (found.accepted, units, found.distances.tolist(), found.tries.tolist())
            for index, ok, chosen, distance, tries in zip(batch, *results, strict=True):
                choices[index] = Choice(
                    chosen if ok else None,
                    parts,
                    distance,
                    threshold,
                    rank,
                    tries,
                    nominal=search.nominal,
                )
        return [choices[index] for index in indices]


def as_individuals(stage: Stage, units: Units) -> Units:
    """For a criterion on means, each row of a list of clusters stands for its cluster's size."""
    size = stage.mechanism._amount if stage.is_subsampled and stage.on_means else None
    if size is None or not units.is_list_of_clusters:
        return units
    sizes = Selection.given(positive_amounts(units, size, "size"))
    return attrs.evolve(units, selections=(*units.selections, sizes))
