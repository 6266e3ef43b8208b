"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

project = "scipy-irn"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
myst_heading_anchors = 3
html_theme_options = {"page_width": "1100px"}
