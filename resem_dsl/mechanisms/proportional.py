"""PPS: sampling without replacement, with chances in proportion to size."""

from typing import Any

import attrs

from resem_dsl.arrays import Ints
from resem_dsl.errors import DesignError
from resem_dsl.mechanisms.mechanism import cluster_column, columns_text, group_columns
from resem_dsl.mechanisms.quotas import Quotas
from resem_dsl.mechanisms.sampling import Sampling, amount_column, sample_size_of
from resem_dsl.mechanisms.sizes import Size
from resem_dsl.runtime.streams import Stream
from resem_dsl.terms.labels import Clusters, columns_of
from resem_dsl.terms.node import call_text, name_text


@attrs.frozen(repr=False, init=False)
class PPS(Sampling):
    """Sample `n` units, or `clusters`, with chances in proportion to the column `size`.

    A unit whose chance would pass 1 is taken for certain. A cluster's size is by default its number
    of rows. With `strata`, `n` is shared out in proportion to their total sizes, or is a mapping of
    counts. Or take `each` from every stratum.

    >>> PPS(60, size="households", clusters="village")
    PPS(60, size=households, clusters=village)
    """

    n: Size
    size: str | None
    strata: tuple[str, ...]
    clusters: Clusters
    _is_even = False

    def __init__(
        self,
        n: Any = None,
        size: Any = None,
        *,
        each: Any = None,
        strata: Any = None,
        clusters: Any = None,
    ) -> None:
        groups = group_columns("strata", strata)
        count, column = sample_size_of("PPS", n, each, groups), cluster_column(clusters, groups)
        if size is None and column is None:
            raise DesignError(
                'PPS needs a column of sizes, as in PPS(60, size="enroll"), or clusters=, whose '
                "numbers of rows are then their sizes."
            )
        amount = None if size is None else amount_column("size=", size)
        self.__attrs_init__(count, amount, groups, column)

    def __str__(self) -> str:
        strata, clusters = columns_text(*self.strata), columns_text(*columns_of(self.clusters))
        return call_text(
            "PPS", self.n, size=columns_text(self.size), strata=strata, clusters=clusters
        )

    @property
    def _amount(self) -> str | None:
        return self.size

    def _counts(self, quotas: Quotas, stream: Stream, is_balanced: bool) -> Ints:
        """Only their total is used. The draw itself settles each stratum's count."""
        return quotas.typical

    def _in_words(self, units: str) -> str:
        size = "their numbers of rows" if self.size is None else name_text(self.size)
        return (
            f"{super()._in_words(units)[:-1]}, with chances in proportion to {size}. Take for "
            "certain any whose chance would pass 1."
        )
