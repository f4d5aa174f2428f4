"""Sphinx's settings. Build with ``sphinx-build -W docs docs/_build``; no network is needed."""

import shutil
from pathlib import Path

import qiskit_weyl

project = "qiskit-weyl"
author = "The qiskit-weyl developers"
release = qiskit_weyl.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates", "jupyter_execute"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are stored with their outputs, and tutorials/run.py executes them.
nb_execution_mode = "off"

autodoc_default_options = {"members": True, "special-members": "__call__", "show-inheritance": True}
autodoc_member_order = "bysource"
# The types stand beside the descriptions of the arguments, which keeps the signatures short.
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_typehints_format = "short"
python_maximum_signature_line_length = 88
python_use_unqualified_type_names = True
# As fields, the attributes of a dataclass do not clash with the members that autodoc finds.
napoleon_use_ivar = True

html_show_copyright = False
html_theme = "furo"
html_title = project


def copy_notebooks(app):
    """Sphinx reads only from its own folder, so the notebooks are copied into it."""
    docs = Path(app.srcdir)
    shutil.rmtree(docs / "tutorials", ignore_errors=True)
    (docs / "tutorials").mkdir()
    for path in (docs.parent / "tutorials").glob("*.ipynb"):
        text = path.read_text(encoding="utf-8").replace("](../docs/", "](../")
        (docs / "tutorials" / path.name).write_text(text, encoding="utf-8")


def link_to_copies(app, name, source):
    source[0] = source[0].replace("](../tutorials/", "](tutorials/")


def setup(app):
    app.connect("builder-inited", copy_notebooks)
    app.connect("source-read", link_to_copies)
