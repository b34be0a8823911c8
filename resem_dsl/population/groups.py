"""Units in strata, blocks or clusters."""

from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Array, Ints
from resem_dsl.terms.labels import Label


@attrs.frozen(eq=False)
class Groups:
    """Each unit's stratum or block, as an index into `labels`."""

    codes: Ints
    labels: tuple[Label, ...]

    @cached_property
    def sizes(self) -> Ints:
        if len(self.labels) == 1:
            return np.array([len(self.codes)])
        return np.bincount(self.codes, minlength=len(self.labels))

    @property
    def neighbours(self) -> Ints | None:
        """For matched groups, each unit's set of neighbouring groups."""
        return None

    def counts(self, parts: Array, n_parts: int) -> Ints:
        """By group, how many units are in each of their `parts`."""
        counts = np.bincount(self.codes * n_parts + parts, minlength=len(self.labels) * n_parts)
        return counts.reshape(-1, n_parts)

    def take(self, units: Ints) -> "Groups":
        """The groups of some units, less those that are left empty."""
        if len(self.labels) == 1:
            return Groups(self.codes[: len(units)], self.labels)
        present, codes = renumbered(self.codes[units], len(self.labels))
        return Groups(codes, tuple(self.labels[code] for code in present.tolist()))


def renumbered(codes: Ints, bound: int) -> tuple[Ints, Ints]:
    """The distinct `codes`, which are below `bound`, and each code's place among those."""
    if bound > 16 * len(codes):
        order = np.argsort(codes, kind="stable")  # Which is quick for sorted runs.
        ordered, places = codes[order], np.empty(len(codes), np.int64)
        is_first = np.diff(ordered, prepend=-1) > 0
        places[order] = np.cumsum(is_first) - 1
        return ordered[is_first], places
    is_present = np.zeros(bound, dtype=bool)
    is_present[codes] = True
    present, places = np.flatnonzero(is_present), np.empty(bound, np.int64)
    places[present] = np.arange(len(present))
    return present, places[codes]


def first_places(codes: Ints, count: int) -> Ints:
    """Where each of the codes below `count` first occurs."""
    first = np.empty(count, np.int64)
    first[codes[::-1]] = np.arange(len(codes) - 1, -1, -1)
    return first
