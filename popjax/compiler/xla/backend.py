"""Compiles a traced kernel with XLA, for a tile of cells."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.extend.core
import numpy as np

from popjax.compiler.kernel import TracedKernel
from popjax.compiler.xla.rewriting import rewritten
from popjax.compiler.xla.small_batches import with_small_batches
from popjax.compiler.xla.unroll import with_unrolled_loops
from popjax.core.precision import precision

if TYPE_CHECKING:
    from jax.export import Exported

# Passed per compilation, so nothing global changes.
_CPU_OPTIONS = {
    # XLA stops at 256-bit vectors unless told.
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a tile already, so handing parts of a step to other threads only costs time.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
# Likewise for parts of one array. A tile of one cell may be the only one, and keeps that help.
_CPU_OPTIONS_FOR_MANY_CELLS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Otherwise a GPU adds to one place from several threads in any order, and so rounds differently.
_GPU_OPTIONS = {"xla_gpu_deterministic_ops": True}
# Newer versions of JAX deprecate the class in favour of the function.
_on_device = (
    getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
)
_lock = threading.RLock()


def tile_specs(kernel: TracedKernel, tile: int) -> list[jax.ShapeDtypeStruct]:
    """The shapes of a tile's arguments: those that its cells share, and then their own."""
    return [*kernel.shared, *(jax.ShapeDtypeStruct((tile, *x.shape), x.dtype) for x in kernel.cell)]


def tile_function(
    kernel: TracedKernel, tile: int, platform: str, unroll: int | None = None
) -> tuple[Callable[..., list[jax.Array]], list[jax.ShapeDtypeStruct]]:
    """The function of a whole tile, flat in and out, and the shapes of its arguments."""
    axes, specs = [None] * len(kernel.shared) + [0] * len(kernel.cell), tile_specs(kernel, tile)

    def batched(*arguments: jax.Array) -> list[jax.Array]:
        one = jax.extend.core.jaxpr_as_fun(kernel.jaxpr)
        return jax.vmap(one, axes, axis_size=tile)(*arguments)

    with precision(kernel.dtype):
        jaxpr = jax.make_jaxpr(batched)(*specs)
    if platform != "cpu" or unroll:
        jaxpr = with_unrolled_loops(jaxpr, unroll)
    if platform == "cpu":
        jaxpr = rewritten(jaxpr, with_small_batches)

    def sweep_tile(*arguments: jax.Array) -> list[jax.Array]:
        return jax.extend.core.jaxpr_as_fun(jaxpr)(*arguments)

    return sweep_tile, specs


def compiled(
    kernel: TracedKernel, tile: int, device: jax.Device, unroll: int | None = None
) -> Callable[..., list[jax.Array]]:
    """The executable for `tile` cells on `device`. Call it inside `precision(kernel.dtype)`."""
    key = "xla", tile, device, unroll
    if key not in kernel.compiled:
        with _lock:
            if key not in kernel.compiled:
                function, specs = tile_function(kernel, tile, device.platform, unroll)
                kernel.compiled[key] = compile_for(device, function, specs, kernel.dtype, tile)
    return kernel.compiled[key]


def exported(
    kernel: TracedKernel, tile: int, platform: str, unroll: int | None = None
) -> "Exported":
    """The tile function as a `jax.export.Exported`, for a platform that need not be here."""
    from jax import export

    function, specs = tile_function(kernel, tile, platform, unroll)
    with precision(kernel.dtype):
        return export.export(jax.jit(function), platforms=[platform])(*specs)


def lowers_for(kernel: TracedKernel, platform: str) -> bool:
    """Whether `platform` has every operation that the kernel uses. A TPU lacks `eig`."""
    if platform == "cpu":
        return True
    key = "lowers", platform
    if key not in kernel.compiled:
        one = jax.jit(jax.extend.core.jaxpr_as_fun(kernel.jaxpr))
        try:
            with precision(kernel.dtype):
                one.trace(*kernel.shared, *kernel.cell).lower(lowering_platforms=(platform,))
            kernel.compiled[key] = True
        except NotImplementedError:
            kernel.compiled[key] = False
    return kernel.compiled[key]


def compile_for(
    device: jax.Device,
    function: Callable[..., list[jax.Array]],
    specs: Sequence[jax.ShapeDtypeStruct],
    dtype: np.dtype,
    tile: int,
) -> Callable[..., list[jax.Array]]:
    """A `tile_function`, compiled for `device`. Its outputs have their cells first."""
    placed = _on_device(device)
    options: dict[str, Any] = _GPU_OPTIONS if device.platform == "gpu" else {}
    if device.platform == "cpu":
        options = _CPU_OPTIONS | (_CPU_OPTIONS_FOR_MANY_CELLS if tile > 1 else {})
    with precision(dtype):
        lowered = jax.jit(function, in_shardings=placed, out_shardings=placed).lower(*specs)
        try:
            return lowered.compile(options or None)
        except (RuntimeError, ValueError):
            known = {
                name: value for name, value in options.items() if _is_known(name, value, device)
            }
            if known == options:
                raise
            return lowered.compile(known or None)


@functools.cache
def _is_known(option: str, value: Any, device: jax.Device) -> bool:
    """Whether this version of XLA takes `option`. The work can do without it."""
    try:
        jax.jit(lambda: 0, out_shardings=_on_device(device)).lower().compile({option: value})
    except (RuntimeError, ValueError):
        return False
    return True
