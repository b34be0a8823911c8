"""Whether a study's data is what its design would have given."""

import math

import attrs
import numpy as np

from resem_dsl import arguments
from resem_dsl.compiler.program import Stage
from resem_dsl.drawing.stage_sampler import StageSampler
from resem_dsl.errors import warn
from resem_dsl.kernels.metric import Layout, whitened
from resem_dsl.linalg.basis import Basis
from resem_dsl.mechanisms.sizes import Share
from resem_dsl.population.encoding import key_of
from resem_dsl.population.frame import mean_vector
from resem_dsl.studies.attrition import without_incomplete_blocks
from resem_dsl.studies.study import Study


def checked(study: Study, incomplete_blocks: str) -> Study:
    """Refuse counts that the design cannot give, and warn of distances that it would not accept."""
    arguments.one_of("incomplete_blocks", incomplete_blocks, ("error", "drop"))
    if incomplete_blocks == "drop" and (study.counts == 0).any():
        for stage in () if study.program.is_complex else study.program.samplings:
            _against_the_frame(study, stage)
        study = without_incomplete_blocks(study, "has no unit in some arm")
        last = study.program.stages[-1]
        if last.mechanism._arms and isinstance(last.split.sizes[0], Share):
            _on_its_own(study, last)  # Shares hold in the other blocks too, and counts do not.
        return study
    regions, distances, limits = [], dict(study.distances), dict(study.limits)
    for at, stage in enumerate(study.program.stages):
        # The units that a stage dropped are not in the data, so the frame must speak for them.
        if stage.split.drops and study.program.is_complex:
            known = study.units.selections[at].imbalances
            rank = study.ranks.get(at, 0 if known is None else len(Basis.of(known).rows))
        elif stage.split.drops:
            rank = _against_the_frame(study, stage)
        else:
            rank, distance, limits[at] = _on_its_own(study, stage)
            distances |= {at: distance} if stage.balanced else {}
        regions.append(stage.region(rank))
        limit = limits.get(at, regions[at].threshold)
        if distances.get(at, 0) > limit * (1 + (1e-8 if stage.is_round else 1e-4)) + 1e-20:
            _warn_of_breach(stage, f"{distances[at]:.4g}", limit)
    stages = tuple(
        stage.having_reached(distances.get(at, math.inf))
        for at, stage in enumerate(study.program.stages)
    )
    if stages != study.program.stages:
        study = attrs.evolve(study, program=attrs.evolve(study.program, stages=stages))
    return attrs.evolve(study, regions=tuple(regions), distances=distances)


def _against_the_frame(study: Study, stage: Stage) -> int:
    program, frame = study.program, study.frame
    kept = np.bincount(frame.codes(study.units), minlength=len(frame.strata))
    counts = np.column_stack([frame.quotas.sizes - kept, kept])
    stage.mechanism._check_counts(frame.quotas, counts, program.unit_word, program.is_weighted)
    return _rank_in_sample(study, stage) if frame.rank is None else frame.rank


def _on_its_own(study: Study, stage: Stage) -> tuple[int, float, float]:
    sampler = StageSampler.of_study(study.frame, study.units)
    study.refuse_empty_arms()
    search, distance = sampler.observed(study.arms)
    stage.mechanism._check_counts(
        sampler.quotas, search.layout.counts, study.program.unit_word, True
    )
    return search.rank, distance, search.limit(distance)


def _rank_in_sample(study: Study, stage: Stage) -> int:
    """J without the population. With its means, M_S can be checked roughly on the way."""
    units, values = study.units, study.units.matrix(stage.balanced, on_means=stage.on_means).take()
    strata = units.groups(stage.groups)
    halves = np.column_stack([strata.sizes - strata.sizes // 2, strata.sizes // 2])
    within = values[:, np.argsort(strata.codes, kind="stable")].copy()
    rank = len(whitened(Layout(halves, np.ones(len(halves)), True), within).values)
    has_means = all(key_of(term) in units.means for term in stage.balanced)
    if stage.is_constrained and not (stage.groups or stage.on_means) and has_means:
        gap = values.mean(1) - mean_vector(stage.balanced, units, units.means)
        standardized = np.linalg.lstsq(Basis.of(values).loadings.T, gap)[0]
        factor, threshold = 1 / len(units) - 1 / study.frame.size, stage.region(rank).threshold
        # The sample's covariance stands in for the population's, so only a clear breach counts.
        if factor > 0 and (distance := standardized @ standardized / factor) > 3 * threshold:
            _warn_of_breach(stage, f"about {distance:.2g}", threshold)
    return rank


def _warn_of_breach(stage: Stage, distance: str, threshold: float) -> None:
    bound = (
        "the most that is likely for the best draw,"
        if stage.criterion._is_ranked
        else "the design's threshold of"
    )
    warn(
        f"The data's own M_{stage.role.letter} is {distance}, above {bound} "
        f"{threshold:.4g}. So the {stage.role.name} did not follow this design, or the covariates "
        "have changed since, and an interval that takes credit for balance may be too short. "
        f"Correct the design or the data, or pass conservative='{stage.role.name}'."
    )
