"""An invented population of people in villages, with every arm's potential outcomes."""

import functools

import numpy as np
import pandas as pd

VILLAGES = 600
MOST_ARMS = 4
REGIONS = {"east": 0.4, "north": 0.3, "south": 0.2, "west": 0.1}
EDUCATION = {"college": 0.25, "primary": 0.4, "secondary": 0.35}
AGES = {"middle": 0.4, "old": 0.3, "young": 0.3}
SITES = {"a": 0.3, "b": 0.25, "c": 0.2, "d": 0.15, "e": 0.1}


def potential(outcome: str, arm: int) -> str:
    """The name of the column that has an outcome under an arm."""
    return f"{outcome}_{arm}"


def score(column: pd.Series) -> np.ndarray:
    """A category's levels in sorted order, as evenly spaced numbers from -1 to 1."""
    codes, levels = pd.factorize(column, sort=True)
    return np.linspace(-1, 1, len(levels))[codes]


@functools.cache
def population(seed: int) -> pd.DataFrame:
    """About 10,000 people. Outcomes and effects vary with every covariate, and by village.

    `income` is bounded, so that the probability of an event can be linear in it. `turnover` is a
    person's size for PPS, and predicts the outcomes, so that the weights matter.
    """
    rng = np.random.default_rng(seed)
    sizes = 8 + rng.negative_binomial(2, 0.18, VILLAGES).clip(max=40)
    village = np.repeat(np.arange(VILLAGES), sizes)
    count = len(village)

    def category(shares: dict, size: int) -> np.ndarray:
        return rng.choice(list(shares), size, p=list(shares.values()))

    def by_village() -> np.ndarray:
        return rng.uniform(-1, 1, VILLAGES)[village]

    people = pd.DataFrame(
        {
            "id": np.arange(count),
            "village": village,
            "village_size": sizes[village],
            "region": category(REGIONS, VILLAGES)[village],
            "site": category(SITES, count),
            "education": category(EDUCATION, count),
            "age": category(AGES, count),
            "income": 0.4 * by_village() + 0.6 * rng.uniform(-1, 1, count),
            "turnover": np.exp(rng.uniform(-1, 1, count)),
        }
    )
    traits = np.column_stack(
        [
            *(score(people[name]) for name in ("education", "age", "region", "site")),
            people.income,
            np.log(people.turnover),
        ]
    )
    baseline = traits @ [0.25, 0.1, 0.1, 0.1, 0.25, 0.08] + 0.12 * by_village()
    gain = traits @ [0.35, 0.15, 0.1, 0.1, 0.2, 0.0] + 0.1 * by_village()
    noise, luck = rng.normal(size=count), rng.random((2, count))
    for arm in range(MOST_ARMS):
        dose = arm / (arm + 1)
        people[potential("score", arm)] = 10 + 3 * baseline + dose * (1 + 3 * gain) + noise
        risk = 1 + baseline + 0.4 * dose * (1 + gain)
        people[potential("common", arm)] = 1.0 * (luck[0] < 0.35 * risk)
        people[potential("rare", arm)] = 1.0 * (luck[1] < 0.07 * risk)
    return people
