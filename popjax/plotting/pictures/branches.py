"""Branches of equilibria along one parameter, and curves of bifurcations in a plane of two."""

import json
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import ScaledTranslation

from popjax.plotting.dispatch import Picture
from popjax.plotting.results import Names, chosen, observables
from popjax.plotting.style import (
    BLACK,
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Drawn,
    Target,
    is_whole_figure,
    label,
    panels,
    returned,
)

# The name in a legend, the marker on a branch and the colour of a curve.
_KINDS = {
    "fold": ("fold", "o", GREEN),
    "branch": ("branch point", "s", BLACK),
    "flip": ("flip", "D", VERMILION),
    "neimark-sacker": ("Neimark–Sacker", "^", PURPLE),
    "hopf": ("Hopf", "^", PURPLE),
}
_PERIOD_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
_MAX_PANELS = 3
_UNSTABLE = (0, (3, 2))
_INNER = (0, (1, 1.5))


def _made_by(driver: str) -> Callable[[object], bool]:
    def fits(result: object) -> bool:
        made = isinstance(result, xr.Dataset) and result.attrs.get("kind") == driver
        return made and "point" in cast(xr.Dataset, result).dims

    return fits


def _ranges(result: xr.Dataset) -> dict[str, list[float]]:
    return {path: sorted(x) for path, x in json.loads(result.attrs["settings"])["over"].items()}


def _draw_runs(
    axis: Axes, x: np.ndarray, y: np.ndarray, solid: np.ndarray, broken: tuple, **style: Any
) -> None:
    """A line that is solid between the points where `solid` holds, and `broken` elsewhere."""
    # Dashes that lie on others would fill their gaps. So the gaps are painted, and a line that
    # turns back, perhaps along itself, is drawn in pieces.
    rises = np.diff(x) > 0
    changes = np.flatnonzero(np.diff(solid) | (np.diff(rises) & ~solid[1:])) + 1
    for first, last in zip([0, *changes], [*changes, len(solid)], strict=True):
        if last > first:
            dashed = {"linestyle": broken, "gapcolor": axis.get_facecolor(), "zorder": 1.9}
            own = style if solid[first] else style | dashed
            axis.plot(x[first : last + 1], y[first : last + 1], **own)


def _span_axis(axis: Axes, name: str, array: xr.DataArray, span: list[float]) -> None:
    wide = span[0] > 0 and span[1] >= 1e4 * span[0]
    settings = {"label": label(array), "scale": "log" if wide else "linear", "lim": span}
    axis.set(**{name + key: value for key, value in settings.items()})


def branches(result: xr.Dataset, ax: Target = None, *, variable: Names = None) -> Drawn:
    ((path, span),) = _ranges(result).items()
    scalars = [name for name in observables(result) if name in result and result[name].ndim == 1]
    arrays = [name for name in observables(result) if name in result and name not in scalars]
    available = [*scalars, *arrays, "growth_rate", "frequency"]
    room = _MAX_PANELS if is_whole_figure(ax) else np.size(np.asarray(ax))
    default = available[:1] if len(scalars) > room or not scalars else scalars
    names = chosen(variable, available, ["A"] if "A" in scalars and len(default) == 1 else default)
    axes = panels(ax, len(names), size=(6.4, 2.6 + 1.6 * len(names)), sharex=True)[: len(names)]
    periods = np.unique(result["period"].values).tolist()
    colours = {p: _PERIOD_COLOURS[int(np.log2(p)) % len(_PERIOD_COLOURS)] for p in periods}
    runs = np.stack([result["branch"].values, result["phase"].values], axis=1)
    kinds = result["bifurcation_kind"].values

    for axis, name in zip(axes, names, strict=True):
        fresh = not axis.has_data()
        for run in np.unique(runs, axis=0):
            part = result.isel(point=(runs == run).all(axis=1))
            stable, colour = part["stable"].values, colours[int(part["period"][0])]
            x, solid = part[path].values, stable[1:] | stable[:-1]
            for y in part[name].transpose("point", ...).values.reshape(len(x), -1).T:
                _draw_runs(axis, x, y, solid, _UNSTABLE, color=colour)
        heights = result.get(f"bifurcation_{name}", 0 * result["bifurcation_value"]).values
        for kind, x, y in zip(kinds, result["bifurcation_value"].values, heights, strict=True):
            axis.plot(np.full(np.size(y), x), np.ravel(y), **_marker(kind), zorder=3)
        if fresh:
            _span_axis(axis, "x", result[path], span)
            axis.set_ylabel(label(result[name]))
            if axis is not axes[-1]:
                axis.set_xlabel("")

    def key(text: str, **style: Any) -> Line2D:
        return Line2D([], [], label=text, **style)

    plain = colours[periods[0]] if len(periods) == 1 else BLACK
    handles = [key("stable", color=plain), key("unstable", color=plain, linestyle=_UNSTABLE)]
    if len(periods) > 1:
        handles += [
            key(f"{p}-cycle" if p > 1 else "equilibrium", color=colours[p]) for p in periods
        ]
    handles += [key(_KINDS[kind][0], **_marker(kind)) for kind in _KINDS if kind in kinds]
    axes[0].legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
    return returned(axes)


def _marker(kind: str) -> dict[str, Any]:
    return {"marker": _KINDS[kind][1], "ms": 5, "mfc": "white", "mec": BLACK, "linestyle": ""}


def boundaries(result: xr.Dataset, ax: Target = None) -> Drawn:
    ranges = _ranges(result)
    x, y = ranges
    (axis, *_) = panels(ax, size=(6.8, 4.8))
    over_a_map = axis.has_data()
    if over_a_map and axis.get_xlabel() == label(result[y]):
        x, y = y, x
    limits = axis.get_xlim(), axis.get_ylim()
    # A white edge keeps a curve visible on every colour of a map.
    style = {"lw": 1.6, "path_effects": [withStroke(linewidth=3, foreground="white")] * over_a_map}
    for number in np.unique(result["curve"].values):
        part = result.isel(point=result["curve"].values == number)
        decisive, colour = part["changes_stability"].values, _KINDS[part["kind"].values[0]][2]
        solid = decisive[1:] | decisive[:-1]
        _draw_runs(axis, part[x].values, part[y].values, solid, _INNER, color=colour, **style)
    if over_a_map:
        axis.set(xlim=limits[0], ylim=limits[1])
    else:
        _span_axis(axis, "x", result[x], ranges[x])
        _span_axis(axis, "y", result[y], ranges[y])
    handles = [
        Line2D([], [], color=colour, lw=1.6, label=name)
        for kind, (name, _, colour) in _KINDS.items()
        if kind in result["kind"].values
    ]
    if not result["changes_stability"].all():
        handles.append(Line2D([], [], color="0.4", linestyle=_INNER, label="already unstable"))
    if handles and not any(collection.colorbar for collection in axis.collections):
        axis.legend(handles=handles, loc="lower left", bbox_to_anchor=(1, 0))
    elif handles:
        # The colour bar has the side, and any corner might hide a curve.
        under = ScaledTranslation(0, -0.5, axis.figure.dpi_scale_trans)
        axis.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=axis.transAxes + under,
            ncols=min(len(handles), 4),
            fontsize="small",
        )
    else:
        axis.text(0.5, 0.5, "no bifurcation", ha="center", transform=axis.transAxes)
    return axis


PICTURES = [
    Picture("branches", _made_by("continuation"), branches),
    Picture("boundaries", _made_by("boundary"), boundaries),
]
