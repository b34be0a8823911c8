"""Bernoulli: a coin for each unit or cluster, as online survey tools assign."""

from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Ints
from resem_dsl.errors import DesignError, EmptyArm
from resem_dsl.mechanisms.arms import Arms, arms_of
from resem_dsl.mechanisms.assignment import Assignment
from resem_dsl.mechanisms.mechanism import cluster_column, columns_text, group_columns
from resem_dsl.mechanisms.quotas import Quotas
from resem_dsl.mechanisms.sizes import Share, share_of
from resem_dsl.runtime.streams import Stream
from resem_dsl.terms.labels import Clusters, columns_of, joined, label_text
from resem_dsl.terms.node import call_text, name_text


@attrs.frozen(repr=False, init=False)
class Bernoulli(Assignment):
    """Treat each unit or cluster with chance `share`, or give it one of `arms`, independently.

    The analysis takes the counts as it finds them, within any `blocks`.

    >>> Bernoulli(arms={"control": 0.5, "sms": 0.25, "visit": 0.25})
    Bernoulli(arms={"control": 0.5, "sms": 0.25, "visit": 0.25})
    """

    share: Share | None
    blocks: tuple[str, ...]
    clusters: Clusters
    arms: Arms | None
    _has_set_counts = False

    def __init__(
        self, share: Any = None, *, arms: Any = None, blocks: Any = None, clusters: Any = None
    ) -> None:
        if (share is None) == (arms is None):
            raise DesignError(
                "Bernoulli takes either a chance of treatment, Bernoulli(share=0.5), or named "
                'arms, Bernoulli(arms=["control", "sms", "visit"]).'
            )
        groups = group_columns("blocks", blocks)
        named = None if arms is None else arms_of(arms, groups)
        if named and not isinstance(named.split.sizes[0], Share):
            raise DesignError(
                "Bernoulli leaves the counts to chance, so its arms take shares that sum to 1. "
                "For set counts, write CRE(arms=...)."
            )
        chance = None if share is None else share_of(share)
        self.__attrs_init__(chance, groups, cluster_column(clusters, groups), named)

    def __str__(self) -> str:
        blocks, clusters = columns_text(*self.blocks), columns_text(*columns_of(self.clusters))
        return call_text("Bernoulli", self.share, arms=self.arms, blocks=blocks, clusters=clusters)

    @property
    def _treated(self) -> Share | None:
        return self.share

    @property
    def _arms(self) -> Arms | None:
        return self.arms

    @property
    def _groups(self) -> tuple[str, ...]:
        return self.blocks

    def _with_arms(self, arms: Arms) -> "Bernoulli":
        return Bernoulli(arms=arms, blocks=self.blocks, clusters=self.clusters)

    def _counts(self, quotas: Quotas, stream: Stream, is_balanced: bool) -> Ints:
        """Given their counts, the coins' outcomes are in uniformly random order.

        So they need only be counted. No distance can be measured with an arm empty, so under a
        criterion such coins are tossed again.
        """
        from resem_dsl.kernels.lots import tossed_counts

        bounds = np.cumsum(quotas.numerators[0] // quotas.sizes[0])
        counts = tossed_counts(stream.state, quotas.sizes, bounds, is_balanced)
        for at in np.flatnonzero((counts == 0).any(1))[: int(is_balanced)]:
            raise EmptyArm(
                f"The coins keep leaving an arm of block {label_text(quotas.labels[at])} empty, so "
                "no distance can be measured. Merge small blocks, or write CRE(...)."
            )
        return counts

    def _check_counts(
        self, quotas: Quotas, counts: Ints, unit_word: str, is_weighted: bool
    ) -> None:
        """Any counts can come up."""

    def _in_words(self, units: str) -> str:
        text = f"Assign each of the {units} by a coin of its own"
        if self.share is not None:
            text += f", to treatment with chance {self.share.value}."
        else:
            text += f" to one of {self._arms_in_words()}."
        blocks = joined(list(map(name_text, self.blocks)) or [""])
        return text + f" Compare the arms within each block of {blocks}." * bool(blocks)
