"""CRE: complete randomization, perhaps of clusters and within blocks."""

from typing import Any

import attrs

from resem_dsl.errors import DesignError
from resem_dsl.mechanisms.arms import Arms, arms_of
from resem_dsl.mechanisms.assignment import Assignment
from resem_dsl.mechanisms.mechanism import cluster_column, columns_text, group_columns
from resem_dsl.mechanisms.sizes import Size, share_of, size_of
from resem_dsl.terms.node import call_text


@attrs.frozen(repr=False, init=False)
class CRE(Assignment):
    """Complete randomization: treat `n1` of the units or `clusters`, or a `share` of them.

    With `blocks`, `n1` is shared out in proportion to their sizes, or is a mapping of counts.

    Or name the `arms`, with the reference first: a list of equal ones, a `factorial`, or a mapping
    to counts, to shares that sum to 1, or to counts by block.

    >>> CRE(share=0.5, blocks=["level", "county"])
    CRE(share=0.5, blocks=[level, county])
    >>> CRE(arms={"control": 200, "sms": 100, "visit": 100})
    CRE(arms={"control": 200, "sms": 100, "visit": 100})
    """

    n1: Size | None
    blocks: tuple[str, ...]
    clusters: str | None
    arms: Arms | None

    def __init__(
        self,
        n1: Any = None,
        *,
        share: Any = None,
        arms: Any = None,
        blocks: Any = None,
        clusters: Any = None,
    ) -> None:
        if sum(value is not None for value in (n1, share, arms)) != 1:
            raise DesignError(
                "CRE takes either the number to treat, CRE(200), or a share, CRE(share=0.5), or "
                'named arms, CRE(arms=["control", "sms", "visit"]).'
            )
        groups, size = group_columns("blocks", blocks), None
        if isinstance(n1, Arms | list | tuple):
            raise DesignError("Arms go by name: write CRE(arms=...).")
        if arms is None:
            what = "The number treated"
            size = share_of(share) if n1 is None else size_of(n1, what, "blocks", groups)
        named = None if arms is None else arms_of(arms, groups)
        self.__attrs_init__(size, groups, cluster_column(clusters, groups), named)

    def __str__(self) -> str:
        blocks, clusters = columns_text(*self.blocks), columns_text(self.clusters)
        return call_text("CRE", self.n1, arms=self.arms, blocks=blocks, clusters=clusters)

    @property
    def _treated(self) -> Size | None:
        return self.n1

    @property
    def _arms(self) -> Arms | None:
        return self.arms

    @property
    def _groups(self) -> tuple[str, ...]:
        return self.blocks

    def _with_arms(self, arms: Arms) -> "CRE":
        return CRE(arms=arms, blocks=self.blocks, clusters=self.clusters)
