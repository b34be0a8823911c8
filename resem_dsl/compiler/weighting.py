"""How a sample's inclusion probabilities enter its estimates. Lowering makes this choice."""

import enum


class Weighting(enum.Enum):
    """The first two are the paper's samples: one stage, on the same units that are assigned.

    Their analysis is conditional on each stratum's count, and their values carry no weights.
    """

    EQUAL = "all units count alike"
    BY_STRATUM = "strata, and the blocks within them, count by their sizes in the population"
    BY_ROW = "every row's values are multiplied by its weight"
