"""The steps that take each outcome from a finished study to its fits."""

from collections.abc import Callable

import attrs

from resem_dsl.estimation.estimands.compliers import crossover_notes
from resem_dsl.estimation.estimands.index import missing_item_notes, standardized_in_reference_arm
from resem_dsl.estimation.estimands.totals import total_notes
from resem_dsl.estimation.fitter import Fitter
from resem_dsl.estimation.outcome import Outcome
from resem_dsl.estimation.study_diagnostics import attrition_notes
from resem_dsl.estimation.subgroup_fits import fits_by_subgroup
from resem_dsl.estimation.weighted_form import as_calibrated
from resem_dsl.population.frame import as_analysed
from resem_dsl.studies.margins import without_absent_categories
from resem_dsl.studies.missing_outcomes import complete_cases
from resem_dsl.studies.study import Studies, naming_outcome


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


def standardize_index(outcome: Outcome) -> Outcome:
    if outcome.study.index is None:
        return outcome
    whole = Fitter.of(outcome.study, outcome.method)
    return outcome.with_notes(standardized_in_reference_arm(whole), missing_item_notes(whole))


def estimate_effects(outcome: Outcome) -> Outcome:
    study = outcome.study
    outcome = outcome.with_notes(study, [*crossover_notes(study), *total_notes(study)])
    outcome.by_subgroup[:] = fits_by_subgroup(outcome)
    return outcome


STEPS: tuple[Callable[[Outcome], Outcome], ...] = (
    drop_missing_outcomes,
    calibrate,
    adjust,
    standardize_index,
    estimate_effects,
)


def analysed_outcomes(found: Studies, method: str) -> dict[str, Outcome]:
    """Each one, after every step."""
    calibrated, outcomes = as_calibrated(found, method), {}
    for name, study in calibrated.by_outcome.items():
        outcome = Outcome(study, calibrated.whole, method, found.has_outcome, len(found.by_outcome))
        with naming_outcome(name, len(found.by_outcome) > 1):
            for step in STEPS:
                outcome = step(outcome)
        outcomes[name] = outcome
    return outcomes
