"""Balance tables on named columns, against pandas."""

import numpy as np
import pandas as pd
import pytest

import resem_dsl as rd
from tests.designs import DOUBTED

CLASSES = "Assign(Bernoulli(arms=[regular, small, aide]))"
TRIAL = "Survey(SRS(90)) >> Assign(CRE(arms=[control, sms, visit]))"


def test_a_finished_studys_table_has_each_arm_each_category_and_the_gaps(all_star):
    table = rd.balance(CLASSES, all_star, ["lunch", "born"], treatment="class")
    columns = pd.DataFrame(
        {
            "lunch[free]": all_star["lunch"].map({"free": 1, "non-free": 0}),
            "lunch[non-free]": all_star["lunch"].map({"free": 0, "non-free": 1}),
            "lunch[missing]": all_star["lunch"].isna(),
            "born": all_star["born"],
            "born[missing]": all_star["born"].isna(),
        }
    ).astype(float)
    means = columns.groupby(all_star["class"]).mean()
    assert list(table["covariate"].unique()) == list(columns)
    for arm, rows in table.groupby("arm"):
        assert rows["mean"].tolist() == pytest.approx(means.loc[arm].tolist())
        assert rows["reference"].tolist() == pytest.approx(means.loc["regular"].tolist())
        gaps = (means.loc[arm] - means.loc["regular"]) / columns.std()
        assert rows["standardized"].tolist() == pytest.approx(gaps.tolist())


def test_blocks_are_weighed_as_the_analysis_weighs_them(all_star):
    design, data = CLASSES.replace("]", "], blocks=school"), all_star.dropna().query("school != 14")
    table = rd.balance(design, data, "born", treatment="class")
    effects = rd.analyze(design, data, outcome="born", treatment="class")
    assert table["difference"].tolist() == pytest.approx([x.estimate for x in effects])


@DOUBTED
def test_with_clusters_the_means_are_the_individuals(schools):
    draw = rd.compile_design("Assign(CRE(300, clusters=district))", schools).draw(seed=1)
    (row,) = draw.balance("meals").itertuples()
    assert (row.reference, row.mean) == pytest.approx(
        schools.groupby(draw.treated)["meals"].mean().tolist()
    )
    assert row.standardized == pytest.approx(row.difference / schools["meals"].std())


def test_a_draw_its_record_and_its_file_give_the_same_table(schools):
    plan, columns = rd.compile_design(TRIAL, schools, id="school"), ["level", "enroll"]
    draw = plan.draw(seed=1)
    table, study = draw.balance(columns), schools.assign(arm=draw.arm)
    first = table.iloc[0]
    assert (first["stage"], first["reference"]) == (
        "sampling",
        (schools["level"] == "elementary").mean(),
    )
    assert first["mean"] == pytest.approx((schools["level"][draw.sampled] == "elementary").mean())
    for other in (
        rd.record(draw).balance(columns, schools.sample(frac=1, random_state=1)),
        rd.balance(TRIAL, study, columns, treatment="arm"),
        plan.assign(plan.sample(seed=1), seed=1).balance(columns),
    ):
        pd.testing.assert_frame_equal(other, table)
    arms = table.dropna().reset_index(drop=True)
    pd.testing.assert_frame_equal(rd.record(draw).balance(columns, study[draw.sampled]), arms)
    pd.testing.assert_frame_equal(
        rd.balance(TRIAL, study[draw.sampled], columns, treatment="arm"), arms
    )


def test_a_column_of_the_sample_alone_is_not_set_against_the_population(schools):
    draw = rd.compile_design(TRIAL, schools).draw(seed=1)
    study = schools.assign(arm=draw.arm, later=schools["api99"].where(draw.sampled))
    assert set(rd.balance(TRIAL, study, "later", treatment="arm")["stage"]) == {"assignment"}


def test_a_criterions_own_table_has_a_row_for_each_arm(schools):
    design = TRIAL.replace("]))", "]) | mahalanobis(meals, ell) <= 1)")
    draw = rd.compile_design(design, schools, id="school").draw(seed=1)
    own, named = (
        x.dropna().sort_values(["arm", "covariate"], ignore_index=True)
        for x in (draw.balance(), draw.balance(["meals", "ell"]))
    )
    pd.testing.assert_frame_equal(own, named)
    pd.testing.assert_frame_equal(rd.record(draw).balance(), draw.balance())


def test_a_table_plots_and_goes_into_the_report_with_its_labels_as_text(all_star):
    data, design = all_star.replace("aide", "<i>$aide$"), CLASSES.replace("aide", "'<i>$aide$'")
    table = rd.balance(design, data, ["gender", "born"], treatment="class")
    points = [line.get_xdata() for line in rd.plot(table).axes[0].lines[1:]]
    assert np.transpose(points).ravel() == pytest.approx(table["standardized"])
    result = rd.analyze(design, data, outcome="math", treatment="class", missing="drop")
    page = rd.report(design, result, table)
    assert ("born[missing]" in page, page.count("<img"), "<i>$" in page) == (True, 2, False)


@pytest.mark.parametrize(
    ("columns", "message"),
    [(None, "no covariates"), (np.ones(6325), "not arrays"), ("bron", "Did you mean 'born'")],
)
def test_bad_columns_are_named(all_star, columns, message):
    with pytest.raises(rd.ResemError, match=message):
        rd.balance(CLASSES, all_star, columns, treatment="class")
