"""Imports point towards `core/`, as docs/architecture.md says."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

SOURCE = Path(__file__).parent.parent / "popjax"
MAY_IMPORT = {
    "core": {"numerics", "compiler"},
    "numerics": {"core", "compiler"},
    "equilibria": {"core", "numerics", "compiler"},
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
    "plotting": {"core", "census", "fitting"},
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


def modules():
    """The syntax tree of each module, by its dotted name."""
    paths = {path.relative_to(SOURCE.parent).with_suffix(""): path for path in SOURCE.rglob("*.py")}
    return {
        ".".join(name.parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
        for name, path in paths.items()
    }


def imported_by(tree, known):
    """The modules in `known` that `tree` imports, inside functions and for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in known)
        elif isinstance(node, ast.ImportFrom) and node.module in known:
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in known else node.module for name in names)


def test_no_module_imports_one_that_imports_it_back():
    trees = modules()
    graph = {name: set(imported_by(tree, trees)) for name, tree in trees.items()}
    # The contract is recursive: a model's capabilities and paths name its type in annotations.
    for part in ("capabilities", "paths"):
        graph[f"popjax.core.{part}"].discard("popjax.core.model")
    try:
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        pytest.fail(" is imported by ".join(error.args[1]))
    assert len(order) == len(trees)


def test_no_two_classes_have_one_name():
    homes = defaultdict(list)
    for module, tree in modules().items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(module)
    assert {name: found for name, found in homes.items() if len(found) > 1} == {}
