"""Warnings and notes that say when a result cannot be taken at face value."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import resem_dsl as rd

DATA = Path(__file__).parents[1] / "fixtures" / "studies"
COLUMNS = {"outcome": "y", "treatment": "z"}


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("Survey(Weighted())", {}),
        ("Survey(SRS(12))", {"N": 100}),
        ("Survey(SRS(6, clusters=v))", {"M": 100}),
        ("Assign(CRE(6))", {"treatment": "z"}),
        ("Survey(Weighted(clusters=v)) >> Assign(CRE(6)) >> Adjust([v])", {"treatment": "z"}),
    ],
)
def test_everyone_giving_one_answer_brings_a_warning(design, options):
    data = {"y": [5] * 12, "z": [0, 1] * 6, "v": np.arange(12) // 2}
    with pytest.warns(rd.ResemWarning, match="No variation.*interval means nothing"):
        rd.analyze(design, data, outcome="y", **options)


def test_a_census_has_no_error_and_needs_no_warning():
    result = rd.analyze("Survey(SRS(4))", {"y": [5] * 4}, outcome="y", N=4)
    assert (result.conf_int, result.notes) == ((5, 5), ())


@pytest.mark.parametrize("survey", ["", "Survey(Weighted()) >> "])
def test_a_risk_difference_out_of_range_brings_a_warning(survey):
    """The subgroup's three treated clusters hardly differ in x, and the controls are far off."""
    x = np.r_[0, 0.1, 0.2, np.linspace(2, 6, 9)]
    events = np.r_[8, 5, 3, [4, 5, 6] * 3]
    data = pd.DataFrame({"v": np.repeat(range(12), 10), "x": np.repeat(x, 10)})
    data["y"], data["z"] = 1 * (np.tile(range(10), 12) < np.repeat(events, 10)), data.v < 3
    design = f"{survey}Assign(Bernoulli(share=0.5, clusters=v)) >> Adjust([x])"
    with pytest.warns(rd.ResemWarning, match="Out of range"):
        assert rd.analyze(design, data, **COLUMNS).estimate < -1


@pytest.mark.parametrize("survey", ["", "Survey(Weighted()) >> "])
@pytest.mark.parametrize("scale", [1, 2])
def test_high_leverage_is_reported_whether_or_not_the_outcome_is_0_or_1(survey, scale):
    data = {
        "y": scale * (np.cos(np.arange(20)) > 0),
        "z": np.arange(20) % 2,
        "x": np.arange(20) < 2,
    }
    with pytest.warns(rd.ResemWarning, match="High leverage.*row 1"):
        rd.analyze(f"{survey}Assign(CRE(10)) >> Adjust([x])", data, **COLUMNS)


@pytest.mark.parametrize("scale", [1, 2])
def test_skewed_clusters_are_reported_whether_or_not_the_outcome_is_0_or_1(scale):
    events = np.r_[[18, 20, 22] * 12, 34, 36, 36, 38]
    y = scale * (np.tile(range(100), 40) < np.repeat(events, 100))
    with pytest.warns(rd.ResemWarning, match="Skew"):
        rd.analyze("Survey(Weighted(clusters=v))", {"v": np.repeat(range(40), 100)}, outcome=y)


def test_clusters_that_share_a_fixed_effect_have_the_standard_error_of_cr2():
    """From references.R. Without the clusters' leverage it is 12% too small."""
    design = "Survey(Weighted(clusters=address)) >> Assign(Bernoulli(share=0.5))"
    design += ' >> Adjust([village], slopes="shared")'
    with pytest.warns(rd.ResemWarning, match="share an arm.*write clusters=address in Assign"):
        result = rd.analyze(
            design, DATA / "insurance.csv", outcome="takeup_survey", treatment="default"
        )
    assert result.estimate == pytest.approx(0.097310189)
    assert result.std_error == pytest.approx(0.0338863, rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::resem_dsl.ResemWarning")
@pytest.mark.parametrize(
    "analysis",
    [
        'Assign(Bernoulli(share=0.5)) >> Adjust([village], slopes="shared")',
        "Assign(Bernoulli(share=0.5, blocks=village, clusters=address))",
    ],
)
def test_that_standard_error_is_the_spread_over_redrawn_outcomes(analysis):
    data, rng = pd.read_csv(DATA / "insurance.csv"), np.random.default_rng(0)
    codes, options = pd.factorize(data.address)[0], {"incomplete_blocks": "drop"}
    design = rd.parse(f"Survey(Weighted(clusters=address)) >> {analysis}")

    def analysed(outcome):
        return rd.analyze(design, data, outcome=outcome, treatment="default", **options)

    # The estimate is linear in the outcomes, so each row's coefficient gives its exact spread.
    coefficients = np.array([analysed(2 * row).estimate / 2 for row in np.eye(len(data))])
    spread = np.hypot(*map(np.linalg.norm, (coefficients, 0.4 * np.bincount(codes, coefficients))))
    outcomes = 0.4 * rng.normal(size=(300, len(data)))[:, codes] + rng.normal(size=(300, len(data)))
    claimed = np.sqrt(np.mean([analysed(outcome).std_error ** 2 for outcome in outcomes]))
    assert claimed == pytest.approx(spread, rel=0.05)  # Pooled blocks make it a little large.


@pytest.mark.parametrize(
    ("design", "note"),
    [
        (
            "Survey(SRS(30, clusters=school)) >> Assign(CRE(share=0.5, blocks=school))",
            "concerns the sampled clusters of school, not the population",
        ),
        ("Survey(SRS(30, clusters=school)) >> Assign(CRE(15, clusters=school))", None),
    ],
)
def test_a_randomization_test_within_sampled_clusters_says_whom_it_is_about(design, note):
    pupils = rd.example_data("pupils")
    draw = rd.compile_design(design, pupils).draw(seed=1)
    study = {"outcome": pupils.math.where(draw.sampled), "treatment": draw.treated}
    notes = rd.randomization_test(design, pupils, draws=99, seed=1, **study).notes
    assert [note in each for each in notes] == ([True] if note else [])
