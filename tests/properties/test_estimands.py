"""What holds of complier effects, scales and slopes under any design."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import resem_dsl as rd
from tests.strategies import finished_studies

pytestmark = pytest.mark.filterwarnings("ignore::resem_dsl.ResemWarning")


def figures(estimate):
    return estimate.estimate, estimate.std_error, *estimate.conf_int


@settings(max_examples=10)
@given(finished_studies())
def test_full_compliance_gives_the_plain_effect(study):
    expected = figures(study.analysed()[0])
    assert figures(study.analysed(rd.Effects(received="z"))[0]) == pytest.approx(expected, 1e-6)


@settings(max_examples=10)
@given(finished_studies(), st.sampled_from(["ratio", "standardized"]), st.floats(1e-3, 1e3))
def test_a_ratio_ignores_the_outcomes_units(study, scale, unit):
    one, other = (study.analysed(rd.Effects(scale=scale), y=x * study.data.y) for x in (1, unit))
    assert figures(one[0]) == pytest.approx(figures(other[0]), 1e-6)


@settings(max_examples=10)
@given(finished_studies(), st.floats(-5, 5))
def test_adding_an_interaction_moves_the_slope_by_its_coefficient(study, coefficient):
    data, along = study.data, rd.Effects(along="c")
    moved = study.analysed(along, y=data.y + coefficient * data.z * data.c)[1]
    expected = np.array(figures(study.analysed(along)[1])) + coefficient * np.array([1, 0, 1, 1])
    assert figures(moved) == pytest.approx(expected, abs=1e-6)
