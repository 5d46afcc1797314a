"""Chooses between the two ways to compile a kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from popjax.compiler.fused import backend as fused
from popjax.compiler.fused import gpu
from popjax.compiler.fused.cpu import this_processor
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.llvm_text import Lanes
from popjax.compiler.kernel import TracedKernel, shared_arguments
from popjax.compiler.xla import backend as xla
from popjax.core.errors import PopjaxError, warn
from popjax.core.precision import precision

BACKENDS = ("auto", "fused", "xla")

_CELLS_CHECKED = 32


def choose_backend(kernel: TracedKernel, wanted: str, platform: str, cells: int) -> str:
    """ "fused" or "xla", for `cells` cells on devices of `platform`."""
    if wanted == "xla" or (wanted == "auto" and platform != "cpu"):
        return "xla"
    try:
        if platform not in ("cpu", "cuda"):
            raise Unsupported(f"support for {platform} devices")
        faster = fused.is_faster(kernel, cells, this_processor().vector_bytes)
    except Unsupported as error:
        if wanted == "auto":
            return "xla"
        raise _refusal(error) from None
    return "fused" if faster or wanted == "fused" else "xla"


def fused_for_gpu(kernel: TracedKernel, tile: int, device: Any) -> Callable[..., Any]:
    """The fused executable for `tile` cells on a GPU, which is called as XLA's is."""
    key = "ptx", tile, device
    if key not in kernel.compiled:
        function = gpu.tile_function(
            fused.program(kernel).source(Lanes()), len(kernel.shared), tile
        )
        specs = xla.tile_specs(kernel, tile)
        kernel.compiled[key] = xla.compile_for(device, function, specs, kernel.dtype, tile)
    return kernel.compiled[key]


def gpu_agrees_with_cpu(
    kernel: TracedKernel, tile: int, device: Any, numbers: list[Any], cells: Sequence[np.ndarray]
) -> bool:
    """Whether the fused kernel runs on `device` as on the CPU, for the first of a tile's `cells`.

    If not, it warns that XLA takes over.
    """
    count = min(tile, _CELLS_CHECKED)
    wanted = fused.compiled(kernel, count).bound(numbers)([x[:count] for x in cells], count)
    try:
        with precision(kernel.dtype):
            outputs = fused_for_gpu(kernel, tile, device)(*numbers, *cells)
            found = [np.asarray(x)[:count] for x in outputs]
    except Unsupported as error:
        raise _refusal(error) from None
    except (RuntimeError, ValueError) as error:
        problem = f"could not be launched ({error!s:.200})"
    else:
        info = np.finfo(kernel.dtype)
        pairs = zip(found, wanted, strict=True)
        if all(np.allclose(a, b, info.eps**0.5, info.tiny**0.5, equal_nan=True) for a, b in pairs):
            return True
        problem = "gave other numbers than on the CPU"
    warn(f"The fused kernel {problem} on this GPU, so XLA runs the work instead.")
    return False


def _refusal(error: Unsupported) -> PopjaxError:
    return PopjaxError(
        f"The fused back end cannot run this, because it lacks {error}. Use backend='auto', which "
        "leaves such work to XLA."
    )


def for_few_cells(
    kernel: TracedKernel, shared: Any, tile: int
) -> Callable[[Sequence[np.ndarray]], list[Any]]:
    """`kernel` on the CPU, in this thread, compiled for about `tile` cells at a time.

    It takes a column for each argument, and gives each cell's outputs as NumPy arrays.
    """
    numbers, structure = shared_arguments(shared, kernel.dtype), jax.tree.structure(kernel.outputs)
    if choose_backend(kernel, "auto", "cpu", tile) == "fused":
        run = fused.compiled(kernel, tile).bound(numbers)

        def together(columns: Sequence[np.ndarray]) -> list[Any]:
            rows = zip(*run(columns, len(columns[0])), strict=True)
            return [jax.tree.unflatten(structure, row) for row in rows]

        return together
    device = jax.devices("cpu")[0]
    executable, placed = xla.compiled(kernel, 1, device), jax.device_put(numbers, device)

    def one(row: Sequence[np.ndarray]) -> Any:
        outputs = executable(*placed, *(np.asarray(x)[None] for x in row))
        return jax.tree.unflatten(structure, [np.asarray(x)[0] for x in outputs])

    return lambda columns: [one(row) for row in zip(*columns, strict=True)]
