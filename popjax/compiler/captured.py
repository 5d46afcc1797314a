"""The values that a user's code reads from outside itself.

Compiling bakes them in. If a notebook cell then changes one, a cached kernel would silently keep
the old value, so they are part of the cache's key.
"""

import dataclasses
import dis
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parent.parent),
)


def captured_values(root: Any) -> Hashable:
    """A key that changes when a global or enclosed value used by `root`'s code does."""
    # Holding the objects keeps their ids from being reused during the walk.
    seen: dict[int, Any] = {}

    def of_code(node: Any) -> Hashable:
        """Look through a model or measure for code; its numbers are arguments, not constants."""
        if isinstance(node, eqx.Module):
            fields = [getattr(node, field.name) for field in dataclasses.fields(node)]
            return of_value(type(node)), tuple(map(of_code, fields))
        if isinstance(node, tuple | list | Mapping):
            return tuple(map(of_code, node.values() if isinstance(node, Mapping) else node))
        return of_value(node) if callable(node) else None

    def of_value(node: Any) -> Hashable:
        if node is None or isinstance(node, float | int | complex | str):
            return repr(node)
        if eqx.is_array(node) and isinstance(node.dtype, np.dtype):
            return node.shape, hashlib.sha256(np.asarray(node).tobytes()).digest()
        if id(node) in seen or isinstance(node, types.ModuleType):
            return None
        seen[id(node)] = node
        if isinstance(node, types.FunctionType):
            return of_function(node)
        if isinstance(node, type):
            own = [base for base in node.__mro__ if base.__module__.split(".")[0] not in _OURS]
            members = [
                v for b in own for k, v in vars(b).items() if k == "__call__" or k[:2] != "__"
            ]
            return tuple(of_value(member) for member in members)
        if isinstance(node, tuple | list):
            return tuple(map(of_value, node))
        if isinstance(node, Mapping):
            return tuple((repr(key), of_value(value)) for key, value in node.items())
        if isinstance(node, functools.partial):
            return of_value([node.func, node.args, node.keywords])
        if isinstance(node, types.MethodType):
            return of_value([node.__func__, node.__self__])
        if isinstance(node, property):
            return of_value(node.fget)
        if hasattr(type(node), "to_numpy"):
            return of_value(np.asarray(node))
        if "__wrapped__" in getattr(node, "__dict__", ()):
            return of_value(node.__wrapped__)
        if isinstance(node, eqx.Module | types.SimpleNamespace) or _is_users(type(node)):
            return of_value([type(node), dict(getattr(node, "__dict__", {}))])
        return of_value(getattr(node, "method", None) if _is_equinox(node) else None)

    def of_function(function: types.FunctionType) -> Hashable:
        code = function.__code__
        if code.co_filename.startswith(_LIBRARY_FOLDERS):
            return of_value(getattr(function, "__wrapped__", None))
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        scope = function.__globals__ | {name: _contents(cell) for name, cell in cells}
        values = [scope.get(name) for name in _names_read(code)]
        # As in `settings.K`, where `settings` is one of the user's own modules.
        attributes = [
            [vars(module).get(name) for name in _attributes_read(code)]
            for module in filter(_is_users_module, values)
        ]
        return code, of_value([values, attributes, function.__defaults__, function.__kwdefaults__])

    return of_code(root)


_OURS = ("popjax", "equinox", "builtins", "abc", "typing", "numpy", "jax", "pandas", "xarray")


def _is_equinox(node: Any) -> bool:
    return type(node).__module__.startswith("equinox")


def _is_users(cls: type) -> bool:
    return dataclasses.is_dataclass(cls) or cls.__module__ == "__main__"


def _is_users_module(node: Any) -> bool:
    if not isinstance(node, types.ModuleType) or node.__name__ in sys.stdlib_module_names:
        return False
    return not (vars(node).get("__file__") or "").startswith(_LIBRARY_FOLDERS)


def _attributes_read(code: types.CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return [*code.co_names, *(name for each in inner for name in _attributes_read(each))]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


@functools.lru_cache(maxsize=1024)
def _names_read(code: types.CodeType) -> tuple[str, ...]:
    """The outer names that `code` reads. Those it also writes to are counters or logs."""
    read: set[str] = set()
    written: set[str] = set()
    instructions = list(dis.get_instructions(code))
    for index, instruction in enumerate(instructions):
        if instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(instruction.argval)
        elif instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            after = instructions[index + 1 : index + 3]
            appends = after[0].argval == "append"
            increments = after[-1].opname == "COPY"  # as in name[key] += 1
            (written if appends or increments else read).add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            read.update(_names_read(constant))
    return tuple(sorted(read - written))


def tracing_key(tree: Any) -> Hashable:
    """All that tracing a model or measure depends on, apart from the precision in force.

    Raises:
        TypeError: If an option cannot be hashed, or code encloses a traced value.
    """
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple(
        (x.shape, x.dtype) if eqx.is_array(x) else float if isinstance(x, float) else (type(x), x)
        for x in leaves
    )
    key: Any = structure, kinds, captured_values(tree)
    hash(key)
    return key
