"""Runs a kernel's tiles on every local device."""

import ctypes
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, Protocol

import jax
import numpy as np

from popjax.compiler.backends import BACKENDS, choose_backend, fused_for_gpu, gpu_agrees_with_cpu
from popjax.compiler.footprint import cells_per_tile
from popjax.compiler.fused import backend as fused
from popjax.compiler.fused.cpu import Run
from popjax.compiler.kernel import TracedKernel, as_argument, shared_arguments
from popjax.compiler.xla import backend as xla
from popjax.core.errors import PopjaxError, check_choice, warn, whole_number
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
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_choice("back end", self.backend, BACKENDS)
        for name in ("tile", "unroll", "threads"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, value, 1))


class Runner(Protocol):
    """Something that computes tiles: this machine, or a cluster."""

    tile: int
    device: str
    backend: str

    def prepare(self) -> None:
        """Compile, so that what follows runs at a steady rate."""

    def run(self, spans: Iterable[range], receive: Receiver) -> None:
        """Compute each span of at most `tile` cells, and hand it to `receive`."""


def choose_tile(
    kernel: TracedKernel, cells: int, machine: Hardware, preferred: int | None, backend: str = "xla"
) -> int:
    """The tile size for `cells` cells of `kernel` on `machine`."""
    if backend == "fused" and machine.platform == "cpu":
        return fused.cells_per_tile(kernel, cells, machine.workers)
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


def run_fused(
    run: Run,
    span: range,
    arguments: Arguments,
    dtype: np.dtype,
    into: Sequence[np.ndarray] | None = None,
    stop: ctypes.c_int32 | None = None,
) -> list[np.ndarray]:
    """The outputs for `span` from a fused kernel, which takes any number of cells."""
    rows = into and [x[span.start : span.stop] for x in into]
    return run_span(lambda *x: run(x, len(span), rows, stop), len(span), span, arguments, dtype)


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
        self.backend = choose_backend(kernel, tuning.backend, machine.platform, cells)
        self.tile = tuning.tile or choose_tile(kernel, cells, machine, preferred_tile, self.backend)
        self.device = machine.name
        self._kernel, self._arguments, self._unroll = kernel, arguments, tuning.unroll
        self._numbers = shared_arguments(shared, kernel.dtype)
        self._lock = threading.Lock()
        #: Whether the kernel is native code for this processor, which takes any number of cells.
        self.is_native = self.backend == "fused" and machine.platform == "cpu"
        if self.backend == "fused" and not self.is_native:
            first = arguments(np.minimum(np.arange(self.tile), cells - 1))
            first = [as_argument(value, kernel.dtype) for value in first]
            if not gpu_agrees_with_cpu(kernel, self.tile, self._workers[0], self._numbers, first):
                self.backend = "xla"

    def _executable(self, tile: int, device: Any) -> Callable[..., Any]:
        if self.backend == "fused":
            return fused_for_gpu(self._kernel, tile, device)
        return xla.compiled(self._kernel, tile, device, self._unroll)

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
        if self.is_native:
            fused.compiled(self._kernel, self.tile)
            return
        self._within_memory(lambda tile: self._executable(tile, self._workers[0]))

    def _computer(
        self, device: Any, into: Sequence[np.ndarray] | None, stop: ctypes.c_int32
    ) -> Callable[[range], list[np.ndarray]]:
        """What computes a span on `device`."""
        kernel = self._kernel
        if self.is_native:
            run = fused.compiled(kernel, self.tile).bound(self._numbers)
            return lambda span: run_fused(run, span, self._arguments, kernel.dtype, into, stop)
        placed = jax.device_put(self._numbers, device)

        def compute(span: range, tile: int) -> list[np.ndarray]:
            bound = functools.partial(self._executable(tile, device), *placed)
            return run_span(bound, tile, span, self._arguments, kernel.dtype)

        return lambda span: self._within_memory(functools.partial(compute, span))

    def run(
        self, spans: Iterable[range], receive: Receiver, into: Sequence[np.ndarray] | None = None
    ) -> None:
        """A fused kernel writes straight `into` the rows of whole results, if they are given."""
        queue, stop = iter(spans), ctypes.c_int32()

        def work(device: Any, span: range | None) -> None:
            with precision(self._kernel.dtype):
                compute = self._computer(device, into, stop)
                while span is not None and not stop.value:
                    outputs = compute(span)
                    if stop.value and self.is_native:  # it was cut short
                        return
                    receive(span, outputs)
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
                stop.value = 1
