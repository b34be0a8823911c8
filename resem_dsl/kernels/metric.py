"""A Mahalanobis distance in the form that the kernels measure, for a split with fixed counts."""

import math
from functools import cached_property, lru_cache
from typing import Any, Protocol

import attrs
import numpy as np

from resem_dsl.arrays import Array, Floats, Ints, Words
from resem_dsl.kernels import rejection
from resem_dsl.kernels.screen import build_screen
from resem_dsl.linalg.whitening import orthonormalize


@attrs.frozen(eq=False)
class Layout:
    """`counts` by group and part, of units that are sorted by group.

    The imbalance is each part's mean less the first part's, with the groups weighed by `shares`.
    A split that `drops` its first part compares with the whole group instead.
    """

    counts: Ints
    shares: Floats
    drops: bool

    @cached_property
    def sizes(self) -> Ints:
        return self.counts.sum(1)

    @cached_property
    def drawn(self) -> int:
        """A draw lists this many units: those of every part but the first, part by part."""
        return int(self.counts[:, 1:].sum())

    @cached_property
    def parts(self) -> Array:
        """The part of each unit in that list."""
        totals = self.counts.sum(0)
        return np.repeat(np.arange(1, len(totals), dtype=np.uint8), totals[1:])


class Metric(Protocol):
    @property
    def layout(self) -> Layout: ...

    @property
    def values(self) -> Floats:
        """A row for each independent covariate, and a column for each unit."""

    @property
    def work(self) -> int:
        """Roughly what one candidate costs, in units touched."""

    def distance(self, chosen: Array) -> Floats:
        """The distance of each row of positions in `chosen`."""

    def search(self, is_screened: bool, *progress: Any) -> int:
        """Call the kernel. `progress` is its arguments from the threshold on."""


def whitened(layout: Layout, values: Floats) -> Metric:
    """The metric of the encoded covariates `values`, which it overwrites."""
    rank = orthonormalize(values, np.array(layout.sizes), *scalings(layout))
    return TwoParts(layout, values[:rank])


def scalings(layout: Layout) -> tuple[Floats, Floats]:
    """For two parts, each group's factors before and after `orthonormalize`.

    The imbalance is a sum of centred rows times `gain`. A sum of k of m centred rows has
    covariance k (m - k) / (m (m - 1)) times their cross-products.
    """
    sizes, (spare, counts) = layout.sizes, layout.counts.T
    gain = layout.shares / np.maximum(counts, 1)
    if not layout.drops:
        gain = gain * sizes / np.maximum(spare, 1)
    spread = np.sqrt(counts / sizes * spare / np.maximum(sizes - 1, 1))
    return gain * spread, np.divide(1, spread, out=np.zeros(len(sizes)), where=spread > 0)


@attrs.frozen(eq=False)
class TwoParts:
    """A draw's distance is the squared norm of the sum of its units' `values`."""

    layout: Layout
    values: Floats

    @cached_property
    def work(self) -> int:
        units = self.values.shape[1]
        proposal = units if self._odds else 20 * self.layout.drawn + units // 64
        return (300 + 100 * len(self.layout.sizes) + proposal) * (1 + len(self.values) // 10)

    def distance(self, chosen: Array) -> Floats:
        return (self.values[:, chosen].sum(-1) ** 2).sum(0)

    def search(self, is_screened: bool, *progress: Any) -> int:
        screen = self._screen if is_screened and self._odds else build_screen(self.values, 0, False)
        return rejection.search(self._groups, self._odds, self.values, *screen, *progress)

    @cached_property
    def _groups(self) -> Words:
        return rejection.group_table(self.layout.sizes, self.layout.counts[:, 1])

    @cached_property
    def _odds(self) -> int:
        return starting_odds(self.values.shape[1], self.layout.drawn)

    @cached_property
    def _screen(self) -> tuple[Words, Floats]:
        return build_screen(self.values, self.layout.drawn, True)


@lru_cache(maxsize=256)
def starting_odds(units: int, count: int) -> int:
    """The chance in 64ths with which a candidate's bits start out set, or 0 to start empty.

    Finer odds take more random words, and coarser ones more flips. Seeded draws rest on this
    choice, so it is made in whole numbers.
    """
    if 16 * count < units:
        return 0

    def cost(odds: int) -> int:
        words = (7 - (odds & -odds).bit_length()) * -(-units // 64)
        surplus, noise = odds * units // 64 - count, math.isqrt(units * odds * (64 - odds)) // 160
        removals, additions = max(surplus, 0) + noise, max(-surplus, 0) + noise
        return words + 2 * (removals * 64 // odds + additions * 64 // (64 - odds))

    return min(range(1, 64), key=cost)
