"""Imports run one way, and only what the manual names is public."""

import ast
import re
from importlib.util import resolve_name

import torch_beltrami as tb
from tests.helpers import ROOT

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


def test_every_public_name_is_in_the_manual():
    named = set(re.findall(r"tb\.([\w.]+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert {name for name in vars(tb) if name[0] != "_"} - {"transforms"} == set(tb.__all__)
    assert {*tb.__all__, *(f"functional.{name}" for name in tb.functional.__all__)} <= named
