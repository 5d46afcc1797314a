"""Traces a function of one cell once, for a back end to compile."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from popjax.compiler.footprint import footprint
from popjax.compiler.tracing import Trace, is_number, trace
from popjax.core.loop import tracing_for_tiles
from popjax.core.precision import precision


def as_argument(leaf: ArrayLike, dtype: np.dtype) -> Any:
    """`leaf` as a kernel takes it: an array, in the kernel's precision if it is real."""
    if isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype):
        return leaf  # a random key
    array = np.asarray(leaf)
    if array.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return array.astype(dtype, copy=False)
    return array.astype(np.int32) if array.dtype == np.int64 and dtype == np.float32 else array


def shared_arguments(shared: PyTree, dtype: np.dtype) -> list[np.ndarray | jax.Array]:
    """The numbers in `shared`. They are passed at each call, so new values need no compiling."""
    return [as_argument(leaf, dtype) for leaf in jax.tree.leaves(shared) if is_number(leaf)]


class TracedKernel:
    """`function(shared, *cell)`, traced for one cell. Get one from `kernel_for`, which caches.

    Attributes:
        jaxpr: The equations, which take `shared` and then `cell`.
        shared: The shape and type of each number that all cells share.
        cell: The shape and type of each of one cell's arguments.
        outputs: The shape and type of what one cell gives.
        footprint: What one cell costs.
        user_calls: The calls of the user's own functions that went into the equations.
    """

    def __init__(
        self,
        traced: Trace,
        shared: list[jax.ShapeDtypeStruct],
        cell: list[jax.ShapeDtypeStruct],
        dtype: np.dtype,
    ) -> None:
        self.jaxpr, self.outputs, self.user_calls = traced.jaxpr, traced.outputs, traced.user_calls
        self.shared, self.cell, self.dtype = shared, cell, dtype
        self.footprint = footprint(self.jaxpr.jaxpr)
        #: What the back ends have made of it, each under a key of its own.
        self.compiled: dict[Hashable, Any] = {}

    @property
    def cell_bytes(self) -> int:
        """The size of one cell's outputs."""
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.outputs))


def _specs(arrays: Sequence[np.ndarray | jax.Array]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays]


def kernel_for(
    function: Callable[..., PyTree], shared: PyTree, cell: Sequence[PyTree], dtype: np.dtype
) -> TracedKernel:
    """The kernel of `function`, reused while only the numbers in `shared` and `cell` change.

    Args:
        function: `function(shared, *cell)` gives a pytree of arrays. Define it at module level,
            since its identity is part of the cache's key.
        shared: A pytree that all cells share, such as a model and a measure.
        cell: One cell's arguments, as arrays.
        dtype: The precision.
    """
    cell = [as_argument(leaf, dtype) for leaf in cell]
    common, own = _specs(shared_arguments(shared, dtype)), _specs(cell)
    with precision(dtype), tracing_for_tiles():
        traced = trace(function, (shared, *cell), [*common, *own])
    return traced.derived("kernel", lambda: TracedKernel(traced, common, own, dtype))
