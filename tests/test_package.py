"""Imports run one way, and only what the manual names is public."""

import ast
import inspect
import re
import zipfile
from importlib.util import resolve_name
from operator import attrgetter

import pytest

import torch_beltrami as tb
from tests.helpers import ROOT, python

LAYERS = [
    "__init__ __main__",
    "_api",
    "_cli transforms",
    "_training",
    "_restore",
    "_files",
    "_models",
    "functional",
    "_layers",
    "_extrapolation",
    "_equations",
    "_schemes",
    "_tridiagonal",
    "_module _interop",
    "_grid _checks _atomic _progress _version",
    "_kernels",
    "_released",
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts.split()}


def test_imports_run_one_way():
    imports = set()
    for path in (ROOT / "torch_beltrami").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                imports |= {(parts[1], f"{module}.{x.name}".split(".")[1]) for x in node.names}
    assert ("_layers", "_equations") in imports
    assert [(a, b) for a, b in imports if a != b and DEPTH[a] >= DEPTH[b]] == []


def documented():
    """The objects that the reference lists, by their names below the package."""
    pages = (path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.md"))
    text = "".join(pages).replace("torch_beltrami.", "")
    found = {}
    for name, members in re.findall(r"auto(?:class|function):: (.+)(?:\n +:members: (.+))?", text):
        for path in (name, *(f"{name}.{x}" for x in members.split(", ") if x)):
            found[path] = attrgetter(path)(tb)
    return found


def test_every_public_name_is_in_the_reference():
    assert {name for name in vars(tb) if name[0] != "_"} - {"transforms"} == set(tb.__all__)
    public = {*tb.__all__, *(f"functional.{name}" for name in tb.functional.__all__)}
    assert public - {"functional"} <= set(documented())
    for name in public - {"functional"}:
        assert "```python" in (ROOT / f"docs/reference/{name}.md").read_text("utf-8")


def test_every_public_docstring_describes_each_argument():
    for name, thing in documented().items():
        arguments = set(inspect.signature(thing).parameters) - {"self", "args", "kwargs"}
        described = set(re.findall(r"^    \**(\w+): ", inspect.getdoc(thing), re.M))
        assert arguments <= described, name


@pytest.mark.slow
@pytest.mark.full
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    python("-m", "hatchling", "build", "--target=wheel", f"--directory={tmp_path}", cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.stat().st_size < 3e6
    zipfile.ZipFile(wheel).extractall(place := tmp_path / "installed")
    script = (
        "import sys, numpy, torch_beltrami as tb, torch_beltrami._cli as cli;"
        "print(tb.__file__); tb.denoise(numpy.random.rand(32, 32)); sys.exit(cli.main(['demo']))"
    )
    assert python("-c", script, cwd=tmp_path, PYTHONPATH=str(place)).startswith(str(place))
    assert (tmp_path / "beltrami-demo.png").exists()
