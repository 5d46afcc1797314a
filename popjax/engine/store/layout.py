"""How a Dataset is laid out as a Zarr group, and what marks that group as popjax's."""

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from popjax.core.errors import PopjaxError
from popjax.core.status import Status

FORMAT_VERSION = 1
ROOT = "zarr.json"
#: The attributes that describe the store itself, as against the result in it.
VERSION, ORDER, SWEEP = "popjax_format_version", "popjax_variables", "popjax_sweep"
#: The most that a chunk holds, over all of its variables, unless one cell alone is larger.
CHUNK_BYTES = 2**23
COMPRESSION: dict[str, Any] = {"level": 1, "checksum": True}

# None of these can run code, as a codec that unpickles would.
_CODECS = {"bytes", "vlen-utf8", "zstd"}


def is_plain_name(name: Any) -> bool:
    """Whether `name` can be that of a folder directly inside a store."""
    return (
        isinstance(name, str)
        and name not in ("", ROOT)
        and not name.startswith((".", "__"))
        and not set(name) & set("/\\\0")
    )


def read_root(file: Path) -> dict[str, Any] | None:
    """The root metadata in `file`, or None if that is missing or not popjax's."""
    try:
        root = json.loads(file.read_bytes())
        return root if VERSION in root["attributes"] else None
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        return None


def array_metadata(root: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """The metadata of each array of the store at `path`, once it is known to be readable."""
    version = root["attributes"][VERSION]
    if version != FORMAT_VERSION:
        raise PopjaxError(
            f"{path} has store format version {version!r}, and this popjax reads version "
            f"{FORMAT_VERSION}. Upgrade popjax."
        )
    try:
        arrays = dict(root["consolidated_metadata"]["metadata"])
        ours = set(root["attributes"][ORDER]) <= arrays.keys() and all(
            is_plain_name(name)
            and array["zarr_format"] == 3
            and {codec["name"] for codec in array["codecs"]} <= _CODECS
            for name, array in arrays.items()
        )
    except (KeyError, TypeError, ValueError):
        ours = False
    if not ours:
        raise PopjaxError(
            f"The metadata of {path} is not as popjax writes it: it was damaged, or rewritten by "
            "another program. Compute the result again."
        )
    return arrays


def unfinished_value(name: str, dtype: np.dtype) -> Any:
    """What a variable reads as where nothing has been written."""
    if name == "status" and dtype.kind in "iu":
        return dtype.type(Status.UNFINISHED)
    return dtype.type(np.nan) if dtype.kind in "fc" else np.zeros((), dtype)[()]


def block_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The shape of even blocks of at most `most` elements, each of them contiguous in C order."""
    block = []
    for axis, length in enumerate(shape):
        fitting = max(most // max(math.prod(shape[axis + 1 :]), 1), 1)
        count = max(-(-length // fitting), 1)
        block.append(max(-(-length // count), 1))
    return tuple(block)


def _blocks(shape: tuple[int, ...], block: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    for index in np.ndindex(*(-(-n // size) for n, size in zip(shape, block, strict=True))):
        yield tuple(slice(i * size, (i + 1) * size) for i, size in zip(index, block, strict=True))


def _plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(attrs), default=lambda value: value.tolist()))
    except (AttributeError, TypeError):
        raise PopjaxError(
            f"The attributes {dict(attrs)!r:.200} cannot be stored. Keep to strings, numbers and "
            "lists of them."
        ) from None


def write_group(
    folder: Path, dataset: xr.Dataset, streamed: Mapping[str, tuple[int, ...]] | None = None
) -> None:
    """Write `dataset` into the new `folder`, but leave the variables in `streamed` empty.

    `streamed` gives the chunk shape of each of those.
    """
    import zarr

    streamed = streamed or {}
    for name in dataset.variables:
        if not is_plain_name(name):
            raise PopjaxError(
                f"A variable called {name!r} cannot be stored. Give it a name that holds no slash "
                "and does not start with '.' or '__'."
            )
    attrs = {**dataset.attrs, VERSION: FORMAT_VERSION, ORDER: list(dataset.variables)}
    # This is how xarray knows a coordinate that is not a dimension.
    if extra := [str(name) for name in dataset.coords if name not in dataset.dims]:
        attrs["coordinates"] = " ".join(extra)
    group = zarr.create_group(folder, zarr_format=3, attributes=_plain(attrs))
    for name, variable in dataset.variables.items():
        if (folder / str(name)).exists():
            raise PopjaxError(
                f"This file system cannot tell {name!r} from another variable whose name differs "
                "only in case. Rename one of them."
            )
        text = variable.dtype.kind in "UOT"
        chunks = streamed.get(str(name)) or block_shape(
            variable.shape, CHUNK_BYTES // variable.dtype.itemsize
        )
        array = group.create_array(
            str(name),
            shape=variable.shape,
            dtype=str if text else variable.dtype,
            chunks=chunks,
            fill_value="" if text else unfinished_value(str(name), variable.dtype),
            compressors=zarr.codecs.ZstdCodec(**COMPRESSION),
            dimension_names=[str(dim) for dim in variable.dims],
            attributes=_plain(variable.attrs),
            config={"write_empty_chunks": True},
        )
        if name not in streamed:
            for block in _blocks(variable.shape, chunks):
                values = variable[block].values
                array[block] = values.astype(str) if text else values
    with warnings.catch_warnings():
        # xarray looks for it first, although the Zarr specification does not yet include it.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(folder, zarr_format=3)
