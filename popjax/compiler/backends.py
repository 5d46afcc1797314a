"""Chooses between the two ways to compile a kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from popjax.compiler.fused import backend as fused
from popjax.compiler.fused.cpu import this_processor
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.kernel import TracedKernel, shared_arguments
from popjax.compiler.xla import backend as xla
from popjax.core.errors import PopjaxError

BACKENDS = ("auto", "fused", "xla")


def choose_backend(kernel: TracedKernel, wanted: str, platform: str, cells: int) -> str:
    """ "fused" or "xla", for `cells` cells on devices of `platform`."""
    if wanted == "xla" or (wanted == "auto" and platform != "cpu"):
        return "xla"
    try:
        if platform != "cpu":
            raise Unsupported(f"support for {platform} devices")
        faster = fused.is_faster(kernel, cells, this_processor().vector_bytes)
    except Unsupported as error:
        if wanted == "auto":
            return "xla"
        raise PopjaxError(
            f"The fused back end cannot run this, because it lacks {error}. Use backend='auto', "
            "which leaves such work to XLA."
        ) from None
    return "fused" if faster or wanted == "fused" else "xla"


def for_one_cell(kernel: TracedKernel, shared: Any) -> Callable[[Sequence[np.ndarray]], Any]:
    """`kernel` as a function of one cell's arguments, which gives NumPy arrays, on the CPU."""
    numbers, structure = shared_arguments(shared, kernel.dtype), jax.tree.structure(kernel.outputs)
    run: Callable[..., Sequence[Any]]
    if choose_backend(kernel, "auto", "cpu", 1) == "fused":
        run = fused.compiled(kernel, 1).bound(numbers)
    else:
        device = jax.devices("cpu")[0]
        executable, placed = xla.compiled(kernel, 1, device), jax.device_put(numbers, device)

        def run(cell: Sequence[np.ndarray], cells: int) -> Sequence[Any]:
            return executable(*placed, *cell)

    return lambda cell: jax.tree.unflatten(
        structure, [np.asarray(x)[0] for x in run([x[None] for x in cell], 1)]
    )
