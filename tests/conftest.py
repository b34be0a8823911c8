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
settings.register_profile("validate", settings.get_profile("seeded"), max_examples=200)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=600)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """Under the profile `validate`, no property tries fewer examples than the profile does.

    A costly property may have `settings` that ask for fewer, for the sake of the quick run.
    """
    if config.getoption("--hypothesis-profile") != "validate":
        return
    least = settings.get_profile("validate").max_examples
    for item in items:
        test = getattr(item, "function", None)
        # Hypothesis has no public way to change the settings of a decorated test.
        own = getattr(test, "_hypothesis_internal_use_settings", None)
        if own is not None and own.max_examples < least:
            test._hypothesis_internal_use_settings = settings(own, max_examples=least)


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
