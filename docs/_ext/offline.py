"""Make sure that the site works when it is opened from a folder, with no network."""

import re

from sphinx.errors import SphinxError

REMOTE = re.compile(
    r"""<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)=["']((?:https?:)?//[^"']*)"""
)
FRONT_PAGE = """<!doctype html>
<meta charset="utf-8">
<meta http-equiv="refresh" content="0; url={0}.html">
<title>resem_dsl</title>
<a href="{0}.html">The manual</a>
"""


def write_front_page(app, error):
    if error is None:
        (app.outdir / "index.html").write_text(FRONT_PAGE.format(app.config.root_doc), "utf-8")


def refuse_remote_files(app, error):
    for page in () if error else app.outdir.rglob("*.html"):
        if remote := REMOTE.search(page.read_text("utf-8")):
            raise SphinxError(f"{page} loads {remote[1]}. Keep a copy in docs/ instead.")


def setup(app):
    app.connect("build-finished", write_front_page)
    app.connect("build-finished", refuse_remote_files)
    return {"parallel_read_safe": True}
