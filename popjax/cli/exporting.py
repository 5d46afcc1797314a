"""Writes a result as one CSV table or a NetCDF file."""

import math
import os
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from popjax.core.errors import PopjaxError
from popjax.core.text import as_cell_text
from popjax.engine.memory import check_fits

_ROWS_AT_A_TIME = 500_000


def export(dataset: xr.Dataset, target: Path, file_format: str) -> None:
    """Write `target` whole or not at all."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        (_write_csv if file_format == "csv" else _write_netcdf)(dataset, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    largest = max(array.nbytes for array in dataset.variables.values())
    check_fits(largest, "Open it with xarray.open_zarr and write a part of it.")
    plain = dataset.drop_encoding()
    for name, array in plain.variables.items():
        if array.dtype.kind == "T":
            plain[name] = array.copy(data=array.values.astype(object))
    holders: list[xr.Dataset | xr.Variable] = [plain, *plain.variables.values()]
    for holder in holders:
        holder.attrs = {key: _netcdf_attribute(value) for key, value in holder.attrs.items()}
    # NetCDF has no complex numbers.
    for name in [name for name, array in plain.variables.items() if array.dtype.kind == "c"]:
        parts = {f"{name}_real": plain[name].real, f"{name}_imag": plain[name].imag}
        plain = plain.assign(parts).drop_vars([name])
    plain.to_netcdf(path, engine="h5netcdf")


def _netcdf_attribute(value: object) -> object:
    return str(value) if value is None or isinstance(value, bool | dict) else value


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    widest = max(dataset.data_vars.values(), key=lambda array: (array.ndim, array.size))
    apart = [
        str(k) for k, array in dataset.data_vars.items() if not {*array.dims} <= {*widest.dims}
    ]
    if apart:
        raise PopjaxError(
            f"{', '.join(apart)} and {widest.name} lie along different dimensions, so they make no "
            "one table. Choose some with --variable, or export to a .nc file."
        )
    dims = list(widest.dims)
    dataset = dataset.drop_dims(set(dataset.dims) - set(dims))
    if not dims:
        dims, dataset = ["row"], dataset.expand_dims("row")
    rows = dataset.sizes[dims[0]]
    stride = max(_ROWS_AT_A_TIME // max(math.prod(dataset.sizes[dim] for dim in dims[1:]), 1), 1)
    dataset = dataset.assign_coords({dims[0]: dataset[dims[0]].values})
    with path.open("w", newline="", encoding="utf-8") as file:
        for first in range(0, max(rows, 1), stride):
            part = dataset.isel({dims[0]: slice(first, first + stride)})
            _as_table(part, dims).to_csv(file, header=first == 0, index=False)


def _as_table(dataset: xr.Dataset, dims: list[Hashable]) -> pd.DataFrame:
    table = dataset.to_dataframe(dims).reset_index()
    for name in list(table):
        attrs = dataset[name].attrs
        if "flag_meanings" in attrs:
            meanings = dict(zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=True))
            table.insert(table.columns.get_loc(name) + 1, f"{name}_name", table[name].map(meanings))
        elif dataset[name].dtype.kind in "OUT":
            table[name] = table[name].map(as_cell_text)
        elif dataset[name].dtype.kind == "c":
            table[f"{name}_real"] = np.real(table[name])
            table[f"{name}_imag"] = np.imag(table.pop(name))
    return table.rename(columns=as_cell_text)
