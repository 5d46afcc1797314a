"""Runs a kernel's tiles on every local device."""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, Protocol

import jax
import numpy as np

from popjax.compiler.footprint import cells_per_tile
from popjax.compiler.kernel import TracedKernel, as_argument, shared_arguments
from popjax.compiler.xla import backend as xla
from popjax.core.errors import PopjaxError, warn, whole_number
from popjax.core.precision import precision
from popjax.engine.devices import Hardware, hardware, local_devices, worker_devices

#: Gives a kernel's per-cell arguments for an array of flat indices.
Arguments = Callable[[np.ndarray], Sequence[np.ndarray]]
#: Takes some cells and the kernel's flattened outputs for them, from any thread, in any order.
Receiver = Callable[[range, list[np.ndarray]], None]


@dataclasses.dataclass(frozen=True)
class Tuning:
    """How a sweep is run, as against what it computes. `sweep` explains each; None is automatic."""

    tile: int | None = None
    unroll: int | None = None
    threads: int | None = None
    devices: Any = None

    def __post_init__(self) -> None:
        for name in ("tile", "unroll", "threads"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, value, 1))


class Runner(Protocol):
    """Something that computes tiles: this machine, or a cluster."""

    tile: int
    device: str

    def prepare(self) -> None:
        """Compile, so that what follows runs at a steady rate."""

    def run(self, spans: Iterable[range], receive: Receiver) -> None:
        """Compute each span of at most `tile` cells, and hand it to `receive`."""


def choose_tile(kernel: TracedKernel, cells: int, machine: Hardware, preferred: int | None) -> int:
    """The tile size for `cells` cells of `kernel` on `machine`."""
    room = None if machine.tile_bytes is None else machine.tile_bytes // kernel.dtype.itemsize
    return cells_per_tile(
        kernel.footprint, cells, machine.workers, machine.platform, preferred, room
    )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether `error` is a device's or the host's refusal to allocate."""
    text = str(error).lower()
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError | ValueError)
        and not isinstance(error, PopjaxError)
        and ("resource_exhausted" in text or "out of memory" in text)
    )


def halved(tile: int, error: BaseException) -> int:
    """The tile to try after one of `tile` cells ran out of memory."""
    if tile == 1:
        raise PopjaxError(
            "The device ran out of memory on a single cell. Record less in each cell, coarsen the "
            "model, or use dtype='float32'."
        ) from error
    return tile // 2


def run_span(
    executable: Callable[..., Any], tile: int, span: range, arguments: Arguments, dtype: np.dtype
) -> list[np.ndarray]:
    """The outputs for `span`, from an executable that takes the arguments of `tile` cells."""
    pieces = []
    for first in range(span.start, span.stop, tile):
        # A short tile repeats its last cell, so that one compiled shape serves all.
        cells = np.minimum(np.arange(first, first + tile), span.stop - 1)
        outputs = executable(*(as_argument(value, dtype) for value in arguments(cells)))
        pieces.append([np.asarray(output)[: span.stop - first] for output in outputs])
    if len(pieces) == 1:
        return pieces[0]
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]


@functools.cache
def say_moved_to_host(platform: str) -> None:
    """Explain, once, why the accelerator is idle."""
    warn(
        f"This work uses an operation that {platform} devices lack, such as the eigenvalues of an "
        "unsymmetric matrix, so it runs on the host's CPU."
    )


class LocalRunner:
    """A `Runner` with one host thread for each core, or two for each accelerator."""

    def __init__(
        self,
        kernel: TracedKernel,
        shared: Any,
        arguments: Arguments,
        cells: int,
        tuning: Tuning,
        preferred_tile: int | None = None,
    ) -> None:
        self._workers = worker_devices(local_devices(kernel.dtype, tuning.devices), tuning.threads)
        machine = hardware(self._workers)
        if machine.platform == "tpu" and not xla.lowers_for(kernel, machine.platform):
            say_moved_to_host(machine.platform)
            self._workers = worker_devices(local_devices(wanted="cpu"), tuning.threads)
            machine = hardware(self._workers)
        self.tile = tuning.tile or choose_tile(kernel, cells, machine, preferred_tile)
        self.device = machine.name
        self._kernel, self._arguments, self._unroll = kernel, arguments, tuning.unroll
        self._numbers = shared_arguments(shared, kernel.dtype)
        self._lock = threading.Lock()

    def _within_memory(self, attempt: Callable[[int], Any]) -> Any:
        """`attempt(tile)`, with the tile halved for good each time that memory runs out."""
        while True:
            tile = self.tile
            try:
                return attempt(tile)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                with self._lock:
                    self.tile = min(self.tile, halved(tile, error))

    def prepare(self) -> None:
        self._within_memory(
            lambda tile: xla.compiled(self._kernel, tile, self._workers[0], self._unroll)
        )

    def run(self, spans: Iterable[range], receive: Receiver) -> None:
        kernel, queue, stopped = self._kernel, iter(spans), threading.Event()

        def compute(span: range, device: Any, placed: list[Any], tile: int) -> list[np.ndarray]:
            executable = functools.partial(
                xla.compiled(kernel, tile, device, self._unroll), *placed
            )
            return run_span(executable, tile, span, self._arguments, kernel.dtype)

        def work(device: Any, span: range | None) -> None:
            with precision(kernel.dtype):
                placed = jax.device_put(self._numbers, device)
                while span is not None and not stopped.is_set():
                    attempt = functools.partial(compute, span, device, placed)
                    receive(span, self._within_memory(attempt))
                    with self._lock:
                        span = next(queue, None)

        # Dealing the first tiles out gives work to a device that is slow to start, too.
        first = list(itertools.islice(queue, len(self._workers)))
        with ThreadPoolExecutor(len(self._workers), "popjax-tiles") as pool:
            try:
                tasks = [
                    pool.submit(work, *pair) for pair in zip(self._workers, first, strict=False)
                ]
                for done in as_completed(tasks):
                    done.result()
            finally:
                stopped.set()
