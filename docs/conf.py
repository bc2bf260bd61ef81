"""The settings of the manual's site, which `make docs` builds with Sphinx."""

import conic_jax

project, release = "conic_jax", conic_jax.__version__
html_title, html_theme = f"conic_jax {release}", "furo"
html_show_copyright = html_copy_source = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The docstrings put code in single backticks, as Markdown does.
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
# With their overloads and types, the signatures would fill a screen each.
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
# An "Attributes" section then lists its fields as arguments are listed.
napoleon_custom_sections = [("Attributes", "params_style")]


def _without_private_fields(app, what, name, obj, options, signature, annotation):
    """Users do not construct results, so their classes show no arguments."""
    made_by_users = "Conic", "ADCTR", "DCTR", "ConicTrustRegion", "Constraint"
    return ("", None) if what == "class" and name.split(".")[-1] not in made_by_users else None


def setup(app):
    app.connect("autodoc-process-signature", _without_private_fields)
