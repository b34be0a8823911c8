"""One finished study: who took part, their arms and their outcomes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.compiler.program import Program
from resem_dsl.errors import DataError, shown
from resem_dsl.laws.region import Region
from resem_dsl.mechanisms.assignment import empty_arm
from resem_dsl.population.frame import Frame, groups_for
from resem_dsl.population.units import Groups, Units
from resem_dsl.terms.labels import joined


@attrs.frozen(eq=False)
class Study:
    """`arm` and `outcome` have a value for each row of `units.table`, with NaN for a gap.

    If any in the study lack the outcome, `is_seen` marks the rows that have it.
    By stage, `regions` says where its criterion keeps the imbalance, and `distances` holds the
    study's own distance, where that is known. A complex sample may also know the `ranks`.
    """

    program: Program
    units: Units
    frame: Frame
    arm: Floats
    outcome: Floats = attrs.Factory(lambda: np.zeros(0))
    is_seen: Flags | None = None
    regions: tuple[Region, ...] = ()
    distances: Mapping[int, float] = attrs.Factory(dict)
    dropped: Mapping[str, int] = attrs.Factory(dict)
    drawn: Units | None = None  # All that were assigned, if some have been left out since.
    freed: float = 0.0  # The share of the balanced variance that leaving them out has set free.
    remarks: tuple[str, ...] = ()
    ranks: Mapping[int, int] = attrs.Factory(dict)
    limits: Mapping[int, float] = attrs.Factory(dict)  # The most that `distances` should be.

    @cached_property
    def experiment(self) -> "Study":
        """The assignment alone, with the sample as its population. Weights stay in the totals."""
        program, last = self.program.experiment, len(self.program.stages) - 1
        frame = Frame(program, len(self.units.rows), {(): len(self.units)})
        distances = {0: self.distances[last]} if last in self.distances else {}
        return attrs.evolve(
            self, program=program, frame=frame, regions=self.regions[-1:], distances=distances
        )

    @cached_property
    def arms(self) -> Ints:
        """Each unit's arm, as an index into the program's."""
        cure = "A cluster is assigned as a whole. Check the treatment column, or the clusters."
        return self.units.shared(self.arm[self.units.rows], "treatments", cure).astype(np.int64)

    @cached_property
    def blocks(self) -> Groups:
        """The last stage's groups. Which of them were merged was settled at the draw."""
        stage, drawn = self.program.stages[-1], self.drawn or self.units
        groups = groups_for(stage, drawn.groups(stage.groups))
        return groups if self.drawn is None else groups.take(self.units.places_in(drawn))

    @property
    def counts(self) -> Ints:
        """By block and arm."""
        return self.blocks.counts(self.arms, len(self.program.arms))

    @property
    def is_binary(self) -> bool:
        values = self.outcome[self.units.rows]
        return bool(((values == 0) | (values == 1) | np.isnan(values)).all())

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.dropped:
            return self.remarks
        counts = joined([f"{count:,} {arm}" for arm, count in self.dropped.items()])
        return (
            f"Complete cases only: {counts} units have no outcome and were left out. The result "
            "holds only if dropping out is unrelated to the outcome and the arm."
            + " The other rows keep their weights, unless Adjust calibrates them."
            * self.program.is_complex,
            *self.remarks,
        )

    def refuse_empty_arms(self) -> None:
        program, counts = self.program, self.counts
        cure = "Leave such blocks out with incomplete_blocks='drop' (--incomplete-blocks drop)"
        for at in np.flatnonzero((counts == 0).any(1))[:1]:
            label = self.blocks.labels[at]
            raise empty_arm(program.named_arms, label, counts[at], program.unit_word, cure)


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
