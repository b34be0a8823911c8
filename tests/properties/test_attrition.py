"""What weights and bounds must do under any design."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import resem_dsl as rd
from tests.strategies import finished_studies

pytestmark = pytest.mark.filterwarnings("ignore::resem_dsl.ResemWarning")
METHODS = [
    rd.Attrition(),
    rd.Attrition(weights="c"),
    rd.Attrition(bounds=[-20, 40]),
    rd.Attrition(bounds="lee"),
]
UNBLOCKED = ("CRE(share=0.5)", "CRE(share=0.5, clusters=village)")


def with_nonresponse(study, seed):
    data = study.data
    responds = np.random.default_rng(seed).random(len(data)) < 0.7 + 0.1 * np.tanh(data.y - 10)
    return attrs.evolve(study, data=data.assign(full=data.y, y=data.y.where(responds)))


@given(finished_studies(), st.sampled_from(METHODS))
def test_with_full_response_each_method_gives_the_plain_estimate(study, method):
    if method.bounds == "lee":
        study = attrs.evolve(study, adjustment=())
    (plain,), (found,) = study.analysed(), study.analysed(before=[method])
    ends = (found.estimate,) * 2 if method.bounds is None else (found.lower, found.upper)
    assert ends == pytest.approx((plain.estimate,) * 2)
    assert found.conf_int == pytest.approx(plain.conf_int)


@given(finished_studies(UNBLOCKED), st.integers(0, 99))
def test_lees_bounds_contain_the_complete_case_estimate(study, seed):
    study = attrs.evolve(with_nonresponse(study, seed), adjustment=())
    (complete,), (lee,) = (study.analysed(before=[METHODS[at]]) for at in (0, 3))
    assert lee.conf_int[0] < lee.lower <= complete.estimate + 1e-9
    assert complete.estimate - 1e-9 <= lee.upper < lee.conf_int[1]


@given(finished_studies(), st.integers(0, 99))
def test_worst_case_bounds_contain_the_estimate_from_every_outcome(study, seed):
    study = attrs.evolve(with_nonresponse(study, seed), adjustment=())
    (full,), (worst,) = study.analysed(y="full"), study.analysed(before=[METHODS[2]])
    assert worst.lower <= full.estimate <= worst.upper


@given(finished_studies(), st.integers(0, 99))
def test_weights_follow_a_change_of_units(study, seed):
    study = with_nonresponse(study, seed)
    (found,) = study.analysed(before=[METHODS[1]])
    moved = attrs.evolve(study, data=study.data.assign(y=3 * study.data.y + 7, c=5 - study.data.c))
    (other,) = moved.analysed(before=[METHODS[1]])
    assert other.conf_int == pytest.approx(3 * np.array(found.conf_int))
