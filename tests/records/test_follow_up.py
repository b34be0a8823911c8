"""The recorded follow-up of non-respondents, and what the commands and the report show of it."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import resem_dsl as rd
from resem_dsl.cli import app
from resem_dsl.records.record import sealed

DESIGN = "Survey(SRS(300)) >> Assign(CRE(150)) >> Attrition(bounds=[0, 1000], follow_up=attempted)"


@pytest.fixture(scope="module")
def record(schools):
    return rd.record(rd.compile_design(DESIGN, schools, id="school").draw(seed=1))


@pytest.fixture(scope="module")
def first(schools):
    return schools[["school", "meals"]].assign(y=schools.y0.where(schools.meals < 60))


def test_a_follow_up_takes_its_share_of_each_arms_non_respondents(record, first):
    followed = record.follow_up(first, seed=2, outcome="y", share=0.3)
    rows = followed.to_frame().merge(first)
    lost = rows[rows.y.isna()].groupby("treated").attempted
    assert lost.sum().tolist() == np.ceil(0.3 * lost.size()).tolist()
    assert not rows.attempted[rows.y.notna()].any()
    assert followed.sought == record.follow_up(first[::-1], seed=2, outcome="y", share=0.3).sought
    assert [x.to_dict()["format_version"] for x in (record, followed)] == [2, 3]
    with pytest.raises(rd.RecordError, match="has its follow-up already"):
        followed.follow_up(first, seed=3, outcome="y", share=0.3)


def test_verify_finds_a_changed_follow_up_and_changed_answers(record, first, schools):
    followed = record.follow_up(first, seed=2, outcome="y", each=10)
    assert rd.verify(followed, schools, answers=first)
    assert not rd.verify(followed, schools, answers=first.assign(y=first.y.where(first.meals < 50)))
    content = followed.to_dict()
    content["follow_up"]["sought"] = content["follow_up"]["nonrespondents"][:20]
    assert "sought again" in str(rd.verify(sealed(content), schools))


def test_the_commands_go_from_first_answers_to_bounds(
    record, first, schools, tmp_path, monkeypatch
):
    def run(command):
        result = CliRunner().invoke(app, command.split())
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(tmp_path)
    record.save("study.json")
    first.to_csv("first.csv", index=False)
    table = json.loads(run("attrition study.json first.csv --outcome y --column meals --json"))
    assert [arm["assigned"] for arm in table["arms"]] == [150, 150]
    run("follow-up study.json first.csv --outcome y --each 10 --seed 2 --record again.json")
    sought = schools.school.isin(rd.load_record("again.json").sought)
    first.assign(y=first.y.mask(sought, schools.y0)).to_csv("final.csv", index=False)
    found = json.loads(run("analyze again.json final.csv --outcome y --json"))
    assert found["lower"] == pytest.approx(found["upper"])  # All who were sought answered.


def test_the_report_has_a_flow_diagram_and_the_response_rates(schools, first):
    design = "Survey(SRS(300)) >> Assign(CRE(150)) >> Attrition(weights=meals)"
    record = rd.record(rd.compile_design(design, schools, id="school").draw(seed=1))
    answers = first.assign(y=schools.y0.where(schools.index % 4 > 0))
    page = rd.report(
        record, record.attrition(answers, outcome="y"), record.analyze(answers, outcome="y")
    )
    assert "test of equal rates" in page
    assert "Nonresponse weights" in page
