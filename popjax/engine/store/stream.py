"""Runs a sweep into a store, or whatever part of it the store still lacks."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from popjax.core.errors import PopjaxError, warn
from popjax.engine.job import Job
from popjax.engine.runner import Runner, Tuning
from popjax.engine.store.arrays import write_group
from popjax.engine.store.chunks import ChunkWriter
from popjax.engine.store.files import MAX_BYTES_IN_MEMORY, load, result_attrs
from popjax.engine.store.folder import as_path, install, mend, writing
from popjax.engine.store.identity import DifferentResultError, differences, identity
from popjax.engine.store.layout import (
    CHUNK_BYTES,
    ROOT,
    SWEEP,
    array_metadata,
    block_shape,
    read_root,
)
from popjax.engine.tiles import progress_bar, tiles_covering

# A chunk is what a kill can lose. Its files cost a fraction of a millisecond, and this much work
# takes a core about a hundred times as long.
_OPERATIONS_PER_CHUNK = 1e9
_MIN_CHUNKS, _MAX_CHUNKS = 8, 2048


def stream(
    job: Job,
    store: Any,
    make_runner: Callable[[Tuning], Runner],
    tuning: Tuning,
    progress: bool | None,
    overwrite: bool,
) -> xr.Dataset:
    """The result of `job`, once `store` holds all of it."""
    path, asked = as_path(store).absolute(), identity(job)
    with writing(path):
        if not overwrite and (root := read_root(path / ROOT)):
            block, first = _check_is_same(job, asked, root, path)
            writer, result = _writer_and_result(job, path, block, first["device"], first["backend"])
            mend(path, lambda new: write_group(new, result, writer.chunks))
            writer.find_finished()
            if writer.cells_lacking:
                _fill(writer, _resuming(make_runner, tuning, first, path), job, progress)
            result.attrs = result_attrs(root["attributes"])
        else:
            runner = make_runner(tuning)
            writer, result = _writer_and_result(
                job, path, _block(job, runner.tile), runner.device, runner.backend
            )
            record = {SWEEP: json.dumps(asked | {"tile": runner.tile, "unroll": tuning.unroll})}
            install(path, lambda new: write_group(new, result.assign_attrs(record), writer.chunks))
            _fill(writer, runner, job, progress)
        return result if writer.kept else load(path)


def _writer_and_result(
    job: Job, path: Path, block: tuple[int, ...], device: str, backend: str
) -> tuple[ChunkWriter, xr.Dataset]:
    """The writer fills in a small result as it goes. A large one has labels, but no values."""
    cells, outputs = job.grid.size, dict(sorted(job.kernel.outputs.items()))
    keep = cells * job.kernel.cell_bytes <= MAX_BYTES_IN_MEMORY
    writer = ChunkWriter(path, job.grid.shape, block, outputs, keep)
    flat = writer.kept or {
        name: np.broadcast_to(np.zeros((), spec.dtype), (cells, *spec.shape))
        for name, spec in outputs.items()
    }
    arrays = {name: x.reshape(job.grid.shape + x.shape[1:]) for name, x in flat.items()}
    return writer, job.dataset(arrays, device, backend)


def _block(job: Job, tile: int) -> tuple[int, ...]:
    cells = job.grid.size
    worth_a_file = int(_OPERATIONS_PER_CHUNK / max(job.kernel.footprint.operations, 1))
    wanted = max(tile, cells // _MAX_CHUNKS, min(worth_a_file, cells // _MIN_CHUNKS))
    return block_shape(job.grid.shape, min(wanted, CHUNK_BYTES // job.kernel.cell_bytes))


def _check_is_same(
    job: Job, asked: Mapping[str, Any], root: Mapping[str, Any], path: Path
) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The chunks of the store and how it was begun, once it is known to hold `job`."""
    arrays, attrs = array_metadata(root, path), root["attributes"]
    if SWEEP not in attrs:
        raise DifferentResultError(path, ["it was saved whole, so no sweep can resume it"])
    try:
        stored = json.loads(attrs[SWEEP])
        if found := differences(stored, asked, attrs):
            raise DifferentResultError(path, found)
        chunks = arrays["status"]["chunk_grid"]["configuration"]["chunk_shape"]
        begun = {"tile": stored["tile"], "unroll": stored["unroll"], "device": attrs["device"]}
        begun["backend"] = attrs.get("backend", "xla")
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise PopjaxError(
            f"The record of the sweep in {path} is damaged. Delete the store to start afresh."
        ) from error
    return tuple(chunks[: len(job.grid.shape)]), begun


def _resuming(
    make_runner: Callable[[Tuning], Runner], tuning: Tuning, first: Mapping[str, Any], path: Path
) -> Runner:
    """A runner that compiles what the first run did, since other code may round differently."""
    runner = make_runner(tuning)
    if runner.device != first["device"]:
        warn(
            f"{path} was begun on {first['device']} and continues on {runner.device}. Their "
            "rounding differs, so the result will not match an unbroken run bit for bit."
        )
        return runner
    tile, unroll = tuning.tile or first["tile"], tuning.unroll or first["unroll"]
    if tuning.backend not in ("auto", first["backend"]):
        warn(
            f"{path} was begun with backend={first['backend']!r}, and so continues with it. Pass "
            "overwrite=True to start afresh with the other."
        )
    same = dataclasses.replace(tuning, tile=tile, unroll=unroll, backend=first["backend"])
    return make_runner(same)


def _fill(writer: ChunkWriter, runner: Runner, job: Job, progress: bool | None) -> None:
    runner.prepare()
    cells = job.grid.size
    with (
        contextlib.closing(writer),
        progress_bar(cells, progress, done=cells - writer.cells_lacking) as bar,
    ):

        def receive(span: range, outputs: list[np.ndarray]) -> None:
            taken = writer.receive(span, outputs)
            with bar.get_lock():
                bar.update(taken)

        runner.run(tiles_covering(writer.missing(), runner.tile, cells), receive)
