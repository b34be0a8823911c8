"""What treatment each unit received."""

import attrs
import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.compiler.program import Effect, Program
from resem_dsl.data.cell_text import NUMERIC_MISSING_SPELLINGS, plain_label
from resem_dsl.data.column import Column
from resem_dsl.data.table import amounts_of
from resem_dsl.data.treatment import arm_indices
from resem_dsl.errors import DataError, shown

_NONE = "none"


@attrs.frozen(eq=False)
class TakeUp:
    """By row of the table, with NaN if missing: a dose, or if they `are_arms` an arm's place.

    The place after the last arm's stands for no treatment.
    """

    column: Column
    values: Floats
    are_arms: bool

    @classmethod
    def of(cls, program: Program, column: Column) -> "TakeUp":
        if not _holds_arms(program, column):
            return cls(column, column.numbers(), are_arms=False)
        labels = program.arms
        if _NONE not in map(plain_label, labels):
            labels = (*labels, _NONE)
        return cls(column, arm_indices(column, labels), are_arms=True)

    def doses(self, effect: Effect) -> Floats:
        """How much each row received of the treatment that `effect` is about."""
        if not self.are_arms:
            return self.values
        weights = np.array(effect.weights)
        others = np.flatnonzero(weights < 0)
        if np.isin(self.values, others[others > 0]).any() and (self.values == len(weights)).any():
            raise DataError(
                f"The effect {shown(effect.name)} compares two treatments, and some units took "
                "neither. The units who take up one may differ from those who take up the other, "
                'so no complier effect is identified. Use Effects("reference", received=...), or '
                "leave out received= for the intention-to-treat effect."
            )
        is_taken = np.isin(self.values, np.flatnonzero(weights > 0))
        return np.where(np.isnan(self.values), np.nan, is_taken)


def _holds_arms(program: Program, column: Column) -> bool:
    assert program.received is not None
    if program.received.is_categorical or amounts_of(program.received.name):
        return program.received.is_categorical
    is_number = column.values.dtype.kind in "biuf"
    if is_number and len(program.arms) == 2:
        return False
    arms = set(map(plain_label, program.arms))
    levels = set(map(plain_label, column.labels(exact_case=True).levels))
    if any(label[:1].isalpha() for label in levels & arms - {"yes", "no", "true", "false"}):
        return True
    return len(arms) > 2 and levels - NUMERIC_MISSING_SPELLINGS <= arms
