"""Build the manual as a site: `sphinx-build -W docs site`.

The pages are plain Markdown. What only the site needs, its navigation and the generated reference, is added here.
"""

import sys
from pathlib import Path

import napari_isofmm as iso

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS))

import generate  # noqa: E402

project, version = "napari-isofmm", iso.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_heading_anchors = 3
smartquotes = False  # they would turn the hyphens of a flag into a dash
highlight_language = "none"

default_role = "code"
autodoc_typehints = "none"
add_module_names = False
numpydoc_show_class_members = False

html_theme = "furo"
html_title = "napari-isofmm"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def setup(app):
    generate.write_pages(DOCS / "reference" / "generated")

    def extend(app, page, source):
        source[0] = generate.extended(page, source[0])

    app.connect("source-read", extend)
