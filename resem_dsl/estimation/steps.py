"""The steps that take each outcome from a finished study to its fits."""

from collections.abc import Callable

import attrs

from resem_dsl.estimation.outcome import Outcome
from resem_dsl.estimation.study_diagnostics import attrition_notes
from resem_dsl.estimation.subgroup_fits import fits_by_subgroup
from resem_dsl.population.frame import as_analysed
from resem_dsl.studies.margins import without_absent_categories
from resem_dsl.studies.missing_outcomes import complete_cases


def drop_missing_outcomes(outcome: Outcome) -> Outcome:
    study = complete_cases(outcome.study, outcome.method)
    return outcome.with_notes(study, attrition_notes(outcome.study, study))


def calibrate(outcome: Outcome) -> Outcome:
    """Settle the margins that the rows which are left are calibrated to."""
    return outcome.with_notes(*without_absent_categories(outcome.study))


def adjust(outcome: Outcome) -> Outcome:
    """Settle the regression: on the units' own values, or on ratios where their sizes differ."""
    study = outcome.study
    program = as_analysed(study.program, study.units, outcome.method)
    return attrs.evolve(outcome, study=attrs.evolve(study, program=program))


def estimate_effects(outcome: Outcome) -> Outcome:
    outcome.by_subgroup[:] = fits_by_subgroup(outcome)
    return outcome


STEPS: tuple[Callable[[Outcome], Outcome], ...] = (
    drop_missing_outcomes,
    calibrate,
    adjust,
    estimate_effects,
)
