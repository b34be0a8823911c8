"""A pilot with `N=` stands for a population that is made of replicas of it."""

import pandas as pd
import pytest

import resem_dsl as rd

pytestmark = pytest.mark.filterwarnings("ignore::resem_dsl.ResemWarning")

REPLICAS = 25
OUTCOMES = {"y1": "y1", "y0": "math"}
WITHIN = " >> Survey(SRS(each=5, strata=school))"
BY_SCHOOL = " >> Assign(CRE(share=0.5, clusters=school))"


@pytest.fixture(scope="module")
def pilot():
    pupils = rd.example_data("pupils").groupby("school").head(8)
    return pupils.assign(y1=1.5 * pupils.math, band=pupils.school % 3)


@pytest.fixture(scope="module")
def population(pilot):
    copies = [pilot.assign(school=pilot.school + 10**5 * at) for at in range(REPLICAS)]
    return pd.concat(copies, ignore_index=True)


@pytest.mark.parametrize(
    "design",
    [
        "Survey(SRS(12, clusters=school))" + WITHIN + BY_SCHOOL,
        "Survey(PPS(20, clusters=school))" + WITHIN + BY_SCHOOL + " >> Adjust(ses)",
        "Survey(SRS(400, clusters=school))" + WITHIN + BY_SCHOOL,
        "Survey(SRS(31, clusters=school, strata=band))" + WITHIN + BY_SCHOOL,
        "Survey(SRS({0: 8, 1: 9, 2: 90}, clusters=school, strata=band))" + WITHIN + BY_SCHOOL,
        "Survey(SRS(40, clusters=school)) >> Assign(CRE(share=0.5, blocks=sex))",
        "Survey(SRS(20, clusters=school))" + WITHIN + " >> Assign(CRE(share=0.4, blocks=school))",
        "Survey(SRS(60, clusters=school)) >> Survey(SRS(20, clusters=school))" + BY_SCHOOL,
        "Survey(SRS(30, clusters=school)) >> Survey(SRS(each=20, strata=sex)) >> Assign(CRE(20))",
    ],
)
def test_the_minimum_detectable_effect_is_that_in_the_replicas(pilot, population, design):
    found = rd.minimum_detectable_effect(design, data=pilot, N=160 * REPLICAS, **OUTCOMES)
    expected = rd.minimum_detectable_effect(design, data=population, **OUTCOMES)
    assert found == pytest.approx(expected, rel=0.01)


def test_the_best_design_may_have_more_clusters_than_the_pilot(pilot):
    design = "Survey(SRS(m, clusters=school)) >> Survey(SRS(each=k, strata=school))" + BY_SCHOOL
    best = rd.optimize(design, cost="30*m + 10*m*k", budget=30_000, data=pilot, N=5000, **OUTCOMES)
    assert best.values["m"] > 160
