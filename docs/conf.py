"""The manual as a site: `sphinx-build -W docs build/site`. Neither building nor reading it needs a network."""

import sys
from pathlib import Path

import mixedglm

sys.path.insert(0, str(Path(__file__).parent / "reference"))

project = "mixedglm"
release = mixedglm.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx-mathjax-offline",
    "pages",
]

myst_enable_extensions = ["dollarmath", "amsmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
# Quotes and dashes in a docstring are mostly code.
smartquotes = False

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autosummary_generate = False
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = f"mixedglm {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
