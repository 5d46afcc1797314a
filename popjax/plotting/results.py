"""What the pictures need to know about a result: its axes, its observables and its flags."""

import json
import re
from collections.abc import Sequence
from typing import TypeAlias, TypeGuard, TypeVar

import numpy as np
import xarray as xr

from popjax.core.errors import PopjaxError, check_choice

#: What a user may give for the variables to draw.
Names: TypeAlias = str | Sequence[str] | None
_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)

#: A swept dimension with at most this many values is drawn as separate lines or panels.
FEW = 6
_GENERAL_KINDS = (None, "sweep", "simulation")


def is_sweep(result: object) -> TypeGuard[xr.Dataset]:
    """Whether `result` is a Dataset that the general pictures can read."""
    return isinstance(result, xr.Dataset) and result.attrs.get("kind") in _GENERAL_KINDS


def swept_dims(result: xr.Dataset) -> list[str]:
    """The dimensions of the grid that have more than one value."""
    dims = result["status"].dims if "status" in result else next(iter(result.values())).dims
    inner = () if "status" in result else ("time", "exponent", "extremum")
    return [str(dim) for dim in dims if result.sizes[dim] > 1 and dim not in inner]


def squeezed(array: xr.DataArray) -> xr.DataArray:
    """`array` without its dimensions of length one, except time."""
    return array.squeeze([d for d in array.dims if array.sizes[d] == 1 and d != "time"])


def variables_over(result: xr.Dataset, *dims: str) -> list[str]:
    """The real variables, `status` aside, that lie along the grid and `dims` and nothing else."""
    wanted = {*swept_dims(result), *dims}
    return [
        str(name)
        for name, array in result.data_vars.items()
        if name != "status" and array.dtype.kind in "fiub" and set(squeezed(array).dims) == wanted
    ]


def arrays_over(result: xr.Dataset, *dims: str) -> list[str]:
    """The real variables that hold an array, such as one of patches, along the grid and `dims`."""
    wanted = {*swept_dims(result), *dims}
    names = [
        str(name)
        for name, array in result.data_vars.items()
        if array.dtype.kind in "fiub"
        and (own := set(squeezed(array).dims)) > wanted
        and not (own - wanted) & {"time", "extremum"}
    ]
    return in_model_order(result, names)


def by_element(result: xr.Dataset, name: str, *dims: str) -> xr.DataArray:
    """A variable with its dimensions other than the grid and `dims` made into one, `element`."""
    array = squeezed(result[name])
    outer = [dim for dim in array.dims if dim in (*swept_dims(result), *dims)]
    inner = [dim for dim in array.dims if dim not in outer]
    array = array.transpose(*outer, *inner)
    if len(inner) == 1:
        places, title = (
            array[inner[0]].values,
            re.sub(r"(.*)_index$", r"index of \1", str(inner[0])),
        )
    else:
        indices = np.ndindex(array.shape[len(outer) :])
        places, title = np.array([", ".join(map(str, i)) for i in indices]), f"index of {name}"
    coords = {dim: array[dim] for dim in outer if dim in array.coords}
    return xr.DataArray(
        array.values.reshape(*array.shape[: len(outer)], -1),
        coords | {"element": ("element", places, {"long_name": title})},
        (*outer, "element"),
        name,
        array.attrs,
    )


def observables(result: xr.Dataset) -> list[str]:
    """The names of the model's observables, in its own order."""
    return list(json.loads(result.attrs.get("observables", "[]")))


def in_model_order(result: xr.Dataset, names: list[str]) -> list[str]:
    """`names` with the observables first. A stored result forgets the order of its variables."""
    known = [name for name in observables(result) if name in names]
    return known + [name for name in names if name not in known]


def chosen(asked: Names, available: list[str], default: list[str]) -> list[str]:
    """The variables that the user asked for, or `default`."""
    names = default if asked is None else [asked] if isinstance(asked, str) else list(asked)
    for name in names:
        check_choice("variable to draw", name, available, "This result")
    if not names:
        raise PopjaxError(f"Name at least one variable to draw, from: {', '.join(available)}.")
    return names


def main_variable(result: xr.Dataset, names: list[str]) -> str:
    """The one of `names` to show when there is room for one only."""
    preferred = ("regime", "lyapunov", "growth_rate", "speed", "N", "A")
    return next((name for name in preferred if name in names), in_model_order(result, names)[0])


def flags(array: xr.DataArray) -> dict[int, str]:
    """The meaning of each value of a CF flag variable; empty for any other."""
    meanings = array.attrs.get("flag_meanings", "").split()
    return dict(zip(map(int, array.attrs.get("flag_values", ())), meanings, strict=True))


def edges(centres: np.ndarray, log: bool = False) -> np.ndarray:
    """The boundaries of cells around increasing `centres`."""
    if log:
        return np.exp(edges(np.log(centres)))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def is_geometric(values: np.ndarray) -> bool:
    """Whether `values` are evenly spaced on a log scale and span more than a factor of ten."""
    if len(values) < 3 or values.min() <= 0 or values.max() <= 10 * values.min():
        return False
    steps = np.diff(np.log(values))
    return bool(np.allclose(steps, steps[0], rtol=1e-3))


def ascending(result: _Labelled, dim: str, most: int | None = None) -> _Labelled:
    """`result` in increasing order along `dim`, thinned evenly to at most `most` values."""
    stride = -(-result.sizes[dim] // most) if most else 1
    result = result.isel({dim: slice(None, None, stride)})
    values = result[dim].values
    return result if (np.diff(values) > 0).all() else result.isel({dim: np.argsort(values)})
