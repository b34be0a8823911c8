import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import resem_dsl as rd
from tests.designs import ADJUSTED, DOUBTED, FAMILIES

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "record_format_1.json"
pytestmark = [DOUBTED, pytest.mark.filterwarnings("ignore:The greedy design")]


def outcomes(schools, kept):
    rows = schools[schools.school.isin(kept.sampled)]
    score = rows.y1.where(rows.school.isin(kept.treated), rows.y0)
    return pd.DataFrame({"school": rows.school, "score": score}).iloc[::-1]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_record_verifies_and_analyses_as_the_whole_population_does(schools, tmp_path, family):
    draw = rd.compile_design(FAMILIES[family], schools, id="school").draws(3, seed=9)[2]
    rd.record(draw).save(tmp_path / "draw.json")
    kept = rd.load_record(tmp_path / "draw.json")
    assert kept == rd.record(draw)
    assert set(kept.treated) == set(schools.school[draw.treated])
    assert rd.verify(tmp_path / "draw.json", schools.sample(frac=1, random_state=0))

    whole = schools.merge(outcomes(schools, kept), how="left")
    arms = {"treatment": np.where(draw.sampled, draw.treated, np.nan)} if draw.n1 else {}
    direct = rd.analyze(FAMILIES[family], whole, outcome="score", id="school", **arms)
    resumed = kept.analyze(outcomes(schools, kept), outcome="score")
    assert (*resumed.conf_int, resumed.M_S) == pytest.approx((*direct.conf_int, direct.M_S))
    if draw.n1:
        options = {"outcome": "score", "effect": 30, "draws": 99, "seed": 1}
        direct = rd.randomization_test(FAMILIES[family], whole, id="school", **arms, **options)
        np.testing.assert_allclose(
            kept.test(outcomes(schools, kept), **options).distribution,
            direct.distribution,
            atol=1e-9,
        )


@pytest.mark.parametrize("family", ["resem", "given counts", "clusters", "greedy"])
@pytest.mark.parametrize("id", ["school", None])
@pytest.mark.slow
def test_the_stages_apart_need_no_frame_and_give_the_same_draw(schools, family, id):
    schools = schools.assign(row=range(1, 6195))
    frame = schools.drop(columns="api99")
    plan = rd.compile_design(FAMILIES[family], frame, id)
    sample = plan.sample(seed=4)
    later = schools.loc[sample.sampled, ["school", "row", "api99"]]
    kept = rd.record(sample).assign(later.iloc[::-1], seed=4)
    assert (
        kept.treated == rd.record(rd.compile_design(FAMILIES[family], schools, id).draw(4)).treated
    )
    assert kept == rd.record(plan.assign(sample, later, seed=4))
    assert rd.verify(kept, frame)
    assert rd.verify(kept, frame, later)
    assert rd.verify(kept, schools)


def test_a_record_of_format_1_still_opens_verifies_and_analyses(schools):
    kept = rd.load_record(FORMAT_1)
    assert kept.to_dict() == json.loads(FORMAT_1.read_text("utf-8"))
    assert (kept.seed, len(kept.sampled), len(kept.treated)) == (2, 40, 20)
    assert rd.verify(kept, schools)
    data = outcomes(schools, kept).merge(schools)
    result = kept.analyze(data, outcome="score")
    whole = schools.merge(data.assign(arm=data.school.isin(kept.treated) * 1), how="left")
    direct = rd.analyze(kept.design, whole, outcome="score", treatment="arm")
    assert result.conf_int == pytest.approx(direct.conf_int)


@pytest.fixture
def kept(schools):
    return rd.record(rd.compile_design(ADJUSTED, schools, id="school").draw(seed=7))


def test_verify_says_what_differs_in_the_data(schools, kept):
    def differences(data):
        result = rd.verify(kept, data)
        assert not result
        return " ".join(result.differences)

    changed = schools.assign(college=schools.college.mask(schools.school == kept.sampled[5], 0.5))
    assert f"For '{kept.sampled[5]}', the record has" in differences(changed)
    unsampled = schools.api99.mask(~schools.school.isin(kept.sampled) & (schools.index == 0), 1)
    assert differences(schools.assign(api99=unsampled)).startswith("Column 'api99' differs")
    assert "6,193 rows" in differences(schools.iloc[1:])
    assert "lacks the column 'ell'" in differences(schools.drop(columns="ell"))
    assert rd.verify(kept, schools.assign(enroll=0))


def _swap_arms(content):
    ids = content["ids"]
    ids["treated"][0], ids["control"][0] = ids["control"][0], ids["treated"][0]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (_swap_arms, "The treated ids differ. Only in the record: '"),
        (lambda c: c["sampling"].update(seed=8), "The sampled ids differ"),
        (lambda c: c["assignment"].update(seed=8), "The assignment seed is 8"),
        (lambda c: c["assignment"].update(distance=0.001), "The assignment distance is 0.001"),
        (lambda c: c["population"]["means"].update(ell=1), "population figures differ"),
        (lambda c: c["columns"]["api99"]["values"].__setitem__(0, 1), "Column 'api99' differs"),
    ],
)
def test_an_edited_record_is_refused_and_verify_says_what_was_edited(
    schools, kept, tmp_path, edit, message
):
    content = kept.to_dict()
    edit(content)
    (tmp_path / "edited.json").write_text(json.dumps(content))
    with pytest.raises(rd.RecordError, match="checksum"):
        rd.load_record(tmp_path / "edited.json")
    assert message in " ".join(rd.verify(tmp_path / "edited.json", schools).differences)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "not valid JSON"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: "{}", "not a draw record"),
        (
            lambda text: text.replace('"format_version": 1', '"format_version": 99'),
            "newer record format",
        ),
        (lambda text: text.replace('"tries"', '"trys"'), "tries"),
        (lambda text: text.replace('"school"', r'"\ud800"'), "surrogates"),
        (
            lambda text: text.replace('"means": {', '"means": {"x[missing]": {},'),
            "share of missing",
        ),
        (lambda text: text.replace("Survey", "Surfey"), "design cannot be read"),
    ],
)
def test_a_damaged_or_newer_record_is_refused(tmp_path, damage, message):
    (tmp_path / "bad.json").write_text(damage(FORMAT_1.read_text("utf-8")))
    with pytest.raises(rd.RecordError, match=message):
        rd.load_record(tmp_path / "bad.json")


def test_saving_never_overwrites_unasked_and_never_leaves_half_a_file(kept, tmp_path, monkeypatch):
    path = tmp_path / "draw.json"
    path.write_text("earlier")
    with pytest.raises(rd.ResemError, match="--force"):
        kept.save(path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        with pytest.raises(rd.ResemError, match="No space left"):
            kept.save(path, force=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("draw.json", "earlier")
    ]
    kept.save(path, force=True)
    assert rd.load_record(path) == kept


def test_unmatched_ids_and_contradicted_arms_are_named(schools, kept):
    data = outcomes(schools, kept)
    lost = data.school.iloc[0]
    with pytest.raises(rd.DataError, match=f"no row for 1 of the 400 sampled ids: '{lost}'"):
        kept.analyze(data.iloc[1:], outcome="score")
    result = kept.analyze(data.iloc[1:], outcome="score", missing="drop")
    assert result.dropped == {
        "treated": int(lost in kept.treated),
        "control": int(lost in kept.control),
    }
    with pytest.raises(rd.DataError, match="leading zeros"):
        kept.analyze(data.astype({"school": int}), outcome="score", missing="drop")
    arm = data.school.isin(kept.treated) ^ (data.school == lost)
    with pytest.raises(rd.DataError, match=f"contradicts the record for 1 ids: '{lost}'"):
        kept.analyze(data.assign(arm=arm), outcome="score", treatment="arm")
    with pytest.raises(rd.RecordError, match="already"):
        kept.assign(seed=1)


def test_a_record_without_ids_says_how_to_join(schools):
    kept = rd.record(rd.compile_design("Survey(SRS(9))", schools).draw(1))
    with pytest.raises(rd.DataError, match="row numbers"):
        kept.analyze(schools, outcome="y0")


def test_a_design_with_arrays_cannot_be_recorded():
    plan = rd.compile_design(rd.Assign(rd.CRE(3) | rd.mahalanobis(np.arange(8.0)) <= 1))
    with pytest.raises(rd.RecordError, match="arrays"):
        rd.record(plan.draw(1))
