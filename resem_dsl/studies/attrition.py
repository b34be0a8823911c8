"""Missing outcomes."""

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.criteria.mahalanobis import NO_CRITERION
from resem_dsl.data.column import Column
from resem_dsl.laws.ball import Ball
from resem_dsl.studies.study import Study

ATTRITION = (
    "Units that drop out after assignment may differ between the arms, and then leaving them out "
    "biases the estimate (attrition). Find their outcomes, or analyse the complete cases with "
    "missing='drop' (resem analyze --missing drop)."
)


def complete(study: Study, outcomes: Column, missing: str) -> Study:
    """`study` with every outcome present, which with missing="drop" is its complete cases."""
    arguments.one_of("missing", missing, ("error", "drop"))
    units, rows = study.units, np.sort(study.units.rows)
    outcomes.take(rows).require_finite(study.outcome[rows])
    is_lost = np.isnan(study.outcome)
    if missing == "error" or is_lost[rows].all():
        outcomes.take(rows).require_complete(is_lost[rows], ATTRITION)
    if not is_lost[rows].any():
        return study
    arms = study.program.arms
    lost = np.bincount(study.arm[rows][is_lost[rows]].astype(np.int64), minlength=len(arms))
    dropped = {arms[at]: int(lost[at]) for at in (*range(1, len(arms)), 0)}

    # A cluster's total is scaled up from its members with outcomes. A row on its own is dropped.
    seen, outcome = units.totals(~is_lost), study.outcome.copy()
    means = units.totals(np.nan_to_num(outcome)) / np.where(seen > 0, seen, 1)
    outcome[units.rows] = np.where(is_lost[units.rows], units.spread(means), outcome[units.rows])

    # What is left no longer meets the criteria, so the interval takes no credit for them.
    study = attrs.evolve(
        study,
        program=study.program.with_stages(criterion=NO_CRITERION),
        units=units.subset(np.flatnonzero(seen)),
        outcome=outcome,
        regions=(Ball(),) * len(study.regions),
        dropped=dropped,
    )
    if study.program.has_arms:
        study.refuse_empty_arms()
    return study
