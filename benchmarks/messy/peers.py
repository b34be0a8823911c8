"""Which estimator in R is a study's peer, and the one run of R that analyses them all."""

import enum
import json
import subprocess
import tempfile
from pathlib import Path

import attrs
import pandas as pd

from benchmarks.messy.fieldwork import Fieldwork
from benchmarks.messy.study import BALANCED, Study

SCRIPT = Path(__file__).with_name("peers.R")


class Variance(enum.Enum):
    """How our variance estimator stands to the peer's. `comparison.py` has the tolerances."""

    SAME = "the same formula: Neyman's, HC2 or CR2"
    LEVERAGE = "survey's, with a correction for leverage"
    DECOMPOSED = "survey's in the limit, but summed by stage"
    SMALLER = "accounts for blocks or a criterion, which the peer ignores"


@attrs.frozen
class Peer:
    estimator: str  # A name in the script's ESTIMATORS.
    variance: Variance


def peer_of(study: Study) -> Peer | None:
    """None if the three packages lack the study's estimator."""
    return None if _has_optimal_slopes(study) else Peer(_estimator(study), _variance(study))


def _has_optimal_slopes(study: Study) -> bool:
    """Whether its slopes minimise the design's variance, and so differ from least squares."""
    adjusted = study.regressors
    if not adjusted:
        return False
    if study.blocks:
        return not (study.shares_slopes and _is_plain(study))
    if study.shares_slopes or study.by or not _is_in_the_paper(study):
        return False
    if not study.assignment and study.sampling.is_clustered and study.loses_rows:
        return False  # Its rows are then calibrated one by one.
    if study.calibrated and (study.sampling.is_stratified or adjusted != set(study.calibrated)):
        return True
    return study.has_criterion and not study.loses_rows and adjusted != set(BALANCED)


def _is_in_the_paper(study: Study) -> bool:
    """Whether its sample, if it has one, is not what docs/samples.md calls complex."""
    sampling = study.sampling
    if sampling.method != "SRS" or sampling.has_second_stage:
        return sampling.method is None
    if study.assignment and study.assigns_clusters != sampling.is_clustered:
        return False
    if not sampling.is_stratified or sampling.allocation == "proportional":
        return True
    return sampling.allocation == "counts" and study.reweights_strata


def _is_plain(study: Study) -> bool:
    """Whether it is an experiment on individuals, with no survey and no subgroups."""
    return study.sampling.method is None and not study.assigns_clusters and not study.by


def _estimator(study: Study) -> str:
    if not study.assignment:
        return "domain_means"
    if not _is_plain(study):
        return "regression"
    if study.assignment.arms == "two" and not study.shares_slopes:
        return "lm_lin" if study.adjusted else "difference_in_means"
    return "blocked_regression" if study.blocks else "regression"


def _variance(study: Study) -> Variance:
    if study.has_criterion or (study.blocks and not _is_plain(study)):
        return Variance.SMALLER
    if study.sampling.method is None:
        return Variance.SAME
    return Variance.DECOMPOSED if study.assignment else Variance.LEVERAGE


def answers_from_r(samples: dict[Fieldwork, pd.DataFrame]) -> dict[Study, pd.DataFrame]:
    """R's estimates and standard errors, for the studies that have a peer which can be fitted."""
    compared = [fieldwork for fieldwork in samples if peer_of(fieldwork.study)]
    with tempfile.TemporaryDirectory() as name:
        folder, descriptions = Path(name), []
        for fieldwork in compared:
            file = folder / f"{fieldwork.study.number}.csv"
            samples[fieldwork].to_csv(file, index=False)
            descriptions.append({"file": str(file), **_description(fieldwork)})
        questions, replies = folder / "studies.json", folder / "answers.json"
        questions.write_text(json.dumps(descriptions))
        subprocess.run(["Rscript", "--vanilla", SCRIPT, questions, replies], check=True)
        answers = json.loads(replies.read_text())
    return {
        fieldwork.study: pd.DataFrame(rows).set_index(["outcome", "group", "effect"]).astype(float)
        for fieldwork, rows in zip(compared, answers, strict=True)
        if rows
    }


def _description(fieldwork: Fieldwork) -> dict:
    """What R is told: the design, and the population's margins. None of it is our output."""
    study, frame = fieldwork.study, fieldwork.frame
    is_whole_clusters = (
        _is_in_the_paper(study) and study.sampling.is_clustered and not study.loses_rows
    )
    is_proportional = study.sampling.is_stratified and study.sampling.allocation == "proportional"
    return {
        "name": str(study),
        "estimator": _estimator(study),
        "outcomes": study.outcomes,
        "sampling": study.sampling.method,
        "is_drawn": study.sampling.is_drawn,
        "is_stratified": study.sampling.is_stratified,
        "samples_clusters": study.sampling.is_clustered,
        "has_second_stage": study.sampling.has_second_stage,
        "reweights_strata": study.reweights_strata,
        "is_self_weighting": is_proportional and not study.reweights_strata,
        "population_size": len(frame),
        "arms": study.assignment.labels if study.assignment else ["all"],
        "assigns_clusters": study.assigns_clusters,
        "has_blocks": bool(study.blocks),
        "blocks": study.blocks,
        "adjusted": sorted(study.regressors),
        "calibrated": study.calibrated,
        "calibrates_strata": _is_in_the_paper(study),
        "calibrates_clusters": study.assigns_clusters or is_whole_clusters,
        "shares_slopes": study.shares_slopes,
        "margins": {**frame.education.value_counts(normalize=True), "income": frame.income.mean()},
        "by": study.by,
        "effects": study.effects,
    }
