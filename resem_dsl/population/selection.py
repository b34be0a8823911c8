"""What a sampling stage leaves on the rows that it kept, and the columns that it reads for that."""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from resem_dsl.arrays import Floats, Ints
from resem_dsl.errors import DataError, shown

if TYPE_CHECKING:
    from resem_dsl.population.units import Units

_WIDEST_RATIO = 1e12  # Beyond this, the least is lost in the rounding of the sum.


@attrs.frozen(eq=False)
class Selection:
    """By row. `chances` are those of the row's unit, given the earlier stages.

    `weights` are their inverses, except in a `Weighted` sample, whose chances count as 0. `lots`
    is the variance of the count in the row's stratum. `imbalances` has, for each column that a
    criterion balanced, what the row's unit added to the imbalance. It is None if that is unknown.
    """

    chances: Floats
    weights: Floats
    lots: Floats
    imbalances: Floats | None = None
    owners: tuple[int, ...] = ()  # As in `Matrix`.

    @classmethod
    def given(cls, weights: Floats) -> "Selection":
        return cls(0 * weights, weights, 0 * weights)

    def take(self, places: Ints) -> "Selection":
        imbalances = None if self.imbalances is None else self.imbalances[:, places]
        return Selection(
            self.chances[places], self.weights[places], self.lots[places], imbalances, self.owners
        )


def positive_amounts(units: "Units", name: str, what: str) -> Floats:
    """A column of sizes or weights, for each of the rows of `units`."""
    cure = f"Every row needs a {what} above 0. Correct those cells, or leave those rows out."
    values = units.numbers(what, name, cure)[units.rows]
    if len(wrong := np.flatnonzero(values <= 0)):
        first = int(wrong[units.rows[wrong].argmin()])
        where = units.table.places(int(units.rows[first]))
        if units.clusters is not None:
            where += f", in {units.name_of(int(units.membership.codes[first]))}"
        raise DataError(
            f"Column {shown(name)} is zero or negative in {len(wrong):,} of {len(values):,} rows "
            f"(first: {where}, with {values[first]:g}). {cure}"
        )
    if values.max() > _WIDEST_RATIO * values.min() or values.min() < 1e-100:
        raise DataError(
            f"The {what}s in column {shown(name)} run from {values.min():g} to {values.max():g}, "
            "which is too wide to compute with. Check the least and the greatest."
        )
    return values


def unit_sizes(units: "Units", name: str | None) -> Floats:
    """A cluster's size is the value that its rows repeat, or else their sum."""
    if name is None:
        return 1.0 * units.membership.sizes
    values = positive_amounts(units, name, "size")
    if units.clusters is None:
        return values
    repeated = units.first_of(values)
    codes, is_several = units.membership.codes, units.membership.sizes > 1
    is_mixed = np.bincount(codes, repeated[codes] != values) > 0
    alike = repeated[is_several & ~is_mixed] if is_mixed.any() else repeated
    if is_mixed.sum() <= is_several.sum() / 10 and np.ptp(alike):
        if is_mixed.any():
            raise DataError(
                f"Column {shown(name)} repeats one size on every row of a cluster, but not in "
                f"{units.name_of(int(is_mixed.argmax()))} ({is_mixed.sum():,} in all). Correct "
                "those cells. If the rows' sizes are to be summed, put each cluster's sum on "
                "its rows."
            )
        return repeated
    return np.bincount(units.membership.codes, values).astype(float)
