"""Runs a sweep into a store, or whatever part of it the store still lacks."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from popjax.compiler.fingerprint import fingerprint
from popjax.core.errors import PopjaxError, warn
from popjax.engine.job import Job
from popjax.engine.runner import Runner, Tuning
from popjax.engine.store.arrays import write_group
from popjax.engine.store.chunks import ChunkWriter
from popjax.engine.store.files import MAX_BYTES_IN_MEMORY, load, result_attrs
from popjax.engine.store.folder import as_path, install, mend, writing
from popjax.engine.store.identity import DifferentResultError, code_digest, differences, identity
from popjax.engine.store.layout import (
    CHUNK_BYTES,
    ROOT,
    SWEEP,
    array_metadata,
    block_shape,
    read_root,
)
from popjax.engine.store.recompute import compare_sample
from popjax.engine.store.upgrades import Code, admit, is_upgraded
from popjax.engine.tiles import progress_bar, tiles_covering

# A chunk is what a kill can lose. Its files cost a fraction of a millisecond, and this much work
# takes a core about a hundred times as long.
_OPERATIONS_PER_CHUNK = 1e9
_MIN_CHUNKS, _MAX_CHUNKS = 8, 2048


def stream(
    job: Job,
    store: object,
    make_runner: Callable[[Tuning], Runner],
    tuning: Tuning,
    progress: bool | None,
    overwrite: bool,
) -> xr.Dataset:
    """The result of `job`, once `store` holds all of it."""
    path, kernel = as_path(store).absolute(), job.kernel
    calls_back = bool(fingerprint(kernel.jaxpr).callbacks)
    code = Code(code_digest(job), kernel.user_calls, job.dtype.name, not calls_back)
    with writing(path):
        if not overwrite and (root := read_root(path / ROOT)):
            return _resume(job, code, path, root, make_runner, tuning, progress)
        runner = make_runner(tuning)
        writer, result = _writer_and_result(
            job, path, _block(job, runner.tile), runner.device, runner.backend
        )
        record = identity(job) | code.record() | {"tile": runner.tile, "unroll": tuning.unroll}
        recorded = result.assign_attrs({SWEEP: json.dumps(record)})
        install(path, lambda new: write_group(new, recorded, writer.chunks))
        _fill(writer, runner, job, progress)
        return result if writer.kept else load(path)


class _Begun(NamedTuple):
    """How a store was begun."""

    block: tuple[int, ...]
    outputs: dict[str, jax.ShapeDtypeStruct]
    tile: int
    unroll: int | None
    device: str
    backend: str
    by_other_versions: bool


def _resume(
    job: Job,
    code: Code,
    path: Path,
    root: dict[str, Any],
    make_runner: Callable[[Tuning], Runner],
    tuning: Tuning,
    progress: bool | None,
) -> xr.Dataset:
    first, attrs = _begun(job, root, path), root["attributes"]
    # Another version may give other variables, so the store keeps its own, and their labels.
    writer = ChunkWriter(path, job.grid.shape, first.block, first.outputs, keep=False)
    admit(path, attrs, SWEEP, code, lambda: compare_sample(job, writer))
    if not first.by_other_versions:
        writer, result = _writer_and_result(job, path, first.block, first.device, first.backend)
        mend(path, lambda new: write_group(new, result, writer.chunks))
    writer.find_finished()
    if writer.cells_lacking:
        for name, spec in writer.outputs.items():
            if name not in job.kernel.outputs or job.kernel.outputs[name].shape != spec.shape:
                clause = f"it is unfinished, and this version no longer gives its {name!r}"
                raise DifferentResultError(path, [clause])
        _fill(writer, _resuming(make_runner, tuning, first, path), job, progress)
    if not writer.kept:
        return load(path)
    result.attrs = result_attrs(attrs)
    return result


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


def _begun(job: Job, root: Mapping[str, Any], path: Path) -> _Begun:
    """How the store was begun, once it is known to have `job`'s model, measure and grid."""
    arrays, attrs = array_metadata(root, path), root["attributes"]
    if SWEEP not in attrs:
        raise DifferentResultError(path, ["it was saved whole, so no sweep can resume it"])
    try:
        record, axes = json.loads(attrs[SWEEP]), len(job.grid.shape)
        upgraded = is_upgraded(record, attrs)
        if found := differences(record, job, upgraded):
            raise DifferentResultError(path, found)
        coordinates = {dim for array in arrays.values() for dim in array["dimension_names"]}
        outputs = {
            name: jax.ShapeDtypeStruct(array["shape"][axes:], np.dtype(array["data_type"]))
            for name, array in sorted(arrays.items())
            if name not in coordinates | job.grid.columns.keys()
        }
        block = tuple(arrays["status"]["chunk_grid"]["configuration"]["chunk_shape"][:axes])
        how = record["tile"], record["unroll"], attrs["device"], attrs.get("backend", "xla")
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise PopjaxError(
            f"The record of the sweep in {path} is damaged. Delete the store to start afresh."
        ) from error
    return _Begun(block, outputs, *how, upgraded)


def _resuming(
    make_runner: Callable[[Tuning], Runner], tuning: Tuning, first: _Begun, path: Path
) -> Runner:
    """A runner that compiles what the first run did, since other code may round differently."""
    runner = make_runner(tuning)
    if runner.device != first.device:
        warn(
            f"{path} was begun on {first.device} and continues on {runner.device}. Their "
            "rounding differs, so the result will not match an unbroken run bit for bit."
        )
        return runner
    tile, unroll = tuning.tile or first.tile, tuning.unroll or first.unroll
    if tuning.backend not in ("auto", first.backend):
        warn(
            f"{path} was begun with backend={first.backend!r}, and so continues with it. Pass "
            "overwrite=True to start afresh with the other."
        )
    same = dataclasses.replace(tuning, tile=tile, unroll=unroll, backend=first.backend)
    return make_runner(same)


def _fill(writer: ChunkWriter, runner: Runner, job: Job, progress: bool | None) -> None:
    runner.prepare()
    cells = job.grid.size
    with (
        contextlib.closing(writer),
        progress_bar(cells, progress, done=cells - writer.cells_lacking) as bar,
    ):

        def receive(span: range, outputs: list[np.ndarray]) -> None:
            named = dict(zip(sorted(job.kernel.outputs), outputs, strict=True))
            taken = writer.receive(span, [named[name] for name in writer.outputs])
            with bar.get_lock():
                bar.update(taken)

        runner.run(tiles_covering(writer.missing(), runner.tile, cells), receive)
