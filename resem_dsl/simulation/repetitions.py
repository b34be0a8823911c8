"""Draw and analyse many studies on a population whose outcomes are all known."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arrays import Array, Floats
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.errors import DataError, DesignError, NoAcceptableDraw, warn
from resem_dsl.estimation.estimator import Fit
from resem_dsl.estimation.intervals import ErrorLaw
from resem_dsl.laws.largest import rough_single_alpha
from resem_dsl.laws.region import Region
from resem_dsl.population.potential_outcomes import PotentialOutcomes
from resem_dsl.runtime.chunks import run_chunks
from resem_dsl.simulation.analysers import OneByOne, Together
from resem_dsl.simulation.diagnosis import Diagnoses, Diagnosis

# The figures of one effect in one study. Each interval is a low and a high limit.
ESTIMATE, STD_ERROR, SINGLE, SIMULTANEOUS = 0, 1, slice(2, 4), slice(4, 6)


@attrs.frozen(eq=False)
class _Job:
    sampler: Sampler
    analyser: Together | OneByOne
    effects: int
    seed: int
    max_tries: int | None
    level: float

    def __call__(self, chunk: range) -> tuple[Floats, Floats]:
        """By repetition: each effect's figures, and each stage's tries and nominal chance."""
        stages = self.sampler.program.stages
        draws = self.sampler.run(self.seed, chunk, self.max_tries, must_succeed=False)
        results = np.full((len(chunk), self.effects, 6), np.nan)
        searches = np.full((len(chunk), 2, len(stages)), np.nan)
        alike = defaultdict(list)  # Samples differ in rank when one lacks a category.
        for at, choices in enumerate(draws):
            if all(choice.chosen is not None for choice in choices):
                alike[tuple(choice.rank for choice in choices)].append(at)
                searches[at, 0] = [choice.tries for choice in choices]
        for ranks, rows in alike.items():
            regions = [stage.region(rank) for stage, rank in zip(stages, ranks, strict=True)]
            results[rows] = self._figures(
                *self.analyser([draws[at] for at in rows], regions), regions
            )
            for at in rows:
                pairs = zip(draws[at], regions, strict=True)
                searches[at, 1] = [x.chance if y.nominal is None else y.nominal for y, x in pairs]
        return results, searches

    def _figures(self, fits: list[Fit], correlations: Floats, regions: list[Region]) -> Floats:
        """By study, effect and figure. One search finds all the quantiles."""
        laws, levels = [ErrorLaw.of(fit, regions) for fit in fits], [np.full(1, self.level)]
        if len(fits) > 1:
            levels.append(1 - rough_single_alpha(correlations, 1 - self.level))
        halves = ErrorLaw.stacked(laws).half_width(np.array(np.broadcast_arrays(*levels))[:, None])
        figures = []
        for fit, law, own in zip(fits, laws, halves.swapaxes(0, 1), strict=True):
            estimate = fit.estimate[:, 0]
            limits = [law.limits(estimate, *pair) for pair in zip(levels, own, strict=True)]
            error = np.where(fit.is_saturated, np.nan, law.std_error)
            figures.append(
                [np.where(fit.is_empty, np.nan, estimate), error, *limits[0], *limits[-1]]
            )
        return np.moveaxis(np.array(figures), -1, 0)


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
    watch: Callable[[Any], object] | None,
) -> Diagnosis | Diagnoses:
    program = sampler.program
    reps = arguments.whole("reps", reps, most=10**8)
    level = arguments.probability("level", level)
    if program.stages[-1].mechanism._is_given:
        raise DesignError(
            "A Weighted sample is drawn already, so this design has nothing to simulate. Use "
            "theory, or write the design that drew it."
        )
    known = PotentialOutcomes.of(program, sampler.population, *given)
    analyser = (
        OneByOne(sampler, known) if program.is_complex else Together.of(sampler, known, method)
    )
    job = _Job(sampler, analyser, len(known.targets), seed, max_tries, level)
    sampler.prepare()
    if max_tries is None and not (
        program.stages[0].is_plain and program.stages[0].search != "walk"
    ):
        tried = (sampler.first.choose(seed, [at], None, must_succeed=at == 2) for at in range(3))
        next(x for (x,) in tried if x.chosen is not None)  # Three failures will say why.

    def show(chunks: list[Any]) -> None:
        if watch and any((~np.isnan(x[..., STD_ERROR]).any(1)).any() for x, _ in chunks):
            watch(_diagnosed(job, known, method, chunks))

    options = workers, executor, show if watch else None
    chunks = run_chunks(job, reps, sampler.chunk_size(reps), "Simulating", *options)
    if all(np.isnan(searches[:, 0, 0]).all() for _, searches in chunks):
        sampler.run(seed, [0], max_tries, must_succeed=True)  # Raises, with the cause.
        raise NoAcceptableDraw("No repetition had an acceptable draw. Relax the thresholds.")
    found = _diagnosed(job, known, method, chunks)
    for note in (found if isinstance(found, Diagnosis) else found[0])._failures:
        warn(note)
    return found


def _diagnosed(
    job: _Job, known: PotentialOutcomes, method: str, chunks: list[Any]
) -> Diagnosis | Diagnoses:
    results, searches = (np.concatenate(part) for part in zip(*chunks, strict=True))
    results, program = results[_usable(job, results)], job.sampler.program
    tries, chances = np.nanmean(searches, 0)
    # Drawn together, a stage accepts once for each try of the next. Apart, it accepts once.
    accepted = np.append(tries[1:] if program.is_joint else np.ones(len(tries) - 1), 1)
    rates = zip(program.stages, (accepted / tries).tolist(), chances.tolist(), strict=True)
    acceptance = {stage.role.name: (rate, chance) for stage, rate, chance in rates}
    diagnoses = tuple(
        Diagnosis(
            estimates=own[:, ESTIMATE].copy(),
            std_errors=own[:, STD_ERROR].copy(),
            lengths=np.diff(own[:, SINGLE])[:, 0],
            reps=len(searches),
            seed=job.seed,
            method=method,
            level=job.level,
            acceptance=acceptance,
            sampler=job.sampler,
            estimand=estimand,
            limits=own[:, SINGLE],
        )
        for own, estimand in zip(results.swapaxes(0, 1), known.estimands, strict=True)
    )
    if not program.is_plural:
        return diagnoses[0]
    keys = tuple(estimand.key for estimand in known.estimands)
    return Diagnoses(diagnoses, keys, results[..., SIMULTANEOUS])


def _usable(job: _Job, results: Floats) -> Array:
    """The repetitions that could be analysed. Where chance sets the counts, some may not be."""
    program = job.sampler.program
    is_drawn = ~np.isnan(results[..., ESTIMATE]).any(1)
    is_usable = is_drawn & ~np.isnan(results[..., STD_ERROR]).any(1)
    is_by_chance = bool(program.by) or not program.stages[-1].mechanism._has_set_counts
    is_by_chance |= program.is_complex
    if is_by_chance and not is_usable.any():
        raise DataError(
            "Every repetition left an arm of some block or subgroup with too few units to estimate "
            "a variance from. Merge the small ones, or use more units or fewer covariates."
        )
    if isinstance(job.analyser, Together) and not is_by_chance and (is_drawn & ~is_usable).any():
        if not len(job.analyser.models[0].z):
            raise DataError("No variance can be estimated from a single unit in an arm. Use more.")
        raise DataError(
            f"In {(is_drawn & ~is_usable).sum():,} repetitions there are more covariates "
            f"({len(job.analyser.models[0].z)} columns) than an arm can fit, so no variance can be "
            "estimated. Use fewer covariates or more units."
        )
    return np.asarray(is_usable)
