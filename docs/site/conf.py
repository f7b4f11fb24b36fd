"""Settings for Sphinx. The site is our own Markdown and notebooks, and the docstrings."""

import sys
from pathlib import Path

import cyalt_jax

sys.path.insert(0, str(Path(__file__).parent))

project = "cyalt-jax"
release = cyalt_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml", "navigation"]

# The sources start at the repository's root, so that links work here as they do on GitHub.
root_doc = "README"
include_patterns = ["README.md", "C*.md", "docs/*.md", "docs/api/*", "notebooks/*"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
smartquotes_action = "D"  # dashes only: quotes are code
highlight_language = "none"

default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# One line for the arguments that share a description.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_extra_path = ["root"]
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = False
html_show_copyright = False
