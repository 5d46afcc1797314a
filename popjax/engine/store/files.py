"""`load` and `save`."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from popjax.core.errors import PopjaxError
from popjax.engine.store.arrays import write_group
from popjax.engine.store.folder import as_path, install, writing
from popjax.engine.store.layout import CALL, ORDER, ROOT, SWEEP, VERSION, array_metadata, read_root

MAX_BYTES_IN_MEMORY = 2**27


def load(path: str | os.PathLike) -> xr.Dataset:
    """Open a stored result, finished or not. No code in it is ever run.

    A result of up to 128 MiB is read into memory. A larger one stays on disk, and only what you
    select from it is read. Cells that are not yet computed have the status UNFINISHED.

    Args:
        path: What `sweep(store=...)` or `save` wrote, or the output folder of `popjax run`.
    """
    folder = as_path(path)
    if not (folder / ROOT).exists() and (folder / "result.zarr").exists():
        folder /= "result.zarr"
    root = read_root(folder / ROOT)
    if root is None:
        problem = "is not a popjax store" if folder.exists() else "does not exist"
        raise PopjaxError(
            f"{folder} {problem}. Name a folder that sweep(store=...), save or `popjax run` wrote."
        )
    array_metadata(root, folder)
    try:
        return _opened(folder.absolute(), root["attributes"][ORDER])
    except (RuntimeError, ValueError, KeyError, TypeError) as error:
        raise PopjaxError(
            f"{folder} is damaged ({error}). If it holds a sweep, running that again mends it."
        ) from error


def result_attrs(attrs: Mapping[str, object]) -> dict[str, object]:
    """A store's attributes, less those that describe the store itself."""
    own = VERSION, ORDER, SWEEP, CALL, "coordinates"
    return {key: value for key, value in attrs.items() if key not in own}


def _opened(folder: Path, order: list[str]) -> xr.Dataset:
    from xarray.backends import ZarrBackendEntrypoint

    # Naming the class saves xarray from importing every backend that is installed.
    stored = xr.open_dataset(
        folder,
        engine=ZarrBackendEntrypoint,
        zarr_format=3,
        consolidated=True,
        decode_times=False,
        decode_timedelta=False,
    ).drop_encoding()
    variables = {name: stored.variables[name] for name in order}
    for name, variable in variables.items():
        if "flag_values" in variable.attrs:
            variable.attrs["flag_values"] = np.array(variable.attrs["flag_values"], np.int8)
        if variable.dtype.kind in "OT":
            text = np.array(variable.values.tolist(), str).reshape(variable.shape)
            variables[name] = xr.Variable(variable.dims, text, variable.attrs)
    result = xr.Dataset(
        {name: variables[name] for name in order if name not in stored.coords},
        {name: variables[name] for name in order if name in stored.coords},
        result_attrs(stored.attrs),
    )
    return result.load() if result.nbytes <= MAX_BYTES_IN_MEMORY else result


def save(dataset: xr.Dataset, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write any driver's result as a Zarr store, which `load` and `xarray.open_zarr` read.

    Args:
        dataset: The result.
        path: A new or empty folder, such as "result.zarr".
        overwrite: Whether to replace a popjax store that is there. Nothing else is ever replaced.
    """
    if not isinstance(dataset, xr.Dataset):
        raise PopjaxError(
            f"save writes the Dataset that a driver returned, not a {type(dataset).__name__}. "
            "Call it as save(result, path)."
        )
    folder = as_path(path)
    # A copy of a sweep that was opened without `load` may have been changed: it cannot be resumed.
    dataset = dataset.drop_attrs(deep=False).assign_attrs(result_attrs(dataset.attrs))
    with writing(folder):
        if read_root(folder / ROOT) and not overwrite:
            raise PopjaxError(
                f"{folder} already holds a result. Name another folder, or pass overwrite=True."
            )
        install(folder, lambda staging: write_group(staging, dataset))
