"""Each estimand of a known population, as a contrast of the arms' means of one variable.

To first order, the estimate's error is that of the same contrast's estimate. So the theory of a
difference in means applies to it. See equation (77) of docs/methods.md.
"""

import math
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.compiler.program import Effect, Program
from resem_dsl.errors import DataError, shown
from resem_dsl.linalg.arm_slopes import arm_slopes
from resem_dsl.population.effect_scale import EffectScale
from resem_dsl.population.units import Units


class Linearised(NamedTuple):
    """The variable, by arm and row of the table. The contrast of its means is the estimand."""

    values: Floats
    scale: EffectScale


@attrs.frozen(eq=False)
class Linearisation:
    """For a subgroup's `members`, or for everyone. `y` and `take_up` are by arm and row."""

    program: Program
    units: Units
    y: Floats
    take_up: Floats | None
    members: Flags | None

    def effect(self, effect: Effect) -> Linearised:
        scale = self.program.scale
        if scale == "total":
            size = self.units.expansion_weights.sum()
            is_counted = True if self.members is None else self.members
            return Linearised(size * self.y * is_counted, EffectScale())
        if scale not in ("difference", "standardized"):
            return self._ratio(effect)
        if self.take_up is None:
            return Linearised(self.y / self.sd, EffectScale(scale, self.sd))
        first_stage = float(effect.weights @ self._means(self.take_up))
        if abs(first_stage) < 1e-12:
            raise DataError(
                f"Take-up is the same in the arms that {shown(effect.name)} compares, so there are "
                "no compliers. Check the columns of take-up."
            )
        value = effect.weights @ self._means(self.y) / first_stage
        values = (self.y - value * self.take_up) / first_stage + value * _is_added(effect)
        return Linearised(values / self.sd, EffectScale(scale, self.sd, first_stage))

    def slope(self, at: int) -> Linearised:
        """For any effect's slope in the encoded moderator at that place."""
        n_arms, rows = len(self.y), self._rows
        x, controls = (
            np.tile(self.units.columns_at(terms, rows), n_arms)
            for terms in (self.program.along, self.program.slope_controls)
        )
        arms, weights = np.arange(n_arms).repeat(len(rows)), np.tile(self._weights, n_arms)
        fit = arm_slopes(self.y[:, rows].ravel(), x, controls, arms, weights)
        if not fit.is_identified[:, at].all():
            name = self.units.column_names(self.program.along)[at]
            raise DataError(
                f"The moderator {shown(name)} does not vary apart from the others, so it has no "
                "slope. Leave it out."
            )
        values = np.zeros(self.y.shape)
        values[:, rows] = (fit.slopes[arms, at] + fit.directions[at] * fit.residuals).reshape(
            n_arms, -1
        )
        return Linearised(values / self.sd, EffectScale())

    @cached_property
    def sd(self) -> float:
        """What effects are divided by: 1, or the first arm's sd over all the subgroups."""
        if self.program.scale != "standardized":
            return 1.0
        rows = self.units.rows
        if not np.ptp(self.y[0, rows]):
            raise DataError(
                "The outcome does not vary in the reference arm, so there is no standard deviation "
                'to divide by. Leave out scale="standardized".'
            )
        return math.sqrt(np.average(self._squares[rows], weights=self.units.weights))

    @property
    def relative_error_of_sd(self) -> Floats:
        """By row, the variable whose mean in the first arm is the sd's relative error."""
        return (self._squares / self.sd**2 - 1) / 2

    @cached_property
    def _squares(self) -> Floats:
        mean = np.average(self.y[0, self.units.rows], weights=self.units.weights)
        return (self.y[0] - mean) ** 2

    def _ratio(self, effect: Effect) -> Linearised:
        scale, means = self.program.scale, self._means(self.y)
        added, subtracted = (float(side.weights @ means) for side in effect.sides)
        is_added = _is_added(effect)
        if scale == "odds_ratio":
            is_binary = np.isin(self.y[:, self._rows], (0, 1)).all()
            if not (is_binary and 0 < added < 1 and 0 < subtracted < 1):
                raise DataError(
                    'scale="odds_ratio" needs outcomes of 0 and 1, and some of each in every arm.'
                )
            value = added / (1 - added) / (subtracted / (1 - subtracted))
            rates = np.where(is_added, added, subtracted)
            slopes = value / (rates * (1 - rates))
        elif abs(subtracted) <= 1e-12 * np.abs(self.y[:, self._rows]).max():
            raise DataError(
                "The reference arm's mean is 0, so there is no ratio to it. Leave out scale=."
            )
        else:
            value = added / subtracted
            slopes = np.where(is_added, 1, value) / subtracted
        if scale == "percent":
            value, slopes = 100 * (value - 1), 100 * slopes
        values = slopes * (self.y - means[:, None]) + value * is_added
        return Linearised(values, EffectScale(scale, subtracted))

    def _means(self, values: Floats) -> Floats:
        return values[:, self._rows] @ self._weights / self._weights.sum()

    @cached_property
    def _places(self) -> Ints:
        is_member = True if self.members is None else self.members[self.units.rows]
        return np.flatnonzero(self.units.has_weight & is_member)

    @property
    def _rows(self) -> Ints:
        return self.units.rows[self._places]

    @property
    def _weights(self) -> Floats:
        weights = self.units.weights
        return np.ones(len(self._places)) if weights is None else weights[self._places]


def _is_added(effect: Effect) -> Flags:
    """A column that marks the arms of positive weight."""
    return np.array(effect.weights)[:, None] > 0
