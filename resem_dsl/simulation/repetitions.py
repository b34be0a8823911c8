"""Draw and analyse many studies on a population whose outcomes are all known."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Floats, Ints
from resem_dsl.drawing.sampler import Choices, Sampler
from resem_dsl.errors import DataError, NoAcceptableDraw, warn
from resem_dsl.estimation.batch import Batch
from resem_dsl.estimation.covariate_model import Model
from resem_dsl.estimation.intervals import METHODS, ErrorLaw, fits_of
from resem_dsl.population.potential_outcomes import estimand_of
from resem_dsl.runtime.chunks import run_chunks
from resem_dsl.simulation.diagnosis import Diagnosis

# The columns of a chunk's results. Each stage's tries and nominal chance of acceptance follow.
ESTIMATE, STD_ERROR, HALF_WIDTH, STAGES = range(4)


@attrs.frozen(eq=False)
class _Job:
    sampler: Sampler
    model: Model
    outcomes: Floats  # By arm and unit.
    groups: Ints  # Those of the last stage.
    seed: int
    max_tries: int | None
    method: str
    level: float

    def __call__(self, chunk: range) -> Floats:
        stages = self.sampler.program.stages
        draws = self.sampler.run(self.seed, chunk, self.max_tries, must_succeed=False)
        results = np.full((len(chunk), STAGES + 2 * len(stages)), np.nan)
        alike = defaultdict(list)  # Samples differ in rank when one lacks a category.
        for at, choices in enumerate(draws):
            if all(choice.chosen is not None for choice in choices):
                alike[tuple(choice.rank for choice in choices)].append(at)
                results[at, STAGES::2] = [choice.tries for choice in choices]
        for ranks, rows in alike.items():
            regions = [stage.region(rank) for stage, rank in zip(stages, ranks, strict=True)]
            batch = self._batch([draws[at] for at in rows])
            (fit,) = fits_of(self.model, batch, regions, self.method)
            law = ErrorLaw.of(fit, regions)
            results[rows, ESTIMATE] = fit.estimate[:, 0]
            results[rows, STD_ERROR] = np.where(fit.is_saturated, np.nan, law.std_error)
            results[rows, HALF_WIDTH] = law.half_width(self.level)
            results[rows, STAGES + 1 :: 2] = [region.chance for region in regions]
        return results

    def _batch(self, draws: Sequence[Choices]) -> Batch:
        sampler = self.sampler
        kept = [sampler.kept(choices) for choices in draws]
        units = np.arange(sampler.size)[None] if kept[0] is None else np.array(kept, np.int64)
        strata, weights, fractions = sampler.frame.weigh(sampler.strata[units])
        arms = np.array([sampler.arms(choices) for choices in draws], np.int64)
        y, z = self.outcomes[arms, units][:, None], self.model.z.take(units, axis=1).swapaxes(0, 1)
        groups = self.groups[units] if sampler.program.has_arms else strata
        return Batch(y, z, arms, groups, strata, weights, fractions)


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
    estimand = estimand_of(program, sampler.units, *given)
    job = _Job(
        sampler,
        Model.of(program, sampler.units, is_population=True),
        estimand.outcomes,
        np.array(sampler.units.groups(program.stages[-1].groups).codes),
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

    tries, chances = drawn[:, STAGES::2].mean(0), drawn[:, STAGES + 1 :: 2].mean(0)
    # Drawn together, a stage accepts once for each try of the next. Apart, it accepts once.
    accepted = np.append(tries[1:] if program.is_joint else np.ones(len(tries) - 1), 1)
    rates = zip(program.stages, (accepted / tries).tolist(), chances.tolist(), strict=True)
    acceptance = {stage.role.name: (rate, chance) for stage, rate, chance in rates}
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
        estimand=estimand,
    )
    for note in diagnosis.notes:
        warn(note)
    return diagnosis
