"""Draw and analyse many studies on a population whose outcomes are all known."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats, Ints
from resem_dsl.compiler.outcomes import known_outcomes
from resem_dsl.errors import DataError, NoAcceptableDraw, warn
from resem_dsl.inference.intervals import METHODS, ErrorLaw, parts_of
from resem_dsl.inference.trials import Model, Trials
from resem_dsl.laws.constrained import chi2_probability
from resem_dsl.planning.diagnosis import Diagnosis
from resem_dsl.runtime.chunks import run_chunks
from resem_dsl.sampling.draw import treated_flags
from resem_dsl.sampling.sampler import Pair, Sampler

# The columns of a chunk's results.
ESTIMATE, STD_ERROR, HALF_WIDTH = 0, 1, 2
TRIES = {"sampling": 3, "assignment": 5}  # Each followed by the nominal chance of acceptance.


@attrs.frozen(eq=False)
class _Job:
    sampler: Sampler
    model: Model
    outcomes: Floats  # By arm and unit.
    blocks: Ints | None
    seed: int
    max_tries: int | None
    method: str
    level: float

    def __call__(self, chunk: range) -> Floats:
        pairs = self.sampler.run(self.seed, chunk, self.max_tries, must_succeed=False)
        results = np.full((len(chunk), 7), np.nan)
        alike = defaultdict(list)  # Samples differ in rank when one lacks a category.
        for at, pair in enumerate(pairs):
            choices = {role: choice for role, choice in zip(TRIES, pair, strict=True) if choice}
            if all(choice.chosen is not None for choice in choices.values()):
                alike[tuple((role, (c.rank, c.threshold)) for role, c in choices.items())].append(
                    at
                )
                for role, choice in choices.items():
                    results[at, TRIES[role]] = choice.tries
        for key, rows in alike.items():
            constraints = dict(key)
            trials = self._trials([pairs[at] for at in rows])
            parts = parts_of(self.model, trials, constraints, self.method)
            law = ErrorLaw.of(parts, constraints)
            results[rows, ESTIMATE] = parts.estimate[:, 0]
            results[rows, STD_ERROR] = np.where(parts.is_saturated, np.nan, law.std_error)
            results[rows, HALF_WIDTH] = law.half_width(self.level)
            for role, (rank, threshold) in constraints.items():
                results[rows, TRIES[role] + 1] = chi2_probability(threshold, rank)
        return results

    def _trials(self, pairs: Sequence[Pair]) -> Trials:
        sampler = self.sampler
        if sampler.program.sampling is None:
            n = len(sampler.units)
            units = np.arange(n)[None]
            strata, weights, fractions = 0 * units, np.full((1, n), 1 / n), np.ones((1, n))
        else:
            units = np.array([sample.chosen for sample, _ in pairs if sample], dtype=np.int64)
            strata, weights, fractions = sampler.facts.weigh(sampler.first_pool.groups.codes[units])
        arms = treated_flags(pairs, units.shape[1]).astype(np.int64)
        y, z = self.outcomes[arms, units][:, None], self.model.z.take(units, axis=1).swapaxes(0, 1)
        groups = strata if self.blocks is None else self.blocks[units]
        return Trials(y, z, arms, groups, strata, weights, fractions)


def simulate(
    sampler: Sampler,
    given: tuple[Any, Any, Any],
    reps: int,
    seed: int,
    max_tries: int | None,
    method: str,
    level: float,
    workers: int | None,
    executor: Any,
) -> Diagnosis:
    program = sampler.program
    reps = arguments.whole("reps", reps, most=10**8)
    level = arguments.probability("level", level)
    arguments.one_of("method", method, METHODS)
    known: Mapping[str, Floats] = known_outcomes(program, sampler.units, *given)
    job = _Job(
        sampler,
        Model.of(program, sampler.units, is_population=True),
        np.array([known[name] for name in ("y", "0", "1") if name in known]),
        np.array(sampler.units.groups(program.assignment.groups).codes)
        if program.assignment
        else None,
        seed,
        max_tries,
        method,
        level,
    )
    sampler.prepare()
    chunks = run_chunks(job, reps, sampler.chunk_size(reps), "Simulating", workers, executor)
    results = np.concatenate(chunks)
    drawn = results[~np.isnan(results[:, ESTIMATE])]
    if not len(drawn):
        sampler.run(seed, [0], max_tries, must_succeed=True)  # Raises, with the cause.
        raise NoAcceptableDraw("No repetition had an acceptable draw. Relax the thresholds.")
    if np.isnan(drawn[:, STD_ERROR]).any():
        raise DataError(
            f"In {np.isnan(drawn[:, STD_ERROR]).sum():,} repetitions there are more covariates "
            f"({len(job.model.z)} columns) than an arm can fit, so no variance can be estimated. "
            "Use fewer covariates or more units."
        )

    acceptance: dict[str, tuple[float, float]] = {}
    for stage in program.stages:
        tries, chances = drawn[:, TRIES[stage.role]], drawn[:, TRIES[stage.role] + 1]
        if program.is_joint and stage.role == "sampling":  # Every attempt accepts one sample.
            acceptance[stage.role] = (
                drawn[:, TRIES["assignment"]].sum() / tries.sum(),
                chances.mean(),
            )
        else:
            acceptance[stage.role] = (1 / tries.mean(), chances.mean())
    diagnosis = Diagnosis(
        estimates=drawn[:, ESTIMATE].copy(),
        std_errors=drawn[:, STD_ERROR].copy(),
        lengths=2 * drawn[:, HALF_WIDTH],
        reps=reps,
        seed=seed,
        method=method,
        level=level,
        acceptance=acceptance,
        sampler=sampler,
        outcomes=known,
    )
    for note in diagnosis.notes:
        warn(note)
    return diagnosis
