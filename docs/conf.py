"""The manual as a site: sphinx-build docs build/manual."""

project = "rmhmc-fenics"
copyright = "the rmhmc-fenics developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
default_role = "literal"
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}


def is_internal(app, kind, name, member, is_skipped, options):
    return is_skipped or "not part of the public interface" in (member.__doc__ or "")


def setup(app):
    app.connect("autodoc-skip-member", is_internal)
