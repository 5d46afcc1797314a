"""An observable that is an array, such as patches, size classes or species, as an image in time."""

import numpy as np
import xarray as xr

from popjax.core.errors import PopjaxError
from popjax.plotting.colouring import field_colouring
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import (
    Names,
    arrays_over,
    by_element,
    chosen,
    edges,
    is_sweep,
    swept_dims,
    variables_over,
)
from popjax.plotting.style import COLOURS, Drawn, Target, label, literal, panels

_MAX_PIXELS = 1500
_MAX_NAMED_ROWS = 15


def _fits(result: object) -> bool:
    if not is_sweep(result) or swept_dims(result) or result.sizes.get("time", 1) < 2:
        return False
    return bool(arrays_over(result, "time"))


def _is_mainly_an_array(result: object) -> bool:
    """Whether lines would be too many to tell apart, and no single number is observed."""
    if not (is_sweep(result) and _fits(result)) or variables_over(result, "time"):
        return False
    names = arrays_over(result, "time")
    return len(names) == 1 and result[names[0]].size > len(COLOURS) * result.sizes["time"]


def space_time(
    result: xr.Dataset, ax: Target = None, *, variable: Names = None, log: bool = False
) -> Drawn:
    available = arrays_over(result, "time")
    name, *others = chosen(variable, available, available[:1])
    if others:
        raise PopjaxError("An image shows one variable. Name one, or draw each in turn.")
    field = by_element(result, name, "time").transpose("element", "time")
    field = field.thin({dim: -(-size // _MAX_PIXELS) for dim, size in field.sizes.items()})
    (axis, *_) = panels(ax, size=(6.8, 4.4))
    places = field["element"].values
    numbered = places.dtype.kind in "fiu" and len(places) > 1 and (np.diff(places) > 0).all()
    rows = places.astype(float) if numbered else np.arange(len(places), dtype=float)
    colours = field_colouring(field.values, log)
    mesh = axis.pcolormesh(
        edges(field["time"].values.astype(float)),
        edges(rows),
        np.maximum(field.values, colours.norm.vmin or 0),
        cmap=colours.cmap,
        norm=colours.norm,
        rasterized=True,
    )
    axis.figure.colorbar(mesh, ax=axis, label=label(result[name]))
    axis.set(xlabel=label(result["time"]), ylabel=label(field["element"]))
    if not numbered:
        stride = -(-len(rows) // _MAX_NAMED_ROWS)
        axis.set_yticks(rows[::stride], [literal(place) for place in places[::stride]])
    elif places.dtype.kind != "f":
        axis.locator_params("y", integer=True)
    return axis


PICTURES = [
    Picture("space-time", _is_mainly_an_array, space_time, 42),
    Picture("space-time", _fits, space_time, 9),
]
