"""SRS: simple random sampling, perhaps of clusters and within strata."""

from typing import Any

import attrs

from resem_dsl.mechanisms.mechanism import cluster_column, columns_text, group_columns
from resem_dsl.mechanisms.sampling import Sampling, sample_size_of
from resem_dsl.mechanisms.sizes import Size
from resem_dsl.terms.labels import Clusters, columns_of
from resem_dsl.terms.node import call_text


@attrs.frozen(repr=False, init=False)
class SRS(Sampling):
    """Simple random sampling of `n` units, or of `n` whole `clusters`.

    With `strata`, `n` is shared out in proportion to their sizes, or is a mapping of counts. Or
    take `each` from every stratum, and all of a smaller one.

    >>> SRS({"high": 50, "middle": 80}, strata="level")
    SRS({"high": 50, "middle": 80}, strata=level)
    >>> SRS(each=20, strata="village")
    SRS(each=20, strata=village)
    """

    n: Size
    strata: tuple[str, ...]
    clusters: Clusters

    def __init__(
        self, n: Any = None, *, each: Any = None, strata: Any = None, clusters: Any = None
    ) -> None:
        groups = group_columns("strata", strata)
        size = sample_size_of("SRS", n, each, groups)
        self.__attrs_init__(size, groups, cluster_column(clusters, groups))

    def __str__(self) -> str:
        return call_text(
            "SRS",
            self.n,
            strata=columns_text(*self.strata),
            clusters=columns_text(*columns_of(self.clusters)),
        )
