"""Build the manual with ``sphinx-build -W docs docs/_build``."""

import ctrlrobust

project = "ctrlrobust"
release = ctrlrobust.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseException, ImportError, list, tuple",
}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
# Types are prose, such as "array, shape (n, m)", so they are not linked.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
