"""A digest of traced equations and their constants, the same from one process to the next.

It is taken from the trace, not the source. So it notices a changed equation or constant in any
function that the model calls, and ignores comments, names and file paths. Stores keep digests, so
a change to the way that they are taken makes every store prove itself again.
"""

import dataclasses
import enum
import hashlib
import weakref
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import PyTree

from popjax.compiler.user_code import is_ours

# These parameters of an equation only label it, or say how to differentiate it.
_INCIDENTAL = {"name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class Fingerprint(NamedTuple):
    """Two traces with equal fingerprints compute the same thing."""

    digest: bytes
    #: The user's functions that the equations call back. The digest cannot see into them.
    callbacks: tuple[object, ...]


_known: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(node: object) -> Fingerprint:
    """The fingerprint of jaxprs, arrays and plain data, in any nest of lists and dicts."""
    walk = _Walk()
    return Fingerprint(walk.digest(node), tuple(walk.callbacks))


def _hash(*parts: bytes) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8, "little"))
        digest.update(part)
    return digest.digest()


class _Walk:
    def __init__(self) -> None:
        self.callbacks: list[object] = []

    def digest(self, node: PyTree) -> bytes:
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

    def _of_jaxpr(self, jaxpr: Jaxpr, consts: Iterable[object]) -> bytes:
        if (known := _known.get(jaxpr)) is None:
            inside = _Walk()
            digest = inside._of_equations(jaxpr)
            known = _known[jaxpr] = Fingerprint(digest, tuple(inside.callbacks))
        self.callbacks += known.callbacks
        return _hash(known.digest, self.digest(list(consts)))

    def _of_equations(self, jaxpr: Jaxpr) -> bytes:
        """Each value is known by how it was made, so the order of equations does not matter."""

        def made(variable: Var, *origin: object) -> bytes:
            shape, dtype = (getattr(variable.aval, name, None) for name in ("shape", "dtype"))
            return _hash(repr((origin, shape, str(dtype))).encode())

        def read(atom: Var | Literal) -> bytes:
            if isinstance(atom, Literal):
                return self.digest(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return values[atom]

        values = {v: made(v, place) for place, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            callback = equation.params.get("callback")
            if callback and not is_ours(getattr(callback, "callback_func", callback)):
                self.callbacks.append(callback)
            params = {k: v for k, v in equation.params.items() if k not in _INCIDENTAL}
            origin = _hash(name.encode(), self.digest(params), *map(read, equation.invars))
            values.update({v: made(v, origin, place) for place, v in enumerate(equation.outvars)})
        return _hash(*map(read, jaxpr.outvars))
