"""`compile_design`, and the `Plan` that it returns."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.arguments import tries_limit
from resem_dsl.compiler.checks import require_numbers
from resem_dsl.compiler.lowering import lower
from resem_dsl.compiler.program import Program
from resem_dsl.data.reading import table_with
from resem_dsl.data.table import Table
from resem_dsl.drawing.arm_list import arm_columns, warn_of_empty_arms
from resem_dsl.drawing.complex_sampler import sampler_of, settled
from resem_dsl.drawing.draw import Draw
from resem_dsl.drawing.draws import Draws, Packed
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.drawing.stage_sampler import StageSampler
from resem_dsl.errors import DataError, DesignError, shown, suggestion, warn
from resem_dsl.language.design import Design
from resem_dsl.population.later_covariates import joined
from resem_dsl.population.outsized import (
    crossing_doubts,
    listing_advice,
    population_doubts,
    totals_advice,
)
from resem_dsl.population.potential_outcomes import PotentialOutcomes
from resem_dsl.population.selection import positive_amounts
from resem_dsl.population.units import Units
from resem_dsl.runtime.chunks import run_chunks
from resem_dsl.runtime.streams import seed_or_new
from resem_dsl.terms.covariates import ClusterSize, Given, Named


@attrs.frozen(eq=False, repr=False)
class Plan:
    """A design bound to its population.

    Without a `seed`, a method picks one, and its result reports it. `max_tries` bounds each search.
    `workers` is the number of threads, by default one for each core, and `executor` is any
    `concurrent.futures.Executor`. Neither of those two changes a result.
    """

    _sampler: Sampler

    @property
    def design(self) -> Design:
        return self._sampler.program.design

    def __repr__(self) -> str:
        units, word = self._sampler.units, self._sampler.program.unit_word
        return f"Plan for {len(units):,} {word}:\n{self.design}"

    def draw(
        self, seed: int | None = None, *, index: int = 0, max_tries: int | None = None
    ) -> Draw:
        """Draw every stage. With `index`, this is that entry of `draws` under the same seed.

        >>> from resem_dsl import example_data
        >>> plan = compile_design("Survey(SRS(40)) >> Assign(CRE(10))", example_data("schools"))
        >>> draw = plan.draw(seed=7)
        >>> int(draw.sampled.sum()), int(draw.treated.sum())
        (40, 10)
        """
        seed, index = seed_or_new(seed), arguments.whole("index", index, 0)
        (choices,) = self._sampler.run(seed, [index], tries_limit(max_tries), must_succeed=True)
        return _checked(Draw(self._sampler, choices, seed, index))

    def draws(
        self,
        size: int,
        seed: int | None = None,
        *,
        workers: int | None = None,
        executor: Any = None,
        max_tries: int | None = None,
    ) -> Draws:
        """A compact sequence of `size` independent draws."""
        size, seed = arguments.whole("size", size, most=10**8), seed_or_new(seed)
        self._sampler.prepare()
        job = _DrawJob(self._sampler, seed, tries_limit(max_tries))
        chunks = run_chunks(job, size, self._sampler.chunk_size(size), "Drawing", workers, executor)
        return Draws(self._sampler, chunks, size, seed)

    def sample(
        self,
        seed: int | None = None,
        *,
        index: int = 0,
        max_tries: int | None = None,
        stages: int | None = None,
    ) -> Draw:
        """Draw the sample alone. It is the sample of `draw` under the same seed.

        Of several sampling `stages`, it draws that many, or else those whose units the data lists.
        `Record.sample` draws the rest.
        """
        self._require_apart("Survey")
        seed, index = seed_or_new(seed), arguments.whole("index", index, 0)
        limit, depth = tries_limit(max_tries), self._sampler.listed_depth
        if stages is not None:
            depth = arguments.whole("stages", stages, 1, len(self._sampler.program.samplings))
        (choices,) = self._sampler.run(seed, [index], limit, must_succeed=True, depth=depth)
        return _checked(Draw(self._sampler, choices, seed, index))

    def assign(
        self,
        sample: Draw,
        data: Any = None,
        seed: int | None = None,
        *,
        max_tries: int | None = None,
    ) -> Draw:
        """Assign a `sample`. `data` may bring covariates for the sampled units, joined by id."""
        self._require_apart("Survey", "Assign")
        sampler, seed = self._sampler, seed_or_new(seed)
        if not isinstance(sample, Draw) or not sample._sampler.samples_like(sampler):
            raise DesignError("assign takes a sample of this plan's population, from plan.sample.")
        program = sampler.program
        earlier = sample._choices[: len(program.samplings)]
        if len(earlier) < len(program.samplings):
            raise DesignError(
                "This sample has stages still to draw. Draw them with record(sample).sample(...), "
                "and assign from the record that gives."
            )
        kept = attrs.evolve(sampler.study(earlier), table=sampler.units.table)  # It may be fuller.
        study = joined(program, kept, data, len(sampler.units.rows)).in_clusters(program.clusters)
        last = StageSampler.of_study(sampler.frame, study, is_drawn=False)
        (choice,) = last.choose(seed, [0], tries_limit(max_tries), must_succeed=True)
        choices = (*earlier, settled(last, study, choice) if program.is_complex else choice)
        return _checked(Draw(sampler, choices, seed, 0, sample._first or sample, study))

    def theory(
        self, *, y1: Any = None, y0: Any = None, y: Any = None, method: str = "corrected"
    ) -> Any:
        """The design's formulas, evaluated on these outcomes, as a `Theory`.

        Without Assign, give `y`. With named arms, `y` maps each to its outcomes. With those or
        `Effects`, the result is a sequence of them that also takes the effects' names.
        With clusters, `method="paper"` is for the paper's estimator, on their totals.
        """
        from resem_dsl.symbolic.solution import formulas
        from resem_dsl.symbolic.theory import theories_of

        sampler = self._sampler.as_analysed(method)
        program = sampler.program
        sampler.require_listed()
        estimands = PotentialOutcomes.of(program, sampler.population, y1, y0, y).estimands
        theories = theories_of(formulas(program), sampler, estimands)
        return theories if program.is_plural else theories[0]

    def simulate(
        self,
        *,
        y1: Any = None,
        y0: Any = None,
        y: Any = None,
        reps: int = 1000,
        seed: int | None = None,
        method: str = "corrected",
        level: float = 0.95,
        workers: int | None = None,
        executor: Any = None,
        max_tries: int | None = None,
        watch: Callable[[Any], object] | None = None,
    ) -> Any:
        """Draw and analyse `reps` studies. Repetition i uses entry i of `draws` under `seed`.

        The outcomes are as for `theory`, and the result is a `Diagnosis`, or one for each effect.
        While it runs, `watch` is called with the result so far, about ten times a second.
        """
        from resem_dsl.simulation.repetitions import simulate

        settings = (seed_or_new(seed), tries_limit(max_tries), method, level)
        sampler = self._sampler.as_analysed(method)
        return simulate(sampler, (y1, y0, y), reps, *settings, workers, executor, watch)

    def _require_apart(self, *needed: str) -> None:
        program = self._sampler.program
        for word in set(needed) - {stage.role.node for stage in program.stages}:
            raise DesignError(f"This design has no {word}, so it has one stage. Use draw.")
        if program.is_joint:
            raise DesignError("single_stage draws the sample and the arms together. Use draw.")


def _checked(draw: Draw) -> Draw:
    program = draw._sampler.program
    if draw._is_assigned and not program.stages[-1].mechanism._has_set_counts:
        warn_of_empty_arms(program, draw._study, draw._arms)
    for doubt in crossing_doubts(program, draw._study) if program.is_complex else ():
        warn(doubt)
    for stage in (stage for stage, _ in draw._stages if stage.criterion._may_tie):
        for distance, limit in draw.tiers[stage.role.name]:
            if distance > limit * (1 + 1e-4):
                warn(
                    f"The best {stage.role.draw} has a distance of {distance:.2g}, where under "
                    f"{limit:.2g} is expected. A rare category or an outsized unit cannot be "
                    "balanced better, so the other covariates are held more loosely, and the "
                    "analysis takes less credit. Leave it out, or use one plain mahalanobis(...)."
                )
    return draw


@attrs.frozen(eq=False)
class _DrawJob:
    sampler: Sampler
    seed: int
    max_tries: int | None

    def __call__(self, chunk: range) -> list[Packed]:
        draws = self.sampler.run(self.seed, chunk, self.max_tries, must_succeed=True)
        return Packed.of(self.sampler, draws)


def compile_design(design: Design | str, data: Any = None, id: str | None = None) -> Plan:
    """Check `design` against its population, and get it ready to draw.

    `data` has a row for each unit, and may be left out when the covariates are arrays. With `id`,
    a column of identifiers, a seed gives the same draw in any order of the rows. After a Survey,
    columns that only the later stages use may be absent for now.
    """
    program = lower(design)
    require_numbers(program)
    sampler = sampler_of(program, units_of(program, data, id))
    sampler.first  # noqa: B018 - Binding it checks its columns and its sizes.
    _check_later_columns(program, sampler.units)
    if program.is_complex:
        _check_amounts(program, sampler.units)
    if program.named_arms and id in arm_columns(program, np.zeros(0, np.int64)):
        raise DesignError(
            f"The draw's list has a column {shown(id)} for the arms, which is also the name of the "
            "id column. Rename one of them."
        )
    doubts = population_doubts(program, sampler.units)
    for stage in (stage for stage in program.stages if not stage.is_weighed):
        units = sampler.units.in_clusters(stage.mechanism.clusters)
        doubts += totals_advice(stage, units) + listing_advice(stage, units)
    for doubt in doubts:
        warn(doubt)
    return Plan(sampler)


def units_of(program: Program, data: Any, id: str | None) -> Units:
    table = _table_of_arrays(program) if data is None else table_with(data, id, program.columns)
    return Units.of(table, id, program.frame_clusters, program.covariates)


def _table_of_arrays(program: Program) -> Table:
    arrays = [term for term in program.covariates if isinstance(term, Given)]
    if not arrays or program.columns:
        raise DataError(
            "compile_design needs data, a table with a row for each unit of the population, "
            "unless the design's covariates are all arrays."
        )
    return Table.of([], len(arrays[0].column.values))


def _check_amounts(program: Program, units: Units) -> None:
    if (first := program.stages[0].mechanism)._is_given:
        positive_amounts(units, first._amount or "", "weight")
    elif (
        not (first._is_even or first._amount)
        and units.in_clusters(first.clusters).is_list_of_clusters
    ):
        warn(
            f"Every cluster has one row, so {first} gives them all the same chance. If the data is "
            "a list of clusters, name the column of their sizes with size=."
        )


def _check_later_columns(program: Program, units: Units) -> None:
    """Refuse placeholders and the id as covariates, and warn of an absent name that is a typo."""
    for term in (*program.covariates, *program.by):
        if isinstance(term, Named) and term.name not in units.table:
            hint = suggestion(term.name, set(units.table.names) - set(program.columns), 0.8)
            if hint:
                warn(f"The data has no column {shown(term.name)}, so it must come later.{hint}")
        elif not isinstance(term, ClusterSize):
            units.column(term)
