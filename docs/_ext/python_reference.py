"""Fit autodoc to the package's classes, most of which are results that a user never constructs."""

import inspect
import shutil


def hide_constructor(app, what, name, obj, options, signature, returns):
    """A class whose docstring lists no parameters is not for calling."""
    is_class = what in ("class", "exception")
    if is_class and signature and "Parameters\n---" not in (inspect.getdoc(obj) or ""):
        return "", None
    return None


def remove_old_pages(app, config):
    """Or the page of a name that has left the reference would stay."""
    shutil.rmtree(app.srcdir / "docs/reference/generated", ignore_errors=True)


def setup(app):
    app.connect("autodoc-process-signature", hide_constructor, priority=400)
    app.connect("config-inited", remove_old_pages)
    return {"parallel_read_safe": True}
