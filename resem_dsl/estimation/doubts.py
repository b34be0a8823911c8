"""What casts doubt on an interval. Each doubt is both a warning and a note on the result.

The limits are those at which intervals fail in benchmarks/soundness.py.
"""

from collections.abc import Sequence

import numpy as np

from resem_dsl.arrays import Floats
from resem_dsl.display.by_effect import Key
from resem_dsl.errors import DataError, listed
from resem_dsl.estimation.complex_fit import ComplexEstimator
from resem_dsl.estimation.estimator import Fit
from resem_dsl.estimation.intervals import ErrorLaw
from resem_dsl.population.outsized import (
    crossing_doubts,
    how_to_check,
    outsized_share,
    paper_doubts,
    population_doubts,
)
from resem_dsl.studies.study import Study
from resem_dsl.terms.labels import label_text

_FEW_DF = 4
_FEW_EVENTS = 2
# Of the estimate, in a survey and in an experiment. A sample understates its population's skew.
_SKEWED = 0.22, 0.3
_UNSEEN = 0.09  # The share of a variance that rests on units with no residual of their own.
_STRAINED = 0.07  # The mean squared leverage, times the largest residual's share of the variance.
_HEAVY, _UNEVEN = 10, 4  # The largest weight over the mean, and Kish's design effect.
_NEGATIVE = 0.05  # The share of calibrated weights.

KINDS = ("Few events", "Outsized outcome", "Few degrees of freedom", "Skew", "High leverage")


def design_doubts(study: Study, method: str) -> list[str]:
    """Those that hold for every outcome."""
    program, frame = study.program, study.frame
    if method == "paper" and frame.paper_fault:
        raise DataError(frame.paper_fault)
    doubts = list(frame.doubts)
    if not (doubts or program.is_complex):
        doubts = population_doubts(program, study.units, frame.cluster_sizes)
    doubts += crossing_doubts(program, study.units)
    if method == "paper":
        doubts += paper_doubts(program, study.units)
    if not program.has_limit_law:
        doubts.append(
            "The greedy design has no limit law, so this is the conservative interval of complete "
            "randomization. randomization_test takes the design into account."
        )
    return doubts


def attrition_doubts(drawn: Study, study: Study) -> list[str]:
    """`study` is what is left of the one that was `drawn`."""
    before, after = drawn.program.stages[-1], study.program.stages[-1]
    if before.is_adjusted or after.is_constrained or not before.is_constrained:
        return []
    return [
        "With outcomes missing, the interval takes no credit for the criterion, so it may be much "
        "too long. Add `>> Adjust()` to the design, which gains as much."
    ]


def weight_doubts(weighted: ComplexEstimator) -> list[str]:
    units, calibration, doubts = weighted.study.units, weighted.calibration, []
    is_seen = calibration.shares > 0
    weights = calibration.shares * calibration.g * is_seen.sum()
    if weights.max() > _HEAVY or (weights**2).sum() > _UNEVEN * is_seen.sum():
        doubts.append(
            f"Extreme weights: {units.table.places(int(units.rows[weights.argmax()]))} weighs "
            f"{weights.max():,.3g} times the mean, and the weights alone make {is_seen.sum():,} "
            f"rows worth {is_seen.sum() ** 2 / (weights**2).sum():,.0f}. The estimate rests on few "
            "rows, and its interval may be too short. Check the weights, or trim them at the cost "
            "of some bias."
        )
    if (weights < 0).mean() > _NEGATIVE:
        doubts.append(
            f"Calibration makes {(weights < 0).sum():,} weights negative, so the population's "
            "means are far from the sample's. Check means=, or calibrate on fewer columns."
        )
    first = weighted.levels[0]
    strata = first.units.groups(first.stage.groups)
    seen = np.bincount(strata.codes, first.sums(calibration.shares))
    if lost := [label_text(label) for label, x in zip(strata.labels, seen, strict=True) if not x]:
        doubts.append(
            f"No row of stratum {lost[0]} has the outcome ({len(lost):,} such strata in all), so "
            "the result is for the others."
        )
    if calibration.unreached:
        doubts.append(
            f"No weights give the population's mean of {listed(calibration.unreached)}, because "
            "the sample does not vary enough in it. Merge rare categories, or leave it out."
        )
    return doubts + _dominance_doubts(weighted.study)


def _dominance_doubts(study: Study) -> list[str]:
    """The regression behind a criterion's credit passes through such a cluster, and hides it."""
    last, units = study.program.stages[-1], study.units
    is_credited = study.program.has_arms and last.is_constrained and not last.is_adjusted
    if not is_credited or units.clusters is None:
        return []
    sizes = units.totals(units.everyone)
    at = int(sizes.argmax())
    own = sizes[study.arms == study.arms[at]]
    if sizes[at] ** 2 <= outsized_share(len(own)) * (own**2).sum():
        return []
    return [
        f"A dominating cluster: {units.name_of(at)} has {sizes[at] / own.sum():.0%} of its arm's "
        "weight, so an interval that takes credit for the criterion may be too short. Add "
        f"`>> Adjust()`, or split that cluster. {how_to_check(study.program)}"
    ]


def estimate_doubts(
    study: Study, weights: Floats, fit: Fit, law: ErrorLaw, weighted: ComplexEstimator | None
) -> list[str]:
    """At most one, the likeliest cause first, for the effect with these `weights` on the arms."""
    assert fit.roots is not None
    is_binary, variance = fit.proportions is not None, float(law.std_error[0] ** 2)
    if fit.proportions is not None and len(fit.proportions.weights) > 1:  # noqa: SIM102
        if fit.proportions.events.sum() < _FEW_EVENTS - 0.5:
            return [
                "Few events: the outcome is almost the same for everyone, so the interval is only "
                "a cautious bound. Study more units, or a commoner outcome."
            ]
    if not variance:
        return []
    roots = sum(x[0, 0] for source, x in fit.roots.blocks.items() if source.kind == "unit")
    is_free, shares = fit.roots.freedom["unit"][0] > 0, np.asarray(roots) ** 2 / variance
    largest = int(shares.argmax())
    count = len(weighted.levels[0].units) if weighted else int(is_free.sum())
    if not is_binary and shares[largest] > outsized_share(max(count // 2, 1)):
        name = (weighted or study.units).name_of(largest)
        return [
            f"Outsized outcome: {name} gives {shares[largest]:.0%} of the "
            "estimate's variance, so the interval may be far off. Check its value, study it apart, "
            f"or analyse logarithms or ranks. {how_to_check(study.program)}"
        ]
    if fit.df[0] < _FEW_DF:
        return [
            f"Few degrees of freedom: the variance rests on {fit.df[0]:.2g}, so the interval may "
            "be much too long or too short. Use more units, more even clusters, larger blocks or "
            f"fewer covariates. {how_to_check(study.program)}"
        ]
    if is_binary:
        return []
    if weighted:
        skew = float(
            (np.asarray(roots) ** 3).sum() / max((np.asarray(roots) ** 2).sum(), 1e-200) ** 1.5
        )
        own = skew * count**0.5
    else:
        own, skew = _skews(study, weights, np.asarray(roots), is_free)
    if abs(skew) * shares.sum() ** 1.5 > _SKEWED[study.program.has_arms]:
        return [
            f"Skew: the outcome's residuals have a skewness of {own:.2g}, which is too much for so "
            f"few {study.program.stages[0].unit_word}, so the interval may be too short. Take "
            f"more, stratify on size, or analyse logarithms. {how_to_check(study.program)}"
        ]
    return _leverage_doubts(study, fit, float(shares[largest]))


def summarised(keys: Sequence[Key], notes: Sequence[Sequence[str]]) -> list[str]:
    """The estimates' doubts, one of each kind, each with the names of the first that has it."""
    summary = []
    for kind in KINDS:
        pairs = zip(keys, notes, strict=True)
        found = [(key, note) for key, own in pairs for note in own if note.startswith(kind)]
        for key, note in found[:1]:
            more = f", and {len(found) - 1:,} more" * (len(found) > 1)
            summary.append(note + f" (For {', '.join(filter(None, key))}{more}.)" * (len(keys) > 1))
    return summary


def _skews(study: Study, weights: Floats, roots: Floats, is_free: Floats) -> tuple[float, float]:
    """That of the residuals, and of the estimate if all arms' residuals have the same law."""
    arms, counts = study.arms, np.maximum(np.bincount(study.arms, is_free, len(weights)), 1)
    is_used = (weights[arms] != 0) & (is_free > 0)
    residuals = (roots * counts[arms])[is_used] / weights[arms][is_used]
    if not residuals.any():
        return 0.0, 0.0
    residuals = residuals / np.abs(residuals).max()
    own = float((residuals**3).mean() / (residuals**2).mean() ** 1.5)
    return own, own * (weights**3 / counts**2).sum() / (weights**2 / counts).sum() ** 1.5


def _leverage_doubts(study: Study, fit: Fit, largest: float) -> list[str]:
    if fit.leverage is None:
        return []
    squares, freedom = (x[0] for x in fit.leverage)
    strains = squares / squares.sum() * (1 - freedom) ** 2
    is_strained = bool(study.program.regressors) and strains.sum() * largest > _STRAINED
    if not is_strained and strains[freedom == 0].sum() <= _UNSEEN:
        return []
    name = study.units.name_of(int(strains[: len(study.units)].argmax()))
    return [
        f"High leverage: too much rests on units, such as {name}, that have few or no others like "
        "them in their arm or stratum, so the interval may be too short. Use fewer covariates, or "
        f"merge rare categories and strata. {how_to_check(study.program)}"
    ]
