"""Runs a sweep's tiles on Dask distributed, which does all of the scheduling and retrying.

Workers get the kernel as LLVM's text or a `jax.export` program, never as Python. So a model that
exists only in a notebook reaches them whole, with its constants, and cannot be out of date there.
Results come back to the calling process, so workers need no shared file system.
"""

import contextlib
import dataclasses
import functools
import itertools
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from popjax.compiler.backends import choose_backend
from popjax.compiler.fused import backend as fused
from popjax.compiler.fused.cpu import Executable, this_processor
from popjax.compiler.fused.program import Source
from popjax.compiler.kernel import shared_arguments
from popjax.compiler.xla import backend as xla
from popjax.core.errors import PopjaxError, warn
from popjax.core.precision import precision
from popjax.engine.devices import Hardware, hardware, local_devices, worker_devices
from popjax.engine.grid import Grid
from popjax.engine.job import Job
from popjax.engine.runner import (
    Receiver,
    Tuning,
    choose_tile,
    halved,
    is_out_of_memory,
    run_fused,
    run_span,
)

if TYPE_CHECKING:
    from distributed import Client, Future

# About a second on one core, beside which the scheduler's millisecond for a task is small.
_OPERATIONS_PER_TASK = 1e10
_BYTES_PER_TASK = 2**23
_TASKS_IN_FLIGHT_PER_THREAD = 3
_MIN_TASKS_PER_THREAD = 8
_MAX_PROGRAMS_KEPT = 16


def check_client(client: object, tuning: Tuning) -> None:
    """Refuse a `client` that is not Dask's, or options that cannot apply to one."""
    if client is None:
        return
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise PopjaxError(
            f"`client` must be a dask.distributed.Client, not {client!r:.60}. Make one with "
            "Client(address), after installing the extra popjax[cluster]."
        )
    if tuning.devices is not None or tuning.threads is not None:
        raise PopjaxError(
            "`devices` and `threads` describe this machine, so they cannot go with a cluster. "
            "Set them where the workers are started."
        )


@dataclasses.dataclass(frozen=True)
class _Program:
    """All that a worker needs to compute any tile."""

    name: str
    code: bytes | Source
    platform: str
    tile: int
    dtype: np.dtype
    numbers: list[np.ndarray | jax.Array]
    grid: Grid


_executables: OrderedDict[tuple[str, jax.Device], Callable[..., Any]] = OrderedDict()
_compiling = threading.Lock()
_turn = itertools.count()


def _worker_hardware(dtype: np.dtype, platform: str | None) -> Hardware:
    return hardware(worker_devices(local_devices(dtype, platform)))


def _held(program: _Program) -> _Program:
    return program


def _load_lapack() -> None:
    """JAX 0.7 loads LAPACK on lowering a call of it, and crashes on a program lowered elsewhere."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.lu).trace(matrix).lower(lowering_platforms=("cpu",))


def _executable(program: _Program, device: jax.Device) -> Callable[..., Any]:
    from jax import export

    with _compiling:
        if (program.name, device) not in _executables and isinstance(program.code, Source):
            _executables[program.name, device] = Executable(program.code).bound(program.numbers)
        elif (program.name, device) not in _executables:
            assert isinstance(program.code, bytes)
            _load_lapack()
            exported = export.deserialize(bytearray(program.code))
            specs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in exported.in_avals]
            compiled = xla.compile_for(device, exported.call, specs, program.dtype, program.tile)
            placed = jax.device_put(program.numbers, device)
            _executables[program.name, device] = functools.partial(compiled, *placed)
        if len(_executables) > _MAX_PROGRAMS_KEPT:
            _executables.popitem(last=False)
        return _executables[program.name, device]


def _compute(program: _Program, spans: list[range]) -> list[list[np.ndarray]]:
    """A task: the outputs for each of `spans`."""
    devices = local_devices(wanted=program.platform)
    with precision(program.dtype):
        executable = _executable(program, devices[next(_turn) % len(devices)])
        if isinstance(program.code, Source):
            return [run_fused(executable, x, program.grid.arguments, program.dtype) for x in spans]
        return [
            run_span(executable, program.tile, span, program.grid.arguments, program.dtype)
            for span in spans
        ]


@contextlib.contextmanager
def _explaining_failures() -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise PopjaxError(
            "Worker after worker died on the same cells, most likely for lack of memory. Give "
            "the workers more, or pass a smaller `tile`."
        ) from error
    except (CancelledError, CommClosedError) as error:
        raise PopjaxError(
            "The cluster went away during the sweep. Start it again and repeat the call; with a "
            "store, what was finished is kept."
        ) from error
    except ModuleNotFoundError as error:
        raise PopjaxError(
            f"A worker cannot import {error.name}. Install popjax[cluster] where the workers run."
        ) from error


class ClusterRunner:
    """A `Runner` on the workers of a Dask `client`, which must all have one kind of device."""

    def __init__(self, client: "Client", job: Job, tuning: Tuning) -> None:
        self._client, self._job, self._unroll = client, job, tuning.unroll
        self._program: Future | None = None
        self._fit_to(self._ask_a_worker(None), tuning)
        if self._platform != "cpu" and not self._can_be_sent():
            accelerator = self._platform
            self._fit_to(self._ask_a_worker("cpu"), tuning)
            if self._can_be_sent():
                warn(
                    f"This sweep uses an operation that cannot be sent to {accelerator} workers, "
                    "such as the eigenvalues of four or more states, so it runs on their CPUs."
                )

    def _fit_to(self, machine: Hardware, tuning: Tuning) -> None:
        self._platform, self.device = machine.platform, machine.name
        # The tile that a local sweep would choose, so that the two agree to the last bit.
        machine = machine._replace(workers=len(worker_devices()))
        job = self._job
        preferred = job.model.capabilities().tuning.cells_per_tile()
        cells = job.grid.size
        if tuning.backend == "fused" and machine.platform != "cpu":
            raise PopjaxError(
                "On a cluster the fused back end runs on CPU workers only. Use backend='auto'."
            )
        self.backend = choose_backend(job.kernel, tuning.backend, machine.platform, cells)
        self.tile = tuning.tile or choose_tile(job.kernel, cells, machine, preferred, self.backend)

    def _ask_a_worker(self, platform: str | None) -> Hardware:
        """This waits for as long as the first worker stays in the cluster's queue."""
        with _explaining_failures():
            task = self._client.submit(_worker_hardware, self._job.dtype, platform, pure=False)
            return task.result()

    def _serialised(self) -> bytes:
        kernel, settings = self._job.kernel, (self.tile, self._platform, self._unroll)
        key = "serialised", *settings
        if key not in kernel.compiled:
            kernel.compiled[key] = bytes(xla.exported(kernel, *settings).serialize())
        return kernel.compiled[key]

    def _can_be_sent(self) -> bool:
        try:
            self._serialised()
        except (NotImplementedError, ValueError):
            return False
        return True

    def _code(self) -> bytes | Source:
        job = self._job
        if self.backend == "fused":
            # Each worker compiles this for its own processor, whatever its vectors.
            lanes = fused.lanes_for(job.kernel, self.tile, this_processor().vector_bytes)
            return fused.program(job.kernel).source(lanes)
        try:
            return self._serialised()
        except (NotImplementedError, ValueError) as error:
            raise PopjaxError(
                "This sweep cannot be sent to a cluster, because it calls back into Python, as "
                "jax.pure_callback, jax.debug.print and equinox.error_if do, or into a custom "
                f"kernel. Write that part with jax.numpy. JAX said: {error!s:.200}"
            ) from error

    def prepare(self) -> None:
        job = self._job
        program = _Program(
            uuid.uuid4().hex,
            self._code(),
            self._platform,
            self.tile,
            job.dtype,
            shared_arguments(job.shared, job.dtype),
            job.grid,
        )
        # The scheduler can make a task's result again, where scattered data dies with its worker.
        self._program = self._client.submit(_held, program, key=f"popjax-program-{program.name}")

    def _tiles_per_task(self, threads: int) -> int:
        kernel = self._job.kernel
        cells = min(
            _OPERATIONS_PER_TASK / max(kernel.footprint.operations, 1),
            _BYTES_PER_TASK / kernel.cell_bytes,
            self._job.grid.size / (_MIN_TASKS_PER_THREAD * threads),
        )
        return max(int(cells) // self.tile, 1)

    def run(self, spans: Iterable[range], receive: Receiver) -> None:
        from distributed import as_completed

        client, queue = self._client, iter(spans)
        running: dict[Future, tuple[list[range], int]] = {}
        finished = as_completed(loop=client.loop)

        def submit(batch: list[range]) -> None:
            key = f"popjax-tiles-{uuid.uuid4().hex}"
            future = client.submit(_compute, self._program, batch, key=key)
            running[future] = batch, self.tile
            finished.add(future)

        def top_up() -> None:
            # Only a window of tasks exists at a time. It widens as workers join.
            threads = max(sum(client.nthreads().values()), 1)
            while len(running) < _TASKS_IN_FLIGHT_PER_THREAD * threads:
                if not (batch := list(itertools.islice(queue, self._tiles_per_task(threads)))):
                    return
                submit(batch)

        def collect(future: "Future") -> None:
            batch, tile = running.pop(future)
            try:
                results = future.result()
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if tile == self.tile:
                    self.tile = halved(tile, error)
                    self.prepare()
                submit(batch)
            else:
                for span, outputs in zip(batch, results, strict=True):
                    receive(span, outputs)
            future.release()

        try:
            with _explaining_failures():
                top_up()
                for futures in finished.batches():
                    for future in futures:
                        collect(future)
                    top_up()
        finally:
            for future in running:
                future.release()
