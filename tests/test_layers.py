"""Imports point towards `core/`, as docs/architecture.md says."""

import ast
from pathlib import Path

import pytest

SOURCE = Path(__file__).parent.parent / "popjax"
MAY_IMPORT = {
    "core": set(),
    "families": {"core"},
    "measures": {"core"},
    "engine": {"core", "_version"},
    "models": {"core", "families", "kernels"},
    "analysis": {"core", "families", "models", "measures", "engine"},
    "fitting": {"core", "families", "measures", "engine", "_version"},
    "plotting": {"core", "fitting"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    imported = {
        (node.module + ".").split(".")[1]
        for path in (SOURCE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("popjax")
    }
    assert layer in imported
    assert imported - {layer} <= MAY_IMPORT[layer]
