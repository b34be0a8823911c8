"""Whether a study's data is what its design would have given."""

import attrs
import numpy as np

from resem_dsl.compiler.encoding import key_of
from resem_dsl.compiler.facts import mean_vector
from resem_dsl.compiler.program import Stage
from resem_dsl.errors import warn
from resem_dsl.inference.study import Study, refuse_empty_arms
from resem_dsl.laws.limit import threshold_value
from resem_dsl.sampling.basis import Basis
from resem_dsl.sampling.problem import Problem
from resem_dsl.sampling.sampler import assignment_pool


def checked(study: Study) -> Study:
    """Refuse counts that the design cannot give, and warn of distances that it would not accept."""
    program, units, facts = study.program, study.units, study.facts
    constraints, distances = {}, dict(study.distances)
    if program.sampling is not None and facts is not None:
        stage = program.sampling
        counts = np.bincount(facts.codes(units.groups(stage.groups)), minlength=len(facts.strata))
        facts.quotas.check_observed(counts, program.unit_word, is_weighted=program.is_weighted)
        rank = facts.rank
        if rank is None:
            rank = _rank_in_sample(study, stage)
        constraints["sampling"] = (rank, threshold_value(stage.threshold, rank))
    if program.assignment is not None:
        pool, arms = assignment_pool(program, units, facts), study.arms
        refuse_empty_arms(study)
        counts = np.bincount(pool.groups.codes, arms).astype(np.int64)
        pool.quotas.check_observed(counts, program.unit_word, is_weighted=True)
        problem, distance = pool.observed(arms == 1)
        constraints["assignment"] = (problem.rank, problem.threshold)
        if pool.stage.balanced:
            distances["assignment"] = distance
    for role, distance in distances.items():
        if distance > constraints[role][1] * (1 + 1e-8) + 1e-20:
            _warn_of_breach(getattr(program, role), f"{distance:.4g}", constraints[role][1])
    return attrs.evolve(study, constraints=constraints, distances=distances)


def _rank_in_sample(study: Study, stage: Stage) -> int:
    """J without the population. With its means, M_S can be checked roughly on the way."""
    units, values = study.units, study.units.matrix(stage.balanced).take()
    strata = units.groups(stage.groups)
    order = np.argsort(strata.codes, kind="stable")
    within = values[:, order].copy()
    rank = Problem.of(
        stage, strata.sizes, strata.sizes // 2, np.ones(len(strata.sizes)), within
    ).rank
    if (
        stage.is_constrained
        and not stage.groups
        and all(key_of(t) in units.means for t in stage.balanced)
    ):
        assert study.facts is not None
        gap = values.mean(1) - mean_vector(stage.balanced, units)
        standardized = np.linalg.lstsq(Basis.of(values).loadings.T, gap)[0]
        factor = 1 / len(units) - 1 / study.facts.size
        threshold = threshold_value(stage.threshold, rank)
        # The sample's covariance stands in for the population's, so only a clear breach counts.
        if factor > 0 and (distance := standardized @ standardized / factor) > 3 * threshold:
            _warn_of_breach(stage, f"about {distance:.2g}", threshold)
    return rank


def _warn_of_breach(stage: Stage, distance: str, threshold: float) -> None:
    warn(
        f"The data's own M_{stage.letters.stage} is {distance}, above the design's threshold of "
        f"{threshold:.4g}. So the {stage.role} did not follow this design, or the covariates have "
        "changed since, and an interval that takes credit for balance may be too short. Correct "
        f"the design or the data, or pass conservative='{stage.role}'."
    )
