"""Records against honest copies of their data, and the commands when the machine fails them."""

import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import resem_dsl as rd
from resem_dsl.records import json_format
from resem_dsl.records.digests import digest
from tests.cli.test_commands import resem

DESIGN = "Survey(SRS(40) | mahalanobis(x) <= accept(0.3))"
DRAW = ["draw", "Assign(CRE(3))", "data.csv", "--id", "id", "--out", "list.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text("id,sampled\n" + "".join(f"{k},s{k}\n" for k in range(8)))


def with_15_digits(values):
    return np.array([float(f"{x:.15g}") for x in values])


def test_a_digest_survives_15_digits_and_catches_a_changed_value():
    rng, old_failures = np.random.default_rng(1), 0
    for _ in range(20):
        x = np.append(rng.normal(size=20_000) * 10.0 ** rng.integers(-5, 9), [0, np.nan, 1, -2])
        own, saved, changed = digest(x), with_15_digits(x), x.copy()
        changed[rng.integers(20_000)] *= 1 + 1e-10
        assert digest(saved, own) == digest(np.nextafter(x, 0), own) == own
        assert digest(changed, own) != own != digest(-x, own)
        old_failures += digest(x, "0" * 64) != digest(saved, "0" * 64)
    assert old_failures > 10


def test_a_record_verifies_against_its_data_saved_with_15_digits():
    data = pd.DataFrame({"x": np.random.default_rng(3).normal(size=50_000)})
    record = rd.record(rd.compile_design(DESIGN, data).draw(1))
    data.to_csv("saved.csv", index=False, float_format="%.15g")
    assert rd.verify(record, "saved.csv")

    content = record.to_dict() | {"format_version": 1}
    del content["ids"]["arms"], content["sampling"]["search"]
    content["fingerprints"]["population"]["columns"]["x"] = digest(data.x.to_numpy(), "0" * 64)
    Path("old.json").write_text(
        json_format.encoded(content | {"checksum": json_format.checksum(content)})
    )
    assert rd.verify("old.json", data)
    result = rd.verify("old.json", "saved.csv")
    assert len(result.differences) == 1
    assert "draw itself was reproduced" in result.notes[0]


def test_a_labelled_file_and_its_codes_verify_each_others_records():
    rng = np.random.default_rng(1)
    codes = pd.DataFrame({"id": range(60), "g": np.arange(60) % 3, "k": rng.integers(1, 4, 60)})
    labels = {"g": {0: "west", 1: "east", 2: "north"}, "k": {1: "low", 2: "middle", 3: "high"}}
    codes.to_stata("a.dta", value_labels=labels)
    design = "Assign(CRE(30, blocks=g) | mahalanobis(k) <= accept(0.3))"
    for drawn_from, other in (("a.dta", codes), (codes, "a.dta")):
        record = rd.record(rd.compile_design(design, drawn_from, id="id").draw(1))
        assert rd.verify(record, other)
        assert not rd.verify(record, codes.assign(g=np.roll(codes.g, 1)))
        assert record.balance(["k"], other).equals(record.balance(["k"], drawn_from))


def test_ids_whose_labels_are_numbers_are_joined_by_the_labels_that_the_list_shows():
    labels = dict(enumerate(sorted(map(str, range(1, 41))), 1))  # As Stata's encode gives them.
    codes = pd.DataFrame({"id": range(1, 41)})
    pyreadstat.write_dta(codes, "ids.dta", variable_value_labels={"id": labels})
    blocks = codes.assign(b=np.arange(40) // 4)
    record = rd.record(rd.compile_design("Assign(CRE(20))", "ids.dta", id="id").draw(1))
    results = blocks.assign(y=10.0 * codes.id.astype(str).isin(record.treated) + blocks.b / 100)
    with pytest.warns(rd.ResemWarning, match="labels that are numbers"):
        assert record.analyze(results, outcome="y").estimate == pytest.approx(10, abs=0.1)
    assert rd.verify(record, codes)


def test_a_record_verifies_against_rs_copy_of_a_stata_file():
    x = np.random.default_rng(0).normal(size=90).astype(np.float32)
    data = pd.DataFrame({"id": 99_990 + np.arange(90), "x": x})
    record = rd.record(rd.compile_design(DESIGN, data, id="id").draw(1))
    text = data.astype({"x": float}).to_csv(index=False, float_format="%.15g")
    Path("r.csv").write_text(text.replace("100000,", "1e+05,"))
    assert rd.verify(record, "r.csv")
    assert not rd.verify(record, data.assign(x=np.where(data.id == 99_999, x * 1.001, x)))


def test_the_list_and_the_record_are_written_together_or_not_at_all(monkeypatch):
    resem(*DRAW, "--seed", 1)
    before, replace = {x: x.read_bytes() for x in Path().iterdir()}, os.replace

    def failing(source, target):
        if Path(target).name == "list.csv":
            raise OSError(errno.EACCES, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    assert "Cannot write 'list.csv'" in resem(*DRAW, "--seed", 2, "--force", code=2)
    assert {x: x.read_bytes() for x in Path().iterdir()} == before


def test_a_read_only_folder_gives_a_message(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    opened = Path.open
    monkeypatch.setattr(
        Path, "open", lambda x, mode="r", **k: refuse() if "x" in mode else opened(x, mode, **k)
    )
    monkeypatch.setattr(Path, "unlink", refuse)
    assert "Read-only file system" in resem(*DRAW, code=2)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_force_keeps_a_files_permissions():
    resem(*DRAW)
    for name, mode in (("list.json", 0o600), ("list.csv", 0o640)):
        os.chmod(name, mode)
    resem(*DRAW, "--force")
    assert [stat.S_IMODE(os.stat(x).st_mode) for x in ("list.json", "list.csv")] == [0o600, 0o640]


def test_an_id_column_called_sampled_stays_in_the_list():
    resem("draw", "Survey(SRS(3))", "data.csv", "--id", "sampled", "--out", "list.csv")
    frame = rd.compile_design("Survey(SRS(3))", "data.csv", id="sampled").draw(1).to_frame()
    for listed in (pd.read_csv("list.csv"), frame):
        assert listed.sampled.tolist() == [f"s{k}" for k in range(8)]
        assert listed.drawn_sampled.sum() == 3


def run(*words, code="from resem_dsl.cli import main; main()", output=subprocess.PIPE, **settings):
    environment = os.environ | {"PYTHONPATH": str(Path(rd.__file__).parents[1])} | settings
    command = [sys.executable, "-c", code, *words]
    return subprocess.run(command, stdout=output, stderr=subprocess.PIPE, env=environment)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("words", [["--help"], ["explain", "Survey(SRS(n))"]])
def test_a_full_output_gives_a_message_and_not_the_code_of_a_difference(words):
    with open("/dev/full", "w") as full:
        result = run(*words, output=full)
    assert result.returncode == 2
    assert result.stderr.startswith(b"Error: Cannot write the output")
    assert b"Traceback" not in result.stderr


def test_a_fault_of_the_program_does_not_exit_with_the_code_of_a_difference():
    start = "import resem_dsl as rd\ndef parse(_): raise {}\nrd.parse = parse\n"
    for error in ("EOFError", "ZeroDivisionError"):
        code = start.format(error) + "from resem_dsl.cli import main; main()"
        assert run("explain", "Survey(SRS(n))", code=code).returncode == 3


def test_latex_is_utf_8_on_any_console():
    result = run("explain", "Survey(SRS(n, strata=région))", "--latex", PYTHONIOENCODING="cp1252")
    assert "région".encode() in result.stdout


def test_a_kernel_is_compiled_afresh_when_its_cache_is_damaged_or_full(monkeypatch):
    from numba.core import caching

    from resem_dsl.runtime.jit import kernel

    monkeypatch.setattr(caching.config, "CACHE_DIR", str(Path("cache").resolve()))

    def double(x):
        return 2 * x

    assert kernel(double)(1) == 2
    for pattern, size in (("*.nbi", 0), ("*.nbc", 40)):
        (path,) = Path("cache").rglob(pattern)
        path.write_bytes(path.read_bytes()[:size])
        assert kernel(double)(2) == 4
        mended = kernel(double)
        assert (mended(3), sum(mended.stats.cache_hits.values())) == (6, 1)

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert kernel(double)(2.5) == 5
