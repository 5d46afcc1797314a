"""Densities in space: profiles, space-time plots, and maps of the plane."""

from typing import Literal

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import ArrayLike

from popjax.core.errors import PopjaxError
from popjax.plotting.colouring import LOG_RANGE, Colouring, field_colouring
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import chosen, edges, is_sweep, squeezed, swept_dims, variables_over
from popjax.plotting.style import Drawn, Target, label, panels, returned

_MAX_PROFILES = 7
_MAPS = 3
# A picture is cropped to where the density exceeds this share of its peak, or, on a log scale, the
# share at which that scale ends.
_OCCUPIED = 1e-3


def _fields(result: object, *space: str) -> list[str]:
    """The variables that lie over `space`, and perhaps over time, in a single run."""
    if not is_sweep(result) or swept_dims(result) or not set(space) <= set(result.dims):
        return []
    names = variables_over(result, *space, "time") or variables_over(result, *space)
    return [name for name in names if set(squeezed(result[name]).dims) <= {*space, "time"}]


def _field(result: xr.Dataset, variable: str | None, *space: str) -> xr.DataArray:
    """The field to draw, with time first even if the result has only one."""
    names = _fields(result, *space)
    drawn = chosen(variable, names, ["density"] if "density" in names else names[:1])
    if len(drawn) > 1:
        raise PopjaxError("A picture of space shows one variable. Name one, or draw each in turn.")
    field = squeezed(result[drawn[0]])
    return (field if "time" in field.dims else field.expand_dims("time")).transpose("time", *space)


def _at(field: xr.DataArray, times: ArrayLike | None, count: int, first: int = 0) -> xr.DataArray:
    """`field` at the records nearest to `times`, or at up to `count` evenly spaced ones."""
    last = field.sizes["time"] - 1
    if times is None:
        even = [
            n for n in range(count, count // 2, -1) if n + first > 1 and not last % (n + first - 1)
        ]
        records = np.linspace(0, last, max(even, default=count) + first)[first:]
        return field.isel(time=np.unique(records.round().astype(int)))
    times, known = np.atleast_1d(times), field["time"].values
    if not times.size or times.min() < known[0] or times.max() > known[-1]:
        raise PopjaxError(f"`times` must lie within the run, from {known[0]:g} to {known[-1]:g}.")
    return field.sel(time=times, method="nearest")


def _cropped(field: xr.DataArray, log: bool) -> xr.DataArray:
    """`field` without the empty space around the population."""
    occupied = abs(field) > (LOG_RANGE if log else _OCCUPIED) * abs(field).max()
    for dim in field.dims[1:]:
        cells = np.flatnonzero(occupied.any([other for other in field.dims if other != dim]))
        if cells.size:
            margin = (cells[-1] - cells[0]) // 25 + 2
            field = field.isel({dim: slice(max(cells[0] - margin, 0), cells[-1] + margin + 1)})
    return field


def _image(
    axis: Axes, field: xr.DataArray, colours: Colouring, aspect: Literal["auto", "equal"]
) -> AxesImage:
    """Draw a field over (vertical, horizontal)."""
    down, across = (edges(field[dim].values.astype(float)) for dim in field.dims)
    axis.set(xlabel=field.dims[1], ylabel=field.dims[0])
    extent = across[0], across[-1], down[0], down[-1]
    values = np.maximum(field.values, colours.norm.vmin or 0)
    return axis.imshow(
        values, origin="lower", extent=extent, cmap=colours.cmap, norm=colours.norm, aspect=aspect
    )


def _caption(field: xr.DataArray) -> str:
    return label(field).replace("_", " ")


def profiles(
    result: xr.Dataset,
    ax: Target = None,
    *,
    variable: str | None = None,
    times: ArrayLike | None = None,
    log: bool = False,
) -> Drawn:
    field = _cropped(_at(_field(result, variable, "x"), times, _MAX_PROFILES), log)
    (axis, *_) = panels(ax, size=(6.8, 3.6))
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.88, len(field)))
    for profile, colour in zip(field, colours, strict=True):
        axis.plot(
            field["x"],
            profile,
            color=colour,
            label=f"{profile['time'].item():.6g}" if "time" in profile.coords else None,
        )
    axis.set(xlabel="x", ylabel=_caption(field))
    axis.margins(x=0)
    if log:
        scale = field_colouring(field.values, log).norm
        axis.set(yscale="log", ylim=(scale.vmin, 3 * scale.vmax))  # type: ignore[operator]
    if len(field) > 1:
        axis.legend(title="time", loc="upper left", bbox_to_anchor=(1, 1))
    return axis


def space_time(
    result: xr.Dataset, ax: Target = None, *, variable: str | None = None, log: bool = False
) -> Drawn:
    field = _cropped(_field(result, variable, "x"), log)
    (axis, *_) = panels(ax, size=(6.8, 4.4))
    image = _image(axis, field, field_colouring(field.values, log), "auto")
    axis.figure.colorbar(image, ax=axis, label=_caption(field))
    return axis


def density_maps(
    result: xr.Dataset,
    ax: Target = None,
    *,
    variable: str | None = None,
    times: ArrayLike | None = None,
    log: bool = False,
) -> Drawn:
    count = 1 if isinstance(ax, Axes) else _MAPS
    field = _cropped(_at(_field(result, variable, "y", "x"), times, count, first=1), log)
    size = (1.2 + 3.1 * len(field), 3.5)
    axes = panels(ax, 1, len(field), size, sharex=True, sharey=True)[: len(field)]
    colours = field_colouring(field.values, log)
    for axis, snapshot in zip(axes, field, strict=True):
        image = _image(axis, snapshot, colours, "equal")
        axis.label_outer()
        if "time" in snapshot.coords:
            axis.set_title(f"time {snapshot['time'].item():.6g}")
    figure = axes[-1].figure
    if ax is None and isinstance(figure, Figure):
        # The usual layout lets the labels of Axes with a fixed aspect fall off the figure.
        figure.set_layout_engine("compressed")
    figure.colorbar(image, ax=axes, label=_caption(field))
    return returned(axes)


def _fits_space_time(result: object) -> bool:
    return is_sweep(result) and bool(_fields(result, "x")) and result.sizes.get("time", 1) > 1


def _is_long_run(result: object) -> bool:
    return (
        is_sweep(result) and _fits_space_time(result) and result.sizes["time"] > 2 * _MAX_PROFILES
    )


PICTURES = [
    Picture("density-map", lambda result: bool(_fields(result, "x", "y")), density_maps, 57),
    Picture("space-time", _is_long_run, space_time, 56),
    Picture("density-profiles", lambda result: bool(_fields(result, "x")), profiles, 55),
    Picture("space-time", _fits_space_time, space_time, 54),
]
