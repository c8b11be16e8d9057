"""Settings of the documentation site. Build it with `sphinx-build docs site`."""

import re
from importlib.metadata import version as installed_version

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

project = "torch-beltrami"
release = installed_version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinxarg.ext",
    "sphinx_gallery.gen_gallery",
]
sphinx_gallery_conf = {
    "examples_dirs": "../gallery",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 3600,
    "capture_repr": (),
    "show_signature": False,
}

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

smartquotes = False  # It would change the quotes and dashes of arguments.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints, python_maximum_signature_line_length = "signature", 90
python_use_unqualified_type_names = True
nitpick_ignore_regex = [("py:(class|obj|data)", ".*")]  # Links to other projects need the network.
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False

html_theme = "furo"
html_title = project
html_show_copyright = html_show_sourcelink = html_copy_source = False


def link_to_gallery(app: Sphinx, name: str, source: list[str]) -> None:
    """In the repository, a link leads to an example's script. On the site it leads to its page."""
    source[0] = re.sub(r"\]\(\.\./(gallery/\w+)\.py\)", r"](\1.rst)", source[0])


def link_to_reference(app: Sphinx, tree: nodes.document) -> None:
    """Each public name that stands as code becomes a link to its page."""
    for node in list(tree.findall(nodes.literal)):
        name = re.fullmatch(r"tb\.([\w.]+)(\(.*\))?", node.astext())
        if name and not isinstance(node.parent, nodes.reference | nodes.title | pending_xref):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"torch_beltrami.{name[1]}"}
            node.replace_self(pending_xref("", node.deepcopy(), **target))


def setup(app: Sphinx) -> None:
    app.connect("source-read", link_to_gallery)
    app.connect("doctree-read", link_to_reference)
