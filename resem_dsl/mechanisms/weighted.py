"""Weighted: a sample that someone else drew, known by its weights."""

from typing import Any

import attrs

from resem_dsl.errors import DesignError
from resem_dsl.mechanisms.mechanism import cluster_column, columns_text, group_columns
from resem_dsl.mechanisms.sampling import Sampling, amount_column
from resem_dsl.mechanisms.sizes import Share
from resem_dsl.terms.labels import Clusters, columns_of, joined
from resem_dsl.terms.node import call_text, name_text


@attrs.frozen(repr=False, init=False)
class Weighted(Sampling):
    """Every row is in the sample, with its `weight`. The weights' scale does not matter.

    `clusters` are the first-stage units, which count as drawn with replacement within `strata`.

    >>> Weighted("weight", strata="region", clusters="village")
    Weighted(weight, strata=region, clusters=village)
    """

    weight: str
    strata: tuple[str, ...]
    clusters: Clusters
    n = Share(1.0)
    _is_given = True

    def __init__(self, weight: Any, *, strata: Any = None, clusters: Any = None) -> None:
        groups = group_columns("strata", strata)
        column = amount_column("Weighted", weight)
        self.__attrs_init__(column, groups, cluster_column(clusters, groups))

    def __or__(self, other: object) -> Any:
        raise DesignError(
            "A Weighted sample is drawn already, so it takes no criterion. To bring it to known "
            "population means, write Survey(Weighted(...)) >> Adjust(population=...)."
        )

    def __str__(self) -> str:
        strata, clusters = columns_text(*self.strata), columns_text(*columns_of(self.clusters))
        return call_text("Weighted", name_text(self.weight), strata=strata, clusters=clusters)

    @property
    def _amount(self) -> str:
        return self.weight

    def _in_words(self, units: str) -> str:
        within = joined(list(map(name_text, self.strata)) or [""])
        return (
            f"Take the sample as it was drawn, with the weights in {name_text(self.weight)}. Its "
            f"{units} count as drawn with replacement"
            f"{f' within each stratum of {within}' * bool(within)}."
        )
