"""A program bound to its population: both stages, one after the other or together."""

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from resem_dsl.compiler.allocation import Quotas, feasible_quotas, quotas
from resem_dsl.compiler.facts import Facts
from resem_dsl.compiler.program import Program
from resem_dsl.compiler.units import Groups, Label, Matrix, Units
from resem_dsl.errors import EmptyArm, NoAcceptableDraw
from resem_dsl.sampling.batch import choose_each
from resem_dsl.sampling.pool import Choice, Pool

# A draw's sample, in the order of the population's units, and its treated among that sample.
Pair = tuple[Choice | None, Choice | None]

_NO_CHOICE = Choice(None, math.inf, math.inf, 0, 0)


def assignment_pool(
    program: Program, units: Units, facts: Facts | None, *, is_drawn: bool = True
) -> Pool:
    """The pool for assigning all of `units`, which are a sample if there are `facts`.

    Unless the assignment `is_drawn` already, its sizes must be sure to leave no arm empty.
    """
    stage, weights = program.assignment, None
    assert stage is not None
    if facts is not None and program.sampling is not None and program.is_weighted:
        weights = facts.weigh(facts.codes(units.groups(program.sampling.groups))[None])[1][0]
    matrix = units.matrix(stage.balanced, for_distance=True)
    groups = units.groups(stage.groups)
    due = quotas(stage, groups.labels, groups.sizes)
    if not is_drawn:
        due = feasible_quotas(stage, groups.labels, groups.sizes, program.unit_word)
    return Pool(due, groups, matrix, weights=weights)


@attrs.frozen(eq=False)
class Sampler:
    program: Program
    units: Units
    _latest: list[Quotas | None] = attrs.field(factory=lambda: [None], init=False)

    @cached_property
    def first_pool(self) -> Pool:
        """The pool of the first stage, which is the whole population."""
        stage = self.program.stages[0]
        groups, matrix = self.units.groups(stage.groups), self.units.matrix(stage.balanced)
        due = feasible_quotas(stage, groups.labels, groups.sizes, self.program.unit_word)
        return Pool(due, groups, matrix)

    @cached_property
    def facts(self) -> Facts:
        return Facts.of(self.program, self.units)

    @cached_property
    def second_stage(self) -> tuple[Groups, Matrix]:
        """The whole population's blocks and assignment covariates."""
        stage = self.program.stages[-1]
        return self.units.groups(stage.groups), self.units.matrix(stage.balanced, for_distance=True)

    def run(
        self, seed: int, indices: Sequence[int], max_tries: int | None, *, must_succeed: bool
    ) -> list[Pair]:
        """The draws with these `indices`. Unless they `must_succeed`, some may choose nothing."""
        if self.program.sampling is None:
            found = self.first_pool.choose(seed, indices, max_tries, must_succeed=must_succeed)
            return [(None, choice) for choice in found]
        if self.program.assignment is None:
            return [
                (sample, None) for sample in self.sample(seed, indices, max_tries, must_succeed)
            ]
        if self.program.is_joint:
            return [self._together(seed, index, max_tries, must_succeed) for index in indices]
        samples = self.sample(seed, indices, max_tries, must_succeed)
        return list(
            zip(samples, self._assign(samples, seed, indices, max_tries, must_succeed), strict=True)
        )

    def sample(
        self,
        seed: int,
        indices: Sequence[int],
        max_tries: int | None,
        must_succeed: bool,
        attempt: str = "",
    ) -> list[Choice]:
        pool = self.first_pool
        samples = pool.choose(seed, indices, max_tries, must_succeed=must_succeed, attempt=attempt)
        for sample in samples:
            if sample.chosen is not None:
                sample.chosen.sort()
        return samples

    def samples_like(self, other: "Sampler") -> bool:
        """Whether a sample of this one's is a sample of the other's."""
        one, two = self.program.stages[0], other.program.stages[0]
        same_stage = (one.role, one.size, one.groups) == (two.role, two.size, two.groups)
        return same_stage and np.array_equal(self.units.rows, other.units.rows)

    def prepare(self) -> None:
        """Whiten the population now, so that threads share the result instead of each making it."""
        self.first_pool.typical  # noqa: B018

    def chunk_size(self, size: int) -> int:
        """Draws for one task: few enough to share out, and many enough to be cheap."""
        pool = self.first_pool
        held = len(self.units) if self.program.sampling is None else pool.quotas.ceiling.sum()
        return int(np.clip(min(size // 32, 2**16 // held), 1, 128))

    def _pool_of(self, sample: Choice, must_succeed: bool) -> Pool | None:
        """The pool for assigning `sample`, if there is a sample and its blocks can be split."""
        if sample.chosen is None:
            return None
        (blocks, matrix), units, weights = self.second_stage, sample.chosen, None
        if self.program.is_weighted:
            weights = self.facts.weigh(self.first_pool.groups.codes[units][None])[1][0]
        groups = blocks.take(units) if len(blocks.labels) > 1 else self._one_block
        try:
            due = self._quotas(groups.labels, groups.sizes.tobytes())
        except EmptyArm:
            if must_succeed:
                raise
            return None
        return Pool(due, groups, matrix, units, weights)

    @cached_property
    def _one_block(self) -> Groups:
        return self.second_stage[0].take(np.arange(self.first_pool.quotas.by_lot(0).sum()))

    def _quotas(self, labels: tuple[Label, ...], sizes: bytes) -> Quotas:
        """Without blocks, and in many stratified designs, every sample has the same quotas."""
        latest = self._latest[0]
        if latest is None or (latest.labels, latest.sizes.tobytes()) != (labels, sizes):
            stage, word = self.program.stages[-1], self.program.unit_word
            latest = feasible_quotas(stage, labels, np.frombuffer(sizes, np.int64), word)
            self._latest[0] = latest
        return latest

    def _assign(
        self,
        samples: Sequence[Choice],
        seed: int,
        indices: Sequence[int],
        max_tries: int | None,
        must_succeed: bool,
    ) -> list[Choice]:
        pools = {}
        for index, sample in zip(indices, samples, strict=True):
            if pool := self._pool_of(sample, must_succeed):
                pools[index] = pool
        quick = choose_each(list(pools.values()), seed, list(pools), max_tries) if pools else []
        choices = {
            index: choice or pool.choose(seed, [index], max_tries, must_succeed=must_succeed)[0]
            for (index, pool), choice in zip(pools.items(), quick, strict=True)
        }
        return [choices.get(index, _NO_CHOICE) for index in indices]

    def _together(self, seed: int, index: int, max_tries: int | None, must_succeed: bool) -> Pair:
        """Give each acceptable sample one assignment, and start again if that is not acceptable.

        This is rejection sampling of the pair: a bad sample's assignment need never be drawn.
        """
        attempts, most, sample_tries, best = 0, max_tries or 1, 0, math.inf
        while attempts < most:
            attempt, attempts = f" {attempts}", attempts + 1
            sample = self.sample(seed, [index], max_tries, must_succeed, attempt)[0]
            pool = self._pool_of(sample, must_succeed)
            if pool is None:
                return sample, _NO_CHOICE
            sample_tries += sample.tries
            choice = pool.choose(seed, [index], 1, must_succeed=False, attempt=attempt)[0]
            if choice.chosen is not None:
                return attrs.evolve(sample, tries=sample_tries), attrs.evolve(
                    choice, tries=attempts
                )
            if attempts == 1 and max_tries is None:
                most = self._joint_limit(pool)
            best = min(best, choice.distance)
        if must_succeed and pool is not None:
            raise pool.typical.failure(attempts, best)
        return sample, attrs.evolve(_NO_CHOICE, tries=attempts)

    def _joint_limit(self, pool: Pool) -> int:
        samples_needed = 1 / max(pool.typical.chance, 1e-300)
        if samples_needed > 1e5:
            raise NoAcceptableDraw(
                f"The thresholds are hopeless for single_stage: a draw needs about "
                f"{samples_needed:.2g} acceptable samples. Use two stages, which have the same "
                "limit law, or relax the assignment threshold."
            )
        self.first_pool.typical.default_max_tries(times=samples_needed)
        return math.ceil(max(30 * samples_needed, 2000))
