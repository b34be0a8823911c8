"""The commands with several arms and outcomes, and with repeated options."""

from pathlib import Path

import pandas as pd
import pytest
from typer.main import get_command

import resem_dsl as rd
from resem_dsl.cli import app
from tests.cli.test_commands import resem

CLASSES = "Assign(Bernoulli(arms=[regular, small, aide]))"
STAR = [CLASSES, "star.csv", "--treatment", "class"]
FACTORIAL = "Survey(SRS(80)) >> Assign(CRE(arms=factorial(a=[no, yes], b=[low, high])))"
TRIAL = "Survey(SRS(90)) >> Assign(CRE(arms=[control, sms, visit]))"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, all_star, schools):
    monkeypatch.chdir(tmp_path)
    all_star.dropna().head(600).to_csv("star.csv", index=False)
    schools.head(500).to_csv("schools.csv", index=False)


def test_two_outcomes_give_both():
    content = resem("analyze", *STAR, "--outcome", "math", "--outcome", "reading", "--json")
    result = rd.analyze(CLASSES, "star.csv", outcome=["math", "reading"], treatment="class")
    assert content == result.to_dict()
    assert [x["outcome"] for x in content["effects"]] == ["math", "math", "reading", "reading"]


@pytest.mark.slow
def test_no_option_of_any_command_is_dropped_when_it_is_repeated():
    checked = 0
    for name, command in get_command(app).commands.items():
        for option in command.params:
            flag = option.opts[0]
            if flag.startswith("--") and not (option.multiple or option.is_flag):
                assert f"{flag} is given more than once" in resem(
                    name, flag, 1, f"{flag}=2", code=2
                )
                checked += 1
    assert checked > 100


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            [
                "analyze",
                "Survey(SRS(500))",
                "schools.csv",
                "--outcome",
                "y0",
                "--N",
                900,
                "--N",
                800,
            ],
            "N= has 2 entries",
        ),
        (
            ["analyze", "Survey(SRS(500))", "schools.csv", "--means", "a=1", "--means", "a=2"],
            "twice",
        ),
        (["analyze", *STAR, "--outcome", "math", "--treatment", "lunch"], "one column"),
        (["simulate", "Survey(SRS(9))", "schools.csv", "--y", "y0", "--y", "y1"], "more than once"),
        (["simulate", TRIAL, "schools.csv", "--y", "sms=y0", "--y", "sms=y1"], "twice"),
        (["power", TRIAL, "--effect", 1, "--sd", "sms=big"], "--sd takes a number"),
    ],
)
def test_a_list_option_refuses_what_it_cannot_use(words, message):
    assert message in resem(*words, code=2)


@pytest.mark.slow
def test_a_factorial_from_its_list_to_its_report():
    resem("draw", FACTORIAL, "schools.csv", "--id", "school", "--seed", 1, "--out", "draw.csv")
    resem("sample", FACTORIAL, "schools.csv", "--id", "school", "--seed", 1, "--out", "sample.csv")
    content = resem("assign", "sample.json", "--seed", 1, "--out", "arms.csv", "--json")
    drawn, assigned = (pd.read_csv(x, dtype=str).dropna() for x in ("draw.csv", "arms.csv"))
    assert list(assigned) == ["school", "arm", "a", "b"]
    assert drawn.drop(columns="sampled").values.tolist() == assigned.values.tolist()
    assert (
        content["arms"]["yes:low"] == assigned.query("a == 'yes' and b == 'low'")["school"].tolist()
    )
    assert "Confirmed" in resem("verify", "arms.json", "schools.csv")
    pd.read_csv("schools.csv", dtype={"school": str}).merge(assigned).to_csv("end.csv", index=False)
    from_record = resem("analyze", "arms.json", "end.csv", "--outcome", "y0", "--json")
    columns = ["--outcome", "y0", "--treatment", "a", "--treatment", "b", "--N", 500]
    assert resem("analyze", FACTORIAL, "end.csv", *columns, "--json") == from_record
    rows = resem("balance", "arms.json", "end.csv", "--column", "meals", "--json")
    assert [row["arm"] for row in rows] == ["no:high", "yes:low", "yes:high"]
    resem("report", "arms.json", "end.csv", "--outcome", "y0", "--balance", "ell")
    assert all(x in Path("report.html").read_text("utf-8") for x in ("a[yes]:b[high]", "<td>ell"))


def test_tests_simulations_power_and_formulas_take_arms():
    options = ["--outcome", "math", "--draws", 99, "--seed", 1, "--json"]
    assert len(resem("test", *STAR, *options)["effects"]) == 2
    pair = resem("test", *STAR, *options, "--pair", "small", "--pair", "aide")
    assert pair["conf_int"][0] < pair["conf_int"][1]
    outcomes = ["--y", "control=y0,sms=y1", "--y", "visit=api99"]
    simulated = resem("simulate", TRIAL, "schools.csv", *outcomes, "--reps", 9, "--json")
    assert [x["effect"] for x in simulated["effects"]] == ["sms", "visit"]
    power = resem("power", TRIAL, "schools.csv", *outcomes, "--of", "sms", "--json")
    assert power["power"] == pytest.approx(simulated["effects"][0]["predicted"]["power"])
    sds = ["--sd", "control=1", "--sd", "sms=1", "--sd", "visit=3"]
    assert "hardest" in resem("power", TRIAL, "--effect", 1, *sds)
    assert (
        resem("explain", TRIAL, "--of", "visit", "--json")["V"] == "S2(0)/r0 + S2(2)/r2 - f*S2(tau)"
    )
