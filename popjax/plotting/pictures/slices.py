"""Pictures of last resort: slices of a result with too many dimensions, and a single cell."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from popjax.core.errors import PopjaxError
from popjax.plotting.dispatch import Picture, plot
from popjax.plotting.results import (
    FEW,
    Names,
    arrays_over,
    chosen,
    flags,
    is_sweep,
    squeezed,
    swept_dims,
)
from popjax.plotting.style import Drawn, Target, panels

_MAX_LISTED = 8


def _real_variables(result: xr.Dataset) -> list[str]:
    return [str(k) for k, v in result.data_vars.items() if k != "status" and v.dtype.kind in "fiub"]


def _fits_slices(result: object) -> bool:
    return is_sweep(result) and bool(swept_dims(result)) and bool(_real_variables(result))


def slices(result: xr.Dataset, ax: Target = None, *, variable: str | None = None) -> Drawn:
    """A few values of the shortest dimension side by side, at the middle of any others left."""
    available = _real_variables(result)
    name = chosen(variable, available, available[:1])[0]
    grid = swept_dims(result)
    inner = [str(dim) for dim in squeezed(result[name]).dims if dim not in (*grid, "time")]
    by_size = sorted(grid, key=lambda dim: result.sizes[dim])
    extra = inner + by_size[: -1 if "time" in result[name].dims else -2] or by_size[:1]
    if inner and "time" in result[name].dims and _has_few_runs(result):
        extra = by_size
    return _side_by_side(result, ax, extra, None, variable=name)


def _has_few_runs(result: xr.Dataset) -> bool:
    return all(result.sizes[dim] <= FEW or dim == "replicate" for dim in swept_dims(result))


def _fits_runs(result: object) -> bool:
    return is_sweep(result) and bool(swept_dims(result)) and bool(arrays_over(result, "time"))


def _runs_as(kind: str) -> Picture:
    """A picture of an array in time, for each of a few cells of a sweep."""

    def draw(
        result: xr.Dataset, ax: Target = None, *, variable: str | None = None, log: bool = False
    ) -> Drawn:
        available = arrays_over(result, "time")
        name = chosen(variable, available, available[:1])[0]
        dims = sorted(swept_dims(result), key=lambda dim: result.sizes[dim])
        return _side_by_side(result, ax, dims, kind, variable=name, log=log)

    return Picture(kind, _fits_runs, draw, 0)


def _side_by_side(
    result: xr.Dataset, ax: Target, dims: list[str], kind: str | None, **options: object
) -> Drawn:
    if ax is not None and not isinstance(ax, FigureBase):
        raise PopjaxError("Slices need several panels. Pass a figure as `ax`, or select one first.")
    across, *held = dims
    size = result.sizes[across]
    indices = np.linspace(0, size - 1, size if size <= FEW else 4).round().astype(int)
    columns = min(len(indices), 3 if len(indices) > 4 else 2)
    rows = -(-len(indices) // columns)
    figure = ax or plt.figure(figsize=(5.2 * columns, 4.0 * rows), layout="constrained")
    axes: list[Axes] = []
    for place, index in zip(
        figure.subfigures(rows, columns, squeeze=False).flat, indices, strict=False
    ):
        where = {across: index} | {dim: result.sizes[dim] // 2 for dim in held}
        title = ", ".join(f"{dim} = {_text(result[dim][i])}" for dim, i in where.items())
        axes += list(np.ravel(plot(result.isel(where), kind, ax=place, title=title, **options)))
    return np.array(axes, dtype=object)


def _text(value: xr.DataArray) -> str:
    if meanings := flags(value):
        return meanings[int(value)]
    return f"{value.item():.6g}" if value.dtype.kind == "f" else str(value.item())


def _fits_table(result: object) -> bool:
    return is_sweep(result) and not swept_dims(result)


def table(result: xr.Dataset, ax: Target = None, *, variable: Names = None) -> Drawn:
    available = [
        str(name)
        for name, array in result.data_vars.items()
        if array.size <= _MAX_LISTED or array.dtype.kind in "fiu"
    ]
    rows = [[name, _listing(result[name])] for name in chosen(variable, available, available)]
    (axis, *_) = panels(ax, size=(6.4, 1 + 0.25 * len(rows)))
    axis.set_axis_off()
    axis.table(rows, loc="center", cellLoc="left", edges="horizontal")
    return axis


def _listing(array: xr.DataArray) -> str:
    if array.size > _MAX_LISTED:
        return f"{array.size} values from {_text(array.min())} to {_text(array.max())}"
    return ", ".join(_text(xr.DataArray(x, attrs=array.attrs)) for x in array.values.ravel())


PICTURES = [
    Picture("slices", _fits_slices, slices, 2),
    Picture("table", _fits_table, table, 1),
    _runs_as("space-time"),
    _runs_as("time-series"),
]
