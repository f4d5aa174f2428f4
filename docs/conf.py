"""Sphinx's settings. Build with ``sphinx-build -W docs docs/_build``; no network is needed."""

import qiskit_weyl

project = "qiskit-weyl"
author = "The qiskit-weyl developers"
release = qiskit_weyl.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_member_order = "bysource"
autodoc_typehints_format = "short"
python_maximum_signature_line_length = 88
python_use_unqualified_type_names = True
# As fields, the attributes of a dataclass do not clash with the members that autodoc finds.
napoleon_use_ivar = True

html_show_copyright = False
html_theme_options = {"page_width": "1100px"}
