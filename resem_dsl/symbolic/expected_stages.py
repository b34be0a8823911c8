"""Each stage of a complex design, on average over the draws of the stages before it.

A stage's variance is a sum of squared totals over its units, less one over its groups. Those totals
are themselves estimates, from the rows that the earlier stages kept, and the mean of a squared
estimate is its square plus its variance. So the rule for one stage, applied from the last to the
first, leaves sums of squares over the population. They are exact if each group has the same count
in every draw that reaches it, and otherwise take that count at its mean.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.mechanisms.chances import capped_chances, due_counts
from resem_dsl.mechanisms.sizes import Each
from resem_dsl.population.selection import unit_sizes
from resem_dsl.population.units import Units
from resem_dsl.terms.labels import Label


@attrs.frozen(eq=False)
class Cells:
    """A partition of the rows."""

    codes: Ints

    @cached_property
    def first(self) -> Ints:
        """A row of each cell."""
        return np.unique(self.codes, return_index=True)[1]

    def __len__(self) -> int:
        return len(self.first)

    def __and__(self, other: "Cells") -> "Cells":
        """These cells, cut by the `other`. It is this very object if they cut none."""
        if (other.codes[self.first][self.codes] == other.codes).all():
            return self
        if (self.codes[other.first][other.codes] == self.codes).all():
            return other
        return Cells(np.unique(self.codes * len(other) + other.codes, return_inverse=True)[1])

    def sums(self, values: Floats) -> Floats:
        sums = [np.bincount(self.codes, row) for row in np.atleast_2d(values)]
        return np.array(sums, dtype=float).reshape(*values.shape[:-1], len(self))


@attrs.frozen(eq=False)
class Squares:
    """The sum over `cells` of `factor` times the squared total of `scale` times a variable.

    Both are by row. Without a scale, it is 1.
    """

    cells: Cells
    factor: Floats
    scale: Floats | None = None

    def times(self, other: "Squares") -> "Squares":
        scales = [x for x in (self.scale, other.scale) if x is not None]
        scale = np.prod(scales, axis=0) if scales else None
        return Squares(self.cells & other.cells, self.factor * other.factor, scale)

    def by_group(self, left: Floats, right: Floats, groups: Cells) -> Floats:
        """With products in place of squares, by group, row of `left` and row of `right`."""
        cells = self.cells
        one, other = (
            cells.sums(x if self.scale is None else x * self.scale) for x in (left, right)
        )
        one, codes = one * self.factor[cells.first], groups.codes[cells.first]
        if len(groups) == 1:
            return (one @ other.T)[None]
        sums = np.zeros((len(groups), len(one), len(other)))
        for i, j in np.ndindex(sums.shape[1:]):
            sums[:, i, j] = np.bincount(codes, one[i] * other[j], len(groups))
        return sums


@attrs.frozen(eq=False)
class ExpectedStage:
    """`reached` is each group's chance of having a unit, and `copies` each unit's, given that."""

    stage: Stage
    earlier: tuple["ExpectedStage", ...]
    units: Cells
    groups: Cells
    labels: tuple[Label, ...]
    reached: Floats
    copies: Floats
    chances: Floats

    @cached_property
    def strata(self) -> Ints:
        """Each unit's group."""
        return self.groups.codes[self.units.first]

    @property
    def presence(self) -> Floats:
        """Each unit's chance of coming to this stage."""
        return self.copies * self.reached[self.strata]

    @cached_property
    def counts(self) -> Floats:
        """The units in each group that is reached."""
        return np.bincount(self.strata, self.copies).astype(float)

    @cached_property
    def taken(self) -> Floats:
        return np.bincount(self.strata, self.copies * self.chances).astype(float)

    @cached_property
    def fractions(self) -> Floats:
        """The mean chance of the units that each group gives."""
        if self.stage.mechanism._is_given:
            return 0 * self.counts
        return np.bincount(self.strata, self.copies * self.chances**2) / self.taken

    def covariance(self, left: Floats, right: Floats, has_lot: bool) -> Floats:
        """By group, that of weighted totals. For an assignment, without the factors of its arms.

        With the lot, a stratum's count may be the floor or the ceiling of its due.
        """
        units, factors = self.units.codes, self._own[1].factor[self.groups.first]
        if has_lot and self.stage.split.drops and not self.stage.split.is_by_group:
            part = self.taken % 1 * (len(self.groups) > 1)
            spread = np.maximum(self.taken * (1 - self.fractions), 1e-150)
            if self.stage.mechanism._is_even:
                spread = self.taken
            factors = factors + part * (1 - part) * (part * (1 - part) > 1e-6) / spread**2 * (
                self.fractions < 1
            )
        # A group's total is its count times its mean, and a rest that does not grow with the count.
        scale = 1.0 if self._own[1].scale is None else self._own[1].scale
        due = self.presence * (1 if self.stage.mechanism._is_even else self.chances)
        due = due[units] / np.bincount(units)[units]
        shares = due / np.maximum(self.groups.sums(due * scale), 1e-300)[self.groups.codes]
        totals = [self.groups.sums(x * scale) for x in (left, right)]
        rests = (
            x - t[:, self.groups.codes] * shares for x, t in zip((left, right), totals, strict=True)
        )
        one, other = rests
        squared = totals[0].T[:, :, None] * totals[1].T[:, None] / self.reached[:, None, None]
        squared += sum(each.by_group(one, other, self.groups) for each in self._of_groups)
        return self.squares(left, right) + factors[:, None, None] * squared

    def squares(self, left: Floats, right: Floats) -> Floats:
        """The part of `covariance` that is a sum over the units."""
        return np.asarray(sum(each.by_group(left, right, self.groups) for each in self._of_units))

    @cached_property
    def _of_units(self) -> list[Squares]:
        return self.averaged(self._own[:1])

    @cached_property
    def _of_groups(self) -> list[Squares]:
        return self.averaged([attrs.evolve(self._own[1], factor=np.ones(len(self.units.codes)))])

    def averaged(self, sums: list[Squares]) -> list[Squares]:
        """Sums over the population whose value is the mean of `sums` over the rows that come."""
        for stage in reversed(self.earlier):
            if not stage.stage.mechanism._is_given:
                sums = _gathered(more for each in sums for more in stage._with_noise(each))
        return sums

    def _with_noise(self, squares: Squares) -> list[Squares]:
        if squares.cells & self.units is not squares.cells:
            return [squares, *map(squares.times, self._own)]
        return [attrs.evolve(squares, factor=squares.factor / self.chances[self.units.codes])]

    @cached_property
    def _own(self) -> list[Squares]:
        """The variance given the earlier stages: the usual one, or for unequal chances Hajek's."""
        mechanism, group_of = self.stage.mechanism, self.groups.codes
        chances = self.chances[self.units.codes]
        if not mechanism._is_even:
            d = np.maximum(self.taken * (1 - self.fractions), 1e-150)[group_of]
            return [Squares(self.units, 1 / chances - 1), Squares(self.groups, -1 / d, 1 - chances)]
        is_alone, counts = self.counts < 1 + 1e-9, np.maximum(self.counts, 2)
        factor, mean = (counts / (counts - 1) * ~is_alone)[group_of], 1 / self.counts
        if mechanism._is_given:  # As in the analysis, a lone unit is measured from zero.
            factor, mean = factor + is_alone[group_of], mean * ~is_alone
        elif self.stage.split.drops:
            factor = factor * (1 / chances - 1)
        return [Squares(self.units, factor), Squares(self.groups, -factor * mean[group_of])]


def expected_stages(
    program: Program, rows: Units, first_count: float | None = None, growth: float = 1.0
) -> list[ExpectedStage]:
    """With `first_count` units at the first stage. Later totals are `growth` times the design's."""
    stages: list[ExpectedStage] = []
    for stage in program.stages:
        mechanism, own = (
            stage.mechanism,
            rows.unweighted_rows().in_clusters(stage.mechanism.clusters),
        )
        units, labelled = Cells(own.spread(np.arange(len(own)))), own.groups(stage.groups)
        groups, presence = Cells(np.array(own.spread(labelled.codes))), _presence(units, stages)
        labels, reached = labelled.labels, _presence(groups, stages)
        counts = np.ceil(np.bincount(labelled.codes, presence) / reached - 1e-9).astype(np.int64)
        if (merged := mechanism._merged(labels, counts)) is not None:
            groups = Cells(np.where(merged, 0, np.cumsum(~merged))[groups.codes])
            reached = _presence(groups, stages)
        strata = groups.codes[units.first]
        chances: Floats = np.ones(len(units))
        copies = np.minimum(presence / reached[strata], 1)
        if stage.split.drops and not mechanism._is_given:
            sizes = chances if mechanism._is_even else unit_sizes(own, mechanism._amount)
            due = _due(stage, labels, first_count if not stages else None, growth)
            chances = capped_chances(sizes, strata, due, copies if len(due) > 1 else presence)
        own_figures = labels, reached, copies, chances
        stages.append(ExpectedStage(stage, tuple(stages), units, groups, *own_figures))
    return stages


def _due(stage: Stage, labels: tuple[Label, ...], count: float | None, growth: float) -> Floats:
    if count is not None and not stage.split.is_by_group:
        return np.array([count], dtype=float)
    is_per_unit = stage.number > 1 and isinstance(stage.split.sizes[-1], Each)
    return due_counts(stage.split, labels) * (1 if is_per_unit else growth)


def _presence(cells: Cells, stages: Sequence[ExpectedStage]) -> Floats:
    """Each cell's chance of keeping a row. Unless it holds a whole group, units count as apart."""
    if not stages or len(cells) == 1:
        return np.ones(len(cells))
    last = stages[-1]
    if last.groups & cells is last.groups and (last.taken > 1 - 1e-9).all():
        return _presence(cells, stages[:-1])  # It keeps a row of every cell that comes to it.
    stage, pieces = stages[0], cells & stages[0].units
    inner = _presence(pieces, stages[1:])
    chances = stage.chances[stage.units.codes[pieces.first]] * inner
    misses = np.bincount(cells.codes[pieces.first], np.log1p(-np.minimum(chances, 1 - 1e-16)))
    groups, is_sure = stage.groups, stage.taken > 1 - 1e-9
    is_short = (inner[pieces.codes] < 1 - 1e-12) | (
        cells.codes[groups.first][groups.codes] != cells.codes
    )
    is_sure &= groups.sums(1.0 * is_short) == 0
    misses[cells.codes[groups.first[is_sure]]] = -np.inf
    return -np.expm1(misses)


def _gathered(sums: Iterator[Squares]) -> list[Squares]:
    """With those over the same cells added together, so that their number stays small."""
    gathered: dict[tuple, Squares] = {}
    for each in sums:
        cells = each.cells.first[each.cells.codes].tobytes()
        key = cells, None if each.scale is None else each.scale.tobytes()
        known = gathered.get(key)
        gathered[key] = attrs.evolve(each, factor=each.factor + known.factor) if known else each
    return list(gathered.values())
