"""What the mechanisms that assign arms share."""

import numpy as np

from resem_dsl.errors import DesignError, EmptyArm
from resem_dsl.mechanisms.mechanism import Mechanism, size_in_words
from resem_dsl.mechanisms.quotas import Quotas
from resem_dsl.mechanisms.sizes import Size, Split
from resem_dsl.terms.labels import Label, label_text
from resem_dsl.terms.roles import ASSIGNMENT

TWO_ARMS = ("control", "treated")


class Assignment(Mechanism):
    __slots__ = ()
    _role = ASSIGNMENT
    n1: Size

    @property
    def _split(self) -> Split:
        return Split(TWO_ARMS, (None, self.n1))

    def _refuse_infeasible(self, quotas: Quotas, unit_word: str, is_balanced: bool) -> None:
        asked, present = self._split.drawn or 1, int(quotas.sizes.sum())
        if asked >= present:
            raise DesignError(
                f"The design treats {asked:,} of {present:,} {unit_word}. That leaves no controls: "
                "choose a smaller number."
            )
        for at in np.flatnonzero((quotas.floor < 1).any(1))[:1]:
            raise empty_arm(quotas.labels[at], quotas.sizes[at], quotas.expected[at, 1], unit_word)

    def _in_words(self, units: str) -> str:
        within = self._groups_in_words(self.n1)
        return f"Assign {size_in_words(self.n1)} of the {units} to treatment at random{within}."


def empty_arm(label: Label, size: int, treated: float, unit_word: str) -> EmptyArm:
    where = f"Block {label_text(label)}" if label else "The experiment"
    cure = "Merge it with another block, or bring" if label else "Bring"
    return EmptyArm(
        f"{where} has {size:,} {unit_word if size != 1 else unit_word[:-1]} and {treated:.3g} "
        "treated, which leaves an arm empty or open to being so. Its effect cannot be estimated "
        f"without a treated unit and a control. {cure} the share treated nearer a half."
    )
