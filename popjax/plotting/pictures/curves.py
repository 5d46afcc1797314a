"""Variables against one parameter, and over the points of a design."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popjax.plotting.colouring import add_key, colouring
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import (
    FEW,
    Names,
    arrays_over,
    ascending,
    by_element,
    chosen,
    flags,
    in_model_order,
    is_geometric,
    is_sweep,
    main_variable,
    observables,
    squeezed,
    swept_dims,
    variables_over,
)
from popjax.plotting.style import Drawn, Target, element_colours, label, panels, returned

_MAX_POINTS = 20_000


def _design_columns(result: xr.Dataset) -> list[str]:
    """The parameters of a list of points, or nothing if the result is a grid."""
    dims = swept_dims(result)
    if len(dims) != 1 or dims[0] in result.coords:
        return []
    return [str(name) for name, coord in result.coords.items() if coord.dims == (dims[0],)]


def _fits_curve(result: object) -> bool:
    if not is_sweep(result) or not variables_over(result):
        return False
    sizes = sorted(result.sizes[dim] for dim in swept_dims(result))
    return len(sizes) == 1 or (len(sizes) == 2 and sizes[0] <= FEW < sizes[1])


def _default_variables(result: xr.Dataset, available: list[str]) -> list[str]:
    main = main_variable(result, available)
    if main != "regime":
        return [main]
    size = f"{main_variable(result, observables(result) or ['N'])}_mean"
    return [
        name for name in (size, "lyapunov", "regime") if name in available + arrays_over(result)
    ]


def curves(
    result: xr.Dataset, ax: Target = None, *, variable: Names = None, legend: str | None = None
) -> Drawn:
    dim, *others = sorted(swept_dims(result), key=lambda dim: -result.sizes[dim])
    for column in _design_columns(result)[:1]:
        result, dim = result.swap_dims({dim: column}), column
    result = ascending(result, dim, _MAX_POINTS)
    available = in_model_order(result, variables_over(result))
    names = chosen(variable, available + arrays_over(result), _default_variables(result, available))
    one_panel = isinstance(ax, Axes)
    names = names[:1] if one_panel and variable is None else names
    axes = panels(
        ax, 1 if one_panel else len(names), size=(6.8, 2.6 + 1.4 * len(names)), sharex=True
    )
    runs = [(legend, result)]
    for other in others:
        runs = [
            (f"{other} = {v:.6g}", result.isel({other: i}))
            for i, v in enumerate(result[other].values)
        ]
    for index, name in enumerate(names):
        axis = axes[0 if one_panel else index]
        for text, run in runs:
            parts = [name if one_panel and len(names) > 1 else None, text]
            _curve(axis, run, name, dim, ", ".join(filter(None, parts)) or None)
        axis.set_xscale("log" if is_geometric(result[dim].values) else "linear")
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes[-1].set_xlabel(label(result[dim]))
    return returned(axes)


def _curve(axis: Axes, run: xr.Dataset, name: str, dim: str, text: str | None) -> None:
    axis.set_ylabel(label(run[name]))
    if squeezed(run[name]).ndim > 1:
        elements = by_element(run, name, dim)
        count = elements.sizes["element"]
        for index, colour in enumerate(element_colours(count)):
            parts = [f"{name}[{elements['element'].values[index]}]", text]
            named = (
                ", ".join(filter(None, parts)) if count <= FEW or index in (0, count - 1) else None
            )
            axis.plot(run[dim], elements.isel(element=index), color=colour, lw=1, label=named)
        return
    x, y = run[dim].values, squeezed(run[name]).values.astype(float)
    if categories := flags(run[name]):
        axis.plot(x, y, "|", label=text)
        axis.set_yticks(list(categories), list(categories.values()))
        return
    (line,) = axis.plot(x, y, marker="." if len(x) <= 50 else None, lw=1, label=text)
    low, high = (name.removesuffix("mean") + end for end in ("min", "max"))
    if name.endswith("_mean") and low in run and high in run:
        limits = squeezed(run[low]), squeezed(run[high])
        axis.fill_between(x, *limits, color=line.get_color(), alpha=0.25, lw=0)
        axis.set_ylabel(f"{name.removesuffix('_mean')}: mean and range")
    if name in ("lyapunov", "growth_rate"):
        axis.axhline(0, color="0.4", lw=0.6)


def _fits_scatter(result: object) -> bool:
    return is_sweep(result) and len(_design_columns(result)) > 1 and bool(variables_over(result))


def scatter(
    result: xr.Dataset,
    ax: Target = None,
    *,
    variable: str | None = None,
    x: str | None = None,
    y: str | None = None,
) -> Drawn:
    columns, available = _design_columns(result), variables_over(result)
    name = chosen(variable, available, [main_variable(result, available)])[0]
    x = chosen(x, columns, [column for column in columns if column != y])[0]
    y = chosen(y, columns, [column for column in columns if column != x])[0]
    result = result.isel({swept_dims(result)[0]: slice(10 * _MAX_POINTS)})
    values = squeezed(result[name]).values.astype(float)
    colours = colouring(result[name], values)
    (axis, *_) = panels(ax, size=(6.8, 4.8))
    size = np.clip(30_000 / len(values), 1, 30)
    dots = axis.scatter(
        result[x],
        result[y],
        size,
        values,
        cmap=colours.cmap,
        norm=colours.norm,
        lw=0,
        rasterized=True,
    )
    add_key(axis, dots, colours, label(result[name]), [])
    axis.set(xlabel=x, ylabel=y)
    return axis


PICTURES = [
    Picture("curve", _fits_curve, curves, 25),
    Picture("scatter", _fits_scatter, scatter, 30),
]
