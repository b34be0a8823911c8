"""Stages drawn one at a time, from records and listings, and the check of the whole chain."""

import json
from pathlib import Path

import pandas as pd
import pytest

import resem_dsl as rd
from tests.cli.test_commands import resem
from tests.designs import DOUBTED

pytestmark = DOUBTED
DESIGN = (
    "Survey(PPS(12, size=schools, clusters=county))"
    " >> Survey(PPS(each=3, size=own, strata=county, clusters=part))"
    " >> Survey(SRS(each=4, strata=part) | mahalanobis(ell) <= accept(0.2))"
    " >> Assign(CRE(share=0.5) | mahalanobis(api99) <= accept(0.2))"
)


@pytest.fixture(scope="module")
def people(schools):
    data = schools.assign(part=schools.county + schools.district.astype(str))
    sizes = {"schools": "county", "own": "part"}
    return data.assign(**{x: data.groupby(by).y0.transform("size") for x, by in sizes.items()})


@pytest.fixture(scope="module")
def chain(people):
    """The frame, the two listings, the visits, and the record after each."""
    frame = people.drop_duplicates("county")[["county", "schools"]]
    first = rd.record(rd.compile_design(DESIGN, frame, id="county").sample(7))
    parts = people[people.county.isin(first.sampled)].drop_duplicates("part")[
        ["county", "part", "own"]
    ]
    second = first.sample(parts, 7, id="part")
    listing = people[people.part.isin(second.sampled)][["part", "school", "ell"]]
    third = second.sample(listing, 7, id="school")
    visits = people[people.school.isin(third.sampled)][["school", "api99", "api00"]]
    return [frame, parts, listing, visits], [first, second, third, third.assign(visits, 7)]


def test_listings_give_the_draw_and_the_analysis_that_a_whole_frame_does(people, chain, tmp_path):
    files, records = chain
    draw = rd.compile_design(DESIGN, people, id="school").draw(7)
    records[-1].save(tmp_path / "arms.json")
    record = rd.load_record(tmp_path / "arms.json")
    assert set(record.treated) == set(people.school[draw.treated])
    listed = record.to_frame().merge(draw.to_frame(), on="school")
    assert listed.weight_x.to_numpy() == pytest.approx(listed.weight_y.to_numpy())
    study = people.assign(t=draw.to_frame().treated, y=people.api00.where(draw.sampled))
    whole = rd.analyze(DESIGN, study, outcome="y", treatment="t")
    assert record.analyze(files[-1], outcome="api00").conf_int == pytest.approx(whole.conf_int)
    assert rd.verify(rd.record(draw), people)


def test_every_record_of_the_chain_verifies(chain):
    (frame, *later), records = chain
    assert all(rd.verify(record, frame, later[:at]) for at, record in enumerate(records))
    assert "taken from the record" in rd.verify(records[-1], frame, later[:2]).notes[0]
    with pytest.raises(rd.RecordError, match="2 listings, but 1 later file"):
        rd.verify(records[-1], frame, later[0])


@pytest.mark.parametrize(
    ("at", "change", "message"),
    [
        (0, lambda x: x.assign(schools=x.schools + 1), "Column 'schools' differs"),
        (1, lambda x: x.assign(own=x.own * 2), "Column 'own' of listing 1"),
        (2, lambda x: x.drop(x[x.part.duplicated()].index[0]), "Listing 2 has other ids"),
        (3, lambda x: x.assign(api99=x.api99 + 1), "Column 'api99' differs"),
    ],
)
def test_a_change_anywhere_in_the_chain_is_found(at, change, message, chain):
    files = [change(x) if place == at else x for place, x in enumerate(chain[0])]
    assert message in " ".join(rd.verify(chain[1][-1], files[0], files[1:]).differences)


def test_an_edited_weight_is_found_and_a_short_list_of_them_is_refused(chain, tmp_path):
    (frame, *later), content = chain[0], chain[1][-1].to_dict()
    content["selections"][0]["weights"][0] *= 2
    (path := tmp_path / "edited.json").write_text(json.dumps(content))
    assert "selections figures differ" in " ".join(rd.verify(path, frame, later).differences)
    content["selections"][0]["weights"].pop()
    path.write_text(json.dumps(content))
    with pytest.raises(rd.RecordError, match="do not fit the sampled ids"):
        rd.load_record(path)


def test_each_step_out_of_turn_says_what_comes_next(chain):
    (_, parts, listing, visits), (first, second, third, _) = chain
    for step, message in [
        (lambda: first.assign(), "still to draw"),
        (lambda: first.sample(), "Give a listing"),
        (
            lambda: first.sample(parts[parts.county != parts.county.iloc[0]], id="part"),
            "no row for 1",
        ),
        (lambda: second.sample(listing), "Give id="),
        (lambda: second.sample(listing[["part", "school"]], id="school"), "no column 'ell'"),
        (lambda: third.sample(visits), "all its sampling stages"),
    ]:
        with pytest.raises(rd.ResemError, match=message):
            step()


def test_a_frame_of_clusters_is_not_taken_for_the_individuals_means(schools):
    frame = schools.groupby("district", as_index=False).agg(
        n=("y0", "size"), poor=("meals", "mean")
    )
    design = (
        "Survey(PPS(40, size=n, clusters=district)) >> Survey(SRS(each=3, strata=district))"
        " >> Adjust(population=poor)"
    )
    first = rd.record(rd.compile_design(design, frame, id="district").sample(1))
    record = first.sample(schools[schools.district.astype(str).isin(first.sampled)], 1, id="school")
    data = record.to_frame().merge(schools)
    with pytest.warns(rd.ResemWarning, match="not calibrated on 'poor'"):
        result = record.analyze(data, outcome="api00")
    assert result.estimate == pytest.approx(data.api00 @ data.weight / data.weight.sum())
    assert record.analyze(data, outcome="api00", means={"poor": 48}).gamma_names == ("poor",)


def test_the_commands_draw_in_stages_and_analyse_from_counts(schools, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = schools.assign(n=schools.groupby("district").y0.transform("size"))
    data.to_csv("all.csv", index=False)
    design = "Survey(PPS(30, clusters=district)) >> Survey(SRS(each=3, strata=district))"
    resem("draw", design, "all.csv", "--id", "school", "--seed", 1, "--out", "whole.csv")
    resem(
        "sample", design, "all.csv", "--id", "school", "--seed", 1, "--stages", 1, "--out", "1.csv"
    )
    resem("sample", "1.json", "--seed", 1, "--out", "2.csv")
    assert "Confirmed" in resem("verify", "2.json", "all.csv")
    assert "nan" not in Path("whole.csv").read_text()
    whole, apart = (pd.read_csv(x, dtype={"school": str}).dropna() for x in ("whole.csv", "2.csv"))
    assert dict(zip(whole.school, whole.weight, strict=True)) == dict(
        zip(apart.school, apart.weight, strict=True)
    )
    apart.merge(data).to_csv("sample.csv", index=False)
    options = "sample.csv", "--outcome", "api00", "--json"
    stated = resem("analyze", design, *options, "--N", 6194, "--N", "n")
    assert stated["conf_int"] == pytest.approx(resem("analyze", "2.json", *options)["conf_int"])
    assert set(apart.district.unique()) == set(whole.district.unique()) <= set(data.district)


def test_a_cluster_with_nobody_to_list_is_named_and_lost_zeros_are_refused():
    frame = pd.DataFrame({"village": [f"0{at}" for at in range(10, 22)], "n": range(10, 22)})
    design = "Survey(PPS(6, size=n, clusters=village)) >> Survey(SRS(each=2, strata=village))"
    first = rd.record(rd.compile_design(design, frame, id="village").sample(1))
    listing = pd.DataFrame({"village": first.sampled[1:] * 4, "home": range(20)})
    with pytest.raises(rd.DataError, match="name it in empty="):
        first.sample(listing, id="home")
    record = first.sample(listing, id="home", empty=first.sampled[0])
    assert len(record.sampled) == 10
    assert rd.verify(record, frame, [listing])
    listing.loc[0, "village"] = listing.village[0][1:]
    with pytest.raises(rd.DataError, match="leading zeros"):
        first.sample(listing, id="home", empty=first.sampled[0])


def test_a_listing_with_the_samples_own_ids_adds_columns_and_no_rows(people):
    design = "Survey(PPS(9, clusters=county)) >> Survey(SRS(60) | mahalanobis(ell) <= accept(0.2))"
    plan = rd.compile_design(design, people[["school", "county"]], id="school")
    first = rd.record(plan.sample(1, stages=1))
    listed = people[people.school.isin(first.sampled)][["school", "county", "ell"]]
    whole = rd.compile_design(design, people, id="school").draw(1)
    assert set(first.sample(listed, 1).sampled) == set(people.school[whole.sampled])


def test_a_listing_cannot_put_rows_inside_rows(people):
    frame = people.drop_duplicates("county")[["county", "schools"]]
    design = "Survey(PPS(9, size=schools)) >> Survey(SRS(each=2, strata=county))"
    first = rd.record(rd.compile_design(design, frame, id="county").sample(1, stages=1))
    for id in (None, "school"):
        with pytest.raises(rd.DataError, match="Add clusters=county"):
            first.sample(people[["school", "county"]], 1, id=id)


def test_a_list_of_clusters_is_balanced_on_its_individuals_means_as_their_own_list_is(schools):
    design = (
        "Survey(PPS(60, size=n, clusters=district)"
        ' | mahalanobis(meals, on="means") <= accept(0.01))'
        " >> Survey(SRS(each=5, strata=district))"
    )
    frame = schools.groupby("district").meals.agg(meals="mean", n="size").reset_index()
    listed = rd.compile_design(design, frame, id="district").sample(seed=1)
    whole = rd.compile_design(design, schools[["district"]].merge(frame)).sample(seed=1, stages=1)
    assert set(frame.district[listed.sampled]) == set(schools.district[whole.sampled])
    record = rd.record(listed)
    assert record.balance().reference.item() == pytest.approx(schools.meals.mean())
    assert record.balance()["mean"].item() == pytest.approx(schools.meals.mean(), abs=0.4)
    listing = schools.loc[whole.sampled, ["school", "district"]]
    later = record.sample(listing, seed=2, id="school")
    assert rd.verify(later, frame, [listing])
    endline = later.to_frame().merge(schools).rename(columns={"meals": "score"})
    assert later.analyze(endline, outcome="score").R2_S > 0.5


@pytest.mark.parametrize(
    ("stage", "advice"),
    [
        ("PPS(60, size=n, clusters=district) | mahalanobis(meals)", "looks like a mean or a rate"),
        ("PPS(60, size=n, clusters=district) | mahalanobis(total)", None),
        ('SRS(60, clusters=district) | mahalanobis(meals, on="means")', "not the individuals'"),
    ],
)
def test_a_criterion_that_would_miss_the_unlisted_individuals_warns(
    stage, advice, schools, recwarn
):
    frame = schools.groupby("district").meals.agg(meals="mean", n="size", total="sum")
    design = f"Survey({stage} <= accept(0.1)) >> Survey(SRS(each=5, strata=district))"
    rd.compile_design(design, frame.reset_index())
    said = [str(x.message) for x in recwarn if "one row for each cluster" in str(x.message)]
    assert [advice in x for x in said] == [True] * bool(advice)
