"""Nonresponse weights, bounds and raking. R's figures are from survey."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import resem_dsl as rd

STAR = "Assign(Bernoulli(arms=[regular, small]))"
GRADE_3 = {"outcome": "math_grade3", "treatment": "class"}
COIN = "Assign(Bernoulli(share=0.5))"
COLUMNS = {"outcome": "y", "treatment": "z"}
RAKED = (
    "Survey(Weighted(WTMEC2YR, strata=SDMVSTRA, clusters=[SDMVSTRA, SDMVPSU]))"
    ' >> Adjust(population=[agecat, categorical(RIAGENDR)], calibration="raking")'
)


@pytest.fixture(scope="module")
def later(all_star):
    return all_star.merge(rd.example_data("star_later")).query("`class` != 'aide'")


@pytest.fixture
def likert():
    rng = np.random.default_rng(3)
    z, group = np.arange(600) % 2, rng.choice(["a", "b"], 600)
    y = rng.integers(0, 6, 600) + z * rng.integers(2, size=600)
    responds = rng.random(600) < 0.55 + 0.2 * z + 0.15 * (group == "a")
    return pd.DataFrame({"z": z, "group": group, "full": y, "y": np.where(responds, y, np.nan)})


def test_lees_bounds_on_star_are_the_reference_ones(later):
    (found,) = rd.analyze(f'{STAR} >> Attrition(bounds="lee")', later, **GRADE_3)
    assert (found.lower, found.upper) == pytest.approx((1.479750, 8.271101), abs=1e-6)
    assert (found.lower_std_error, found.upper_std_error) == pytest.approx((2.928, 2.866), 1e-3)
    assert found.conf_int == pytest.approx((-3.337, 12.986), 1e-3)
    assert np.isnan(found.estimate)
    assert "would respond in both" in " ".join(found.notes)
    figure = rd.plot(found)
    assert "bounds" in [text.get_text() for text in figure.legends[0].texts]
    plt.close(figure)


def test_lees_bounds_trim_a_fraction_of_the_tied_units(likert):
    treated, control = (likert.y[likert.z == arm].dropna().to_numpy() for arm in (1, 0))
    kept = len(control)  # The arms are equally large.
    ordered = np.sort(treated)
    expected = ordered[:kept].mean() - control.mean(), ordered[-kept:].mean() - control.mean()
    found = rd.analyze(f'{COIN} >> Attrition(bounds="lee")', likert, **COLUMNS)
    assert (found.lower, found.upper) == pytest.approx(expected)


def test_worst_case_bounds_fill_in_the_ends_and_have_imbens_and_manskis_interval(likert):
    found = rd.analyze(f"{COIN} >> Attrition(bounds=[0, 6])", likert, **COLUMNS)
    treated, control = likert.y[likert.z == 1], likert.y[likert.z == 0]
    for fills, bound, limit, side in (
        ((0, 6), found.lower, found.conf_int[0], "greater"),
        ((6, 0), found.upper, found.conf_int[1], "less"),
    ):
        one, other = treated.fillna(fills[0]), control.fillna(fills[1])
        welch = stats.ttest_ind(one, other, equal_var=False, alternative=side)
        assert bound == pytest.approx(one.mean() - other.mean())
        assert limit == pytest.approx(welch.confidence_interval()[side == "less"], 1e-4)


def test_after_double_sampling_those_sought_stand_for_all_non_respondents(likert):
    lost, number = likert.y.isna(), np.arange(600)
    data = likert.assign(attempted=lost & (number % 6 < 2))
    data["y"] = data.y.mask(data.attempted & (number % 5 > 0), data.full)

    def mean(arm, fill):
        own = data[data.z == arm]
        first, sought = own.y[~lost[own.index]], own.y[own.attempted].fillna(fill)
        return (first.sum() + (len(own) - len(first)) * sought.mean()) / len(own)

    found = rd.analyze(f"{COIN} >> Attrition(bounds=[0, 6], follow_up=attempted)", data, **COLUMNS)
    expected = mean(1, 0) - mean(0, 6), mean(1, 6) - mean(0, 0)
    assert (found.lower, found.upper) == pytest.approx(expected)


def test_weights_on_one_category_post_stratify_each_arm(likert):
    cells = likert.groupby(["z", "group"]).y
    means = (cells.mean() * cells.size()).groupby("z").sum() / 300
    found = rd.analyze(f"{COIN} >> Attrition(weights=group)", likert, **COLUMNS)
    assert found.estimate == pytest.approx(means[1] - means[0])
    rates = cells.transform("count") / cells.transform("size")
    assert found.weights.to_numpy() == pytest.approx(likert.y.notna() / rates)
    linear = (likert.y - cells.transform("mean")).fillna(0) / rates + cells.transform("mean")
    assert found.std_error == pytest.approx(
        (linear.groupby(likert.z).var() / 300).sum() ** 0.5, 0.01
    )


def test_a_census_with_nonresponse_still_has_a_variance(likert):
    found = rd.analyze("Survey(SRS(600)) >> Attrition(weights=group)", likert, outcome="y", N=600)
    cells = likert.groupby("group").y
    parts = (cells.size() / 600) ** 2 * (1 / cells.count() - 1 / cells.size()) * cells.var()
    assert found.std_error == pytest.approx(parts.sum() ** 0.5, 0.01)


def test_weights_that_cannot_be_found_name_the_covariate(likert):
    silent = likert.assign(y=likert.y.mask((likert.group == "b") & (likert.z == 1)))
    with pytest.raises(rd.DataError, match="Nobody in arm 'treated' with 'b' in 'group'"):
        rd.analyze(f"{COIN} >> Attrition(weights=group)", silent, **COLUMNS)
    age = np.linspace(0, 1, 600)
    separated = likert.assign(age=age, y=likert.full.where(age < 0.7))
    with pytest.raises(rd.DataError, match="Separation: 'age'"):
        rd.analyze(f"{COIN} >> Attrition(weights=[group, age])", separated, **COLUMNS)
    steep = likert.assign(
        age=age, y=likert.full.where(age + np.resize([0, 0, 0.2, 0.2], 600) < 0.8)
    )
    with pytest.warns(rd.ResemWarning) as caught:
        rd.analyze(f"{COIN} >> Attrition(weights=age)", steep, **COLUMNS)
    assert "Extreme nonresponse weights" in str(caught[0].message)


def test_an_outcome_outside_the_range_is_an_error(likert):
    with pytest.raises(rd.DataError, match="outside the stated range of 1 to 6"):
        rd.analyze(f"{COIN} >> Attrition(bounds=[1, 6])", likert, **COLUMNS)


def test_raking_is_that_of_survey_and_its_weights_meet_the_margins():
    data = pd.read_csv(Path(__file__).parents[1] / "fixtures/studies/nhanes.csv")
    data = data.dropna(subset="HI_CHOL")
    ages = dict(zip(sorted(set(data.agecat)), (0.2, 0.3, 0.3, 0.2), strict=True))
    means = {"agecat": ages, "RIAGENDR": {1: 0.4, 2: 0.6}}
    found = rd.analyze(RAKED, data, outcome="HI_CHOL", means=means)
    assert found.estimate == pytest.approx(0.11168803, abs=1e-8)
    assert 1 < found.std_error / 0.00543 < 1.04  # Ours corrects for the 31 clusters' leverage.
    shares = found.weights.groupby(data.agecat).sum() / found.weights.sum()
    assert shares.to_dict() == pytest.approx(ages)


def test_margins_that_no_positive_weights_meet_are_an_error(likert):
    design = 'Survey(Weighted()) >> Adjust(population=full, calibration="raking")'
    with pytest.raises(rd.DataError, match="Raking cannot meet the margins of 'full'"):
        rd.analyze(design, likert, outcome="z", means={"full": 7})


def test_the_attrition_table_has_each_arms_rate_and_tests_them(likert):
    found, responded = rd.attrition(COIN, likert, "group", **COLUMNS), likert.y.notna()
    assert list(found.rates.values()) == pytest.approx(responded.groupby(likert.z).mean().tolist())
    welch = stats.ttest_ind(*(1.0 * responded[likert.z == x] for x in (0, 1)), equal_var=False)
    assert found.p_value == pytest.approx(welch.pvalue, 0.01)
    tilted = likert.assign(
        y=likert.y.mask((likert.z == 1) & (likert.group == "a") & (likert.y < 4))
    )
    assert rd.attrition(COIN, tilted, "group", **COLUMNS).balance_p_value < 0.01


@pytest.mark.parametrize(
    ("ending", "reason"),
    [
        ('Attrition(weights=x, bounds="lee")', "different assumptions"),
        ("Attrition(follow_up=a)", "needs the outcome's range"),
        ("Attrition(bounds=[6, 0])", "lowest and highest"),
        ('Attrition(bounds=[0, 6]) >> Effects(scale="ratio")', "means and their differences"),
        ('Attrition(bounds="lee") >> Effects("means")', "one arm with another"),
    ],
)
def test_a_plan_that_makes_no_sense_is_refused(ending, reason):
    with pytest.raises(rd.DesignError, match=reason):
        rd.derive(f"{COIN} >> {ending}")


def test_calibrated_respondents_stand_for_the_whole_samples_weight(likert):
    design = (
        'Survey(Weighted(w)) >> Attrition() >> Adjust(population=group) >> Effects(scale="total")'
    )
    data, shares = likert.assign(w=10), {"a": 0.3, "b": 0.7}
    (found,) = rd.analyze(design, data, outcome="y", means={"group": shares})
    cells = likert.groupby("group").y
    assert found.estimate == pytest.approx(6000 * cells.mean() @ pd.Series(shares))
    variance = (cells.var() / cells.count()) @ pd.Series(shares) ** 2
    assert found.std_error == pytest.approx(6000 * variance**0.5, 0.01)
    assert found.weights.sum() == pytest.approx(6000)


def test_non_respondents_that_attrition_cannot_see_are_named(likert):
    design = "Survey(Weighted(w)) >> Attrition(bounds=[0, 6])"
    with pytest.warns(rd.ResemWarning, match="no outcome and a weight of 0"):
        rd.analyze(design, likert.assign(w=1.0 * likert.y.notna()), outcome="y")
    found = rd.analyze(design, likert.dropna().assign(w=1), outcome="y")
    assert "Attrition has changed nothing" in found.notes[0]
    with pytest.warns(rd.ResemWarning, match="marks every unit that has an outcome"):
        rd.analyze(f"{design[:-1]}, follow_up=w)", likert.assign(w=1), outcome="y")
