"""A digest of what a kernel computes, which is the same from one process to the next.

It is taken from the traced equations, not the source. So it notices a changed equation or constant
in any function that the model calls, and ignores comments, names and file paths.
"""

import dataclasses
import enum
import hashlib
import types
import weakref
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from popjax.compiler.captured import captured_values
from popjax.compiler.kernel import TracedKernel, shared_arguments

# These parameters of an equation only label it, or say how to differentiate it.
_INCIDENTAL = {"name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}

_known: weakref.WeakKeyDictionary[TracedKernel, tuple[bytes, bool]] = weakref.WeakKeyDictionary()


def fingerprint(kernel: TracedKernel, shared: Any) -> str:
    """The digest of `kernel`'s equations and of the numbers that it takes from `shared`."""
    if kernel not in _known:
        walk = _Walk()
        _known[kernel] = walk.digest([kernel.jaxpr, list(kernel.outputs)]), walk.calls_python
    equations, calls_python = _known[kernel]
    # What a callback does is hidden from the trace, so there the user's bytecode stands in.
    hidden = captured_values(shared) if calls_python else None
    return _Walk().digest([equations, shared_arguments(shared, kernel.dtype), hidden]).hex()


def source_fingerprint(root: Any) -> str:
    """The digest of the user's own bytecode in `root`, for work that is not one kernel."""
    return _Walk().digest(captured_values(root)).hex()


def _hash(*parts: bytes) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8, "little"))
        digest.update(part)
    return digest.digest()


class _Walk:
    def __init__(self) -> None:
        self.calls_python = False
        self._jaxprs: dict[int, tuple[Jaxpr, bytes]] = {}

    def digest(self, node: Any) -> bytes:
        if isinstance(node, bytes):
            return _hash(node)
        if node is None or isinstance(node, int | float | complex | str | enum.Enum | np.dtype):
            return _hash(str(node).encode())
        if isinstance(node, ClosedJaxpr | Jaxpr):
            jaxpr: Any = getattr(node, "jaxpr", node)
            return self._of_jaxpr(jaxpr, getattr(node, "consts", ()))
        if isinstance(node, tuple | list):
            return _hash(b"list", *map(self.digest, node))
        if isinstance(node, Mapping):
            return _hash(b"dict", *sorted(map(self.digest, node.items())))
        if isinstance(node, set | frozenset):
            return _hash(b"set", *sorted(map(self.digest, node)))
        if isinstance(node, types.CodeType):
            return self.digest([node.co_code, node.co_consts, node.co_names])
        if isinstance(node, type):
            return self.digest(node.__name__)
        if hasattr(node, "__array__") and hasattr(node, "dtype"):
            if jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
                node = jax.random.key_data(node)
            array = np.asarray(node)
            return self.digest([array.dtype, array.shape, array.tobytes()])
        if dataclasses.is_dataclass(node):
            fields = [getattr(node, field.name, None) for field in dataclasses.fields(node)]
            return self.digest([type(node), fields])
        return self.digest(type(node))

    def _of_jaxpr(self, jaxpr: Jaxpr, consts: Any) -> bytes:
        if id(jaxpr) not in self._jaxprs:
            self._jaxprs[id(jaxpr)] = jaxpr, self._of_equations(jaxpr)
        return _hash(self._jaxprs[id(jaxpr)][1], self.digest(list(consts)))

    def _of_equations(self, jaxpr: Jaxpr) -> bytes:
        """Each value is known by how it was made, so the order of equations does not matter."""

        def made(variable: Any, *origin: Any) -> bytes:
            shape, dtype = (getattr(variable.aval, name, None) for name in ("shape", "dtype"))
            return _hash(repr((origin, shape, str(dtype))).encode())

        def read(atom: Any) -> bytes:
            if isinstance(atom, Literal):
                return self.digest(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return values[atom]

        values = {v: made(v, place) for place, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self.calls_python |= name in ("pure_callback", "io_callback")
            params = {k: v for k, v in equation.params.items() if k not in _INCIDENTAL}
            origin = _hash(name.encode(), self.digest(params), *map(read, equation.invars))
            values.update({v: made(v, origin, place) for place, v in enumerate(equation.outvars)})
        return _hash(*map(read, jaxpr.outvars))
