"""The groups of arguments that every search's kernel takes. They need no Numba to be made."""

from typing import NamedTuple

import numpy as np

from resem_dsl.arrays import Array, Floats, Ints, Words


class Coordinates(NamedTuple):
    """A candidate's coordinate in each row of `values` is the sum of its units' entries.

    Its distance is the largest of some sums of squared coordinates. Each sum is over consecutive
    rows, and `sum_starts` has, for each row, the first row of its sum.
    """

    values: Floats
    sum_starts: Ints


class StoppingRule(NamedTuple):
    """A search ends at the first candidate within `threshold`, or after `max_tries`.

    With `find_best`, one that fails is left with the best candidate that it saw.
    """

    threshold: float
    max_tries: int
    find_best: bool


class Searches(NamedTuple):
    """For each of several searches: its random state, its tries so far, and its result.

    A distance is infinite until `chosen` lists the units of a candidate.
    """

    states: Words
    tries: Ints
    distances: Floats
    chosen: Array

    @classmethod
    def starting_from(cls, states: Words, most_chosen: int) -> "Searches":
        count = len(states)
        chosen = np.zeros((count, most_chosen), np.uint32)
        return cls(states, np.zeros(count, np.int64), np.full(count, np.inf), chosen)
