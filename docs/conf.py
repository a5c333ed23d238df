"""Sphinx's settings. `make docs` builds the site."""

from importlib import metadata

project = html_title = "streamkoop"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Headings get the anchors that GitHub gives them, so one link works in both places.
myst_heading_anchors = 4

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
# Aliases such as ArrayLike would be spelled out, over several lines each.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
# As plain lists, in which one entry can describe several names.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = False

RESULTS = {"Estimate", "Estimates", "KoopmanModel", "Quality", "Simulation", "Spectrum"}


def keep_as_prose(app, what, name, thing, options, lines):
    """Sphinx would take |x| for a substitution, and the words before a colon for a type."""
    lines[:] = [line.replace("|", r"\|") for line in lines]
    if lines and what in ("attribute", "property"):
        lines[0] = lines[0].replace(": ", " – ")


def hide_constructor(app, what, name, thing, options, signature, returns):
    """Users get these classes as results, and their constructors take internal parts."""
    is_result = name.rpartition(".")[2] in RESULTS
    return ("", None) if what == "class" and is_result else None


def setup(app):
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-process-docstring", keep_as_prose, priority=100)
