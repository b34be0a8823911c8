"""What one sampling stage of a complex sample adds to a variance. The names are docs/methods.md's.

Each row has a part x in the estimate's error. A stage's units have the sums of their rows' parts,
and it adds Hajek's variance of those, which for equal chances is the usual one.
"""

from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.program import Stage
from resem_dsl.estimation.freedom import SMALL_CELL
from resem_dsl.laws.predicted_interval import SIZE_POWER
from resem_dsl.linalg.basis import inverse_root
from resem_dsl.population.selection import Selection
from resem_dsl.population.units import Units

_FULL_LEVERAGE = 1 - 1e-7


@attrs.frozen(eq=False)
class Level:
    """A stage, and the study's rows as its units."""

    stage: Stage
    units: Units

    @cached_property
    def codes(self) -> Ints:
        """Each row's unit."""
        units = self.units
        return np.arange(len(units)) if units.clusters is None else units.membership.codes

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values).astype(float)

    def spread(self, totals: Floats) -> Floats:
        """Each unit's total, shared among its rows by their weights."""
        return totals[self.codes] * self.row_shares

    @cached_property
    def row_shares(self) -> Floats:
        assert self.units.weights is not None
        return self.units.weights / self.sums(self.units.weights)[self.codes]

    def is_inside(self, later: "Level") -> bool:
        """Whether the `later` stage takes each of these units whole."""
        own, other = self.units.clusters, later.units.clusters
        if own is None or own == other:
            return True
        if other is None or len(later.units) >= len(self.units):
            return False
        return bool((self.units.spread(self.units.first_of(later.codes)) == later.codes).all())


@attrs.frozen(eq=False)
class Term:
    """A stage's variance as sums of squares: of `roots` by unit, and of `lot` by stratum.

    `balanced` multiplies its L. `imbalance` is, by row, the error that the criterion holds down.
    """

    roots: Floats
    lot: Floats
    balanced: Floats
    imbalance: Floats
    freedom: Floats
    expected: Floats  # What each unit would add if all individuals varied alike.
    is_saturated: bool
    removed: float  # As in `StageTerm`.


@attrs.frozen(eq=False)
class SamplingVariance:
    """By unit: `reach` is its chance of getting through the later stages that take it whole.

    `uncounted` is the share of this stage's variance that no earlier stage's term holds already.
    """

    level: Level
    selection: Selection
    reach: Floats
    uncounted: Floats

    @cached_property
    def strata(self) -> Ints:
        return self.level.units.groups(self.level.stage.groups).codes

    @cached_property
    def d(self) -> Floats:
        return (1 - self.level.units.first_of(self.selection.chances)) / self.reach

    @cached_property
    def counts(self) -> Ints:
        """For each unit, how many of its stratum's were left to chance."""
        return np.bincount(self.strata, self.d > 0)[self.strata]

    @property
    def parts(self) -> Ints:
        """Each unit's part of the variance, for its degrees of freedom. Small strata are one."""
        return np.where(self.counts < SMALL_CELL, 0, self.strata + 1)

    @cached_property
    def centring(self) -> Floats:
        """Each unit's share in its stratum's mean. One that is alone is measured from zero."""
        totals = np.maximum(np.bincount(self.strata, self.d), 1e-300)
        return self.d / totals[self.strata] * (self.counts > 1)

    def term(self, x: Floats, weights: Floats, leverage: Floats, is_credited: bool) -> Term:
        """`weights` are the rows' in the mean, and `leverage` the units' from calibration."""
        level, spread = self.level, np.sqrt(self.d)
        values, sizes = self.reach * level.sums(x), level.sums(weights)
        means = np.bincount(self.strata, self.centring * values)
        gaps = values - means[self.strata]
        leverage = leverage + self.centring + sizes - self._stratum_means(sizes)
        is_random = (self.d > 0) & (sizes > 0)
        fitted, balanced, left = 0 * gaps, 0 * gaps, 0 * gaps
        if is_credited and self._imbalances is not None:
            z, basis, narrowing = self._imbalances
            if 2 * len(basis) + 2 <= (is_random * (1 - leverage)).sum():
                slopes = basis @ (spread * gaps)
                fitted, balanced, left = slopes @ z, slopes @ basis, slopes @ narrowing @ basis
                leverage = leverage + (basis**2).sum(0)
        is_free = leverage < _FULL_LEVERAGE
        scale = np.sqrt(self.uncounted / np.where(is_free, 1 - leverage, np.inf))
        lots = self.level.units.first_of(self.selection.lots) * self.uncounted * self.centring
        squares = np.maximum(level.sums(weights**2), 1e-300)
        members = np.maximum(sizes**2 / squares, 1)
        return Term(
            roots=(spread * gaps - balanced) * scale,
            lot=np.sqrt(np.bincount(self.strata, lots)) * means,
            balanced=left,
            imbalance=level.spread(fitted / self.reach),
            freedom=is_random * is_free * (self.uncounted > 0) * np.minimum(1 - leverage, 1),
            expected=self.d
            * self.uncounted
            * self.reach**2
            * squares
            * members ** (SIZE_POWER - 1),
            removed=float(balanced @ balanced - left @ left),
            is_saturated=bool(is_random.any() and not (is_random & is_free).any()),
        )

    def counted(self, pieces: Ints) -> Floats:
        """The share of each piece's own noise that this stage's term holds. `pieces` is by row."""
        level, weights = self.level, self.level.units.weights
        assert weights is not None
        pairs, first, codes = np.unique(
            pieces * len(level.units) + level.codes, return_index=True, return_inverse=True
        )
        owners = pairs // len(level.units)
        shares = np.bincount(codes, weights) / np.bincount(pieces, weights)[owners]
        return np.minimum(np.bincount(owners, (1 - self.selection.chances[first]) * shares**2), 1)

    def _stratum_means(self, values: Floats) -> Floats:
        return np.bincount(self.strata, self.centring * values).astype(float)[self.strata]

    @cached_property
    def _imbalances(self) -> tuple[Floats, Floats, Floats] | None:
        """The units' parts in the imbalance, a basis of them in this metric, and its narrowing."""
        if self.selection.imbalances is None:
            return None
        z = self.level.units.first_of(self.selection.imbalances)
        z = z / np.maximum(np.abs(z).max(1, keepdims=True), 1e-300)
        gaps = np.array([row - self._stratum_means(row) for row in z]).reshape(z.shape)
        gaps *= np.sqrt(self.d)
        root = inverse_root(gaps @ gaps.T, self.d.mean())
        root = root[:, root.any(0)]
        stage, basis = self.level.stage, root.T @ gaps
        narrowing: Floats = np.eye(len(basis))
        if not stage.is_round and len(basis):
            loadings = gaps @ basis.T * (np.abs(gaps).max(1, keepdims=True) > 1e-9)
            narrowing = stage.shape(loadings[:, None], self.selection.owners).narrowing()
        return root.T @ z, basis, narrowing
