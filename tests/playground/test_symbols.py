"""A design with symbols: its sliders, the formula's value at them, and its optimum."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import resem_dsl as rd
from tests.designs import DOUBTED
from tests.playground.test_playground import answer

TRIAL = "Survey(SRS(n)) >> Assign(CRE(n1))"
DISTRICTS = "Survey(PPS(m, clusters=district)) >> Survey(SRS(each=k, strata=district))"
STRATIFIED = "Survey(SRS({elementary: e, high: h, middle: j}, strata=level))"


def sliders(text, **settings):
    return {x["name"]: x for x in answer("value", text, **settings)["sliders"]}


def test_the_value_is_neymans_at_the_sliders_numbers(schools):
    found = answer("value", TRIAL, values={"n": 300, "n1": 100})
    variances = [schools.y1.var(), schools.y0.var(), (schools.y1 - schools.y0).var()]
    assert found["sd"] ** 2 == pytest.approx(np.dot(variances, [1 / 100, 1 / 200, -1 / 6194]))
    found = answer("study", TRIAL, values={"n": 300, "n1": 100}, reps=2)
    assert sorted(found["quantities"]) == pytest.approx(sorted([300, 100, 6194, *variances]))
    assert "Neyman" in answer("formulas", TRIAL)["lead"]["text"]


def test_the_value_is_measured_again_where_the_quantities_change_with_the_sizes(schools):
    for m, k in ((40, 2), (300, 30)):
        written = DISTRICTS.replace("(m", f"({m}").replace("=k", f"={k}")
        theory = rd.compile_design(written, schools).theory(y="y0")
        assert answer("value", DISTRICTS, values={"m": m, "k": k})["sd"] == theory.sd


@pytest.mark.parametrize(
    ("text", "population"),
    [
        (TRIAL, "nsw"),
        (f"{DISTRICTS} >> Assign(CRE(m1, clusters=district))", "schools"),
        ("Survey(SRS(m, clusters=district)) >> Survey(SRS(n)) >> Assign(CRE(n1))", "schools"),
        (
            "Survey(SRS(n) | mahalanobis(level) <= a) >> Assign(CRE(share=r) | max_t(ell) <= b)",
            "schools",
        ),
        (
            "Survey(SRS(each=k, strata=level))"
            ">> Assign(CRE({elementary: e, high: h, middle: j}, blocks=level))",
            "schools",
        ),
        ("Survey(SRS(n)) >> Assign(CRE(arms={a: x, b: y, c: z}))", "star"),
        ("Assign(CRE(arms={a: x, b: y, c: z}))", "nsw"),
        ("Assign(CRE(arms={a: 0.5, b: y, c: z}))", "nsw"),
    ],
)
def test_the_sliders_start_at_a_design_that_can_be_simulated(text, population):
    found = answer("study", text, population=population, reps=2)
    assert found["simulation"]["reps"] == 2
    assert dict(found["values"]).keys() == {x.name for x in rd.parse(text).free_symbols}


def test_a_sliders_range_is_what_the_population_has(schools):
    def most(text, **settings):
        return {name: x["stops"][-1] for name, x in sliders(text, **settings).items()}

    by_district = schools.district.value_counts()
    assert most(DISTRICTS) == {"m": len(by_district), "k": by_district.max()}
    assert list(most(STRATIFIED).values()) == schools.level.value_counts().sort_index().tolist()
    assert most(TRIAL, values={"n": 50}) == {"n": 6194, "n1": 48}


def test_a_symbol_that_the_others_fix_has_no_range():
    found = sliders("Survey(SRS(n)) >> Assign(CRE(arms={a: x, b: 30}))", values={"n": 9, "x": 50})
    assert (found["n"]["value"], found["n"]["stops"]) == (80, [])


@pytest.mark.parametrize("values", [{"n": 10, "n1": 20}, {"n": 9999}, {"n": 2.5}, {"n1": -1}])
def test_numbers_that_give_no_design_are_no_error(values):
    found, study = (answer(job, TRIAL, values=values) for job in ("value", "study"))
    assert "no valid design" in found["invalid"]
    assert not {"sd", "problem", "theory"} & (found.keys() | study.keys())


def test_an_error_that_no_numbers_would_cure_stays_an_error():
    found = answer("study", "Survey(SRS(n) | max_t(enroll) <= 1)", values={"n": 50})
    assert "is empty in 37" in found["problem"]["message"]
    assert answer("study", "Survey(SRS(n, strata=levle))")["problem"]["meant"] == "level"


def test_the_optimum_of_a_stratified_sample_is_near_neymans_allocation(schools):
    found = answer("optimum", STRATIFIED, cost="e + 4*h + j", budget="2,000")
    by_level, prices = schools.groupby("level").y0, np.array([1, 4, 1])
    weights = (by_level.size() * by_level.std()).to_numpy() / np.sqrt(prices)
    best = [value for _, value in found["best"]["values"]]
    assert best == pytest.approx(2000 * weights / (weights @ prices), rel=0.03)
    assert found["best"]["cost"] == prices @ best <= 2000
    assert "<math" in found["formulas"]


def test_a_cost_with_symbols_for_prices_has_formulas_and_needs_no_budget():
    found = answer("optimum", DISTRICTS, cost="c1*m + c2*m*k")
    assert "<math" in found["formulas"]
    assert not {"best", "problem"} & found.keys()


@pytest.mark.parametrize(
    ("cost", "budget", "said"),
    [
        ("n +", "", "ends too soon"),
        ("print('n')", "100", "cannot be read"),
        ("n + q", "100", "The cost has 'q'"),
        ("n", "1,5", "must be a positive number"),
        ("n", "nan", "must be a positive number"),
        ("n", "1", "buys no valid design"),
    ],
)
def test_an_error_in_the_cost_or_budget_is_the_optimums_alone(cost, budget, said):
    assert said in answer("optimum", TRIAL, cost=cost, budget=budget)["problem"]["message"]
    assert "problem" not in answer("study", TRIAL, cost=cost, budget=budget, reps=2)


def test_an_error_in_the_design_is_not_repeated_by_the_optimum():
    assert answer("optimum", "Survey(SRS(n, strata=levle))", cost="n", budget="99") == {}


@pytest.mark.slow
@DOUBTED
@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("Survey(SRS(n) | max_t(meals) <= a) >> Assign(CRE(n1))", {"values": {"n": 90, "a": 1}}),
        ("Survey(SRS(n)) >> Assign(CRE(arms=[a, b, c]))", {"effect": 1, "added": {"c": 5}}),
    ],
)
def test_the_python_takes_the_same_steps(text, settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = settings | {"cost": "10*n", "budget": "3000", "reps": 20}
    Path("design.py").write_text(answer("python", text, **settings)["content"])
    own = runpy.run_path("design.py")
    theory = own["theory"][1] if "effect" in settings else own["theory"]
    value, best = answer("value", text, **settings), answer("optimum", text, **settings)["best"]
    assert theory.sd == value["sd"]
    assert set(own["quantities"].values()) <= set(answer("study", text, **settings)["quantities"])
    assert str(own["best"].design) == best["design"]
    assert own["best"].sd == pytest.approx(best["sd"])
    assert str(own["values"]["n"]) in answer("report", text, **settings)["content"]
