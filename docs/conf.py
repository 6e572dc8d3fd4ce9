"""Settings of the site: ``sphinx-build -W docs docs/_build``."""

import pseudolik

project = "pseudolik"
release = pseudolik.__version__
author = copyright = "The pseudolik developers"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
default_role = "literal"
smartquotes = False  # which would curl the quotes of options

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
add_module_names = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"pseudolik {release}"
html_static_path = ["_static"]
html_css_files = ["pages.css"]
html_show_sourcelink = False
html_sidebars: dict[str, list[str]] = {page: [] for page in ("index", "speed", "development")}
html_theme_options = {"header_links_before_dropdown": 7, "show_toc_level": 2}


def _keep_plus_minus_on_one_line(app, page, source):
    source[0] = source[0].replace(" ± ", "\u00a0±\u00a0")


def _hide_internal_constructors(app, what, name, value, options, signature, annotation):
    """Users never build the classes that methods return."""
    built = name.split(".")[-1] in ("PseudoLikelihoodModel", "Experiment") or "families" in name
    return ("", None) if what == "class" and not built else None


def _skip_tuple_fields(app, what, name, value, skip, options):
    """A named tuple's docstring lists them already."""
    return (value.__doc__ or "").startswith("Alias for field") or None


def setup(app):
    app.connect("autodoc-process-signature", _hide_internal_constructors)
    app.connect("autodoc-skip-member", _skip_tuple_fields)
    app.connect("source-read", _keep_plus_minus_on_one_line)
