"""Writes Zarr version 3 arrays and groups.

The zarr library reads them, but takes tens of milliseconds to create a group which is more than
a short sweep can spare. So the few kinds of file that a store holds are written here.
"""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from popjax.core.aliases import Json
from popjax.core.errors import PopjaxError
from popjax.engine.store.layout import (
    CHUNK_BYTES,
    FORMAT_VERSION,
    ORDER,
    ROOT,
    VERSION,
    block_shape,
    is_plain_name,
    unfinished_value,
)

_COMPRESSION = {"level": 1, "checksum": True}
_TEXT = "UOT"


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """The folder of one array, which holds a file for each chunk that has been written."""

    folder: Path
    dtype: np.dtype
    chunks: tuple[int, ...]

    @property
    def fill_value(self) -> str | np.generic | np.ndarray:
        if self.dtype.kind in _TEXT:
            return ""
        return unfinished_value(self.folder.name, self.dtype)

    def file(self, index: Sequence[int]) -> Path:
        """Where the chunk at `index` belongs; it is 0 along the dimensions that `index` omits."""
        padded = [*index, *[0] * (len(self.chunks) - len(index))]
        return self.folder / ".".join(["c", *map(str, padded)])

    def encode(self, chunk: np.ndarray) -> bytes:
        """The file's contents for a whole chunk."""
        import numcodecs

        if self.dtype.kind in _TEXT:
            raw = numcodecs.VLenUTF8().encode(np.array(list(map(str, chunk.flat)), object))
        else:
            raw = np.ascontiguousarray(chunk, self.dtype.newbyteorder("<")).view(np.uint8)
        return numcodecs.Zstd(**_COMPRESSION).encode(raw)

    def read(self, index: Sequence[int]) -> np.ndarray | None:
        """A chunk of numbers, or None unless its file is there, whole, and passes its checksum."""
        import numcodecs

        try:
            raw = numcodecs.Zstd().decode(self.file(index).read_bytes())
            return np.frombuffer(raw, self.dtype.newbyteorder("<")).reshape(self.chunks)
        except (FileNotFoundError, RuntimeError, ValueError, MemoryError):
            return None

    def metadata(self, variable: xr.Variable) -> dict[str, object]:
        """The array's `zarr.json`."""
        kind = self.dtype.kind
        text = kind in _TEXT
        fills = {"f": "NaN", "c": ["NaN", 0.0]}
        serialiser = {"name": "bytes", "configuration": {"endian": "little"}}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": variable.shape,
            "data_type": "string" if text else self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": fills.get(kind, self.fill_value),
            "codecs": [
                {"name": "vlen-utf8", "configuration": {}} if text else serialiser,
                {"name": "zstd", "configuration": _COMPRESSION},
            ],
            "dimension_names": [str(dim) for dim in variable.dims],
            "attributes": variable.attrs,
        }

    def write_whole(self, variable: xr.Variable) -> None:
        """Write every chunk. A variable that is itself on disk is read a chunk at a time."""
        counts = (-(-n // size) for n, size in zip(variable.shape, self.chunks, strict=True))
        for index in np.ndindex(*counts):
            corner = zip(index, self.chunks, strict=True)
            values = variable[tuple(slice(i * n, (i + 1) * n) for i, n in corner)].values
            chunk = np.full(self.chunks, self.fill_value, values.dtype)
            chunk[tuple(map(slice, values.shape))] = values
            self.file(index).write_bytes(self.encode(chunk))


def _as_json(document: Mapping[str, object]) -> str:
    def plain(value: object) -> Json:
        if not hasattr(value, "tolist"):
            raise PopjaxError(
                f"The attribute value {value!r:.60} cannot be stored. Keep to strings, numbers "
                "and lists of them."
            )
        return value.tolist()

    return json.dumps(document, default=plain)


def write_synced(file: Path, contents: bytes) -> None:
    """Write a file that a power cut must not leave empty."""
    with file.open("wb") as stream:
        stream.write(contents)
        stream.flush()
        os.fsync(stream.fileno())


def _check_storable(name: object, variable: xr.Variable) -> None:
    if not is_plain_name(name):
        raise PopjaxError(
            f"A variable called {name!r} cannot be stored. Give it a name that holds no slash "
            "and does not start with '.' or '__'."
        )
    kind = variable.dtype.kind
    if kind not in "biufcUT" and not (
        kind == "O" and all(isinstance(item, str) for item in variable.values.flat)
    ):
        raise PopjaxError(
            f"{name!r} holds values of type {variable.dtype}, which cannot be stored. Convert "
            "them to numbers or strings."
        )


def write_group(
    folder: Path, dataset: xr.Dataset, streamed: Mapping[str, tuple[int, ...]] | None = None
) -> None:
    """Write `dataset` into the new `folder`, but leave the variables in `streamed` empty.

    `streamed` gives the chunk shape of each of those.
    """
    folder.mkdir()
    arrays = {}
    for key, variable in dataset.variables.items():
        _check_storable(key, variable)
        name, streamed = str(key), streamed or {}
        most = CHUNK_BYTES // max(variable.dtype.itemsize, 1)
        chunks = streamed.get(name, block_shape(variable.shape, most))
        array = StoredArray(folder / name, variable.dtype, chunks)
        if array.folder.exists():
            raise PopjaxError(
                f"This file system cannot tell {name!r} from another variable whose name differs "
                "only in case. Rename one of them."
            )
        array.folder.mkdir()
        arrays[name] = array.metadata(variable)
        (array.folder / ROOT).write_text(_as_json(arrays[name]))
        if name not in streamed:
            array.write_whole(variable)
    attrs = {**dataset.attrs, VERSION: FORMAT_VERSION, ORDER: list(arrays)}
    # This is how xarray knows a coordinate that is not a dimension.
    if extra := [str(name) for name in dataset.coords if name not in dataset.dims]:
        attrs["coordinates"] = " ".join(extra)
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attrs,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    write_synced(folder / ROOT, _as_json(root).encode())
