"""Physiologically structured populations: the size distribution over time, and generations."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize

from popjax.plotting.dispatch import Picture
from popjax.plotting.results import chosen, in_model_order, is_sweep, squeezed, variables_over
from popjax.plotting.style import Drawn, Target, label, panels

_MAX_COLUMNS = 1200
# The colours span this ratio, and states that never reach its lower end are left out.
_RANGE = 1e-4


def _has_distribution(result: object) -> bool:
    if not is_sweep(result) or "density" not in result:
        return False
    state = result["density"].attrs.get("individual_state")
    return state is not None and "density" in variables_over(result, "time", state)


def size_distribution(result: xr.Dataset, ax: Target = None, *, log: bool = True) -> Drawn:
    state = result["density"].attrs["individual_state"]
    density = squeezed(result["density"]).transpose(state, "time")
    density = density.thin(time=-(-density.sizes["time"] // _MAX_COLUMNS))
    peak = float(density.max()) or 1.0
    inhabited = np.flatnonzero((density > _RANGE * peak).any("time").values)
    density = density.isel({state: slice(inhabited[-1] + 3 if inhabited.size else None)})
    (axis, *_) = panels(ax, size=(6.8, 3.6))
    norm = LogNorm(_RANGE * peak, peak) if log else Normalize(0, peak)
    shown = density.clip(min=_RANGE * peak) if log else density
    mesh = axis.pcolormesh(shown["time"], shown[state], shown, norm=norm, rasterized=True)
    axis.figure.colorbar(mesh, ax=axis, label=label(density), extend="min" if log else "neither")
    axis.set(xlabel=label(density["time"]), ylabel=state)
    return axis


def _are_generations(result: object) -> bool:
    return isinstance(result, xr.Dataset) and result.attrs.get("kind") == "generations"


def generations(
    result: xr.Dataset, ax: Target = None, *, variable: str | None = None, log: bool | None = None
) -> Drawn:
    name = chosen(variable, in_model_order(result, list(map(str, result.data_vars))), ["N"])[0]
    parts, total = result[name], result[name].sum("generation")
    present = total.values[total.values > 0]
    if log is None:
        log = bool(present.size and present.max() > 100 * present.min())
    (axis, *_) = panels(ax, size=(6.8, 4.0))
    count = parts.sizes["generation"]
    axis.plot(total["time"], total, color="0.75", linewidth=4, label="all")
    for index, colour in enumerate(colormaps["viridis"](np.linspace(0, 0.9, count))):
        part = parts.isel(generation=index)
        text = f"{int(part['generation'])}" + (" and later" if index == count - 1 else "")
        axis.plot(part["time"], part.where(part > 0) if log else part, color=colour, label=text)
    axis.set(xlabel="time", ylabel=label(parts), yscale="log" if log else "linear")
    axis.set_ylim(bottom=present.min() / 10 if log and present.size else 0)
    axis.margins(x=0)
    axis.legend(title="generation", loc="upper left", bbox_to_anchor=(1, 1))
    return axis


PICTURES = [
    Picture("size-distribution", _has_distribution, size_distribution, 44),
    Picture("generations", _are_generations, generations),
]
