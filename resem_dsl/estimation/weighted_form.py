"""The paper's samples as weighted ones, for calibration that its formulas do not cover.

Those formulas take the sample to be representative, so that calibration barely moves a weight. A
subgroup's mean is then linear in the outcomes. In general it is a ratio of calibrated totals.
"""

import attrs
import numpy as np

from resem_dsl.compiler.program import Program
from resem_dsl.compiler.weighting import Weighting
from resem_dsl.estimation.calibration import Calibration
from resem_dsl.studies.stated_probabilities import with_imbalances
from resem_dsl.studies.study import Studies, Study


def has_calibrated_subgroups(program: Program, method: str) -> bool:
    return method == "corrected" and program.is_calibrated and bool(program.by)


def as_calibrated(found: Studies, method: str) -> Studies:
    """`found`, in its weighted form if any outcome needs that."""
    program = found.whole.program
    if found.whole.units.weights is not None or method == "paper":
        return found
    is_needed = program.scale == "total"
    if program.is_calibrated and not is_needed:
        studies = found.by_outcome.values()
        is_needed = bool(program.by or program.along) or any(map(_is_unrepresentative, studies))
    if not is_needed:
        return found
    by_outcome = {name: weighted_form(study) for name, study in found.by_outcome.items()}
    return attrs.evolve(found, whole=weighted_form(found.whole), by_outcome=by_outcome)


def _is_unrepresentative(study: Study) -> bool:
    """Whether it is so in a way that the regression on the paper's units does not allow for.

    That takes no account of nonresponse within clusters, or of what a large change in the weights
    does to the blocks and to the covariates that are not calibrated.
    """
    program = study.program
    if not program.has_arms:
        return program.clusters is not None and study.is_seen is not None
    first, last = program.stages[0], program.assignment
    if not last.groups and set(last.adjusted) <= set(first.adjusted):
        return False
    study = weighted_form(study)
    if study.is_seen is not None:
        places = np.flatnonzero(study.is_seen[study.units.rows])
        study = attrs.evolve(study, units=study.units.at(places))
    return Calibration.of(study).is_far(study.units)


def weighted_form(study: Study) -> Study:
    """The same study, with each row's inclusion probability and weight on the row."""
    if study.program.is_complex:
        return study
    first, *later = study.program.stages
    (selection,) = study.units.selections
    if study.program.accounts_for(first):
        selection = with_imbalances(selection, first, study.units, study.units.strata.codes)
    selection = attrs.evolve(
        selection, weights=selection.expansion_weights, weighting=Weighting.BY_ROW
    )
    stages = [attrs.evolve(first, weighting=Weighting.BY_ROW)]
    stages += [attrs.evolve(stage, has_weights=True) for stage in later]
    program = attrs.evolve(study.program, stages=tuple(stages), calibration_strata=first.groups)
    units = attrs.evolve(study.units, scale=None, selections=(selection,))
    return attrs.evolve(study, program=program.on_ratios(), units=units, sample=None)
