"""Settings of the documentation site. Build it with `sphinx-build docs site`."""

from importlib.metadata import version as installed_version

project = "torch-beltrami"
release = installed_version(project)

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinxarg.ext",
]
exclude_patterns = ["**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks store their results, and the tests run them.

smartquotes = False  # It would change the quotes and dashes of arguments.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False

html_theme = "furo"
html_title = project
html_show_copyright = html_show_sourcelink = html_copy_source = False
