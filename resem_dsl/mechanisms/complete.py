"""CRE: complete randomization, perhaps of clusters and within blocks."""

from typing import Any

import attrs

from resem_dsl.errors import DesignError
from resem_dsl.mechanisms.assignment import Assignment
from resem_dsl.mechanisms.mechanism import cluster_column, columns_text, group_columns
from resem_dsl.mechanisms.sizes import Size, share_of, size_of
from resem_dsl.terms.node import call_text


@attrs.frozen(repr=False, init=False)
class CRE(Assignment):
    """Complete randomization: treat `n1` of the units or `clusters`, or a `share` of them.

    With `blocks`, `n1` is shared out in proportion to their sizes, or is a mapping of counts.

    >>> CRE(share=0.5, blocks=["level", "county"])
    CRE(share=0.5, blocks=[level, county])
    """

    n1: Size
    blocks: tuple[str, ...]
    clusters: str | None

    def __init__(
        self, n1: Any = None, *, share: Any = None, blocks: Any = None, clusters: Any = None
    ) -> None:
        if (n1 is None) == (share is None):
            raise DesignError(
                "CRE takes either the number to treat, CRE(200), or a share, CRE(share=0.5)."
            )
        groups = group_columns("blocks", blocks)
        size = (
            share_of(share) if n1 is None else size_of(n1, "The number treated", "blocks", groups)
        )
        self.__attrs_init__(size, groups, cluster_column(clusters, groups))

    def __str__(self) -> str:
        return call_text(
            "CRE", self.n1, blocks=columns_text(*self.blocks), clusters=columns_text(self.clusters)
        )

    @property
    def _groups(self) -> tuple[str, ...]:
        return self.blocks
