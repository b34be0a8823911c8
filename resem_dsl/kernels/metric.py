"""A distance in the form that the kernels measure, for a split with fixed counts."""

import functools
import math
from functools import cached_property, lru_cache
from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Array, Floats, Ints, Words
from resem_dsl.errors import DesignError
from resem_dsl.kernels import many_parts, pivotal, rejection
from resem_dsl.kernels.bits import LANES
from resem_dsl.kernels.screen import build_screen
from resem_dsl.linalg.fixed_order import product
from resem_dsl.linalg.whitening import orthonormalize

MAX_DIMENSION = 2000
_MOST_SCREENED = 2e7  # Values for every part, beyond which a screen takes too much memory.


@attrs.frozen(eq=False)
class Layout:
    """`counts` by group and part, of units that are sorted by group.

    The imbalance is each part's mean less the first part's, with the groups weighed by `shares`.
    A split that `drops` its first part compares with the whole group instead.

    With `held`, each unit's part, only the two parts of `pair` are drawn again. With
    `chances`, the units have those in place of equal ones, and only the counts' total is set.
    """

    counts: Ints
    shares: Floats
    drops: bool
    held: Array | None = None
    pair: tuple[int, int] | None = None
    chances: Floats | None = None

    @property
    def among(self) -> list[int]:
        """The parts that are drawn. The first of them takes what the others leave."""
        return sorted(self.pair or range(self.counts.shape[1]))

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


@attrs.frozen(eq=False)
class Metric:
    """`values` has a row for each independent covariate, and a column for each unit.

    The encoded columns are `loadings` times those rows. A distance is the squared length of the
    whitened imbalance, until the metric is made to be `measuring` something else.
    """

    layout: Layout
    values: Floats
    loadings: Floats
    sums: Ints | None = attrs.field(default=None, kw_only=True)

    @property
    def work(self) -> int:
        """Roughly what one candidate costs, in units touched."""
        raise NotImplementedError

    def search(self, is_screened: bool, *progress: Any) -> int:
        """Call the kernel. `progress` is its arguments from the threshold on."""
        raise NotImplementedError

    def imbalance(self, chosen: Array) -> Floats:
        """By coordinate, for each row of positions in `chosen`."""
        return np.array([row[chosen].sum(-1) for row in self.values]).reshape(
            len(self.values), *chosen.shape[:-1]
        )

    def distance(self, chosen: Array) -> Floats:
        squares = self.imbalance(chosen) ** 2
        if self.sums is None or not len(squares):
            return squares.sum(0)
        return np.max([squares[self.sums == first].sum(0) for first in set(self.sums)], axis=0)

    def differences(self) -> Floats:
        """By encoded column and part less the first, in terms of the whitened imbalance."""
        return self.loadings[:, None]

    def contributions(self) -> Floats:
        """By unit and part but the first: what it adds to the imbalance by being there."""
        return self.values.T[:, None]

    def measuring(self, rows: Floats, sums: Ints) -> "Metric":
        """With the largest sum of squares of these `rows`. `sums` has the first row of each's."""
        return attrs.evolve(self, values=product(rows, self.values), sums=sums)

    def _sums(self, rows: int) -> Ints:
        return np.zeros(rows, np.int64) if self.sums is None else self.sums


def whitened(layout: Layout, values: Floats) -> Metric:
    """The metric of the encoded covariates `values`, which it overwrites."""
    sizes, n_parts = np.array(layout.sizes), layout.counts.shape[1]
    loadings = np.zeros((len(values), len(values)))
    if layout.chances is not None:
        return Pivotal.of(layout, layout.chances, values)
    if n_parts == 2:
        rank = orthonormalize(values, sizes, *scalings(layout), loadings)
        return TwoParts(layout, values[:rank], loadings[:, :rank])
    spread = layout.shares / np.sqrt(sizes * np.maximum(sizes - 1.0, 1))
    rank = orthonormalize(values, sizes, spread, 1 / spread, loadings)
    if rank * (n_parts - 1) > MAX_DIMENSION:
        raise DesignError(
            f"{rank:,} covariate columns in {n_parts} arms make {rank * (n_parts - 1):,} "
            f"differences to balance, and the limit is {MAX_DIMENSION:,}. Balance fewer covariates."
        )
    return ManyParts(layout, values[:rank], loadings[:, :rank])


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
class TwoParts(Metric):
    """A draw's distance is the squared norm of the sum of its units' `values`."""

    @cached_property
    def work(self) -> int:
        units = self.values.shape[1]
        proposal = units if self._odds else 20 * self.layout.drawn + units // 64
        return (300 + 100 * len(self.layout.sizes) + proposal) * (1 + len(self.values) // 10)

    def search(self, is_screened: bool, *progress: Any) -> int:
        screen = self._screen if is_screened and self._odds else build_screen(self.values, 0, False)
        return rejection.search(
            self._groups, self._odds, self.values, self._sums(len(self.values)), *screen, *progress
        )

    @cached_property
    def _groups(self) -> Words:
        return rejection.group_table(self.layout.sizes, self.layout.counts[:, 1])

    @cached_property
    def _odds(self) -> int:
        return starting_odds(self.values.shape[1], self.layout.drawn)

    @cached_property
    def _screen(self) -> tuple[Words, Floats]:
        return build_screen(self.values, self.layout.drawn, True)


@attrs.frozen(eq=False)
class Pivotal(Metric):
    """As `TwoParts`, for units with unequal chances."""

    @classmethod
    def of(cls, layout: Layout, chances: Floats, expansions: Floats) -> "Pivotal":
        """`expansions` are x / pi - A, so their covariance is Hajek's sum of d times products."""
        loadings = np.zeros((len(expansions), len(expansions)))
        if not len(expansions):
            return cls(layout, expansions, loadings)
        spread, size = np.sqrt(chances * (1 - chances)), len(chances)
        # Beside its negative a row has mean 0, so `orthonormalize` does not centre it again.
        both = np.ascontiguousarray(np.hstack([expansions * spread, expansions * -spread]))
        rank = orthonormalize(both, np.array([2 * size]), np.ones(1), np.sqrt([2.0]), loadings)
        values = np.divide(both[:rank, :size], spread, out=np.zeros((rank, size)), where=spread > 0)
        for row in values:  # Each unit that is drawn takes its share of the expected total away.
            row -= math.fsum(row * chances) / layout.drawn
        return cls(layout, values, loadings[:, :rank])

    @property
    def work(self) -> int:
        return 300 + 100 * self.values.shape[1] + 10 * self.layout.drawn * len(self.values)

    def search(self, is_screened: bool, *progress: Any) -> int:
        most = self.layout.sizes.max()
        return pivotal.search(
            np.empty(most, np.uint32),
            np.empty(most),
            np.array(self.layout.sizes),
            self.layout.chances,
            self.values,
            self._sums(len(self.values)),
            *progress,
        )


@attrs.frozen(eq=False)
class ManyParts(Metric):
    """`values` are centred in their groups. kernels/many_parts.py describes the rest."""

    rows: Floats | None = attrs.field(default=None, kw_only=True)

    @cached_property
    def work(self) -> int:
        one_part = 300 + 200 * len(self.layout.sizes) + 3 * self.values.shape[1] // 2
        return one_part * (len(self.layout.among) - 1) * (1 + len(self.values) // 10)

    def imbalance(self, chosen: Array) -> Floats:
        parts, groups = self.layout.parts, self._group_of[chosen]
        picked = np.moveaxis(self.values[:, chosen], 0, -2)
        own = (picked * self._gains[parts, groups][..., None, :]) @ self._in_part
        return np.moveaxis(self._mixed(own + picked @ self._gains[0, groups][..., None]), -1, 0)

    def differences(self) -> Floats:
        rank, others = len(self.values), len(self._gains) - 1
        factor = self._whitening[0].reshape(rank, others * rank * others)
        return product(self.loadings, factor).reshape(len(self.loadings), others, rank * others)

    def contributions(self) -> Floats:
        """A group sums to zero, so a unit that joins a part also leaves the first."""
        rank, others = len(self.values), len(self._gains) - 1
        gains, mixing = (
            self._gains[:, self._group_of],
            self._mixing.reshape(len(self._mixing), rank, others),
        )
        moved = [product(self.values.T, mixing[:, :, part].T) for part in range(others)]
        shared = functools.reduce(np.add, moved) * gains[0][:, None]
        return np.stack(
            [x * gain[:, None] + shared for x, gain in zip(moved, gains[1:], strict=True)], axis=1
        )

    def measuring(self, rows: Floats, sums: Ints) -> "Metric":
        order = np.argsort(_ends(rows), kind="stable")
        _, first, places = np.unique(sums[order], return_index=True, return_inverse=True)
        return attrs.evolve(self, rows=rows[order], sums=first[places])

    @property
    def held_distance(self) -> float:
        """The distance with both parts of the pair at their common mean. No redraw moves that."""
        layout, groups = self.layout, self._group_of
        assert layout.held is not None
        weights = self._gains[:, groups] * (layout.held == np.arange(len(self._gains))[:, None])
        common = layout.shares / layout.counts[:, layout.among].sum(1)
        weights[layout.among] = common[groups] * np.isin(layout.held, layout.among)
        means = self.values @ weights.T
        return float((self._mixed(means[:, 1:] - means[:, :1]) ** 2).sum())

    def search(self, is_screened: bool, *progress: Any) -> int:
        is_screened &= 0 < self.values.size * len(self._gains) <= _MOST_SCREENED
        screen = (
            self._screen if is_screened else (*build_screen(self.values, 0, False), np.zeros(0))
        )
        metric = self.values, self._gains, self._group_of, self._mixing, self._ends
        return many_parts.search(
            *self._proposal, *metric, self._sums(len(self._mixing)), *screen, *progress
        )

    def _mixed(self, imbalance: Floats) -> Floats:
        """From differences by covariate and part."""
        imbalance = imbalance.reshape(*imbalance.shape[:-2], self._mixing.shape[1])
        return imbalance @ self._mixing.T

    @cached_property
    def _gains(self) -> Floats:
        return np.ascontiguousarray(self.layout.shares / np.maximum(self.layout.counts.T, 1))

    @cached_property
    def _group_of(self) -> Array:
        sizes = self.layout.sizes
        return np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes)

    @cached_property
    def _in_part(self) -> Floats:
        return (self.layout.parts[:, None] == np.arange(1, len(self._gains))).astype(float)

    @cached_property
    def _whitening(self) -> tuple[Floats, Floats]:
        return many_parts.whitening(self.values, np.array(self.layout.counts), self.layout.shares)

    @cached_property
    def _mixing(self) -> Floats:
        return self._whitening[1] if self.rows is None else product(self.rows, self._whitening[1])

    @cached_property
    def _ends(self) -> Ints:
        return _ends(self._mixing)

    @cached_property
    def _proposal(self) -> tuple[Words, Ints, Ints, Ints, Words]:
        layout, among, units = self.layout, self.layout.among, self.values.shape[1]
        totals = layout.counts.sum(0)[among].tolist()
        odds = [
            starting_odds(totals[0] + sum(totals[turn:]), totals[turn]) if turn else 0
            for turn in range(len(among))
        ]
        parts = np.zeros(units, np.int64) if layout.held is None else layout.held
        bits = np.zeros((len(self._gains), -(-units // (64 * LANES)) * 64 * LANES), dtype=bool)
        bits[np.where(np.isin(parts, among), among[0], parts), np.arange(units)] = True
        start = np.packbits(bits, axis=1, bitorder="little").view("<u8").astype(np.uint64)
        groups = rejection.group_table(layout.sizes, layout.counts[:, 1])
        return groups, np.array(layout.counts.T, order="C"), np.array(odds), np.array(among), start

    @cached_property
    def _screen(self) -> tuple[Words, Floats, Floats]:
        """It ends with the most that rounding can move each measured coordinate."""
        weighted = self.values[:, None] * self._gains[:, self._group_of]
        planes, scales = build_screen(weighted.reshape(-1, weighted.shape[2]), 1, True)
        by_part = scales.reshape(*weighted.shape[:2], 3)
        by_part[..., 0] *= self.layout.counts.sum(0)
        errors = by_part[:, 1:, 2] + by_part[:, :1, 2]
        return planes, scales, np.abs(self._mixing) @ errors.ravel()


def _ends(rows: Floats) -> Ints:
    """The place after each row's last entry that is not zero."""
    return ((rows != 0) * np.arange(1, rows.shape[1] + 1)).max(1, initial=0)


@lru_cache(maxsize=256)
def starting_odds(units: int, count: int) -> int:
    """The chance in 64ths with which a candidate's bits start out set, or 0 to start empty.

    Finer odds take more random words, and coarser ones more flips. Seeded draws rest on this
    choice, so it is made in whole numbers.
    """
    if 16 * count < units or not count:
        return 0

    def cost(odds: int) -> int:
        words = (7 - (odds & -odds).bit_length()) * -(-units // 64)
        surplus, noise = odds * units // 64 - count, math.isqrt(units * odds * (64 - odds)) // 160
        removals, additions = max(surplus, 0) + noise, max(-surplus, 0) + noise
        return words + 2 * (removals * 64 // odds + additions * 64 // (64 - odds))

    return min(range(1, 64), key=cost)
