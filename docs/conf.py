"""Sphinx's settings. Its root is the repository's, so that links work on a code host too."""

from pathlib import Path
from typing import Any

import karush

project = "karush"
author = "The karush developers"
release = karush.__version__
html_title = f"karush {release}"

extensions = [
    "myst_nb",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]
include_patterns = ["index.md", "CHANGELOG.md", "docs/**", "notebooks/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "docs/_templates"]
templates_path = [str(Path(__file__).parent / "_templates")]

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them.

default_role = "literal"
autodoc_typehints = "none"  # The docstrings give the types in words.
autodoc_mock_imports = ["jax", "torch"]  # Each is hundreds of megabytes.
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # Keeps "l, u : ..." as one entry.
napoleon_use_rtype = False

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["site.css"]
smartquotes = False  # A'y is a transpose, and "auto" is a string.
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"


def skip_member(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> Any:
    """Show karush's own methods. A class's docstring lists its attributes."""
    is_own = callable(member) and str(getattr(member, "__module__", "")).startswith("karush")
    return None if is_own or what == "module" else True


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", skip_member)
