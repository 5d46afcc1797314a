"""Runs a kernel over many cells, a tile at a time, on every core."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from popjax.core.precision import precision, resolve_dtype
from popjax.engine.devices import worker_devices
from popjax.engine.footprint import cells_per_tile
from popjax.engine.kernel import Kernel, as_argument, kernel_for, shared_arguments

_SECONDS_BEFORE_PROGRESS = 2.0


def progress_bar(total: int, progress: bool | None, unit: str = "cell") -> tqdm:
    """A bar that shows always (True), never (False), or on long work that someone watches."""
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=True,
        disable=None if progress is None else not progress,
        delay=0 if progress else _SECONDS_BEFORE_PROGRESS,
        leave=bool(progress),
    )


def run_tiles(
    kernel: Kernel,
    shared: Any,
    tile: int,
    spans: Iterable[range],
    arguments: Callable[[np.ndarray], Sequence[np.ndarray]],
    receive: Callable[[range, list[np.ndarray]], None],
    devices: Sequence[Any],
) -> None:
    """Compute each span of at most `tile` cells, with one host thread for each of `devices`.

    `arguments(cells)` gives the kernel's per-cell arguments. `receive(span, outputs)` is called
    from those threads, in no fixed order, with the kernel's flattened outputs.
    """
    executables = {device: kernel.compiled(tile, device) for device in devices}
    numbers = shared_arguments(shared, kernel.dtype)
    queue, lock, stopped = iter(spans), threading.Lock(), threading.Event()

    def work(device: Any) -> None:
        with precision(kernel.dtype):
            placed = jax.device_put(numbers, device)
            while not stopped.is_set():
                with lock:
                    span = next(queue, None)
                if span is None:
                    return
                # A short tile repeats its last cell, so that one compiled shape serves all.
                cells = np.minimum(np.arange(span.start, span.start + tile), span.stop - 1)
                values = [as_argument(value, kernel.dtype) for value in arguments(cells)]
                outputs = executables[device](*placed, *values)
                receive(span, [np.asarray(output)[: len(span)] for output in outputs])

    with ThreadPoolExecutor(len(devices)) as pool:
        try:
            for done in as_completed([pool.submit(work, device) for device in devices]):
                done.result()
        finally:
            stopped.set()


def gather(
    kernel: Kernel,
    shared: Any,
    cells: int,
    arguments: Callable[[np.ndarray], Sequence[np.ndarray]],
    tile: int,
    progress: bool | None,
) -> Any:
    """The kernel's outputs for every cell, as NumPy arrays with a leading axis of cells."""
    specs, structure = jax.tree.flatten(kernel.outputs)
    results = [np.empty((cells, *spec.shape), spec.dtype) for spec in specs]
    devices = worker_devices()
    kernel.compiled(tile, devices[0])  # before the bar's clock starts
    with progress_bar(cells, progress) as bar:

        def receive(span: range, outputs: list[np.ndarray]) -> None:
            for result, output in zip(results, outputs, strict=True):
                result[span.start : span.stop] = output
            with bar.get_lock():
                bar.update(len(span))

        spans = (range(first, min(first + tile, cells)) for first in range(0, cells, tile))
        run_tiles(kernel, shared, tile, spans, arguments, receive, devices)
    return structure.unflatten(results)


def choose_tile(kernel: Kernel, cells: int, preferred: int | None = None) -> int:
    """The tile size for `cells` cells of `kernel` on this machine."""
    devices = worker_devices()
    return cells_per_tile(kernel.footprint, cells, len(devices), devices[0].platform, preferred)


def map_cells(
    function: Callable[..., Any],
    shared: Any,
    *columns: np.ndarray,
    dtype: Any = None,
    tile: int | None = None,
    progress: bool | None = False,
) -> Any:
    """`function(shared, *row)` for each row of `columns`, on the same tuned path as a sweep.

    For batches that are not grids of parameters, such as bootstrap refits. See `kernel_for`.
    """
    kernel = kernel_for(function, shared, [column[0] for column in columns], resolve_dtype(dtype))
    cells = len(columns[0])
    tile = tile or choose_tile(kernel, cells)
    return gather(kernel, shared, cells, lambda rows: [c[rows] for c in columns], tile, progress)
