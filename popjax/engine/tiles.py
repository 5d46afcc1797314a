"""Runs a kernel over many cells, a tile at a time, and collects the results in memory."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from popjax.compiler.fused.cpu import blank_output
from popjax.compiler.kernel import kernel_for
from popjax.core.precision import resolve_dtype
from popjax.engine.runner import LocalRunner, Runner, Tuning

with warnings.catch_warnings():
    # In a notebook without ipywidgets the bar is plain text, which is no cause for a warning.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

_SECONDS_BEFORE_PROGRESS = 2.0


def progress_bar(total: int, progress: bool | None, unit: str = "cell", done: int = 0) -> tqdm:
    """A bar that shows always (True), never (False), or on long work that someone watches."""
    # None leaves it to tqdm, which shows a bar only on a terminal.
    unwatched = False if "ipykernel" in sys.modules else None
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=True,
        disable=unwatched if progress is None else not progress,
        delay=0 if progress else _SECONDS_BEFORE_PROGRESS,
        leave=bool(progress),
    )


def tiles_covering(stretches: Iterable[range], tile: int, cells: int) -> Iterator[range]:
    """The tiles that overlap `stretches`, which are in order.

    Tiles start at multiples of `tile` whatever is asked for, so a cell always has the same place
    in the same compiled code, and a resumed sweep repeats every bit of an unbroken one.
    """
    reached = 0
    for stretch in stretches:
        for first in range(max(stretch.start // tile * tile, reached), stretch.stop, tile):
            reached = first + tile
            yield range(first, min(reached, cells))


def gather(runner: Runner, outputs: PyTree, cells: int, progress: bool | None) -> PyTree:
    """A kernel's `outputs` for every cell, as NumPy arrays with a leading axis of cells."""
    results: list[np.ndarray] = []
    runner.prepare()  # before the bar's clock starts
    with progress_bar(cells, progress) as bar:

        def receive(span: range, outputs: list[np.ndarray]) -> None:
            with bar.get_lock():
                if not results:  # laid out in memory as the tiles are, so that copying is quick
                    results.extend(np.empty_like(x, shape=(cells, *x.shape[1:])) for x in outputs)
            for result, output in zip(results, outputs, strict=True):
                result[span.start : span.stop] = output
            count(span, outputs)

        def count(span: range, outputs: list[np.ndarray]) -> None:
            with bar.get_lock():
                bar.update(len(span))

        spans = tiles_covering([range(cells)], runner.tile, cells)
        if isinstance(runner, LocalRunner) and runner.is_native and cells > runner.tile:
            results += [blank_output(x.shape, x.dtype, cells) for x in jax.tree.leaves(outputs)]
            runner.run(spans, count, results)
        else:
            runner.run(spans, receive)
    return jax.tree.unflatten(jax.tree.structure(outputs), results)


def map_cells(
    function: Callable[..., PyTree],
    shared: PyTree,
    *columns: np.ndarray,
    dtype: DTypeLike | None = None,
    tile: int | None = None,
    progress: bool | None = False,
) -> PyTree:
    """`function(shared, *row)` for each row of `columns`, on the same tuned path as a sweep.

    For batches that are not grids of parameters, such as bootstrap refits. See `kernel_for`.
    """
    kernel = kernel_for(function, shared, [column[0] for column in columns], resolve_dtype(dtype))
    cells = len(columns[0])
    runner = LocalRunner(
        kernel, shared, lambda rows: [c[rows] for c in columns], cells, Tuning(tile)
    )
    return gather(runner, kernel.outputs, cells, progress)
