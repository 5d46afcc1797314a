"""One variable over two parameters: regime maps, Lyapunov maps and other heat maps."""

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from popjax.plotting.colouring import add_key, colouring
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import (
    ascending,
    chosen,
    edges,
    flags,
    is_geometric,
    is_sweep,
    main_variable,
    squeezed,
    swept_dims,
    variables_over,
)
from popjax.plotting.style import Drawn, Target, label, panels

_MAX_CELLS_ACROSS = 1500
_FAILURE_COLOURS = ("#E4E4E4", "#8C8C8C", "#4D4D4D", "#C9B79C")


def _fits(result: object) -> bool:
    return is_sweep(result) and len(swept_dims(result)) == 2 and bool(variables_over(result))


def parameter_map(result: xr.Dataset, ax: Target = None, *, variable: str | None = None) -> Drawn:
    available = variables_over(result)
    default = [main_variable(result, available)]
    name = chosen(variable, [*available, "status"], default)[0]
    x, y = swept_dims(result)
    for dim in (x, y):
        result = ascending(result, dim, _MAX_CELLS_ACROSS)
    (axis, *_) = panels(ax, size=(6.8, 4.8))
    centres = [result[dim].values.astype(float) for dim in (x, y)]
    geometric = [is_geometric(values) for values in centres]
    mesh = [edges(values, log) for values, log in zip(centres, geometric, strict=True)]

    def cells(name: str) -> np.ndarray:
        return squeezed(result[name]).transpose(y, x).values.astype(float)

    values = cells(name)
    failures = []
    if "status" in result and name != "status":
        status, meanings = cells("status"), flags(result["status"])
        # A failed cell has no value, except that overflow is itself a regime.
        codes = [code for code in np.unique(status) if code]
        codes = [c for c in codes if (name, meanings.get(int(c))) != ("regime", "overflow")]
        for index, code in enumerate(codes):
            colour = _FAILURE_COLOURS[index % len(_FAILURE_COLOURS)]
            failed = np.where(status == code, 1.0, np.nan)
            axis.pcolormesh(*mesh, failed, cmap=ListedColormap([colour]), rasterized=True)
            values[status == code] = np.nan
            text = meanings.get(int(code), f"status {code:g}").replace("-", " ")
            failures.append(Patch(facecolor=colour, edgecolor="0.5", lw=0.5, label=text))
    colours = colouring(result[name], values)
    artist = axis.pcolormesh(*mesh, values, cmap=colours.cmap, norm=colours.norm, rasterized=True)
    add_key(axis, artist, colours, label(result[name]), failures)
    axis.set(xlabel=label(result[x]), ylabel=label(result[y]))
    axis.set(xscale="log" if geometric[0] else "linear", yscale="log" if geometric[1] else "linear")
    return axis


PICTURES = [Picture("map", _fits, parameter_map, 20)]
