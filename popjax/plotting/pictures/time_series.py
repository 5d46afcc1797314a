"""Orbits against time, and in phase space."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popjax.core.errors import PopjaxError
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import (
    FEW,
    Names,
    arrays_over,
    by_element,
    chosen,
    in_model_order,
    is_sweep,
    observables,
    squeezed,
    swept_dims,
    variables_over,
)
from popjax.plotting.style import (
    COLOURS,
    Drawn,
    Target,
    element_colours,
    label,
    literal,
    panels,
    returned,
)

_LINE_STYLES = ("-", "--", ":", "-.")
_MAX_MARKED_STEPS = 150
_MAX_ELEMENTS = 200


def _fits(result: object) -> bool:
    if not is_sweep(result) or "time" not in result.dims:
        return False
    dims = swept_dims(result)
    if not variables_over(result, "time"):
        return not dims and bool(arrays_over(result, "time"))
    return not dims or dims == ["replicate"] or (len(dims) == 1 and result.sizes[dims[0]] <= FEW)


def _runs(result: xr.Dataset) -> list[tuple[str | None, xr.Dataset]]:
    """Each orbit in `result`, with its label."""
    for dim in swept_dims(result):
        return [
            (f"{dim} = {x:.6g}", result.isel({dim: i})) for i, x in enumerate(result[dim].values)
        ]
    return [(None, result)]


def _groups(result: xr.Dataset, names: list[str]) -> list[list[str]]:
    """The variables of each panel: together, unless one would be flattened by another."""
    sizes = [float(np.abs(result[name]).max()) for name in names]
    alike = np.nanmax([*sizes, 0]) <= 50 * np.nanmin([*sizes, np.inf])
    together = len(names) > 4 or (alike and not swept_dims(result))
    return [names] if together else [[name] for name in names]


def _element_lines(
    axis: Axes, runs: list[tuple[str | None, xr.Dataset]], name: str, marker: str | None
) -> None:
    """A line for each element of an array. Of many, the legend names a few along their scale."""
    for number, (run_label, run) in enumerate(runs[:FEW]):
        series = by_element(run, name, "time")
        series = series.thin(element=-(-series.sizes["element"] // _MAX_ELEMENTS))
        count = series.sizes["element"]
        named = np.linspace(0, count - 1, min(count, len(COLOURS))).round()
        for index, colour in enumerate(element_colours(count)):
            text = f"{name}[{literal(series['element'].values[index])}]"
            text = ", ".join(filter(None, [text, run_label]))
            axis.plot(
                series["time"],
                series.isel(element=index),
                color=colour,
                lw=0.8,
                ls=_LINE_STYLES[number % len(_LINE_STYLES)],
                marker=marker if count <= len(COLOURS) else None,
                label=text if index in (named[:1] if number else named) else None,
            )


def _with_elements(result: xr.Dataset) -> xr.Dataset:
    """`result` with a variable, such as N[0], for each element of its observed arrays."""
    elements = {}
    for name in arrays_over(result, "time"):
        if name in observables(result) or not variables_over(result, "time"):
            series = by_element(result, name, "time")
            for index, place in enumerate(series["element"].values[:_MAX_ELEMENTS]):
                elements[f"{name}[{place}]"] = series.isel(element=index, drop=True)
    return result.assign(elements)


def time_series(
    result: xr.Dataset,
    ax: Target = None,
    *,
    variable: Names = None,
    log: bool = False,
    legend: str | None = None,
) -> Drawn:
    available = in_model_order(result, variables_over(result, "time"))
    many = len(available) > len(COLOURS) or (len(available) > 4 and swept_dims(result))
    arrays = arrays_over(result, "time")
    observed = [name for name in arrays if name in observables(result) or not available]
    shown = observed[:3] if not swept_dims(result) else []
    names = chosen(variable, available + arrays, (available[:1] if many else available) + shown)
    scalars = [name for name in names if name in available]
    groups = (_groups(result, scalars) if scalars else []) + [[k] for k in names if k in arrays]
    groups = [names] if isinstance(ax, Axes) else groups
    rows = len(groups)
    axes = panels(ax, rows, size=(6.8, 2.4 + 1.3 * rows), sharex=True)
    discrete = result.attrs.get("time_type") == "discrete"
    marker = "." if discrete and result.sizes["time"] <= _MAX_MARKED_STEPS else None
    runs = _runs(result.isel(replicate=slice(200)) if "replicate" in result.dims else result)
    crowd = len(runs) > FEW
    for axis, group in zip(axes, groups, strict=False):
        for index, name in enumerate(group):
            if name in arrays:
                _element_lines(axis, runs, name, marker)
                continue
            for number, (run_label, run) in enumerate(runs):
                parts = [legend, name if len(group) > 1 else None, None if crowd else run_label]
                style: dict[str, Any] = {"label": ", ".join(filter(None, parts)) or None}
                if crowd:
                    style |= {"color": COLOURS[index % len(COLOURS)], "alpha": 0.25, "lw": 0.6}
                    style["label"] = None if number else style["label"]
                elif marker:
                    style |= {"marker": marker, "lw": 0.8}
                elif not discrete:
                    style["ls"] = _LINE_STYLES[len(axis.lines) // len(COLOURS) % len(_LINE_STYLES)]
                axis.plot(run["time"], squeezed(run[name]), **style)
        axis.set_ylabel(label(result[group[0]]) if len(group) == 1 else "abundance")
        axis.set_yscale("log" if log else "linear")
        axis.margins(x=0.01)
        if axis.get_legend_handles_labels()[0] and (
            axis is axes[0] or len(group) > 1 or group[0] in arrays
        ):
            axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes[rows - 1].set_xlabel(label(result["time"]))
    return returned(axes)


def phase_space(result: xr.Dataset, ax: Target = None, *, variable: Names = None) -> Drawn:
    result = _with_elements(result)
    available = in_model_order(result, variables_over(result, "time"))
    parts = [name for name in available if name != "N"] if len(available) > 2 else available
    names = chosen(variable, available, parts[:2])
    if len(names) > 3:
        raise PopjaxError("Phase space shows one, two or three variables. Name fewer.")
    solid = len(names) == 3 and (not isinstance(ax, Axes) or ax.name == "3d")
    if len(names) == 3 and not solid:
        raise PopjaxError("Three variables need Axes with projection='3d', or no `ax` at all.")
    (axis, *_) = panels(ax, size=(5.4, 4.8), subplot_kw={"projection": "3d"} if solid else None)
    discrete = result.attrs.get("time_type") == "discrete"
    for run_label, run in _runs(result):
        values = [squeezed(run[name]).values for name in names]
        if len(names) == 1:
            values = [values[0][:-1], values[0][1:]]
        # A short cycle would vanish at the size that suits a chaotic cloud.
        distinct = len(np.unique(values[0].astype(np.float32)))
        dots = {"ls": "", "marker": ".", "mew": 0, "ms": np.clip(120 / np.sqrt(distinct), 1, 10)}
        axis.plot(
            *values, label=run_label, rasterized=discrete, **(dots if discrete else {"lw": 0.8})
        )
    labels = names if len(names) > 1 else [f"{names[0]} now", f"{names[0]} next"]
    axis.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    if 1 < len(_runs(result)) <= FEW:
        axis.legend(markerscale=3, loc="upper left", bbox_to_anchor=(1, 1))
    return axis


PICTURES = [
    Picture("time-series", _fits, time_series, 40),
    Picture("phase", _fits, phase_space, 10),
]
