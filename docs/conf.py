"""The site's configuration. Building it needs no network."""

import os

for library in ("JAX", "TENSORFLOW", "CUPY"):
    os.environ.setdefault(f"POT_BACKEND_DISABLE_{library}", "1")

import ot_son  # noqa: E402

project, author, release = "ot_son", "The ot_son developers", ot_son.__version__
copyright = author
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["templates"]
templates_path = ["templates"]
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
strip_signature_backslash = True  # keeps the underscore of a fitted attribute
napoleon_use_rtype = False
html_theme = "furo"
html_static_path, html_css_files = ["static"], ["tables.css"]
html_title = f"ot_son {release}"
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
}
