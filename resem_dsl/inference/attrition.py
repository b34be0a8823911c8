"""Missing outcomes."""

import math

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.data.column import Column
from resem_dsl.inference.study import Study, refuse_empty_arms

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
    lost = study.treated[rows][is_lost[rows]]
    dropped = {"treated": int(lost.sum()), "control": int((1 - lost).sum())}
    if study.program.assignment is None:
        dropped = {"sampled": len(lost)}

    # A cluster's total is scaled up from its members with outcomes. A row on its own is dropped.
    seen, outcome = units.totals(~is_lost), study.outcome.copy()
    means = units.totals(np.nan_to_num(outcome)) / np.where(seen > 0, seen, 1)
    outcome[units.rows] = np.where(is_lost[units.rows], units.spread(means), outcome[units.rows])

    # What is left no longer meets the criteria, so the interval takes no credit for them.
    stages = {
        stage.role: attrs.evolve(stage, balanced=(), threshold=math.inf)
        for stage in study.program.stages
    }
    study = attrs.evolve(
        study,
        program=attrs.evolve(study.program, **stages),  # type: ignore[arg-type]
        units=units.subset(np.flatnonzero(seen)),
        outcome=outcome,
        constraints=dict.fromkeys(stages, (0, math.inf)),
        dropped=dropped,
    )
    if study.program.assignment is not None:
        refuse_empty_arms(study)
    return study
