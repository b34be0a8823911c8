"""Work that would not fit in memory is refused at once, with its size."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import resem_dsl as rd

WIDE = f"Assign(CRE(arms={list(range(64))})) >> Adjust(categorical(k))"


@pytest.fixture(scope="module")
def wide():
    rows = np.arange(64 * 300)
    return pd.DataFrame({"arm": rows % 64, "k": rows // 64 % 150, "y": np.sin(rows)})


@pytest.fixture
def one_gigabyte(monkeypatch):
    monkeypatch.setattr("resem_dsl.runtime.memory.available_bytes", lambda: 1e9)


@pytest.mark.usefixtures("one_gigabyte")
@pytest.mark.parametrize("verb", ["analyze", "randomization_test", "simulate"])
def test_too_many_slopes_are_refused_with_their_size(wide, verb):
    def run():
        if verb == "simulate":
            return rd.compile_design(WIDE, wide).simulate(y=dict.fromkeys(range(64), "y"))
        return getattr(rd, verb)(WIDE, wide, outcome="y", treatment="arm")

    size = "19,200 units, 149 covariate columns and 64 arms"
    with pytest.raises(rd.DataError, match=rf"{size}.* about \d+\.\d GB .* 1\.0 GB is available"):
        run()


@pytest.mark.usefixtures("one_gigabyte")
def test_a_criterion_on_too_many_columns_is_refused_with_its_size():
    data = {"k": np.arange(60_000) % 900}
    with pytest.raises(rd.DataError, match="Balancing 899 covariate columns on 60,000 units"):
        rd.compile_design("Assign(CRE(share=0.5) | mahalanobis(categorical(k)) <= 900)", data)


def test_too_many_rows_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("resem_dsl.runtime.memory.available_bytes", lambda: 1e8)
    data = {"w": np.ones(4_000_000)}
    with pytest.raises(rd.DataError, match="A study in a table of 4,000,000 rows would need"):
        rd.analyze("Survey(Weighted(w))", data, outcome="w")
    with pytest.raises(rd.DataError, match="A draw from 4,000,000 rows would need"):
        rd.compile_design("Survey(PPS(100, size=w))", data)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this limit.")
def test_a_cap_on_the_process_bounds_what_is_available():
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9));"
        "from resem_dsl.runtime.memory import available_bytes; print(available_bytes())"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert 5e8 < float(run.stdout) < 1e9
