"""Missing outcomes. Each outcome has its own."""

from collections.abc import Mapping

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.criteria.mahalanobis import NO_CRITERION
from resem_dsl.data.column import Column
from resem_dsl.laws.ball import Ball
from resem_dsl.studies.study import Studies, Study, naming_outcome

ATTRITION = (
    "Units that drop out after assignment may differ between the arms, and then leaving them out "
    "biases the estimate (attrition). Find their outcomes, or analyse the complete cases with "
    "missing='drop' (--missing drop)."
)


def with_outcomes(
    whole: Study, outcomes: Mapping[str, Column], is_list: bool, missing: str, keeps_all: bool
) -> Studies:
    """A test redraws the whole assignment, so it `keeps_all` units and only marks those lost."""
    arguments.one_of("missing", missing, ("error", "drop"))
    studies = {name: _marked(whole, column, missing) for name, column in outcomes.items()}
    if not keeps_all:
        for name, study in studies.items():
            with naming_outcome(name, len(studies) > 1):
                studies[name] = _complete(study)
    return Studies(whole, studies, is_list or whole.program.is_plural)


def _marked(study: Study, column: Column, missing: str) -> Study:
    outcome, rows = column.numbers(), np.sort(study.units.rows)
    column.take(rows).require_finite(outcome[rows])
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


def _complete(study: Study) -> Study:
    if study.is_seen is None:
        return study
    # A cluster's total is scaled up from its members with outcomes. A row on its own is dropped.
    units, outcome = study.units, study.outcome.copy()
    seen = units.totals(study.is_seen)
    means = units.totals(outcome, study.is_seen) / np.where(seen > 0, seen, 1)
    rows = units.rows
    outcome[rows] = np.where(study.is_seen[rows], outcome[rows], units.spread(means))

    # What is left no longer meets the criteria, so the interval takes no credit for them.
    study = attrs.evolve(
        study,
        program=study.program.with_stages(criterion=NO_CRITERION),
        units=units.subset(np.flatnonzero(seen)),
        outcome=outcome,
        regions=(Ball(),) * len(study.regions),
    )
    if study.program.has_arms:
        study.refuse_empty_arms()
    return study
