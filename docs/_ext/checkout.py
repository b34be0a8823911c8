"""Make the checkout's files part of the site: a page for each design, a download for the rest."""

from pathlib import Path

from docutils import nodes
from pygments.lexers import PythonLexer
from sphinx import addnodes


def design_as_page(app, docname, source):
    path = Path(app.env.doc2path(docname))
    if path.suffix == ".resem":
        source[0] = (
            f"# {path.name}\n\n```resem\n{source[0]}\n```\n\n"
            f"[Download it](path:{path.name}), or return to [the gallery](/docs/gallery.md)."
        )


def allow_outside_contents(app, doctree):
    """Only a page in docs/ or tutorials/ has to be in the table of contents."""
    if not app.env.docname.startswith(("docs/", "tutorials/")):
        app.env.metadata[app.env.docname]["orphan"] = True


def link_to_other_files(app, doctree):
    """MyST takes any .py or .md file for a page. Offer one that is not a page as a download."""
    for link in list(doctree.findall(addnodes.pending_xref)):
        target = link["reftarget"]
        if link.get("refdomain") == "doc" and target not in app.env.found_docs:
            path = app.env.doc2path(target, base=False)
            download = addnodes.download_reference(reftarget=f"/{path.as_posix()}")
            link.replace_self(download)
            download += nodes.inline("", "", *link.children)


def setup(app):
    app.add_source_suffix(".resem", "myst-nb")
    app.add_lexer("resem", PythonLexer)
    app.connect("source-read", design_as_page)
    app.connect("doctree-read", allow_outside_contents)
    app.connect("doctree-read", link_to_other_files, priority=400)  # Before downloads are listed.
    return {"parallel_read_safe": True}
