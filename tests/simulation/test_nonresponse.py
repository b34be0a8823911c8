"""Nonresponse in simulations, in the theory and in planning."""

import numpy as np
import pytest
from scipy import special

import resem_dsl as rd

TRIAL = "Survey(SRS(400)) >> Assign(CRE(200))"
OUTCOMES = {"y1": "y1", "y0": "y0"}


def test_random_response_gives_the_variance_of_a_smaller_sample(schools):
    thinned = rd.compile_design(TRIAL, schools).theory(**OUTCOMES, responds=0.5)
    smaller = rd.compile_design("Survey(SRS(200)) >> Assign(CRE(100))", schools).theory(**OUTCOMES)
    assert thinned.sd == pytest.approx(smaller.sd, 1e-3)


@pytest.mark.parametrize("values", [{"sd": 1, "effect": 0.3}, {"rate": 0.3, "effect": 0.15}])
def test_power_with_a_response_rate_is_that_of_the_respondents(values):
    design = "Survey(SRS(n)) >> Assign(CRE(share=0.5))"
    found = rd.power(design, n=400, response=0.5, **values)
    assert found == pytest.approx(rd.power(design, n=200, **values), abs=0.005)


def test_the_derived_variance_has_the_textbook_term():
    derivation = rd.derive("Survey(SRS(n)) >> Attrition()")
    assert derivation.symbols["rho_R"] in derivation.sd.free_symbols
    assert "No criterion could lower this term" in " ".join(str(derivation).split())


@pytest.mark.slow
def test_weights_remove_the_bias_of_complete_cases(schools):
    responds = {"control": special.expit(2 - schools.meals / 30), "treated": 0.7}
    complete, weighted = (
        rd.compile_design(f"{TRIAL} >> Attrition({x})", schools).simulate(
            **OUTCOMES, responds=responds, reps=300, seed=1
        )
        for x in ("", "weights=meals")
    )
    assert complete.coverage < 0.5
    assert weighted.coverage > 0.92
    assert weighted.sd == pytest.approx(weighted.predicted["sd"], 0.12)


def test_a_simulation_counts_the_bounds_that_hold_the_truth(schools):
    plan = rd.compile_design(f"{TRIAL} >> Attrition(bounds=[0, 1200])", schools)
    found = plan.simulate(**OUTCOMES, responds=0.9, reps=20, seed=1)
    assert found.bounds_coverage == 1
    assert np.diff(found.bounds).mean() == pytest.approx(2 * 0.1 * 1200, 0.1)


@pytest.mark.parametrize(
    ("design", "outcomes"),
    [
        ("Survey(SRS({}, strata=band))", {"y": "y0"}),
        ("Survey(SRS({})) >> Assign(CRE(share=0.5, blocks=band))", {"y1": "y0", "y0": "y0"}),
    ],
)
def test_random_response_keeps_the_gain_from_strata_and_blocks(schools, design, outcomes):
    data = schools.assign(band=schools.api99.rank(method="first") // 1300)
    thinned = rd.compile_design(design.format(600), data).theory(**outcomes, responds=0.5)
    smaller = rd.compile_design(design.format(300), data).theory(**outcomes)
    assert thinned.sd == pytest.approx(smaller.sd, 0.01)


def test_pairs_lose_both_members_in_the_theory(schools):
    data = schools.sort_values("api99")[:400].assign(pair=np.arange(400) // 2)
    plan = rd.compile_design("Assign(CRE(share=0.5, blocks=pair))", data)
    full, thinned = (plan.theory(y1="y0", y0="y0", responds=x).sd for x in (1, 0.7))
    assert thinned == pytest.approx(full / 0.7)
