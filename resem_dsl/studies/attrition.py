"""Missing outcomes, of which each outcome has its own, and blocks that lack an arm."""

from collections.abc import Mapping
from itertools import compress

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.criteria.mahalanobis import NO_CRITERION
from resem_dsl.data.column import Column
from resem_dsl.errors import listed, warn
from resem_dsl.laws.ball import Ball
from resem_dsl.population.units import Units
from resem_dsl.studies.study import Studies, Study

ATTRITION = (
    "Units that drop out after assignment may differ between the arms, and then leaving them out "
    "biases the estimate (attrition). Find their outcomes, or analyse the complete cases with "
    "missing='drop' (--missing drop)."
)


def with_outcomes(
    whole: Study, outcomes: Mapping[str, Column], is_list: bool, missing: str
) -> Studies:
    """Each outcome's study still has all its units, with those that lack the outcome marked."""
    arguments.one_of("missing", missing, ("error", "drop"))
    studies = {name: _marked(whole, column, missing) for name, column in outcomes.items()}
    return Studies(whole, studies, is_list or whole.program.is_plural)


def complete_cases(study: Study, method: str) -> Study:
    """The rows that have the outcome, in the blocks that still have every arm.

    A complex sample keeps all its rows, which its variance needs, and counts those that are seen.
    """
    if study.is_seen is None:
        return study
    if study.program.is_complex:
        return _without_credit(study)
    drawn, units, outcome, is_seen = study, study.units, study.outcome, study.is_seen
    rows = units.rows[is_seen[units.rows]]
    if method == "paper" and units.clusters is not None:
        # Its units are totals, so a cluster's is scaled up from the members that have outcomes.
        seen, outcome = units.totals(is_seen), outcome.copy()
        means = units.totals(outcome, is_seen) / np.where(seen > 0, seen, 1)
        outcome[units.rows] = np.where(
            is_seen[units.rows], outcome[units.rows], units.spread(means)
        )
        rows = units.rows_of(np.flatnonzero(seen))
    study = _narrowed(attrs.evolve(study, outcome=outcome), attrs.evolve(units, rows=rows))
    if study.program.has_arms:
        study = without_incomplete_blocks(study, "has lost an arm to missing outcomes", drawn)
    if method == "paper":
        return attrs.evolve(study, units=attrs.evolve(study.units, scale=None))
    return _with_credit(study, drawn)


def without_incomplete_blocks(study: Study, reason: str, drawn: Study | None = None) -> Study:
    """`drawn` is the study before any were lost, which may have had more blocks."""
    is_complete, every = study.counts.min(1) > 0, (drawn or study).blocks
    if is_complete.sum() in (0, len(every.labels)):
        study.refuse_empty_arms()
        return study
    is_kept, kept = is_complete[study.blocks.codes], set(compress(study.blocks.labels, is_complete))
    is_lost = np.array([label not in kept for label in every.labels])
    names = [label[0] if len(label) == 1 else label for label in compress(every.labels, is_lost)]
    count = len(names)
    remark = (
        f"{count:,} of {len(every.labels):,} blocks {'is' if count == 1 else 'are'} left out, "
        f"with {every.sizes[is_lost].sum():,} of the {study.program.unit_word}, because "
        f"{'it' if count == 1 else 'each'} {reason}: {listed(names)}. The result is "
        "for the other blocks."
    )
    warn(remark)
    study = attrs.evolve(study, remarks=(*study.remarks, remark))
    return _narrowed(study, study.units.subset(np.flatnonzero(is_kept)))


def _narrowed(study: Study, units: Units) -> Study:
    return attrs.evolve(_without_credit(study), units=units, drawn=study.drawn or study.units)


def _without_credit(study: Study) -> Study:
    """What is left no longer meets the criteria, so the analysis takes no credit for them."""
    program = study.program.with_stages(criterion=NO_CRITERION)
    return attrs.evolve(study, program=program, regions=(Ball(),) * len(program.stages))


def _with_credit(study: Study, drawn: Study) -> Study:
    """Losing a random share of the units frees that share of the arms' imbalance, and no more.

    A cluster's total loses more than that, and an adjustment has no need of the credit.
    """
    program, last = study.program, drawn.program.stages[-1]
    if not program.has_arms or program.clusters is not None or last.is_adjusted:
        return study
    return attrs.evolve(
        study,
        program=attrs.evolve(program, stages=(*program.stages[:-1], last)),
        regions=(*study.regions[:-1], drawn.regions[-1]),
        freed=float(1 - (study.counts.sum(0) / drawn.counts.sum(0)).min()),
    )


def _marked(study: Study, column: Column, missing: str) -> Study:
    outcome, rows = column.numbers(), np.sort(study.units.rows)
    column.take(rows).require_finite(outcome[rows])
    if doubt := column.doubt_of_codes(outcome[rows]):
        warn(doubt)
        study = attrs.evolve(study, remarks=(*study.remarks, doubt))
    is_lost = np.isnan(outcome)
    if missing == "error" or is_lost[rows].all():
        column.take(rows).require_complete(is_lost[rows], ATTRITION)
    if not is_lost[rows].any():
        return attrs.evolve(study, outcome=outcome)
    arms = study.program.arms
    lost = np.bincount(study.arm[rows][is_lost[rows]].astype(np.int64), minlength=len(arms))
    order = range(len(arms)) if study.program.named_arms else range(len(arms))[::-1]
    dropped = {arms[at]: int(lost[at]) for at in order}
    return attrs.evolve(study, outcome=outcome, is_seen=~is_lost, dropped=dropped)
