"""Rows that the analysis leaves out: those with no outcome, arm or weight, and their blocks.

See equation (40) of docs/methods.md.
"""

from itertools import compress

import attrs
import numpy as np

from resem_dsl.arrays import Flags, Ints
from resem_dsl.criteria.mahalanobis import NO_CRITERION
from resem_dsl.data.column import Column
from resem_dsl.errors import DataError, listed, warn
from resem_dsl.laws.ball import Ball
from resem_dsl.population.units import Units
from resem_dsl.studies.outcomes import IndexColumn
from resem_dsl.studies.study import Study
from resem_dsl.terms.labels import label_text

ATTRITION = (
    "Units that drop out after assignment may differ between the arms, and then leaving them out "
    "biases the estimate (attrition). Find their outcomes, or analyse the complete cases with "
    "missing='drop' (--missing drop). For weights or bounds, add Attrition(...) to the design."
)
NONRESPONSE = (
    "Units that do not respond may differ from the others, and then leaving them out biases the "
    "estimate. Find their outcomes, or analyse the complete cases with missing='drop' (--missing "
    "drop). For weights or bounds, add Attrition(...) to the design."
)
_NO_TAKE_UP = "Give every unit's take-up, with 0 for those who could not get the treatment."


def complete_cases(study: Study, method: str) -> Study:
    """The rows that have the outcome, in the blocks that still have every arm."""
    if study.is_seen is None:
        return _with_lost_strata_named(study)
    drawn, units, outcome, is_seen = study, study.units, study.outcome, study.is_seen
    places = np.flatnonzero(is_seen[units.rows])
    if method == "paper" and units.clusters is not None:
        # Its units are totals, so a cluster's is scaled up from the members that have outcomes.
        seen, outcome = units.totals(is_seen), outcome.copy()
        means = units.totals(outcome, is_seen) / np.where(seen > 0, seen, 1)
        outcome[units.rows] = np.where(
            is_seen[units.rows], outcome[units.rows], units.spread(means)
        )
        places = units.places_of(np.flatnonzero(seen))
    study = _narrowed(attrs.evolve(study, outcome=outcome), units.at(places))
    if study.program.has_arms:
        study = without_incomplete_blocks(study, "has lost an arm to missing outcomes", drawn)
    study = _with_lost_strata_named(study)
    if method == "paper":
        return attrs.evolve(study, units=attrs.evolve(study.units, scale=None))
    return _with_criteria_left(study, drawn)


def with_nonrespondents(study: Study) -> Study:
    """For weights and bounds, which need every row. Only those of weight 0 are unseen."""
    units, is_seen = study.units, None
    if not units.has_weight.all():
        is_seen = np.zeros(len(units.table), dtype=bool)
        is_seen[units.rows[units.has_weight]] = True
    return attrs.evolve(study, is_seen=is_seen)


def without_unassigned_rows(study: Study) -> Study:
    """The rows that have an arm. The others stay in the sample, and count for nothing."""
    units = study.units
    has_arm = ~np.isnan(study.arm[units.rows])
    if not has_arm.any():
        raise DataError("No row has an arm. Check the treatment column.")
    lacking = units.rows[~has_arm & units.has_weight]
    study = _narrowed(study, units.at(np.flatnonzero(has_arm)))
    study = attrs.evolve(study, drawn=study.units)
    if not len(lacking):
        return study
    return _with_warning(
        study,
        f"{len(lacking):,} of {len(units.rows):,} rows have no arm and are left out (first: "
        f"{units.table.places(int(lacking.min()))}). The result is for the assigned rows.",
    )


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
    study = _with_warning(
        study,
        f"{count:,} of {len(every.labels):,} blocks {'is' if count == 1 else 'are'} left out, "
        f"with {every.sizes[is_lost].sum():,} of the {study.program.unit_word}, because "
        f"{'it' if count == 1 else 'each'} {reason}: {listed(names)}. The result is "
        "for the other blocks.",
    )
    return _narrowed(study, study.units.subset(np.flatnonzero(is_kept)))


def _with_warning(study: Study, remark: str) -> Study:
    warn(remark)
    return attrs.evolve(study, remarks=(*study.remarks, remark))


def _narrowed(study: Study, units: Units) -> Study:
    """What is left no longer meets the criteria, so the analysis does not account for them."""
    narrowed = attrs.evolve(
        study,
        program=study.program.with_stages(criterion=NO_CRITERION),
        regions=(Ball(),) * len(study.program.stages),
        units=units,
        drawn=study.drawn or study.units,
        sample=study.sampled,
    )
    return _reweighted(narrowed)


def _first_stage_respondents(study: Study) -> tuple[Units, Flags]:
    """The units that the first stage drew, and whether each still has a row that counts."""
    sample = study.sampled.in_clusters(study.program.stages[0].mechanism.clusters)
    return sample, sample.totals(study.units.is_included) > 0


def _reweighted(study: Study) -> Study:
    """The first stage's units that are left stand for those of their stratum that are not.

    So they are analysed as a smaller sample would be. A `Weighted` sample's strata have no known
    sizes, and its weights stay.
    """
    program, first = study.program, study.program.stages[0]
    if not first.split.drops or first.mechanism._is_given:
        return study
    sample, is_left = _first_stage_respondents(study)
    if is_left.all():
        return study
    selection, *later = sample.selections
    if not program.keeps_strata_apart:
        strata = sample.groups(()).codes
    elif selection.strata is None:
        strata = sample.groups(first.groups).codes
    else:
        strata = sample.first_of(selection.strata)
    weights = sample.first_of(selection.weights)
    rates = np.bincount(strata, weights * is_left) / np.maximum(
        np.bincount(strata, weights), 1e-300
    )
    selections = (selection.thinned(sample.spread(rates[strata] * is_left)), *later)
    sample = attrs.evolve(study.sampled, selections=selections)
    return attrs.evolve(study, sample=sample, units=sample.at(study.places_in_sample))


def _with_lost_strata_named(study: Study) -> Study:
    program, first = study.program, study.program.stages[0]
    is_told = program.has_arms and program.keeps_strata_apart  # As the loss of its blocks.
    if study.sample is None or not first.split.drops or is_told:
        return study
    sample, is_left = _first_stage_respondents(study)
    strata = sample.groups(first.groups)
    is_lost = np.bincount(strata.codes, is_left) == 0
    if not is_lost.any():
        return study
    return _with_warning(
        study,
        f"No row of stratum {label_text(strata.labels[is_lost.argmax()])} has the outcome "
        f"({is_lost.sum():,} such strata in all), so the result is for the others.",
    )


def _with_criteria_left(study: Study, drawn: Study) -> Study:
    """Losing a random share of the units frees that share of the arms' imbalance, and no more.

    A cluster's total loses more than that, and an adjustment removes the imbalance anyway. Rows of
    weight 0 had no part in any imbalance.
    """
    program, last = study.program, drawn.program.assignment
    if study.units.has_weight.sum() == drawn.units.has_weight.sum():
        return attrs.evolve(study, program=drawn.program, regions=drawn.regions)
    if not program.has_arms or program.clusters is not None or last.is_adjusted:
        return study
    return attrs.evolve(
        study,
        program=attrs.evolve(program, stages=(*program.stages[:-1], last)),
        regions=(*study.regions[:-1], drawn.regions[-1]),
        freed=float(1 - (study.counts.sum(0) / drawn.counts.sum(0)).min()),
    )


def with_outcome(study: Study, column: Column, missing: str) -> Study:
    """`study` with this outcome, and with the rows that lack it or have weight 0 marked unseen."""
    units, outcome = study.units, column.numbers()
    rows = units.rows[units.has_weight]
    rows = rows if units.is_whole_table else np.sort(rows)
    column.take(rows).require_finite(outcome[rows])
    if note := column.note_on_codes(outcome[rows]):
        study = _with_warning(study, note)
    is_lost = np.isnan(outcome[rows])
    if missing == "error" or is_lost.all():
        column.take(rows).require_complete(
            is_lost, ATTRITION if study.program.has_arms else NONRESPONSE
        )
    if study.take_up is not None:
        is_lost = _or_without_take_up(study, is_lost, rows, missing)
    if isinstance(column, IndexColumn):
        study = attrs.evolve(study, index=column)
    if not is_lost.any() and len(rows) == len(units.rows):
        return attrs.evolve(study, outcome=outcome)
    is_seen = np.zeros(len(outcome), dtype=bool)
    is_seen[rows[~is_lost]] = True
    arms = study.program.arms
    lost = np.bincount(study.arm[rows[is_lost]].astype(np.int64), minlength=len(arms))
    order = range(len(arms)) if study.program.named_arms else range(len(arms))[::-1]
    dropped = {arms[at]: int(lost[at]) for at in order} if is_lost.any() else {}
    return attrs.evolve(study, outcome=outcome, is_seen=is_seen, dropped=dropped)


def _or_without_take_up(study: Study, is_lost: Flags, rows: Ints, missing: str) -> Flags:
    """A complier effect has the same `rows` in its numerator and in its denominator."""
    take_up = study.take_up
    assert take_up is not None
    column, values = take_up.column.take(rows), take_up.values[rows]
    column.require_finite(values)
    if note := column.note_on_codes(values):
        warn(note)
    arms = study.arm[rows]
    if len(np.unique(arms[~is_lost & ~np.isnan(values)])) < len(np.unique(arms[~is_lost])):
        column.require_complete(np.isnan(values), _NO_TAKE_UP)
    if missing == "error":
        cure = "Or analyse the complete cases with missing='drop' (--missing drop)."
        column.require_complete(np.isnan(values), f"{_NO_TAKE_UP} {cure}")
    return is_lost | np.isnan(values)
