"""CRE: complete randomization, perhaps of clusters and within blocks."""

from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Ints
from resem_dsl.errors import DesignError, shown
from resem_dsl.mechanisms.arms import Arms, arms_of
from resem_dsl.mechanisms.assignment import Assignment
from resem_dsl.mechanisms.mechanism import cluster_column, columns_text, group_columns
from resem_dsl.mechanisms.sizes import Size, share_of, size_of
from resem_dsl.terms.labels import Clusters, Label, columns_of
from resem_dsl.terms.node import call_text, quoted


@attrs.frozen(repr=False, init=False)
class CRE(Assignment):
    """Complete randomization: treat `n1` of the units or `clusters`, or a `share` of them.

    With `blocks`, `n1` is shared out in proportion to their sizes, or is a mapping of counts.

    Or name the `arms`, with the reference first: a list of equal ones, a `factorial`, or a mapping
    to counts, to shares that sum to 1, or to counts by block.

    With `small_blocks="merge"`, blocks too small to be sure of every arm become one block.

    >>> CRE(share=0.5, blocks=["level", "county"])
    CRE(share=0.5, blocks=[level, county])
    >>> CRE(arms={"control": 200, "sms": 100, "visit": 100})
    CRE(arms={"control": 200, "sms": 100, "visit": 100})
    """

    n1: Size | None
    blocks: tuple[str, ...]
    clusters: Clusters
    arms: Arms | None
    small_blocks: str

    def __init__(
        self,
        n1: Any = None,
        *,
        share: Any = None,
        arms: Any = None,
        blocks: Any = None,
        clusters: Any = None,
        small_blocks: str = "error",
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
        self.__attrs_init__(
            size, groups, cluster_column(clusters, groups), named, str(small_blocks)
        )
        if not isinstance(small_blocks, str) or small_blocks not in ("error", "merge"):
            raise DesignError(f'small_blocks= is "error" or "merge", not {shown(small_blocks)}.')
        if self._merges_groups and (not groups or self._split.is_by_group):
            raise DesignError(
                "small_blocks= needs blocks=, and sizes that are shared out among them."
            )

    def __str__(self) -> str:
        blocks, clusters = columns_text(*self.blocks), columns_text(*columns_of(self.clusters))
        small = quoted(self.small_blocks) if self._merges_groups else None
        return call_text(
            "CRE", self.n1, arms=self.arms, blocks=blocks, clusters=clusters, small_blocks=small
        )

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
        return CRE(
            arms=arms, blocks=self.blocks, clusters=self.clusters, small_blocks=self.small_blocks
        )

    @property
    def _merges_groups(self) -> bool:
        return self.small_blocks == "merge"

    def _merged(self, labels: tuple[Label, ...], sizes: Ints) -> Flags | None:
        """If together they are still too small, the smallest other block joins them."""
        if not self._merges_groups:
            return None
        quotas = self._quotas(labels, sizes)
        is_small = quotas.floor.min(1) < 1
        if not is_small.any():
            return None
        if quotas.numerators[is_small].sum(0).min() < quotas.denominator:
            is_small[np.where(is_small, np.inf, sizes).argmin()] = True
        return is_small

    def _in_words(self, units: str) -> str:
        merging = " Blocks too small to be sure of every arm are merged into one."
        return super()._in_words(units) + merging * self._merges_groups
