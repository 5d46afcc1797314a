"""Bars for what each parameter does to a result: Sobol indices and elasticities."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popjax.core.errors import PopjaxError
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import Names, chosen, in_model_order, is_sweep, squeezed, swept_dims
from popjax.plotting.style import BLACK, BLUE, ORANGE, Drawn, Target, panels, returned

_MAX_PANELS = 3


def _variables(result: xr.Dataset, suffix: str, dim: str) -> list[str]:
    """The results that have one number, called `<result><suffix>`, for each parameter."""
    names = [
        str(name).removesuffix(suffix)
        for name, array in result.items()
        if str(name).endswith(suffix) and dim in array.dims and set(squeezed(array).dims) <= {dim}
    ]
    return in_model_order(result, names)


def _bar_panels(
    result: xr.Dataset, ax: Target, variable: Names, suffix: str, dim: str
) -> list[tuple[str, Axes]]:
    """Each variable to draw with its Axes, which list the parameters downwards."""
    if not (available := _variables(result, suffix, dim)):
        raise PopjaxError("Each result here is an array. Select one element with result.sel(...).")
    known = [name for name in available if result[name + suffix].notnull().any()] or available
    names = chosen(variable, available, known[: 1 if isinstance(ax, Axes) else _MAX_PANELS])
    count = result.sizes[dim]
    axes = panels(ax, 1, len(names), (1.6 + 3 * len(names), 1.6 + 0.42 * count), sharey=True)
    for axis in axes:
        axis.set_yticks(np.arange(count), result[dim].values)
        axis.set_ylim(count - 0.5, -0.5)
        axis.axvline(0, color=BLACK, lw=0.8)
    return list(zip(names, axes, strict=False))


def sobol_indices(result: xr.Dataset, ax: Target = None, *, variable: Names = None) -> Drawn:
    drawn = _bar_panels(result, ax, variable, "_first_order", "parameter")
    rows = np.arange(result.sizes["parameter"])
    for name, axis in drawn:
        for key, shift, colour in (("first_order", -0.19, BLUE), ("total", 0.19, ORANGE)):
            value, low, high = (
                result[f"{name}_{key}{x}"].values.ravel() for x in ("", "_lower", "_upper")
            )
            axis.barh(rows + shift, value, 0.36, color=colour, label=key.replace("_", " "))
            axis.hlines(rows + shift, low, high, color=BLACK, lw=1)
        axis.set_xlabel(f"share of the variance of {name}")
    drawn[-1][1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    return returned([axis for _, axis in drawn])


def elasticities(result: xr.Dataset, ax: Target = None, *, variable: Names = None) -> Drawn:
    drawn = _bar_panels(result, ax, variable, "_elasticity", "wrt")
    for name, axis in drawn:
        values = result[f"{name}_elasticity"].values.ravel()
        axis.barh(np.arange(len(values)), values, 0.6, color=np.where(values > 0, BLUE, ORANGE))
        axis.set_xlabel(f"elasticity of {name}")
    return returned([axis for _, axis in drawn])


def _are_indices(result: object) -> bool:
    return isinstance(result, xr.Dataset) and result.attrs.get("kind") == "sobol-indices"


def _are_elasticities(result: object) -> bool:
    if not is_sweep(result) or "wrt" not in result.dims or swept_dims(result):
        return False
    return bool(_variables(result, "_elasticity", "wrt"))


PICTURES = [
    Picture("sobol-indices", _are_indices, sobol_indices),
    Picture("elasticities", _are_elasticities, elasticities),
]
