"""Sphinx's settings. `python tasks.py docs` builds the site.

The source folder is the whole checkout, so a relative link means the same on the site as in the
repository.
"""

import sys
from pathlib import Path

import resem_dsl

sys.path.insert(0, str(Path(__file__).with_name("_ext")))

project = "resem_dsl"
release = resem_dsl.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    # These are in _ext.
    "checkout",
    "command_reference",
    "lessons",
    "mathml",
    "offline",
    "python_reference",
]

root_doc = "docs/index"
include_patterns = [
    "README.md",
    "docs/**.md",
    "docs/reference/generated/*.rst",
    "grammar/gallery/*.resem",
    "resem_dsl/data/examples/CREDITS.md",
    "tutorials/*.py",
    "tutorials/README.md",
]
exclude_patterns = [".*", "build"]
templates_path = [str(Path(__file__).with_name("_templates"))]  # Absolute, for autosummary.

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_dmath_allow_digits = False  # As on GitHub, "$5 and $10" is not a formula.
smartquotes = False  # It would turn the hyphens of --seed into a dash.

nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "cache"
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_merge_streams = True

default_role = "literal"
autodoc_typehints = "none"  # The docstrings give the types in words.
autosummary_generate = ["docs/reference/python.md"]
# Windows and macOS would take the pages of `record` and `Record` for one file.
autosummary_filename_map = {"resem_dsl.record": "resem_dsl.record-function"}
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = "resem_dsl"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # It fetches each page, which browsers forbid from a folder.
html_context = {"default_mode": "light"}  # The plots have a white ground.
html_theme_options = {
    "navbar_center": [],
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
}
html_sidebars = {"**": ["contents"]}
