"""Imports point towards `core/`, as docs/architecture.md says."""

import ast
from pathlib import Path

import pytest

SOURCE = Path(__file__).parent.parent / "popjax"
MAY_IMPORT = {
    "core": {"numerics", "compiler"},
    "numerics": {"core", "compiler"},
    "equilibria": {"core", "numerics"},
    "compiler": {"core"},
    "census": {"core"},
    "families": {"core", "numerics", "equilibria", "compiler"},
    "measures": {"core", "numerics", "equilibria", "compiler"},
    "engine": {"core", "compiler", "_version"},
    "models": {"core", "numerics", "families", "kernels"},
    "analysis": {
        "core",
        "numerics",
        "equilibria",
        "compiler",
        "families",
        "models",
        "measures",
        "engine",
    },
    "fitting": {
        *("core", "numerics", "compiler", "census", "families", "measures", "engine", "_version")
    },
    "plotting": {"core", "census"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    imported = {
        (node.module + ".").split(".")[1]
        for path in (SOURCE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("popjax")
    }
    assert imported
    assert imported - {layer} <= MAY_IMPORT[layer]
