"""Bifurcation diagrams, shaded by how often the orbit visits each value."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popjax.plotting.dispatch import Picture
from popjax.plotting.results import (
    ascending,
    chosen,
    edges,
    in_model_order,
    is_geometric,
    is_sweep,
    main_variable,
    squeezed,
    swept_dims,
    variables_over,
)
from popjax.plotting.style import BLUE, VERMILION, Drawn, Target, label, panels, returned

_COLUMNS, _ROWS = 1200, 600
_POINTS_AT_A_TIME = 2_000_000
_ORBITS_INSPECTED = 64
# Records that repeat after more than this many are taken to trace a cycle, not to strobe it.
_LONGEST_STROBED_PERIOD = 16


def _available(result: xr.Dataset) -> list[str]:
    if "extremum" in result.dims:
        extrema = variables_over(result, "extremum")
        return [name.removesuffix("_maxima") for name in extrema if name.endswith("_maxima")]
    return variables_over(result, "time")


def _fits(result: object) -> bool:
    return is_sweep(result) and len(swept_dims(result)) == 1 and bool(_available(result))


def _turning_values(series: np.ndarray) -> np.ndarray:
    """The local extrema of each row, refined by a parabola, and NaN elsewhere."""
    before, middle, after = series[:, :-2], series[:, 1:-1], series[:, 2:]
    turning = (middle - before) * (after - middle) < 0
    curvature = np.where(turning, before - 2 * middle + after, 1)
    values = np.where(turning, middle - (after - before) ** 2 / (8 * curvature), np.nan)
    # An orbit that has come to rest has none, and shows as its last value.
    return np.column_stack([values, np.where(turning.any(axis=1), np.nan, series[:, -1])])


def _is_stroboscopic(result: xr.Dataset, name: str, dim: str) -> bool:
    """Whether the records are too far apart to trace the orbit, so that each is a branch.

    They are if they turn at every few records, or were thinned and repeat after a few.
    """
    rows = slice(None, None, -(-result.sizes[dim] // _ORBITS_INSPECTED))
    series = squeezed(result[name]).isel({dim: rows}).transpose(dim, "time").values[:, -2000:]
    swings = np.ptp(series, axis=1)
    moving = swings > 1e-4 * np.abs(series).max(axis=1)
    series, swings = series[moving], swings[moving]
    if not len(series) or series.shape[1] < 4:
        return False
    changes = np.diff(series)
    if ((changes[:, 1:] * changes[:, :-1] < 0).mean(axis=1) > 0.35).mean() > 0.1:
        return True
    lags = range(2, min(_LONGEST_STROBED_PERIOD, series.shape[1] // 2) + 1)
    return _was_thinned(json.loads(result.attrs.get("settings", "null"))) and any(
        (np.abs(series[:, lag:] - series[:, :-lag]).max(axis=1) < 1e-3 * swings).any()
        for lag in lags
    )


def _was_thinned(settings: object) -> bool:
    if isinstance(settings, dict):
        return settings.get("every") is not None or _was_thinned(list(settings.values()))
    return isinstance(settings, list) and any(map(_was_thinned, settings))


def _blocks(
    result: xr.Dataset, name: str, dim: str, turning: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """The values to draw, a few rows at a time, each block with the index of its first row."""
    extrema = "extremum" in result.dims
    arrays = (
        [result[f"{name}_{end}"] for end in ("minima", "maxima")] if extrema else [result[name]]
    )
    stride = max(_POINTS_AT_A_TIME * result.sizes[dim] // arrays[0].size, 1)
    for first in range(0, result.sizes[dim], stride):
        rows = {dim: slice(first, first + stride)}
        block = np.hstack([squeezed(a).isel(rows).transpose(dim, ...).values for a in arrays])
        yield first, _turning_values(block) if turning and not extrema else block


def _density(
    result: xr.Dataset, name: str, dim: str, log: bool, turning: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each column's points in each row of pixels, and the rows' edges."""

    def scaled() -> Iterator[tuple[int, np.ndarray]]:
        for first, block in _blocks(result, name, dim, turning):
            yield first, np.log10(np.where(block > 0, block, np.nan)) if log else block

    low, high = np.inf, -np.inf
    for _, block in scaled():
        low = min(low, np.fmin.reduce(block, axis=None, initial=np.inf))
        high = max(high, np.fmax.reduce(block, axis=None, initial=-np.inf))
    low, high = (low, high) if low <= high else (0.0, 1.0)
    margin = 0.02 * max(high - low, 1e-6 * abs(high)) or 0.5
    low, high = low - margin, high + margin
    size = result.sizes[dim]
    columns = min(size, _COLUMNS)
    counts = np.zeros(columns * _ROWS)
    for first, block in scaled():
        column = (first + np.arange(len(block))) * columns // size
        pixel = column[:, None] * _ROWS + np.floor((block - low) * (_ROWS / (high - low)))
        counts += np.bincount(pixel[np.isfinite(pixel)].astype(int), minlength=counts.size)
    grid = counts.reshape(columns, _ROWS)
    rows = np.linspace(low, high, _ROWS + 1)
    return grid / np.maximum(grid.sum(axis=1, keepdims=True), 1), 10**rows if log else rows


def _ink(share: np.ndarray) -> np.ndarray:
    """Darkness from 0 to 1: black for a cycle, and greys that show the folds of a chaotic band."""
    ink = 1 - np.exp(-((0.35 * _ROWS * share) ** 0.7))
    # A line one pixel thick would fade when the figure is scaled down.
    lines = np.where(share > 0.03, ink, 0)
    return np.maximum.reduce([ink, np.roll(lines, 1, axis=1), 0.6 * np.roll(lines, -1, axis=1)])


def bifurcation_diagram(
    result: xr.Dataset,
    ax: Target = None,
    *,
    variable: str | None = None,
    log: bool = False,
    extrema: bool | None = None,
) -> Drawn:
    (dim,) = swept_dims(result)
    result = ascending(result, dim)
    available = in_model_order(result, _available(result))
    name = chosen(variable, available, [main_variable(result, available)])[0]
    with_exponent = "lyapunov" in result and not isinstance(ax, Axes)
    if with_exponent:
        axes = panels(ax, 2, size=(7.4, 5.6), sharex=True, height_ratios=[3, 1])
    else:
        axes = panels(ax, size=(7.4, 4.4))

    values = result[dim].values.astype(float)
    geometric = is_geometric(values)
    continuous = result.attrs.get("time_type") == "continuous"
    if "extremum" in result.dims:
        extrema = True
    elif extrema is None:
        extrema = continuous and not _is_stroboscopic(result, name, dim)
    share, rows = _density(result, name, dim, log, extrema)
    starts = -(-np.arange(len(share) + 1) * len(values) // len(share))
    columns = edges(values, geometric)[starts]
    axes[0].pcolormesh(columns, rows, _ink(share).T, cmap="gray_r", vmin=0, vmax=1, rasterized=True)
    if extrema:
        axes[0].set_ylabel(f"{name}, local extrema")
    else:
        interval = np.diff(result["time"].values[:2]).sum()
        axes[0].set_ylabel(f"{name}, at intervals of {interval:g}" if continuous else name)
    axes[0].set(xscale="log" if geometric else "linear", yscale="log" if log else "linear")
    if with_exponent:
        _exponent_panel(axes[1], values, squeezed(result["lyapunov"]).values)
    axes[-1].set_xlabel(label(result[dim]))
    return returned(axes)


def _exponent_panel(axis: Axes, values: np.ndarray, exponents: np.ndarray) -> None:
    axis.axhline(0, color="0.4", lw=0.6)
    axis.plot(values, exponents, color=BLUE, lw=0.7)
    axis.fill_between(values, 0, np.maximum(exponents, 0), color=VERMILION, alpha=0.5, lw=0)
    axis.set_ylabel("Lyapunov\nexponent")
    if (finite := exponents[np.isfinite(exponents)]).size:
        # The spikes at superstable points would flatten everything else.
        low, high = min(np.percentile(finite, 3), 0), max(finite.max(), 0)
        margin = 0.1 * (high - low) or 1
        axis.set_ylim(max(finite.min(), 1.5 * low) - margin, high + margin)
        ticks = [x for x in axis.get_yticks() if axis.get_ylim()[0] <= x <= high + margin]
        if high > 1.2 * margin and not max(ticks, default=0) > 0:
            axis.set_yticks([*ticks, float(f"{high:.2g}")])


PICTURES = [Picture("bifurcation", _fits, bifurcation_diagram, 35)]
