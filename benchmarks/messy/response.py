"""Who answers, under models in which each study's estimator is meant to hold.

Response is at random given what the study calibrates, adjusts or blocks on. Calibration and the
reweighting of strata restore the population. Any other analysis of complete cases estimates the
mean or the effect among those who answer, so that is its estimand.
"""

import numpy as np
import pandas as pd

from benchmarks.messy.study import Study

ONE_IN = {"college": 1.0, "primary": 3.0, "secondary": 1.7}
RATE_BY_REGION = {"east": 0.5, "north": 0.95, "south": 0.7, "west": 0.85}
RATE_BY_SITE = {"a": 0.5, "b": 0.95, "c": 0.7, "d": 0.85, "e": 0.9}
LOST_BLOCK = {"region": "south", "site": "d"}


def willingness(people: pd.DataFrame, covariates: tuple[str, ...]) -> np.ndarray:
    """A probability whose inverse is linear in the covariates, as linear calibration assumes."""
    inverse = np.ones(len(people))
    if "education" in covariates:
        inverse = people.education.map(ONE_IN).to_numpy(float)
    if "income" in covariates:
        inverse = inverse + 0.6 * (1 + people.income.to_numpy())
    return 1 / inverse


def response_probability(study: Study, people: pd.DataFrame, arm: np.ndarray) -> np.ndarray:
    """Each person's probability of having an outcome, in the arm with that index."""
    probability = np.ones(len(people))
    if study.nonresponse == "random":
        probability *= 0.8
    elif study.nonresponse == "covariates":
        probability = willingness(people, study.calibrated or ("education",))
        if "education" in study.adjusted and not study.shares_slopes:
            probability = probability * _unbalancing(study, people, arm)
    elif study.nonresponse == "strata":
        probability = people.region.map(RATE_BY_REGION).to_numpy(float)
    elif study.nonresponse == "blocks":
        rates = people[study.blocks].map(RATE_BY_REGION | RATE_BY_SITE).to_numpy(float)
        probability = np.where(arm == 0, rates, 1.45 - rates)
    if "block loses an arm" in study.mishaps:
        probability = probability * ~(_is_in_lost_block(study, people) & (arm == 1))
    return probability * _is_asked(study, people)


def estimand_weights(study: Study, people: pd.DataFrame) -> np.ndarray:
    """How much each person counts in what the study estimates."""
    weights = np.ones(len(people))
    if not study.calibrated and study.nonresponse != "strata":
        shares = study.assignment.shares if study.assignment else (1.0,)
        weights = sum(
            share * response_probability(study, people, np.full(len(people), arm))
            for arm, share in enumerate(shares)
        )
    if "block loses an arm" in study.mishaps:
        weights = weights * ~_is_in_lost_block(study, people)
    return weights * _is_asked(study, people)


def empty_subgroup(study: Study) -> str:
    """The ages that were not asked. Sometimes they are the first, the differences' reference."""
    return "young" if study.number % 3 else "middle"


def _unbalancing(study: Study, people: pd.DataFrame, arm: np.ndarray) -> np.ndarray:
    """The control arm loses more graduates, which only an adjustment for education mends."""
    if study.assigns_clusters or (study.calibrated and study.calibrated != ("education",)):
        return np.ones(len(people))
    return np.where((arm == 0) & (people.education == "college"), 0.6, 1.0)


def _is_in_lost_block(study: Study, people: pd.DataFrame) -> np.ndarray:
    return (people[study.blocks] == LOST_BLOCK[study.blocks]).to_numpy()


def _is_asked(study: Study, people: pd.DataFrame) -> np.ndarray:
    if "empty subgroup" not in study.mishaps:
        return np.ones(len(people), dtype=bool)
    return (people.age != empty_subgroup(study)).to_numpy()
