"""Measures the tuning options on the hardware at hand."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from popjax.core.errors import PopjaxError
from popjax.engine.devices import local_devices, worker_devices
from popjax.engine.job import Job
from popjax.engine.runner import LocalRunner, Tuning

# A setting must win by this factor, since timings wander by nearly as much.
_CLEAR_GAIN = 1.05


class Measurement(NamedTuple):
    """One timing."""

    tuning: Tuning
    cells_per_second: float
    compile_seconds: float
    best: bool  # so far


def _timed(job: Job, tuning: Tuning, seconds: float) -> Measurement:
    size = job.grid.size
    # Cells come from all over the grid, since they can differ in cost.
    jump = int(0.618 * min(size, 2**24)) | 1
    runner = LocalRunner(
        job.kernel, job.shared, lambda n: job.grid.arguments(n * jump % size), size, tuning
    )
    workers = len(worker_devices(local_devices(job.dtype), tuning.threads))
    began = time.perf_counter()
    runner.prepare()
    compiling = time.perf_counter() - began
    runner.run([range(runner.tile)] * workers, lambda span, outputs: None)
    done: list[int] = []

    def until_time_is_up() -> Iterator[range]:
        dealt = 0
        while dealt < workers or time.perf_counter() < began + seconds:
            yield range(dealt * runner.tile, (dealt + 1) * runner.tile)
            dealt += 1

    began = time.perf_counter()
    runner.run(until_time_is_up(), lambda span, outputs: done.append(len(span)))
    rate = sum(done) / (time.perf_counter() - began)
    return Measurement(
        dataclasses.replace(tuning, tile=runner.tile, backend=runner.backend),
        rate,
        compiling,
        False,
    )


def trials(job: Job, seconds: float) -> Iterator[Measurement]:
    """Time the defaults, then vary one option at a time from the best setting so far."""
    usual = job.runner(Tuning())
    tile = usual.tile
    devices = local_devices(job.dtype)
    threads = len(worker_devices(devices)) // len(devices)
    best = _timed(job, Tuning(tile), seconds)
    yield best._replace(best=True)
    # Where the fused back end lacks something, there is only XLA to time.
    with contextlib.suppress(PopjaxError):
        other = _timed(job, Tuning(backend="xla" if usual.backend == "fused" else "fused"), seconds)
        if other.cells_per_second > _CLEAR_GAIN * best.cells_per_second:
            best = other = other._replace(best=True)
        yield other
    tile = best.tuning.tile or tile
    choices: dict[str, set[Any]] = {
        "tile": {max(tile // 4, 1), min(4 * tile, max(job.grid.size, tile))} - {tile},
        "unroll": {1, 4} if devices[0].platform == "cpu" else {1, 8, 32, 128},
        "threads": {max(threads // 2, 1), 2 * threads} - {threads},
    }
    if best.tuning.backend == "fused":
        del choices["unroll"]
    for option, values in choices.items():
        for value in sorted(values):
            trial = _timed(job, dataclasses.replace(best.tuning, **{option: value}), seconds)
            if trial.cells_per_second > _CLEAR_GAIN * best.cells_per_second:
                best = trial = trial._replace(best=True)
            yield trial
