"""A seeded generator of studies. Each has its own stream, so it does not depend on the others."""

import random

import attrs

from benchmarks.messy.study import CRITERIA, Assignment, Sampling, Study

COVARIATES = [("education",), ("income",), ("education", "income")]
OUTCOMES = [("score",)] * 4 + [("common",)] * 2 + [("rare",), ("score", "common")]


def generate(count: int, seed: int) -> list[Study]:
    return [_study(seed, number) for number in range(count)]


def _study(seed: int, number: int) -> Study:
    rng = random.Random(f"{seed} {number}")
    sampling = _sampling(rng)
    has_arms = sampling.method is None or rng.random() < 0.55
    assignment = _assignment(rng, sampling) if has_arms else None
    study = Study(seed, number, sampling, assignment, rng.choice(OUTCOMES))
    return _with_troubles(rng, _with_analysis(rng, study))


def _sampling(rng: random.Random) -> Sampling:
    method = rng.choices([None, "SRS", "PPS", "Weighted"], [5, 5, 3, 7])[0]
    is_clustered = rng.random() < 0.4
    size = rng.choice([60, 84] if is_clustered else [360, 600])
    if method is None:
        return Sampling(method, size, is_clustered=is_clustered)
    sampling = Sampling(method, size, rng.random() < 0.5, is_clustered)
    if method == "Weighted":
        return attrs.evolve(sampling, has_weights=not is_clustered or rng.random() < 0.7)
    allocations = ["each", "counts"] + ["proportional"] * (method == "SRS" and not is_clustered)
    return attrs.evolve(
        sampling,
        allocation=rng.choice(allocations),
        has_second_stage=is_clustered and rng.random() < 0.6,
        criterion="mahalanobis" if rng.random() < 0.12 else None,
    )


def _assignment(rng: random.Random, sampling: Sampling) -> Assignment:
    is_clustered = sampling.is_clustered and rng.random() < (0.5 if sampling.method else 0.8)
    # An unstratified sample may have too few villages in a region to give each arm one.
    blocks = [None, None] + ["region"] * (sampling.has_even_regions or not is_clustered)
    if not is_clustered:
        blocks += ["site", "village" if sampling.is_clustered else "site"]
        blocks += ["pair"] * (not sampling.is_drawn and not sampling.is_clustered)
    block = rng.choice(blocks)
    if block == "pair":
        return Assignment("CRE", "two", blocks=block)
    is_small = is_clustered or block == "village"
    arms = rng.choices(["two", "three", "factorial"], [6, 2, 0 if is_small else 2])[0]
    return Assignment(
        method=rng.choice(["CRE", "Bernoulli"]),
        arms=arms,
        is_unequal=arms != "factorial" and rng.random() < 0.3,
        is_clustered=is_clustered,
        blocks=block,
        criterion=rng.choice(list(CRITERIA)) if rng.random() < 0.15 else None,
    )


def _with_analysis(rng: random.Random, study: Study) -> Study:
    calibrated = rng.choice(COVARIATES) if study.sampling.method and rng.random() < 0.5 else ()
    adjusted = rng.choice(COVARIATES) if study.assignment and rng.random() < 0.4 else ()
    has_many_arms = study.assignment and study.assignment.arms == "three"
    # The smallest region can fill several arms only if the sample takes as many from each.
    has_large_regions = study.sampling.has_even_regions or not study.assignment
    by = ["education", "age"] + ["region"] * (has_large_regions and not study.sampling.is_clustered)
    return attrs.evolve(
        study,
        calibrated=calibrated,
        adjusted=adjusted,
        shares_slopes=bool(adjusted) and not calibrated and rng.random() < 0.35,
        by=rng.choice(by) if rng.random() < 0.45 else None,
        effects=rng.choice([None, "pairwise", "means"]) if has_many_arms else None,
        gives_whole_frame=study.sampling.is_drawn and rng.random() < 0.2,
        gives_counts="education" in calibrated and rng.random() < 0.3,
    )


def _with_troubles(rng: random.Random, study: Study) -> Study:
    kinds = [None, "random"]
    if study.blocks != "pair":
        kinds += ["covariates"] * 3
    if study.reweights_strata:
        kinds += ["strata"] * 2
    if study.blocks in ("site", "region") and not study.calibrated:
        kinds += ["blocks"] * 2
    is_bernoulli = study.assignment and study.assignment.method == "Bernoulli"
    possible = {
        "empty subgroup": study.by == "age",
        "block loses an arm": study.blocks in ("site", "region") and study.by != study.blocks,
        "weights of 0": study.sampling.method == "Weighted" and study.sampling.has_weights,
        "no arm": is_bernoulli and not study.assigns_clusters and not study.gives_whole_frame,
    }
    mishaps = tuple(name for name, can in possible.items() if can and rng.random() < 0.25)
    return attrs.evolve(study, nonresponse=rng.choice(kinds), mishaps=mishaps)
