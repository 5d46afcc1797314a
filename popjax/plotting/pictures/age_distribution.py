"""The age distribution of a simulation: over all times, at a few times, or at a few ages."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from popjax.core.errors import PopjaxError
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import FEW, is_sweep, squeezed, variables_over
from popjax.plotting.style import Drawn, Target, label, panels

_MAX_PIXELS = 1200
# Old ages that hold less than this share of the greatest density are left out.
_VISIBLE = 1e-3


def _fits(result: object) -> bool:
    return is_sweep(result) and "density" in variables_over(result, "time", "age")


def age_distribution(
    result: xr.Dataset,
    ax: Target = None,
    *,
    times: ArrayLike | None = None,
    ages: ArrayLike | None = None,
) -> Drawn:
    if times is not None and ages is not None:
        raise PopjaxError("Give `times` for densities over age, or `ages` for them over time.")
    density = squeezed(result["density"]).transpose("time", "age")
    if times is None and density.sizes["time"] <= FEW:
        times = density["time"].values
    (axis, *_) = panels(ax, size=(6.8, 4.0))
    if ages is not None:
        return _lines(axis, _at(density, "age", ages), "age", "time")
    if times is not None:
        return _lines(axis, _inhabited(_at(density, "time", times)), "time", "age")
    shown = _inhabited(density)
    shown = shown.thin({dim: -(-size // _MAX_PIXELS) for dim, size in shown.sizes.items()})
    mesh = axis.pcolormesh(shown["time"], shown["age"], shown.T, vmin=0, rasterized=True)
    axis.figure.colorbar(mesh, ax=axis, label=label(density))
    axis.set(xlabel=label(density["time"]), ylabel="age")
    return axis


def _at(density: xr.DataArray, dim: str, values: ArrayLike) -> xr.DataArray:
    """`density` at some `values` of `dim`: the nearest recorded times, or between two ages."""
    wanted, known = np.atleast_1d(np.asarray(values, float)), density[dim].values
    least = 0 if dim == "age" else known[0]
    if not wanted.size or not ((least <= wanted) & (wanted <= known[-1])).all():
        raise PopjaxError(f"Give {dim}s between {least:g} and {known[-1]:g}, not {values!r}.")
    if dim == "time":
        return density.sel(time=wanted, method="nearest")
    return density.interp(age=np.maximum(wanted, known[0])).assign_coords(age=wanted)


def _inhabited(density: xr.DataArray) -> xr.DataArray:
    visible = (density > _VISIBLE * density.max("age")).any("time").values
    last = len(visible) - int(visible[::-1].argmax())
    return density.isel(age=slice(int(1.05 * last) + 2))


def _lines(axis: Axes, density: xr.DataArray, each: str, along: str) -> Drawn:
    for line in density.transpose(each, along):
        axis.plot(line[along], line, label=f"{each} {float(line[each]):g}")
    axis.set(xlabel=label(density[along]), ylabel=label(density), ylim=(0, None))
    axis.margins(x=0.01)
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return axis


PICTURES = [Picture("age-distribution", _fits, age_distribution, 45)]
