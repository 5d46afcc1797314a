"""Traces a function of one cell once, for a back end to compile."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import numpy as np

from popjax.compiler.captured import captured_values
from popjax.compiler.footprint import footprint
from popjax.core.loop import tracing_for_tiles
from popjax.core.precision import precision

_MAX_KERNELS_KEPT = 64

_kernels: OrderedDict[Hashable, "TracedKernel"] = OrderedDict()
_lock = threading.RLock()


def _is_argument(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_array(leaf)


def as_argument(leaf: Any, dtype: np.dtype) -> Any:
    """`leaf` as a kernel takes it: an array, in the kernel's precision if it is real."""
    if isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype):
        return leaf  # a random key
    array = np.asarray(leaf)
    if array.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return array.astype(dtype, copy=False)
    return array.astype(np.int32) if array.dtype == np.int64 and dtype == np.float32 else array


def shared_arguments(shared: Any, dtype: np.dtype) -> list[Any]:
    """The numbers in `shared`. They are passed at each call, so new values need no compiling."""
    return [as_argument(leaf, dtype) for leaf in jax.tree.leaves(shared) if _is_argument(leaf)]


class TracedKernel:
    """`function(shared, *cell)`, traced for one cell. Get one from `kernel_for`, which caches.

    Attributes:
        outputs: The shape and type of what one cell gives.
        footprint: What one cell costs.
    """

    def __init__(
        self, function: Callable[..., Any], shared: Any, cell: Sequence[Any], dtype: np.dtype
    ) -> None:
        leaves, structure = jax.tree.flatten(shared)
        fixed = [None if _is_argument(leaf) else leaf for leaf in leaves]

        def flat(arguments: list[Any], *cell: Any) -> Any:
            source = iter(arguments)
            merged = [next(source) if leaf is None else leaf for leaf in fixed]
            return function(jax.tree.unflatten(structure, merged), *cell)

        self.dtype = dtype
        self.shared = [_spec(leaf) for leaf in shared_arguments(shared, dtype)]
        self.cell = [_spec(leaf) for leaf in cell]
        with precision(dtype), tracing_for_tiles():
            self.jaxpr, self.outputs = jax.make_jaxpr(flat, return_shape=True)(
                self.shared, *self.cell
            )
        self.footprint = footprint(self.jaxpr.jaxpr)
        #: What the back ends have made of it, each under a key of its own.
        self.compiled: dict[Hashable, Any] = {}

    @property
    def cell_bytes(self) -> int:
        """The size of one cell's outputs."""
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.outputs))


def _spec(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def kernel_for(
    function: Callable[..., Any], shared: Any, cell: Sequence[Any], dtype: np.dtype
) -> TracedKernel:
    """The kernel of `function`, reused while only the numbers in `shared` and `cell` change.

    Args:
        function: `function(shared, *cell)` gives a pytree of arrays. Define it at module level,
            since its identity is part of the cache's key.
        shared: A pytree that all cells share, such as a model and a measure.
        cell: One cell's arguments, as arrays.
        dtype: The precision.
    """
    leaves, structure = jax.tree.flatten(shared)
    cell = [as_argument(leaf, dtype) for leaf in cell]
    key: Any = (
        function,
        structure,
        tuple((type(leaf), leaf) for leaf in leaves if not _is_argument(leaf)),
        tuple((x.shape, x.dtype) for x in [*shared_arguments(shared, dtype), *cell]),
        dtype,
        captured_values(shared),
    )
    with _lock:
        try:
            kernel = _kernels.pop(key, None)
            hash(key)
        except (TypeError, ValueError):  # an option that cannot be hashed or compared
            return TracedKernel(function, shared, cell, dtype)
        _kernels[key] = kernel = kernel or TracedKernel(function, shared, cell, dtype)
        if len(_kernels) > _MAX_KERNELS_KEPT:
            _kernels.popitem(last=False)
        return kernel
