"""What the benchmarks share: timing, peak memory, and baselines spread over every core."""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def scale() -> int:
    """The `--scale` argument. Above 1, a benchmark reports only how popjax grows with the job."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--scale", type=int, default=1)
    return parser.parse_args().scale


def timed(function: Callable[[], Any], repeats: int = 3, warm: bool = True) -> tuple[float, Any]:
    """The best time of `repeats` calls, after one to warm up, and the last result."""
    result = function() if warm else None
    best = float("inf")
    for _ in range(repeats):
        del result
        began = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - began)
    return best, result


@contextmanager
def on_all_cores() -> Iterator[Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]]:
    """A `map` over one process for each core, for a function defined at module level."""
    saved = dict(os.environ)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        os.environ.clear()
        os.environ.update(saved)
        yield pool.map


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def report(what: str, value: float, *, at_least: float = 0, at_most: float = 0) -> None:
    """Print a figure beside its target, if it has one."""
    line = f"{what}: {value:.3g}" if value < 1000 else f"{what}: {value:,.0f}"
    if at_least or at_most:
        met = value >= at_least if at_least else value <= at_most
        target = f"at least {at_least:g}" if at_least else f"at most {at_most:g}"
        line += f"  (target {target}: {'met' if met else 'MISSED'})"
    print(line, flush=True)


def report_growth(what: str, run: Callable[[int], Any], factor: int, work: float = 0) -> None:
    """Print how time and peak memory grow from `run(1)` to `run(factor)`.

    `work` is how many times the operations grow, if that is not `factor`.
    """
    limit = 1.1 * (work or factor)
    small = timed(lambda: run(1), repeats=2)[0]
    memory = peak_megabytes()
    large = timed(lambda: run(factor), repeats=1, warm=False)[0]
    report(f"{what}, time at {factor}x the size / time at 1x", large / small, at_most=limit)
    report(f"{what}, peak memory at {factor}x / at 1x", peak_megabytes() / memory, at_most=factor)
