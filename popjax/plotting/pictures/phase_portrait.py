"""The phase plane of a flow."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popjax.plotting.dispatch import Picture
from popjax.plotting.style import BLACK, BLUE, GREY, VERMILION, Drawn, Target, panels

_ARROWS_ACROSS = 17
# Filled for what attracts and open for what repels; a node is round and a focus square.
_MARKERS: dict[str, dict[str, Any]] = {
    "stable node": {"marker": "o"},
    "stable focus": {"marker": "s"},
    "saddle": {"marker": "o", "fillstyle": "left", "markerfacecoloralt": "white"},
    "unstable node": {"marker": "o", "mfc": "white"},
    "unstable focus": {"marker": "s", "mfc": "white"},
    "centre": {"marker": "D", "mfc": "white"},
    "degenerate": {"marker": "."},
}


def _fits(result: object) -> bool:
    return isinstance(result, xr.Dataset) and result.attrs.get("kind") == "phase-portrait"


def _nullcline(axis: Axes, x: np.ndarray, y: np.ndarray, rate: np.ndarray, **style: Any) -> None:
    # An edge on which the rate vanishes is drawn apart, since contours through it come out ragged.
    columns, rows = (rate == 0).all(axis=1), (rate == 0).all(axis=0)
    if columns.all():
        return
    columns[1:-1] = rows[1:-1] = False
    for value in x[columns]:
        axis.plot([value, value], y[[0, -1]], **style)
    for value in y[rows]:
        axis.plot(x[[0, -1]], [value, value], **style)
    rate = np.ma.masked_invalid(rate[~columns][:, ~rows])
    if rate.min() < 0 < rate.max():
        lines: dict[str, Any] = {
            "colors": style["color"],
            "linestyles": style["ls"],
            "linewidths": style["lw"],
        }
        axis.contour(x[~columns], y[~rows], rate.T, [0], **lines)


def _directions(axis: Axes, x: np.ndarray, y: np.ndarray, rates: list[np.ndarray]) -> None:
    i, j = (
        np.linspace(0, len(v) - 1, 2 * _ARROWS_ACROSS + 1).round().astype(int)[1::2] for v in (x, y)
    )
    u, v = (rate[i][:, j].T for rate in rates)
    length = np.hypot(u / np.ptp(x), v / np.ptp(y))
    length = np.where(length > 0, length * 1.6 * _ARROWS_ACROSS, np.nan)
    arrows: dict[str, Any] = {
        "angles": "xy",
        "scale_units": "xy",
        "scale": 1,
        "pivot": "middle",
        "width": 0.004,
    }
    axis.quiver(x[i], y[j], u / length, v / length, color=GREY, **arrows)


def _orbit(axis: Axes, points: np.ndarray, low: np.ndarray, size: np.ndarray) -> None:
    axis.plot(*points.T, color="0.25", lw=0.8)
    shares = (points - low) / size
    seen = ((shares >= 0) & (shares <= 1)).all(axis=1)
    travelled = np.cumsum(np.where(seen[1:], np.hypot(*np.diff(shares, axis=0).T), 0))
    if travelled[-1] > 0.02:
        at = np.searchsorted(travelled, min(0.15, travelled[-1] / 2))
        head: dict[str, Any] = {
            "arrowstyle": "-|>",
            "color": "0.25",
            "lw": 0,
            "shrinkA": 0,
            "shrinkB": 0,
        }
        axis.annotate("", points[at + 1], points[at], arrowprops=head | {"mutation_scale": 13})


def phase_portrait(result: xr.Dataset, ax: Target = None, *, legend: bool = True) -> Drawn:
    (axis, *_) = panels(ax, size=(6.4, 4.6))
    names = next(array.dims for name, array in result.items() if str(name).endswith("_rate"))
    x, y = (result[name].values for name in names)
    rates = [result[f"{name}_rate"].values for name in names]
    low, size = np.array([x[0], y[0]]), np.array([np.ptp(x), np.ptp(y)])

    _directions(axis, x, y, rates)
    for name, rate, colour, dashes in zip(
        names, rates, (BLUE, VERMILION), ("-", "--"), strict=True
    ):
        style: dict[str, Any] = {"color": colour, "ls": dashes, "lw": 1.6}
        _nullcline(axis, x, y, rate, **style)
        axis.plot([], [], label=f"d{name}/dt = 0", **style)
    for points in np.stack([result[f"{name}_orbit"].values for name in names], axis=-1):
        _orbit(axis, points, low, size)
    for kind, marker in _MARKERS.items():
        if (found := result["stability"].values == kind).any():
            places = (result[f"{name}_fixed"].values[found] for name in names)
            axis.plot(*places, ls="", color=BLACK, ms=7, zorder=5, label=kind, **marker)
    (left, bottom), (right, top) = low - 0.025 * size, low + size
    axis.set(xlim=(left, right), ylim=(bottom, top), xlabel=names[0], ylabel=names[1])
    if legend:
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", handlelength=1.6)
    return axis


PICTURES = [Picture("phase-portrait", _fits, phase_portrait)]
