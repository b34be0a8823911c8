"""SRS: simple random sampling, perhaps of clusters and within strata."""

from typing import Any

import attrs
import numpy as np

from resem_dsl.errors import DesignError
from resem_dsl.mechanisms.mechanism import (
    Mechanism,
    cluster_column,
    columns_text,
    group_columns,
    size_in_words,
)
from resem_dsl.mechanisms.quotas import Quotas
from resem_dsl.mechanisms.sizes import Size, Split, size_of
from resem_dsl.terms.labels import label_text
from resem_dsl.terms.node import call_text
from resem_dsl.terms.roles import SAMPLING


@attrs.frozen(repr=False, init=False)
class SRS(Mechanism):
    """Simple random sampling of `n` units, or of `n` whole `clusters`.

    With `strata`, `n` is shared out in proportion to their sizes, or is a mapping of counts.

    >>> SRS({"high": 50, "middle": 80}, strata="level")
    SRS({"high": 50, "middle": 80}, strata=level)
    """

    n: Size
    strata: tuple[str, ...]
    clusters: str | None
    _role = SAMPLING

    def __init__(self, n: Any, *, strata: Any = None, clusters: Any = None) -> None:
        groups = group_columns("strata", strata)
        size = size_of(n, "The sample size", "strata", groups)
        self.__attrs_init__(size, groups, cluster_column(clusters, groups))

    def __str__(self) -> str:
        return call_text(
            "SRS", self.n, strata=columns_text(*self.strata), clusters=columns_text(self.clusters)
        )

    @property
    def _split(self) -> Split:
        return Split(("unsampled", "sampled"), (None, self.n), drops=True)

    @property
    def _groups(self) -> tuple[str, ...]:
        return self.strata

    def _refuse_infeasible(self, quotas: Quotas, unit_word: str, is_balanced: bool) -> None:
        asked, present = self._split.drawn or 1, int(quotas.sizes.sum())
        if asked > present:
            raise DesignError(
                f"The design samples {asked:,} of {present:,} {unit_word}. There are not that "
                "many: choose a smaller number."
            )
        for at in np.flatnonzero(quotas.floor[:, 0] < 0)[:1]:
            raise DesignError(
                f"The design samples {quotas.ceiling[at, 1]:,} {unit_word} from stratum "
                f"{label_text(quotas.labels[at])}, which has {quotas.sizes[at]:,}. Choose a "
                "smaller number."
            )
        for at in np.flatnonzero(quotas.floor[:, 1] < is_balanced)[:1]:
            raise DesignError(
                f"Stratum {label_text(quotas.labels[at])} is due only {quotas.expected[at, 1]:.2f} "
                f"{unit_word}, and a distance cannot be measured with a stratum left empty. Merge "
                "the small strata, sample more, or give the counts as a mapping."
            )

    def _in_words(self, units: str) -> str:
        count = size_in_words(self.n) + " of" * self._split.is_by_group
        return f"Sample {count} {units} at random{self._groups_in_words(self.n)}."
