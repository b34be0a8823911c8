"""The playground in Chromium: python tasks.py browser"""

import functools
import http.server
import threading
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

import resem_dsl as rd
from tests import served
from tests.served import settle

SMALL = "Survey(SRS(400)) >> Assign(CRE(160) | mahalanobis(meals) <= accept(0.1))"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def address():
    with served.playground() as own:
        yield own


@pytest.fixture(scope="module")
def browser():
    with served.chromium() as own:
        yield own


@pytest.fixture
def page(browser, address):
    """It fails on any error of a script, and on any request that leaves the playground."""
    own, faults = browser.new_page(viewport={"width": 1366, "height": 768}), []
    own.on("pageerror", lambda error: faults.append(error))
    own.on("request", lambda x: x.url.startswith(address) or faults.append(x.url))
    own.goto(f"{address}#{urlencode({'design': SMALL})}")
    settle(own)
    yield own
    own.close()
    assert faults == []


def typed(page, text):
    page.fill("#text", text)
    settle(page)


def figures(page, name):
    return page.locator("#figures tr", has_text=name).locator("td").all_inner_texts()


def saved(page, button):
    with page.expect_download(timeout=60_000) as download:
        page.click(button)
    return download.value.path().read_text("utf-8")


def test_the_address_gives_a_design_whose_numbers_are_pythons(page, schools):
    found = rd.compile_design(SMALL, schools).simulate(y1="y1", y0="y0", seed=1)
    expect(page.locator("#words")).to_contain_text("Sample 400 units")
    assert figures(page, "cover")[0].startswith(f"{found.coverage:.1%}")
    assert figures(page, "sd, derived") == [f"{found.theory.sd:.3g}"]
    assert page.locator("#histogram .bar").count() > 20
    assert page.locator("#balance .dot").count() == 1
    typed(page, "Survey(SRS(77))")
    page.wait_for_url("**/*77*")
    page.reload()
    expect(page.locator("#words")).to_contain_text("Sample 77 units")


def test_an_error_is_marked_in_place_and_its_suggestion_mends_it(page):
    typed(page, "# 😀\nSurvey(SRS(400, stata=levle))")
    for wrong, right in (("stata", "strata"), ("levle", "level")):
        expect(page.locator("#marks mark")).to_have_text(wrong)
        page.click(f"text=Change to {right}")
    settle(page)
    assert page.input_value("#text") == "# 😀\nSurvey(SRS(400, strata=level))"
    assert page.locator(".stale, mark").count() == 0


def test_it_can_be_used_by_keyboard_alone(page):
    def tab_to(selector):
        for _ in range(60):
            page.keyboard.press("Tab")
            if page.locator(f"{selector}:focus").count():
                return
        pytest.fail(f"Tab never reaches {selector}")

    tab_to("#sliders input")
    for key in ["ArrowRight"] * 4 + ["Tab", "Tab", "ArrowLeft"]:
        page.keyboard.press(key)
    settle(page)
    assert page.input_value("#text") == SMALL.replace("400", "1000").replace("0.1", "0.05")
    tab_to("#steps summary")
    page.keyboard.press("Enter")
    expect(page.locator("#steps math").first).to_be_visible()
    tab_to("#pin")
    page.keyboard.press("Enter")
    tab_to("#gallery")
    page.keyboard.type("The simple random")
    expect(page.locator("#words")).to_contain_text("population mean")
    settle(page)
    own, pinned = map(float, figures(page, "sd, derived"))
    assert own != pinned
    assert page.locator("#histogram .pinned").count() == 1
    page.keyboard.press("Home")
    assert "SRS(1000)" in page.input_value("#text")


def test_long_work_shows_progress_and_can_be_stopped(page):
    page.select_option("#reps", "10000")
    page.fill("#text", "Survey(PPS(60, clusters=district)) >> Survey(SRS(each=5, strata=district))")
    expect(page.locator("#status")).to_have_text("Simulating…")
    page.click("#stop")
    done = float(page.get_attribute("#progress", "value"))
    page.wait_for_timeout(500)
    assert 0 < done == float(page.get_attribute("#progress", "value")) < 1
    page.fill("#text", "Assign(CRE(3000) | max_t(meals) <= best_of(20000000))")
    expect(page.locator("#stages")).not_to_contain_text("sampling")
    page.wait_for_timeout(500)
    expect(page.locator("#status")).to_have_text("Working…")
    typed(page, "Survey(SRS(50))")
    expect(page.locator("#draw")).to_contain_text("50 of 6,194")


def test_a_stale_answer_never_replaces_a_newer_one(page):
    page.evaluate("""() => {
        const fetch = window.fetch;
        window.fetch = async (path, options) => {
            const response = await fetch(path, { ...options, signal: undefined });
            if (options.body.includes("111")) await new Promise((go) => setTimeout(go, 2500));
            return response;
        };
    }""")
    page.fill("#text", "Survey(SRS(111))")
    page.wait_for_timeout(600)
    typed(page, "Survey(SRS(222))")
    page.wait_for_timeout(3000)
    assert "222" in page.inner_text("#words")
    assert "222 of" in page.inner_text("#draw")


def test_a_file_of_ones_own_is_used_and_its_words_stay_text(page):
    word = "<img src=x onerror=alert(1)>"
    rows = "".join(f"{k * k % 17},{k % 5}\n" for k in range(60))
    file = {"name": f"{word}.csv", "mimeType": "text/csv", "buffer": f"{word},x\n{rows}".encode()}
    page.set_input_files("#file", file)
    expect(page.locator("#population option:checked")).to_have_text(f"{word}.csv")
    typed(page, f'Assign(CRE(arms=["{word}", b, c]) | max_t("{word}") <= 1)')
    expect(page.locator("#study-problem")).to_contain_text("Pick the column")
    page.locator("#outcomes select").first.select_option(word)
    settle(page)
    expect(page.locator("#effect option")).to_have_text(["b", "c"])
    assert figures(page, "true value") == ["0"]
    assert page.locator("img").count() == 0


def test_the_work_can_be_taken_away(page):
    assert saved(page, "#save-resem") == f"{SMALL}\n"
    assert saved(page, "#save-latex") == rd.derive(SMALL).latex()
    assert "plan.simulate(y1='y1', y0='y0', reps=1000, seed=1)" in saved(page, "#save-python")
    assert "1,000 simulated studies with seed 1" in saved(page, "#save-report")


def test_a_narrow_screen_needs_no_scrolling_sideways(page):
    page.set_viewport_size({"width": 360, "height": 700})
    page.select_option("#gallery", label="ReSEM with the optimal regression adjustment")
    settle(page)
    page.evaluate("document.querySelectorAll('details').forEach((x) => (x.open = true))")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize("is_report", [False, True])
def test_formulas_are_set_in_the_font_that_comes_with_them(page, is_report):
    if is_report:
        page = page.context.browser.new_page()
        page.set_content(rd.report(SMALL))
    assert page.evaluate("document.fonts.ready.then((x) => [...x][0].status)") == "loaded"
    base, script = page.locator("msub:visible").first.locator("> *").all()
    low, high = (x.bounding_box() for x in (script, base))
    assert low["y"] + low["height"] > high["y"] + high["height"] + 2
    bracket = page.locator("math:visible", has_not=page.locator("mfrac")).get_by_text("(").first
    assert bracket.bounding_box()["height"] < 22


def test_another_site_can_neither_call_it_nor_read_from_it(browser, address, tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        page = browser.new_page()
        page.goto(f"http://127.0.0.1:{site.server_port}/")
        attempts = page.evaluate(
            """async (address) => (await Promise.allSettled([
                fetch(address), fetch(address + "main.js", { mode: "no-cors" }),
                fetch(address + "api/start", { method: "POST" }), import(address + "dom.js"),
            ])).map((x) => x.status)""",
            address,
        )
        page.set_content(f'<iframe src="{address}"></iframe>')
        assert attempts == ["rejected"] * 4
        assert page.frames[1].locator("#text").count() == 0
        site.shutdown()
