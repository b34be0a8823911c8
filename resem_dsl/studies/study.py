"""One finished study: who took part, their arms and their outcomes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.compiler.program import Program
from resem_dsl.errors import DataError, shown
from resem_dsl.laws.ball import Ball
from resem_dsl.mechanisms.assignment import empty_arm
from resem_dsl.population.frame import Frame
from resem_dsl.population.units import Units
from resem_dsl.terms.labels import joined


@attrs.frozen(eq=False)
class Study:
    """`arm` and `outcome` have a value for each row of `units.table`, with NaN for a gap.

    If any in the study lack the outcome, `is_seen` marks the rows that have it.
    By stage, `regions` says where its criterion keeps the imbalance, and `distances` holds the
    study's own distance, where that is known.
    """

    program: Program
    units: Units
    frame: Frame
    arm: Floats
    outcome: Floats = attrs.Factory(lambda: np.zeros(0))
    is_seen: Flags | None = None
    regions: tuple[Ball, ...] = ()
    distances: Mapping[int, float] = attrs.Factory(dict)
    dropped: Mapping[str, int] = attrs.Factory(dict)

    @cached_property
    def arms(self) -> Ints:
        """Each unit's arm, as an index into the program's."""
        cure = "A cluster is assigned as a whole. Check the treatment column, or the clusters."
        return self.units.shared(self.arm[self.units.rows], "treatments", cure).astype(np.int64)

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.dropped:
            return ()
        counts = joined([f"{count:,} {arm}" for arm, count in self.dropped.items()])
        return (
            f"Complete cases only: {counts} units have no outcome and were left out. The result "
            "holds only if dropping out is unrelated to the outcome and the arm.",
        )

    def refuse_empty_arms(self) -> None:
        blocks, word = self.units.groups(self.program.stages[-1].groups), self.program.unit_word
        counts = blocks.counts(self.arms, len(self.program.arms))
        for at in np.flatnonzero((counts == 0).any(1))[:1]:
            raise empty_arm(self.program.named_arms, blocks.labels[at], counts[at], word)


@attrs.frozen(eq=False)
class Studies:
    """The `whole` study, and the study that each outcome leaves of it."""

    whole: Study
    by_outcome: Mapping[str, Study]
    is_plural: bool


@contextmanager
def naming_outcome(name: str, is_one_of_several: bool) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if is_one_of_several:
            error.args = (f"For the outcome {shown(name)}: {error}",)
        raise
