"""A complex program bound to its population. Each stage is bound to the rows that reach it."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import attrs
import numpy as np

from resem_dsl.arrays import Array
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.drawing.sampler import NO_CHOICE, Choices, Sampler
from resem_dsl.drawing.stage_sampler import Choice, StageSampler
from resem_dsl.errors import DataError, DesignError, EmptyArm, listed
from resem_dsl.population.units import Units
from resem_dsl.terms.covariates import Named

_FEW_ROWS = 1.1  # A frame with this many for each cluster is a list of them, with some doubled.


def sampler_of(program: Program, units: Units) -> Sampler:
    return (ComplexSampler if program.is_complex else Sampler)(program, units)


@attrs.frozen(eq=False)
class ComplexSampler(Sampler):
    """Its `units` are the population's rows."""

    @cached_property
    def first_units(self) -> Units:
        return self.units.in_clusters(self.program.stages[0].mechanism.clusters)

    @cached_property
    def first(self) -> StageSampler:
        return StageSampler.on(self.program.stages[0], self.first_units)

    @cached_property
    def population(self) -> Units:
        """A Weighted sample stands for its population."""
        if not self.program.stages[0].mechanism._is_given:
            return self.units
        return self.first.kept(self.first_units, np.arange(len(self.first_units)), shares=True)

    def run(
        self,
        seed: int,
        indices: Sequence[int],
        max_tries: int | None,
        *,
        must_succeed: bool,
        depth: int | None = None,
    ) -> list[Choices]:
        self.require_listed(depth)
        if self.program.is_joint:
            draws = super().run(seed, indices, max_tries, must_succeed=must_succeed)
            return [x if x[-1].chosen is None else self.completed(x) for x in draws]
        first = self.first.choose(seed, indices, max_tries, must_succeed=must_succeed)
        return [
            self._carried_on(choice, seed, index, max_tries, must_succeed, depth)
            for choice, index in zip(first, indices, strict=True)
        ]

    def require_listed(self, depth: int | None = None) -> None:
        """Refuse a frame that does not list the units of the first `depth` stages."""
        for earlier, stage in pairwise(self.program.samplings[:depth]):
            if not (reason := unlisted(earlier, stage, self.units)):
                continue
            raise DataError(
                f"The data cannot serve the stage Survey({stage.mechanism}): "
                f"{reason}. Give a row for each unit of the last "
                "stage. Or draw the stages apart: sample, keep the record, and sample again from "
                "that and a listing."
            )

    @cached_property
    def listed_depth(self) -> int:
        return listed_depth(self.program, 1, self.units)

    def completed(self, choices: Choices) -> Choices:
        """`choices`, each with the units that it split and the rows that it kept."""
        done: list[Choice] = []
        for choice in choices:
            if choice.among is None:
                choice = settled(*self._stage_after(tuple(done)), choice, shares=True)
            done.append(choice)
        return tuple(done)

    def kept(self, choices: Choices) -> Array:
        return self.rows_after(choices).places_in(self.units)

    def rows_after(self, choices: Choices) -> Units:
        last = self.completed(choices[: len(self.program.samplings)])[-1]
        assert last.kept is not None
        return last.kept

    def study(self, choices: Choices) -> Units:
        last = self.completed(choices)[-1]
        is_assigned = not self.program.stages[len(choices) - 1].split.drops
        return last.among if is_assigned else last.kept  # type: ignore[return-value]

    def arms(self, choices: Choices) -> Array:
        study = self.study(choices)
        if self.program.stages[len(choices) - 1].split.drops:
            return np.zeros(len(study), np.uint8)
        return choices[-1].by_unit(len(study))

    def samples_like(self, other: Sampler) -> bool:
        ours, theirs = ([x.mechanism for x in s.program.samplings] for s in (self, other))
        is_alike = ours == theirs and other.program.is_complex
        return is_alike and np.array_equal(self.units.rows, other.units.rows)

    def chunk_size(self, size: int) -> int:
        return int(np.clip(size // 32, 1, 64))

    def _stage_after(self, choices: Choices) -> tuple[StageSampler, Units]:
        if not choices:
            return self.first, self.first_units
        stage = self.program.stages[len(choices)]
        units = self.rows_after(choices).in_clusters(stage.mechanism.clusters)
        return StageSampler.on(stage, units), units

    def _after(self, choices: Choices, must_succeed: bool) -> StageSampler | None:
        return next(iter(self._if_feasible(choices, must_succeed)), None)

    def _if_feasible(self, choices: Choices, must_succeed: bool) -> tuple:
        """The next stage and its units, unless the earlier ones left it too few."""
        if choices[-1].chosen is None:
            return ()
        try:
            return self._stage_after(choices)
        except (EmptyArm, DesignError):
            if must_succeed:
                raise
            return ()

    def _carried_on(
        self,
        first: Choice,
        seed: int,
        index: int,
        max_tries: int | None,
        must_succeed: bool,
        depth: int | None,
    ) -> Choices:
        choices: Choices = (first,) if first.chosen is None else self.completed((first,))
        for _ in self.program.stages[1:depth]:
            choice = NO_CHOICE
            if bound := self._if_feasible(choices, must_succeed):
                stage, units = bound
                (choice,) = stage.choose(seed, [index], max_tries, must_succeed=must_succeed)
                choice = settled(stage, units, choice, shares=True)
            choices = (*choices, choice)
        return choices


def settled(stage: StageSampler, units: Units, choice: Choice, *, shares: bool = False) -> Choice:
    """`choice`, with the `units` that `stage` split, and the rows that it kept."""
    if choice.chosen is None:
        return choice
    if not stage.stage.split.drops:
        return attrs.evolve(choice, among=units)
    return attrs.evolve(choice, among=units, kept=stage.kept(units, choice.chosen, shares=shares))


def listed_depth(program: Program, start: int, rows: Units) -> int:
    """The place of the first sampling stage from `start` on whose units `rows` do not list."""
    stages = program.samplings
    later = range(start, len(stages))
    lacking = (at for at in later if unlisted(stages[at - 1], stages[at], rows, _FEW_ROWS))
    return next(lacking, len(stages))


def unlisted(earlier: Stage, stage: Stage, rows: Units, few: float = 1) -> str:
    """Why `stage` cannot yet be drawn from `rows`, or nothing if it can."""
    names = (*stage.columns, *(term.name for term in stage.balanced if isinstance(term, Named)))
    if absent := [name for name in dict.fromkeys(names) if name not in rows.table]:
        return f"it has no column {listed(absent)}"
    outer = earlier.mechanism.clusters
    if (
        outer
        and not stage.mechanism.clusters
        and few * len(rows.in_clusters(outer)) >= len(rows.rows)
    ):
        return f"it has only one row for each cluster of {earlier.mechanism._cluster_text}"
    return ""
