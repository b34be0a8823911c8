"""Find a study in a user's table: which rows were sampled, and what is known of the rest."""

from typing import Any

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Floats, Ints
from resem_dsl.compiler.checks import require_numbers
from resem_dsl.compiler.program import Program
from resem_dsl.data.reading import table_with
from resem_dsl.data.table import Table
from resem_dsl.data.treatment import indicator
from resem_dsl.drawing.sampler import Sampler
from resem_dsl.errors import DataError, warn
from resem_dsl.population.encoding import key_of
from resem_dsl.population.frame import Frame
from resem_dsl.population.outsized import population_doubts
from resem_dsl.population.units import Units
from resem_dsl.studies.attrition import with_outcomes
from resem_dsl.studies.columns import arm_of_each_row, outcome_columns
from resem_dsl.studies.conformity import checked
from resem_dsl.studies.stated_chances import with_stated_chances
from resem_dsl.studies.stated_population import (
    stated_means,
    stated_sizes,
    stated_total,
    subsampling_doubt,
    with_count_columns,
)
from resem_dsl.studies.study import Studies, Study
from resem_dsl.studies.traced_sample import traced


def find_studies(
    program: Program,
    data: Any,
    outcome: Any,
    treatment: Any,
    *,
    id: str | None,
    sampled: Any,
    treated_label: Any,
    missing: str,
    incomplete_blocks: str,
    N: Any,
    M: Any,
    means: Any = None,
    is_conditional: bool = False,
) -> Studies:
    """A study that `is_conditional` on its sample needs no more of the population than weights."""
    require_numbers(program)
    if data is None and np.ndim(outcome) == 1:  # Everything is given as arrays.
        data = Table.of([], len(outcome))
    everyone = Units.of(
        table_with(data, id, program.columns, outcome, treatment),
        id,
        program.frame_clusters,
        program.covariates,
    )
    outcomes, is_list = outcome_columns(everyone.table, outcome)
    has_outcome = np.any([~np.isnan(column.numbers()) for column in outcomes.values()], axis=0)
    options = sampled, treated_label, N, M, means, is_conditional
    whole = checked(
        enrolled(program, everyone, treatment, has_outcome, *options), incomplete_blocks
    )
    return with_outcomes(whole, outcomes, is_list, missing)


def enrolled(
    program: Program,
    everyone: Units,
    treatment: Any,
    has_outcome: Flags,
    sampled: Any,
    treated_label: Any,
    N: Any,
    M: Any,
    means: Any,
    is_conditional: bool,
) -> Study:
    """The units of `everyone` that took part, and their arms."""
    everyone, N, M = with_count_columns(everyone, N, M)
    table = everyone.table
    arm, read = arm_of_each_row(program, table, treatment, treated_label)
    if program.is_complex:
        study = _complex(program, everyone, has_outcome, arm, sampled, N, M, means, is_conditional)
    elif program.samplings:
        marks = None if sampled is None else indicator(table.column("sampled", sampled)) == 1
        chosen = _sampled_units(program, everyone, has_outcome, arm, marks)
        units, frame, known = _sample(program, everyone, chosen, N, M, means, is_conditional)
        study = Study(program, units, frame, arm, **known)
    elif N in (None, len(table)):
        study = Study(program, everyone, Frame.of(program, everyone), arm)
    else:
        raise DataError("This design has no Survey, so its data is the population. Drop N=.")
    rows = np.sort(study.units.rows)
    for column, indices in read:
        column.take(rows).require_complete(np.isnan(indices[rows]), "Give each sampled unit's arm.")
    return study


def _complex(
    program: Program,
    everyone: Units,
    has_outcome: Flags,
    arm: Floats,
    sampled: Any,
    N: Any,
    M: Any,
    means: Any,
    is_conditional: bool,
) -> Study:
    """With N= or M=, the rows are the sample. Otherwise it is followed through them."""
    stages, table = program.samplings, everyone.table
    is_by_stage = isinstance(sampled, list | tuple) and len(stages) == len(sampled) != len(table)
    marks = [
        _marks(has_outcome, arm) if x is None else indicator(table.column("sampled", x)) == 1
        for x in (sampled if is_by_stage else [sampled] * len(stages))
    ]
    if sampled is None and not (has_outcome.any() or np.isnan(arm).any()):
        marks[-1] = everyone.everyone  # Nothing tells the rows apart, so all are in the sample.
    is_given = stages[0].mechanism._is_given
    is_whole = (
        N is None and M is None and not marks[-1].all() and not stages[-1].mechanism._is_given
    )
    known: dict[str, Any] = {}
    if is_whole:
        sample, known = traced(program, everyone, marks)
    else:
        sample = (
            everyone
            if sampled is None
            else everyone.subset(np.flatnonzero(marks[-1][everyone.rows]))
        )
        if not len(sample):
            raise DataError("sampled= marks no row. Check that column.")
        sample = with_stated_chances(program, sample, N, M)
    terms, is_known = () if is_conditional else stages[0].adjusted, is_whole and not is_given
    if means is not None and not stages[0].adjusted:
        warn("means= is not used, because the design has no Adjust(population=...) to name them.")
    stated = stated_means(terms, sample, means, is_required=not is_known)
    frame = Frame.of(program, everyone, tuple(t for t in terms if key_of(t) not in stated))
    frame = attrs.evolve(frame, means={**frame.means, **stated})
    remarks = [
        f"The interval takes no credit for the criterion at {stage.role.name}, because the sample "
        "has only some rows of the units that it balanced. Analyse from the draw's record."
        for stage, selection in zip(stages, sample.selections, strict=True)
        if program.is_credited(stage) and selection.imbalances is None
    ]
    units = frame.sample_of(sample).in_clusters(program.clusters)
    return Study(program, units, frame, arm, remarks=tuple(remarks), **known)


def _marks(has_outcome: Flags, arm: Floats) -> Flags:
    return ~np.isnan(arm) if np.isnan(arm).any() else has_outcome | (arm > 0)


def _sampled_units(
    program: Program, everyone: Units, has_outcome: Flags, arm: Floats, marks: Flags | None
) -> Ints:
    if marks is None:
        if len(everyone) <= (program.sample_size or 0):
            return np.arange(len(everyone))
        marks = _marks(has_outcome, arm)
    return np.flatnonzero(everyone.totals(marks))


def _sample(
    program: Program,
    everyone: Units,
    chosen: Ints,
    N: Any,
    M: Any,
    means: Any,
    is_conditional: bool,
) -> tuple[Units, Frame, dict[str, Any]]:
    """The `chosen` units, their frame, and the sample's distance if the table shows it."""
    stage, n, is_whole = program.stages[0], program.sample_size, len(chosen) < len(everyone)
    if len(chosen) != n:
        raise DataError(
            f"The data has {len(chosen):,} sampled {program.unit_word}, but the design has {n:,}. "
            "A row counts as sampled if it has a treatment, or failing that an outcome. If a "
            "sampled unit's outcome is missing, mark the sample with sampled=. Otherwise check the "
            "data against the draw, or correct the design."
        )
    sample = everyone.subset(chosen)
    terms = () if is_conditional else stage.adjusted
    known: dict[str, Any] = {}
    if is_whole:
        stated = stated_means(terms, sample, means, is_required=False)
        frame = Frame.of(program, everyone, tuple(t for t in terms if key_of(t) not in stated))
        if not is_conditional:
            frame = attrs.evolve(frame, doubts=tuple(population_doubts(program, everyone)))
        if N is not None and (isinstance(N, str | list) or stated_total(N) != frame.individuals):
            raise DataError(
                f"The data holds unsampled rows, so it is read as the whole population of "
                f"{frame.individuals:,}, which N= contradicts. Drop N=, or keep only sampled rows."
            )
        if stage.balanced and not is_conditional:
            flags = np.isin(np.arange(len(everyone)), chosen)
            search, distance = Sampler(program, everyone).first.observed(flags)
            known = {"distances": {0: distance}, "limits": {0: search.limit(distance)}}
            frame = attrs.evolve(frame, rank=search.rank)
    elif N is None and M is None and is_conditional and not _needs_weights(program):
        strata = sample.groups(stage.groups)
        sizes = dict(zip(strata.labels, (strata.sizes * 1000).tolist(), strict=True))
        frame = Frame(program, len(sample.rows) * 1000, sizes)
    else:
        frame = stated_sizes(program, sample, N, M)
        if doubt := subsampling_doubt(program, frame.sample_of(sample)):
            frame = attrs.evolve(frame, doubts=(doubt,), paper_fault=doubt)
    if not is_whole:
        stated = stated_means(terms, sample, means, is_required=True)
    frame = attrs.evolve(frame, means={**frame.means, **stated})
    return frame.sample_of(sample), frame, known


def _needs_weights(program: Program) -> bool:
    is_unequal = program.stages[0].split.is_by_group
    return program.is_weighted and (is_unequal or program.stages[-1].is_constrained)
