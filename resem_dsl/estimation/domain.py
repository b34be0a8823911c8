"""The rows that a mean is over: one subgroup's, less any that lack the outcome."""

from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.display.subgroup_names import subgroup_text
from resem_dsl.studies.study import Study


@attrs.frozen(eq=False)
class Domain:
    """`members` marks the rows of the table that count, or is None if means are plain ones."""

    study: Study
    label: str | None
    members: Flags | None

    @property
    def text(self) -> str | None:
        """Its subgroup as a message names it, with the column."""
        columns = [term.name for term in self.study.program.by]
        return None if self.label is None else subgroup_text(columns, self.label)

    @cached_property
    def places(self) -> Ints:
        """Where its rows with a weight above 0 are among the study's."""
        units = self.study.units
        if self.members is None:
            return np.flatnonzero(units.has_weight)
        places = np.flatnonzero(self.members if units.is_whole_table else self.members[units.rows])
        return places if units.weights is None else places[units.weights[places] > 0]

    @cached_property
    def units(self) -> Ints:
        """The study's units that have any of its rows."""
        units = self.study.units
        if units.clusters is None:
            return self.places
        return np.flatnonzero(np.bincount(units.membership.codes[self.places]))

    @cached_property
    def by_arm(self) -> list[Ints]:
        """`places`, for each arm."""
        arms = self.study.arm[self.study.units.rows[self.places]]
        if not self.study.program.has_arms:
            return [self.places]
        return [
            self.places[np.flatnonzero(arms == arm)] for arm in range(len(self.study.program.arms))
        ]

    def outcomes(self, arm: int) -> Floats:
        return self.study.outcome[self.study.units.rows[self.by_arm[arm]]]

    def alone(self) -> Study:
        """The study of its rows alone. Its fits are the subgroup's if `stands_alone`."""
        study, places = self.study, self.places
        selections = tuple(selection.take(places) for selection in study.units.selections)
        units = study.units.view(places, selections)
        return attrs.evolve(study, units=units, drawn=None, sample=None, arm_sizes=study.counts[0])


def stands_alone(study: Study) -> bool:
    """Whether the rows outside a subgroup have no part in its estimates or in their variances.

    Blocks, strata, clusters, criteria and calibration all tie a subgroup to the other rows. So do
    unequal inclusion probabilities, and in the paper's samples any adjustment.
    """
    program = study.program
    for stage in program.stages:
        if stage.is_grouped or stage.mechanism.clusters or stage.balanced:
            return False
        if stage.coefficients is not None or (stage.split.drops and stage.is_adjusted):
            return False
    if len(program.samplings) != 1:
        return not program.samplings
    if program.stages[0].mechanism._is_given:
        return True
    return study.units.weights is None and not program.regressors
