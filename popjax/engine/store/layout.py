"""How a Dataset is laid out as a Zarr group, and what marks that group as popjax's."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from popjax.core.errors import PopjaxError
from popjax.core.status import Status

FORMAT_VERSION = 1
ROOT = "zarr.json"
#: The attributes that describe the store itself, as against the result in it.
VERSION, ORDER = "popjax_format_version", "popjax_variables"
#: And those that say what made the result: a streamed sweep, or another driver in a study.
SWEEP, CALL = "popjax_sweep", "popjax_call"
#: The most that a chunk holds, over all of its variables, unless one cell alone is larger.
CHUNK_BYTES = 2**23

# None of these can run code, as a codec that unpickles would.
_CODECS = {"bytes", "vlen-utf8", "zstd"}


def is_plain_name(name: object) -> bool:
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
    except (ValueError, KeyError, TypeError):  # not JSON, or not a group's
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


def unfinished_value(name: str, dtype: np.dtype) -> np.generic | np.ndarray:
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
