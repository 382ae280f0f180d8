"""Build the manual with ``sphinx-build docs docs/_build``."""

from importlib.metadata import version as installed_version

project = "hapc_causal"
copyright = "the hapc_causal developers"
release = installed_version("hapc_causal")

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = "hapc_causal"

myst_enable_extensions = ["amsmath", "colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 3

default_role = "code"
autodoc_typehints = "none"
numpydoc_show_class_members = False
