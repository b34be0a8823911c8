import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import resem_dsl as rd

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=600)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def schools():
    return rd.example_data("schools")


@pytest.fixture(scope="session")
def trial(schools):
    """The whole population, with `treated` and `score` empty for the schools not sampled."""
    return schools.merge(rd.example_data("schools_trial"), on="school", how="left")


@pytest.fixture(scope="session")
def sampled(trial):
    return trial.dropna(subset="score")


@pytest.fixture(scope="session")
def nsw():
    return rd.example_data("nsw")


@pytest.fixture(scope="session")
def all_star():
    """Project STAR, with its gaps."""
    return rd.example_data("star")
