"""The playground's jobs and its server. tests/browser has the page."""

import http.client
import io
import json
import runpy
import socket
from contextlib import closing
from pathlib import Path
from urllib.parse import quote, urlsplit

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from typer.testing import CliRunner

import resem_dsl as rd
from resem_dsl.cli import app
from resem_dsl.playground import editing, examples, jobs, server
from resem_dsl.playground.messages import Ask, Opened
from resem_dsl.playground.workers import Worker
from tests import served
from tests.designs import DOUBTED

DESIGN = "Survey(SRS(400)) >> Assign(CRE(160) | mahalanobis(meals) <= accept(0.1))"
ENDLESS = "Assign(CRE(3000) | max_t(meals) <= best_of(20000000))"


def answer(job, text=DESIGN, opened=None, **settings):
    merged = {}
    jobs.run(job, Ask(text, **settings), opened, merged.update)
    return merged


def test_sliders_find_each_size_and_threshold_and_no_other_number():
    text = """n = 400  # é😀 7
        Survey(SRS(n, strata="9") | max_t(x) <= 1.5) >> Survey(SRS({1: 20}, strata=g))
        >> Assign(CRE(share=0.5) | tiers(euclidean(x, weights=[2]) <= accept(1e-2),
            max_t(z) <= best_of(77))) >> Adjust(x, beta=[3])"""
    found = editing.sliders(text)
    assert [text[x["start"] : x["end"]] for x in found] == ["400", "1.5", "20", "0.5", "1e-2", "77"]
    for x in found:
        assert x["value"] in x["stops"]
        for stop in x["stops"][:: len(x["stops"]) - 1]:
            rd.parse(text[: x["start"]] + stop + text[x["end"] :])


@pytest.mark.parametrize(
    ("job", "text", "word", "meant"),
    [
        ("formulas", "# SSR\nSurvey(SSR(400))", "SSR", "SRS"),
        ("formulas", "Survey(SRS(400, stata=level))", "stata", "strata"),
        ("formulas", "Survey(SRS(400)", ")", None),
        ("study", 'Survey(SRS(400) | max_t("mels") <= 1)', '"mels"', '"meals"'),
    ],
)
def test_an_error_is_placed_in_the_text_with_its_suggestion(job, text, word, meant):
    problem = answer(job, text)["problem"]
    assert (problem["start"], problem["end"]) == (text.rindex(word), text.rindex(word) + len(word))
    assert problem.get("meant") == meant


@pytest.mark.parametrize("entry", examples.gallery(), ids=lambda x: x["name"])
def test_every_gallery_design_has_formulas_and_runs_on_its_population(entry):
    assert "<math" in answer("formulas", entry["text"])["variance"]
    found = answer("study", entry["text"], population=entry["population"], reps=4)
    assert "problem" not in found
    assert sum(part for _, part in found["theory"]["stages"]) == pytest.approx(
        found["theory"]["sd"] ** 2
    )
    json.dumps(found, allow_nan=False)


@DOUBTED
@pytest.mark.parametrize("population", ["pairs", "star", None])
def test_the_python_that_it_gives_has_the_pages_numbers(population, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    settings, opened = {"population": population, "reps": 30, "seed": 4}, None
    text = '# """ \\\nAssign(CRE(share=0.5))'
    if population is None:
        name, text = "it's.csv", "Assign(CRE(share=0.5))"
        Path(name).write_text("a,b'\n" + "".join(f"{k},{k * k}\n" for k in range(40)) + "Sum,\n")
        opened = Opened(name, Path(name).read_bytes())
        settings |= {"reading": {"skip_rows": "-1"}, "outcomes": {"treated": "b'"}}
    shown = answer("study", text, opened, **settings)
    Path("design.py").write_text(answer("python", text, opened, **settings)["content"])
    own = runpy.run_path("design.py")["simulation"]
    assert shown["simulation"]["errors"] == pytest.approx(own.estimates - own.tau, rel=1e-3)
    assert shown["simulation"]["coverage"] == own.coverage
    grid, density = np.array(shown["theory"]["density"]).T
    assert np.trapezoid(grid**2 * density, grid) == pytest.approx(own.theory.sd**2, rel=0.01)


def test_an_arm_called_control_gets_the_control_outcome_wherever_it_stands(schools):
    found = answer("study", "Assign(CRE(arms=[treated, control]))", reps=2)
    assert found["theory"]["tau"] == pytest.approx((schools.y0 - schools.y1).mean())


def test_a_simulation_can_be_watched_as_it_fills_in(schools, monkeypatch):
    monkeypatch.setattr("resem_dsl.runtime.chunks._WATCH_SECONDS", -1)
    seen, plan = [], rd.compile_design(DESIGN, schools)
    whole = plan.simulate(y1="y1", y0="y0", reps=64, seed=1, watch=seen.append)
    assert [x.reps for x in seen] == list(range(2, 64, 2))
    assert (seen[9].estimates == whole.estimates[:20]).all()


@pytest.mark.parametrize("ending", ["csv", "xlsx", "dta", "parquet"])
def test_an_open_file_is_read_as_its_path_is(ending, tmp_path):
    data, path = pd.DataFrame({"y": [1.5, 2, 4]}), tmp_path / f"data.{ending}"
    writers = {"csv": data.to_csv, "xlsx": data.to_excel, "parquet": data.to_parquet}
    writers.get(ending, lambda x: pyreadstat.write_dta(data, x))(path)
    with path.open("rb") as file:
        assert rd.read_table(file)["y"].numbers().tolist() == [1.5, 2, 4]
    with pytest.raises(rd.DataError, match='"rb"'):
        rd.read_table(io.StringIO("y\n1\n"))


def test_a_users_words_reach_the_formulas_as_text():
    word = '"<img src=x>"'
    text = f"""Survey(SRS(Symbol({word}), strata={word}) | max_t({word}) <= Symbol({word}))
        >> Assign(CRE(arms=[{word}, b])) >> Effects({{{word}: {{b: 1, {word}: -1}}}})"""
    found = answer("formulas", text)
    assert "<img" in found["words"][0]
    assert "<img" not in str([found[x] for x in ("variance", "law", "steps", "symbols")])


def test_a_job_that_is_too_heavy_or_dies_is_ended_and_the_next_one_runs():
    def last(job, text):
        return list(worker.run(job, Ask(text), None, lambda: False))[-1]

    with closing(Worker("formulas", 0.5)) as worker:
        assert "too heavy" in last("study", ENDLESS)["problem"]["message"]
        worker._process.kill()
        assert "ended early" in last("formulas", DESIGN)["problem"]["message"]
        worker.limit = None
        assert last("formulas", DESIGN) == {"is_done": True}


@pytest.fixture(scope="module")
def own():
    with served.playground() as address:
        yield urlsplit(address).netloc


def request(own, path, body=None, **headers):
    connection = http.client.HTTPConnection(own, timeout=120)
    headers = {"Origin": f"http://{own}"} | headers
    body = json.dumps(body) if isinstance(body, dict) else body
    method, headers = "GET" if body is None else "POST", {k: x for k, x in headers.items() if x}
    connection.request(method, path, body, headers | {"Connection": "close"})
    return connection.getresponse()


def events(response):
    return {key: x for line in response for key, x in json.loads(line).items()}


def test_the_server_answers_only_its_own_page_and_reads_no_path(own, tmp_path):
    page = request(own, "/")
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    assert page.headers["Cross-Origin-Resource-Policy"] == "same-origin"
    assert "Access-Control-Allow-Origin" not in page.headers
    for origin in ("http://site.invalid", "http://127.0.0.1:1", "null", None):
        assert request(own, "/api/start", {}, Origin=origin).status == 403
    assert request(own, "/", Host="site.invalid").status == 403
    for path in ("/../server.py", "/..%2Fserver.py", "/server.py", "/page/main.js"):
        assert request(own, path).status == 404
    secret = tmp_path / "secret.csv"
    secret.write_text("hidden\n1\n2\n")
    assert request(own, "/api/study", {"text": DESIGN, "file": str(secret)}).status == 410
    for body in ("{", {"reps": 10**9}, {"path": "x"}):
        assert request(own, "/api/study", body).status == 400
    assert request(own, "/api/file", b"1" * (server.MOST_BYTES + 1)).status == 413

    key = events(request(own, f"/api/file?name={quote(str(secret))}", b"sent\n1\n2\n"))["file"]
    assert events(request(own, "/api/study", {"text": DESIGN, "file": key}))["columns"] == ["sent"]
    left = request(own, "/api/study", {"text": ENDLESS})
    assert [b"columns" in left.readline(), b"theory" in left.readline()] == [True, True]
    assert "steps" in events(request(own, "/api/formulas", {"text": DESIGN}))
    left.close()
    assert (
        events(request(own, "/api/study", {"text": DESIGN, "reps": 9}))["simulation"]["reps"] == 9
    )


def test_a_port_in_use_gets_a_message():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = ["playground", "--no-browser", "--port", str(taken.getsockname()[1])]
        result = CliRunner().invoke(app, words)
    assert (result.exit_code, "0 for any free one" in result.output) == (2, True)
