"""A program bound to its population: its stages, one after the other or together."""

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.arrays import Array, Ints
from resem_dsl.compiler.program import Program, Stage
from resem_dsl.drawing.many_samples import choose_each
from resem_dsl.drawing.shaped_search import PILOT_DRAWS
from resem_dsl.drawing.stage_sampler import Choice, StageSampler
from resem_dsl.errors import EmptyArm, NoAcceptableDraw, ResemError
from resem_dsl.mechanisms.quotas import Quotas
from resem_dsl.population.frame import Frame, as_analysed, feasible_quotas, groups_for
from resem_dsl.population.units import Groups, Matrix, Units

# A draw's stages so far. Each one chooses among the units that the one before it kept.
Choices = tuple[Choice, ...]

NO_CHOICE = Choice(None, 1, math.inf, math.inf, 0, 0)


@attrs.frozen(eq=False)
class Sampler:
    program: Program
    units: Units
    _bound: dict[int, tuple[Groups, Matrix]] = attrs.field(factory=dict, init=False)
    _latest: dict[int, tuple[Groups, Quotas]] = attrs.field(factory=dict, init=False)

    @cached_property
    def first(self) -> StageSampler:
        """The first stage, which splits the whole population."""
        stage = self.program.stages[0]
        groups = groups_for(stage, self.units.groups(stage.groups))
        matrix = self.units.matrix(stage.balanced, on_means=stage.on_means)
        quotas = feasible_quotas(stage, groups.labels, groups.sizes)
        return StageSampler(stage, quotas, groups, matrix)

    @property
    def population(self) -> Units:
        """The units over which means are meant."""
        return self.units

    @cached_property
    def frame(self) -> Frame:
        return Frame.of(self.program, self.units)

    @cached_property
    def strata(self) -> Ints:
        return self.units.groups(self.program.strata).codes

    @cached_property
    def size(self) -> int:
        """The number of units in the study."""
        return self.program.sample_size or len(self.units)

    def run(
        self,
        seed: int,
        indices: Sequence[int],
        max_tries: int | None,
        *,
        must_succeed: bool,
        depth: int | None = None,
    ) -> list[Choices]:
        """The draws with these `indices`, of all stages or of the first `depth`.

        Unless they `must_succeed`, some stages may choose nothing.
        """
        if self.program.is_joint:
            return [self._together(seed, index, max_tries, must_succeed) for index in indices]
        first = self.first.choose(seed, indices, max_tries, must_succeed=must_succeed)
        draws: list[Choices] = [(choice,) for choice in first]
        for _ in self.program.stages[1:depth]:
            later = self._next(draws, seed, indices, max_tries, must_succeed)
            draws = [(*choices, choice) for choices, choice in zip(draws, later, strict=True)]
        return draws

    def as_analysed(self, method: str) -> "Sampler":
        """With the program that `method` analyses. Its draws are the same."""
        program = as_analysed(self.program, self.units, method)
        return (self if program is self.program else Sampler(program, self.units)).with_floors()

    def with_floors(self) -> "Sampler":
        """With the distances that best draws reach here, where those may tie, from five pilots."""
        stages = self.program.stages
        if not any(x.criterion._may_tie for x in stages) or any(x.split.symbols for x in stages):
            return self
        sizes = [min(stage.criterion._best_of, PILOT_DRAWS) for stage in stages]
        lighter = tuple(
            attrs.evolve(stage, criterion=stage.criterion._with_best(draws=size))
            for stage, size in zip(stages, sizes, strict=True)
        )
        try:
            draws = self._with(lighter).run(0, range(5), None, must_succeed=True)
        except ResemError:  # Whatever draws from it will say why.
            return self
        reached = np.median([[choice.distance for choice in draw] for draw in draws], 0).tolist()
        return self._with(tuple(map(Stage.having_reached, stages, reached, sizes)))

    def _with(self, stages: tuple[Stage, ...]) -> "Sampler":
        return type(self)(attrs.evolve(self.program, stages=stages), self.units)

    def kept(self, choices: Choices) -> Array | None:
        """The units that are still in the study after `choices`, or None if all are."""
        units = None
        for stage, choice in zip(self.program.stages, choices, strict=False):
            if stage.split.drops:
                units = choice.chosen if units is None else units[choice.chosen]
        return units

    def study(self, choices: Choices) -> Units:
        """The units that are still in the study after `choices`."""
        kept = self.kept(choices)
        return self.units.subset(np.arange(len(self.units)) if kept is None else kept)

    def completed(self, choices: Choices) -> Choices:
        """`choices`, with whatever was left out to store them."""
        return choices

    def require_listed(self, depth: int | None = None) -> None:
        """Only the first stage samples, and binding it has checked its units."""

    @property
    def listed_depth(self) -> int:
        """How many of the sampling stages have their units listed in the population."""
        return len(self.program.samplings)

    def arms(self, choices: Choices) -> Array:
        """The arm of each unit in the study. Before any are assigned, all are in the first."""
        if len(self.program.stages[len(choices) - 1].split.kept) == 1:
            return np.zeros(self.size, np.uint8)
        return choices[-1].by_unit(self.size)

    def samples_like(self, other: "Sampler") -> bool:
        """Whether a sample of this one's is a sample of the other's."""
        one, two = self.program.stages[0], other.program.stages[0]
        same_stage = (one.split, one.groups) == (two.split, two.groups)
        return (
            same_stage
            and not other.program.is_complex
            and np.array_equal(self.units.rows, other.units.rows)
        )

    def prepare(self) -> None:
        """Whiten the population now, so that threads share the result instead of each making it."""
        self.first.typical  # noqa: B018

    def chunk_size(self, size: int) -> int:
        """Draws for one task: few enough to share out, and many enough to be cheap."""
        return int(np.clip(min(size // 32, 2**16 // self.size), 1, 128))

    def _after(self, choices: Choices, must_succeed: bool) -> StageSampler | None:
        """The stage after `choices`, if they succeeded and left groups that it can split."""
        if choices[-1].chosen is None:
            return None
        depth, units, weights = len(choices), self.kept(choices), None
        assert units is not None
        stage = self.program.stages[depth]
        if depth not in self._bound:
            matrix = self.units.matrix(stage.balanced, for_distance=True, on_means=stage.on_means)
            self._bound[depth] = self.units.groups(stage.groups), matrix
        if self.program.is_weighted:
            weights = self.frame.weigh(self.strata[units][None])[1][0]
        try:
            groups, quotas = self._grouped(depth, units)
        except EmptyArm:
            if must_succeed:
                raise
            return None
        return StageSampler(stage, quotas, groups, self._bound[depth][1], units, weights)

    def _grouped(self, depth: int, units: Array) -> tuple[Groups, Quotas]:
        """Without blocks, and in many stratified designs, every sample has the same quotas."""
        every, latest = self._bound[depth][0], self._latest.get(depth)
        if latest and len(every.labels) == 1:
            return latest
        stage = self.program.stages[depth]
        groups = groups_for(stage, every.take(units))
        if latest and latest[1].labels == groups.labels:  # noqa: SIM102
            if np.array_equal(latest[1].sizes, groups.sizes):
                return groups, latest[1]
        quotas = feasible_quotas(stage, groups.labels, groups.sizes)
        self._latest[depth] = groups, quotas
        return groups, quotas

    def _next(
        self,
        draws: Sequence[Choices],
        seed: int,
        indices: Sequence[int],
        max_tries: int | None,
        must_succeed: bool,
    ) -> list[Choice]:
        stages = {}
        for index, choices in zip(indices, draws, strict=True):
            if stage := self._after(choices, must_succeed):
                stages[index] = stage
        quick = choose_each(list(stages.values()), seed, list(stages), max_tries) if stages else []
        found = {
            index: choice or stage.choose(seed, [index], max_tries, must_succeed=must_succeed)[0]
            for (index, stage), choice in zip(stages.items(), quick, strict=True)
        }
        return [found.get(index, NO_CHOICE) for index in indices]

    def _together(
        self, seed: int, index: int, max_tries: int | None, must_succeed: bool
    ) -> Choices:
        """Give each acceptable sample one assignment, and start again if that is not acceptable.

        This is rejection sampling of the pair: a bad sample's assignment need never be drawn.
        """
        attempts, most, sample_tries, best = 0, max_tries or 1, 0, math.inf
        while attempts < most:
            attempt, attempts = f" {attempts}", attempts + 1
            (sample,) = self.first.choose(
                seed, [index], max_tries, must_succeed=must_succeed, attempt=attempt
            )
            second = self._after((sample,), must_succeed)
            if second is None:
                return sample, NO_CHOICE
            sample_tries += sample.tries
            (choice,) = second.choose(seed, [index], 1, must_succeed=False, attempt=attempt)
            if choice.chosen is not None:
                sample = attrs.evolve(sample, tries=sample_tries)
                return sample, attrs.evolve(choice, tries=attempts)
            if attempts == 1 and max_tries is None:
                most = self._joint_limit(second)
            best = min(best, choice.distance)
        if must_succeed and second is not None:
            raise second.typical.failure(attempts, best)
        return sample, attrs.evolve(NO_CHOICE, tries=attempts)

    def _joint_limit(self, second: StageSampler) -> int:
        samples_needed = 1 / max(second.typical.chance, 1e-300)
        if samples_needed > 1e5:
            raise NoAcceptableDraw(
                f"The thresholds are hopeless for single_stage: a draw needs about "
                f"{samples_needed:.2g} acceptable samples. Use two stages, which have the same "
                "limit law, or relax the assignment threshold."
            )
        self.first.typical.default_max_tries(times=samples_needed)
        likely = 1 / max(second.typical.likely_chance, 1e-300)
        return math.ceil(max(30 * samples_needed, 30 * min(likely, 1e4), 2000))
