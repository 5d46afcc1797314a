"""Gathers finished tiles into chunks, and writes each chunk when its last cell arrives."""

import math
import os
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import numpy as np

from popjax.engine.store.arrays import StoredArray
from popjax.engine.store.folder import WORK, explaining_failed_writes

_MAX_CHUNKS_SAMPLED = 64


class ChunkWriter:
    """The chunks of a sweep's store. Each holds consecutive cells, in a file for each variable.

    A chunk is finished when every one of its files passes its checksum. Nothing else is recorded,
    so there is no list of finished work that could disagree with the files.

    Args:
        path: The store.
        shape: The grid's shape.
        block: A chunk's shape within the grid.
        outputs: The shape and type of each variable in one cell, in the order they will come in.
        keep: Whether to keep every variable in memory as well, in `kept`.
    """

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        block: tuple[int, ...],
        outputs: Mapping[str, jax.ShapeDtypeStruct],
        keep: bool,
    ) -> None:
        self._path, self.outputs, self._block_cells = path, outputs, math.prod(block)
        self.chunks = {
            name: (*block, *(max(n, 1) for n in spec.shape)) for name, spec in outputs.items()
        }
        self._arrays = {
            name: StoredArray(path / name, spec.dtype, self.chunks[name])
            for name, spec in outputs.items()
        }
        self._counts = tuple(-(-n // size) for n, size in zip(shape, block, strict=True))
        starts = np.zeros((), np.int64)
        for n, size in zip(shape, block, strict=True):
            starts = starts[..., None] * n + np.arange(0, n, size)
        cells = math.prod(shape)
        self._bounds = np.append(starts, cells)
        #: How many cells each chunk still lacks.
        self._lacking = np.diff(self._bounds)
        self._open: dict[int, dict[str, np.ndarray]] = {}
        self._lock, self._closed = threading.Lock(), False
        self.kept = self._blank(cells) if keep else None

    @property
    def cells_lacking(self) -> int:
        return int(self._lacking.sum())

    def _blank(self, cells: int) -> dict[str, np.ndarray]:
        return {
            name: np.full((cells, *spec.shape), self._arrays[name].fill_value, spec.dtype)
            for name, spec in self.outputs.items()
        }

    def _cells(self, chunk: int) -> range:
        return range(int(self._bounds[chunk]), int(self._bounds[chunk + 1]))

    def _index(self, chunk: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(chunk, self._counts)))

    def _keep(self, chunk: int, values: Mapping[str, np.ndarray]) -> None:
        cells = self._cells(chunk)
        for name, kept in (self.kept or {}).items():
            flat = values[name].reshape(self._block_cells, *kept.shape[1:])
            kept[cells.start : cells.stop] = flat[: len(cells)]

    def _read(self, chunk: int) -> dict[str, np.ndarray] | None:
        """Each variable of a chunk, with its cells first; None unless all are sound."""
        values = {}
        for name, spec in self.outputs.items():
            found = self._arrays[name].read(self._index(chunk)) if spec.size else np.empty(0)
            if found is None:
                return None
            values[name] = found.reshape(self._block_cells, *spec.shape)
        return values

    def sample(self, count: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """About `count` finished cells from all over the grid, and their stored values."""
        generator, status = np.random.default_rng(0), self._arrays["status"]
        written = [c for c in range(len(self._lacking)) if status.file(self._index(c)).exists()]
        spread = np.linspace(0, len(written) - 1, min(count, len(written), _MAX_CHUNKS_SAMPLED))
        cells, parts = [np.zeros(0, int)], [self._blank(0)]
        for chunk in (written[round(place)] for place in spread):
            if (values := self._read(chunk)) is not None:
                own = self._cells(chunk)
                rows = generator.permutation(len(own))[: -(-count // len(spread))]
                cells.append(own.start + rows)
                parts.append({name: x[rows] for name, x in values.items()})
        stored = {name: np.concatenate([part[name] for part in parts]) for name in self.outputs}
        return np.concatenate(cells), stored

    def find_finished(self) -> None:
        """Check what is on disk, and remove whatever belongs to a chunk that is not whole."""
        with explaining_failed_writes(self._path):
            for litter in (self._path / WORK).glob("*.partial"):
                litter.unlink()
            for chunk in range(len(self._lacking)):
                if (values := self._read(chunk)) is not None:
                    self._lacking[chunk] = 0
                    self._keep(chunk, values)
                else:
                    for name in sorted(self._arrays, key=lambda name: name != "status"):
                        self._arrays[name].file(self._index(chunk)).unlink(missing_ok=True)

    def missing(self) -> Iterator[range]:
        """The cells of each chunk that is now unfinished."""
        return map(self._cells, np.flatnonzero(self._lacking).tolist())

    def receive(self, span: range, outputs: list[np.ndarray]) -> int:
        """Take a tile's outputs, from any thread, and return how many of its cells were new."""
        first, last = np.searchsorted(self._bounds, [span.start, span.stop - 1], "right") - 1
        taken = 0
        for chunk in range(first, last + 1):
            cells = self._cells(chunk)
            start, stop = max(cells.start, span.start), min(cells.stop, span.stop)
            with self._lock:
                if not self._lacking[chunk]:
                    continue
                if chunk not in self._open:
                    self._open[chunk] = self._blank(self._block_cells)
                for buffer, output in zip(self._open[chunk].values(), outputs, strict=True):
                    part = output[start - span.start : stop - span.start]
                    buffer[start - cells.start : stop - cells.start] = part
                self._lacking[chunk] -= stop - start
                whole = None if self._lacking[chunk] else self._open.pop(chunk)
            if whole is not None:
                self._write(chunk, whole)
                self._keep(chunk, whole)
            taken += stop - start
        return taken

    def _write(self, chunk: int, values: Mapping[str, np.ndarray]) -> None:
        # `status` goes last, so a reader who sees it can trust the rest.
        names = sorted((n for n in values if values[n].size), key=lambda name: name == "status")
        partial = [self._path / WORK / f"{chunk}.{i}.partial" for i in range(len(names))]
        final = [self._arrays[name].file(self._index(chunk)) for name in names]
        with explaining_failed_writes(self._path):
            try:
                for name, file in zip(names, partial, strict=True):
                    file.write_bytes(self._arrays[name].encode(values[name]))
                with self._lock:
                    if not self._closed:
                        for source, target in zip(partial, final, strict=True):
                            os.replace(source, target)
                        partial = []
            finally:
                for file in partial:
                    file.unlink(missing_ok=True)

    def close(self) -> None:
        """Write no more. After a second Ctrl-C, threads can outlive the store's lock."""
        with self._lock:
            self._closed = True
