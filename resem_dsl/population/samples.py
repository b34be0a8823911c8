"""Samples from one population, laid end to end. One study is a batch of one."""

import functools
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Array, Flags, Floats, Ints
from resem_dsl.population.groups import first_places, renumbered
from resem_dsl.population.selection import Selection
from resem_dsl.population.units import Units
from resem_dsl.terms.labels import Clusters, columns_of


@attrs.frozen(eq=False)
class Partition:
    """Items in cells, such as rows in clusters or units in strata. No cell spans two samples.

    Sample s has the cells from `starts[s]` to `starts[s + 1]`. `codes` has each item's cell, or is
    None if every item is its own. `originals` has each cell's place among the population's.
    """

    starts: Ints
    codes: Ints | None = None
    originals: Ints | None = None

    @classmethod
    def of(cls, items: "Partition", originals: Ints, count: int) -> "Partition":
        """From each of the `items`' places among the population's `count` cells."""
        samples = len(items.starts) - 1
        if count == 1:
            return cls(np.arange(samples + 1), items.samples, np.zeros(samples, np.int64))
        keys = originals if samples == 1 else originals + count * items.samples
        present, codes = renumbered(keys, samples * count)
        return cls(np.searchsorted(present, count * np.arange(samples + 1)), codes, present % count)

    def __len__(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def counts(self) -> Ints:
        """The number of cells in each sample."""
        return np.diff(self.starts)

    @cached_property
    def samples(self) -> Ints:
        """The sample of each cell."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def sizes(self) -> Ints:
        """The number of items in each cell."""
        return (
            np.ones(len(self), np.int64)
            if self.codes is None
            else np.bincount(self.codes, minlength=len(self))
        )

    def cells_of(self, items: Ints) -> Ints:
        return items if self.codes is None else self.codes[items]

    def sums(self, values: Floats) -> Floats:
        """From a value for each item to each cell's total."""
        if self.codes is None:
            return values
        if len(self) == 1:
            return values.sum(keepdims=True)
        return np.bincount(self.codes, values, len(self)).astype(float, copy=False)

    def first_of(self, values: Array) -> Array:
        """From a value for each item (on the last axis) to that of each cell's first."""
        return values if self.codes is None else values[..., self._first_items]

    def spread(self, values: Array) -> Array:
        """From a value for each cell (on the last axis) to one for each item."""
        return values if self.codes is None else values[..., self.codes]

    def shared_out(self, totals: Floats, weights: Floats) -> Floats:
        """Each cell's total, shared among its items by their `weights`."""
        if self.codes is None:
            return totals * (weights > 0)
        return self.spread(totals / np.maximum(self.sums(weights), 1e-300)) * weights

    def lies_within(self, other: "Partition", items: "Partition") -> Flags:
        """By sample, whether each cell is inside one of the `other`'s. Both are of the `items`."""
        if self.codes is None or self is other:
            return np.ones(len(self.counts), dtype=bool)
        if other.codes is None:
            return np.asarray(self.counts == items.counts)
        return ~items.any_by_sample(self.spread(self.first_of(other.codes)) != other.codes)

    def evened(self, items: "Partition") -> "Partition":
        """The same partition of the `items`, with empty cells that give each sample as many."""
        assert self.codes is not None
        starts = int(self.counts.max()) * np.arange(len(self.starts))
        return Partition(starts, self.codes + items.to_cells((starts - self.starts)[:-1]))

    def to_cells(self, by_sample: Array) -> Array:
        """From a value for each sample to one that broadcasts to its cells."""
        return by_sample if len(by_sample) == 1 else np.repeat(by_sample, self.counts)

    def any_by_sample(self, flags: Flags) -> Flags:
        return np.logical_or.reduceat(flags, self.starts[:-1])

    def by_sample(self, values: Array) -> Array:
        """From a value for each cell to each sample's total."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def padded(self, values: Array) -> Array:
        """From a value for each cell to a row for each sample, filled up with zeros."""
        samples, width = len(self.counts), int(self.counts.max())
        if samples * width == len(self):
            return values.reshape(samples, width)
        rows = np.zeros((samples, width), values.dtype)
        rows[np.arange(width) < self.counts[:, None]] = values
        return rows

    @cached_property
    def _first_items(self) -> Ints:
        assert self.codes is not None
        return first_places(self.codes, len(self))


@attrs.frozen(eq=False)
class Samples:
    """`members` are places among the `population`'s units, in ascending order within each sample.

    With None, the one sample is the whole population. `selections` have a value for each member.
    """

    population: Units
    members: Ints | None
    starts: Ints
    selections: tuple[Selection, ...]
    _units: dict[Clusters, Partition] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, units: Units) -> "Samples":
        """The batch whose one sample is all of `units`."""
        units = units if units.weights is None else units.in_clusters(None)
        selections = units.selections
        if units.clusters is not None:
            first_rows = units.first_of(np.arange(len(units.rows)))
            selections = tuple(selection.take(first_rows) for selection in selections)
        return cls(units, None, np.array([0, len(units)]), selections)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, sample: int) -> Units:
        population = self.population
        if self.members is None:
            return population
        start, stop = self.starts[sample : sample + 2].tolist()
        members, own = self.members[start:stop], slice(start, stop)
        places: Ints = population.places_of(members)
        if population.clusters is not None:
            own = start + np.searchsorted(members, population.membership.codes[places])
        return population.view(places, tuple(selection.take(own) for selection in self.selections))

    @cached_property
    def layout(self) -> Partition:
        """Its members, each as a cell of its own."""
        return Partition(self.starts)

    @cached_property
    def weights(self) -> Floats:
        """Each member's weight after all the stages, with a mean of 1 in each sample."""
        weights = functools.reduce(np.multiply, (own.weights for own in self.selections))
        return weights * self.layout.to_cells(self.layout.counts / self.layout.by_sample(weights))

    def of_members(self, values: Array) -> Array:
        """From a value for each of the population's units (on the last axis) to one by member."""
        return values if self.members is None else values[..., self.members]

    def units(self, clusters: Clusters) -> Partition:
        """Its members in the units of a stage that acts on these `clusters`."""
        if clusters == self.population.clusters:
            return self.layout
        if clusters not in self._units:
            every = self.population.row_groups(columns_of(clusters))
            codes = self.of_members(every.codes)
            self._units[clusters] = Partition.of(self.layout, codes, len(every.labels))
        return self._units[clusters]

    def groups(self, units: Partition, columns: tuple[str, ...]) -> Partition:
        """Those `units` in strata or blocks. A unit is in the group of its first member."""
        if not columns:
            return Partition.of(units, np.zeros(0, np.int64), 1)
        every = self.population.groups(columns)
        return Partition.of(units, units.first_of(self.of_members(every.codes)), len(every.labels))

    def at(self, places: Ints, counts: Ints, selection: Selection | None = None) -> "Samples":
        """The members at `places`, of which the samples have these `counts`.

        `selection` is that of the stage which kept them.
        """
        selections = tuple(earlier.take(places) for earlier in self.selections)
        return Samples(
            self.population,
            places if self.members is None else self.members[places],
            np.concatenate([[0], np.cumsum(counts)]),
            selections if selection is None else (*selections, selection),
        )

    def take(self, samples: list[int]) -> "Samples":
        """Some of the samples, which may repeat."""
        if samples == list(range(len(self))):
            return self
        places = [np.arange(self.starts[at], self.starts[at + 1]) for at in samples]
        return self.at(
            np.concatenate([np.zeros(0, np.int64), *places]), self.layout.counts[samples]
        )
