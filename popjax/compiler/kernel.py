"""Traces a function of one cell once, and compiles it for a tile of cells."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import numpy as np

from popjax.compiler.captured import captured_values
from popjax.core.loop import tracing_for_tiles
from popjax.core.precision import precision
from popjax.compiler.xla.cells_last import with_cells_last
from popjax.compiler.xla.fast_exp import with_fast_exp
from popjax.compiler.footprint import footprint
from popjax.compiler.xla.rewriting import rewritten
from popjax.compiler.xla.small_batches import with_small_batches
from popjax.compiler.xla.unroll import with_unrolled_loops

# Passed per compilation, so nothing global changes.
_CPU_OPTIONS = {
    # XLA stops at 256-bit vectors unless told.
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a tile already, so handing parts of a step to other threads only costs time.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
# Likewise for parts of one array. A tile of one cell may be the only one, and keeps that help.
_CPU_OPTIONS_FOR_MANY_CELLS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_MOST_KERNELS_KEPT = 64
# Tiles are smaller where the state is large, and its own axes then vectorise well.
_FEWEST_CELLS_TO_PUT_LAST = 256
# Newer versions of JAX deprecate the class in favour of the function.
_on_device = (
    getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
)

_kernels: OrderedDict[Hashable, "Kernel"] = OrderedDict()
_lock = threading.RLock()


def _puts_cells_last(platform: str, tile: int) -> bool:
    return platform == "cpu" and tile >= _FEWEST_CELLS_TO_PUT_LAST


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


class Kernel:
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
        self._shared = [_spec(leaf) for leaf in shared_arguments(shared, dtype)]
        self._cell = [_spec(leaf) for leaf in cell]
        with precision(dtype), tracing_for_tiles():
            self.jaxpr, self.outputs = jax.make_jaxpr(flat, return_shape=True)(
                self._shared, *self._cell
            )
        self.footprint = footprint(self.jaxpr.jaxpr)
        self._compiled: dict[Hashable, Callable[..., Any]] = {}
        self._lowers: dict[str, bool] = {"cpu": True}

    @property
    def cell_bytes(self) -> int:
        """The size of one cell's outputs."""
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.outputs))

    def tile_function(
        self, tile: int, platform: str, unroll: int | None = None
    ) -> tuple[Callable[..., Any], list[Any]]:
        """The function of a whole tile, flat in and out, and the shapes of its arguments."""
        tiled = [jax.ShapeDtypeStruct((tile, *x.shape), x.dtype) for x in self._cell]
        axes = [None] * len(self._shared) + [0] * len(tiled)
        specs = [*self._shared, *tiled]

        def batched(*arguments: Any) -> Any:
            if _puts_cells_last(platform, tile):
                return with_cells_last(self.jaxpr, arguments, [x == 0 for x in axes], tile)
            one = jax.extend.core.jaxpr_as_fun(self.jaxpr)
            return jax.vmap(one, axes, axis_size=tile)(*arguments)

        with precision(self.dtype):
            jaxpr = jax.make_jaxpr(batched)(*specs)
        if platform != "cpu" or unroll:
            jaxpr = with_unrolled_loops(jaxpr, unroll)
        if platform == "cpu":
            jaxpr = rewritten(jaxpr, lambda equation: with_small_batches(with_fast_exp(equation)))

        def sweep_tile(*arguments: Any) -> Any:
            return jax.extend.core.jaxpr_as_fun(jaxpr)(*arguments)

        return sweep_tile, specs

    def compiled(self, tile: int, device: Any, unroll: int | None = None) -> Callable[..., Any]:
        """The executable for `tile` cells on `device`. Call it inside `precision(self.dtype)`."""
        key = tile, device, unroll
        if key not in self._compiled:
            with _lock:
                if key not in self._compiled:
                    function, specs = self.tile_function(tile, device.platform, unroll)
                    self._compiled[key] = compile_for(device, function, specs, self.dtype, tile)
        return self._compiled[key]

    def exported(self, tile: int, platform: str, unroll: int | None = None) -> Any:
        """The tile function as a `jax.export.Exported`, for a platform that need not be here."""
        from jax import export

        function, specs = self.tile_function(tile, platform, unroll)
        with precision(self.dtype):
            return export.export(jax.jit(function), platforms=[platform])(*specs)

    def lowers_for(self, platform: str) -> bool:
        """Whether `platform` has every operation that the kernel uses. A TPU lacks `eig`."""
        if platform not in self._lowers:
            one = jax.jit(jax.extend.core.jaxpr_as_fun(self.jaxpr))
            try:
                with precision(self.dtype):
                    one.trace(*self._shared, *self._cell).lower(lowering_platforms=(platform,))
                self._lowers[platform] = True
            except NotImplementedError:
                self._lowers[platform] = False
        return self._lowers[platform]


def compile_for(
    device: Any, function: Callable[..., Any], specs: Sequence[Any], dtype: np.dtype, tile: int
) -> Callable[..., Any]:
    """A `tile_function`, compiled for `device`. Its outputs have their cells first."""
    placed = _on_device(device)
    options = None
    if device.platform == "cpu":
        options = _CPU_OPTIONS | (_CPU_OPTIONS_FOR_MANY_CELLS if tile > 1 else {})
    with precision(dtype):
        jitted = jax.jit(
            function, in_shardings=placed, out_shardings=placed, compiler_options=options
        )
        executable = jitted.lower(*specs).compile()
    if not _puts_cells_last(device.platform, tile):
        return executable
    # A view is free, where transposing an orbit takes a quarter of its time.
    return lambda *arguments: [np.moveaxis(np.asarray(x), -1, 0) for x in executable(*arguments)]


def _spec(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def kernel_for(
    function: Callable[..., Any], shared: Any, cell: Sequence[Any], dtype: np.dtype
) -> Kernel:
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
            return Kernel(function, shared, cell, dtype)
        _kernels[key] = kernel = kernel or Kernel(function, shared, cell, dtype)
        if len(_kernels) > _MOST_KERNELS_KEPT:
            _kernels.popitem(last=False)
        return kernel
