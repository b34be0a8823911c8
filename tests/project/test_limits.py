"""What is too long, too deep or locked is refused, with a message that says what to do."""

import errno
import operator
import os
from functools import reduce
from pathlib import Path

import pytest
import sympy
from typer.testing import CliRunner

import resem_dsl as rd
from resem_dsl.cli import app


def stages(count):
    return [rd.Survey(rd.SRS(100 - k)) for k in range(count)]


@pytest.mark.parametrize(
    "join",
    [
        pytest.param(lambda own: reduce(operator.rshift, own), id="from the left"),
        pytest.param(lambda own: reduce(lambda a, b: b >> a, own[::-1]), id="from the right"),
        pytest.param(lambda own: rd.parse(" >> ".join(map(str, own))), id="text"),
    ],
)
def test_a_design_has_at_most_20_sampling_stages(join):
    assert str(join([*stages(20), rd.Assign(rd.CRE(10))])).count("Survey") == 20
    with pytest.raises(rd.DesignError, match="at most 20 Survey stages"):
        join(stages(21))


def nested(wrap, start, depth):
    return reduce(lambda inner, _: wrap(inner), range(depth), start)


def plus_one(x):
    return sympy.Add(x, 1, evaluate=False)


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(rd.SRS, id="sample size"),
        pytest.param(rd.CRE, id="arm size"),
        pytest.param(lambda x: rd.CRE(share=x), id="share"),
        pytest.param(lambda x: rd.SRS({"a": x}, strata="s"), id="stratum size"),
        pytest.param(lambda x: rd.CRE(arms={"a": x, "b": 2}), id="named arm"),
        pytest.param(lambda x: rd.mahalanobis("x") <= x, id="threshold"),
    ],
)
@pytest.mark.parametrize("start", [sympy.Symbol("n"), sympy.Integer(1)], ids=str)
def test_a_deep_expression_is_refused_without_overflowing_the_stack(build, start):
    with pytest.raises(rd.DesignError, match="nested more than 50 levels"):
        build(nested(plus_one, start, 2000))


def test_a_message_can_name_a_value_that_is_too_deep_to_print():
    deep = []
    for _ in range(5000):
        deep = [deep]
    with pytest.raises(rd.DesignError, match="a deeply nested list"):
        rd.accept(deep)


def test_an_expression_50_deep_is_still_a_number():
    assert rd.SRS(nested(plus_one, sympy.Integer(1), 50)) == rd.SRS(51)
    with pytest.raises(rd.DesignError, match="nested more than 50 levels"):
        rd.SRS(nested(plus_one, sympy.Integer(1), 51))


def test_a_deep_list_or_one_that_holds_itself_is_refused_as_a_size():
    circle = []
    circle += [circle, circle]
    for value in (circle, nested(lambda x: [x], 1, 5000)):
        with pytest.raises(rd.DesignError, match="nested more than 50 levels"):
            rd.SRS(value)


def test_numeric_nests_at_most_20_deep():
    table = rd.read_table({"x": ["$1", "$2"]})
    assert table["numeric(" * 20 + "x" + ")" * 20].numbers().tolist() == [1, 2]
    with pytest.raises(rd.DataError, match="at most 20 deep"):
        table["numeric(" * 21 + "x" + ")" * 21]


def os_error(number, winerror=None):
    error = OSError(number, os.strerror(number))
    if winerror is not None:
        error.winerror = winerror
    return error


@pytest.mark.parametrize("locked", ["arms.csv", "arms.json"])
@pytest.mark.parametrize(
    ("error", "cure"),
    [
        pytest.param(os_error(errno.EACCES, 32), "close it", id="sharing violation"),
        pytest.param(os_error(errno.EACCES, 5), "close it", id="access denied"),
        pytest.param(os_error(errno.EBUSY), "close it", id="busy"),
        pytest.param(os_error(errno.ENOSPC), "Choose another place", id="full disk"),
    ],
)
def test_a_locked_output_says_to_close_it_and_changes_no_file(
    tmp_path, monkeypatch, locked, error, cure
):
    monkeypatch.chdir(tmp_path)
    before = {"frame.csv": "id,x\na,1\nb,2\nc,3\nd,4\n", "arms.csv": "old", "arms.json": "old"}
    for name, text in before.items():
        Path(name).write_text(text)
    replace = os.replace

    def replace_unless_locked(source, target):
        if Path(target).name == locked:
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_unless_locked)
    words = ["draw", "Assign(CRE(2))", "frame.csv", "--seed=1", "--out=arms.csv", "--force"]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    message = " ".join(result.output.split())
    assert result.exit_code != 0
    assert f"Cannot write '{locked}'" in message
    assert cure in message
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


def test_only_a_file_that_exists_is_said_to_be_open_elsewhere(tmp_path, monkeypatch):
    kept = rd.record(rd.compile_design("Assign(CRE(2))", {"x": [1, 2, 3, 4]}).draw(seed=1))
    (tmp_path / "a.csv").write_text("x\n1\n")

    def deny(*_, **__):
        raise os_error(errno.EACCES)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", deny)
        with pytest.raises(rd.DataError, match="Cannot read.*close it"):
            rd.read_table(tmp_path / "a.csv")
        with pytest.raises(rd.ResemError, match="Cannot write.*Choose another place"):
            kept.save(tmp_path / "new.json")
