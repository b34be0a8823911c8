"""A playground of the tests' own, on a free port, and a browser to look at it."""

import contextlib
import re
import shutil
import subprocess
import sys


@contextlib.contextmanager
def playground():
    """Yields its address."""
    command = [sys.executable, "-m", "resem_dsl", "playground", "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+/", process.stdout.readline())[0]
        finally:
            process.terminate()


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=next(found, None))


def settle(page):
    for section in ("meaning", "study"):
        page.wait_for_selector(f"#{section}[aria-busy=false]", timeout=120_000)
