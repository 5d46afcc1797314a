"""How fast a model approaches its limit as its pulse width, time step or grid shrinks."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from popjax.analysis.simulate import simulate
from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.labels import flag_attrs
from popjax.core.model import Model
from popjax.core.precision import resolve_dtype
from popjax.core.status import Status
from popjax.core.stepping import integrator
from popjax.engine.dataset import provenance
from popjax.engine.designs import as_values
from popjax.engine.sweep import sweep
from popjax.measures.orbit import Orbit

# Errors this many roundings wide say nothing about the order.
_ROUNDINGS = 1000


def convergence(
    model: Model,
    parameter: str | None = None,
    values: ArrayLike | None = None,
    *,
    duration: float | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
    dtype: DTypeLike | None = None,
) -> xr.Dataset:
    """Measure the error as `parameter` shrinks, and the order at which it falls.

    Args:
        model: A pulsed model, a continuous one, or one in space.
        parameter: "eps" compares a pulsed model with its Leslie map, in one batch. "dt" compares a
            continuous model with itself at half the step, and "spacing" a model in space with
            itself on cells of half the side. By default, the first of these that the model has.
        values: The values to try; by default 1e-1 to 1e-6 for "eps", and otherwise the model's
            own, halved three times for "dt" and twice for "spacing" (once in the plane).
        duration: Model time to compare over; by default 5 years for "eps", 200 of the largest
            steps for "dt", and 20 steps for a model in space.
        initial: Starting values, by observable.
        dtype: "float64", the default, or "float32".

    Returns:
        `error`, the greatest over time and observables, as a share of each observable's largest
        value; `local_order`, between each value and the one before; and `order`, the median of
        those that are not lost in rounding. A flow's solver is here stopped at every `dt`. Other
        drivers let it take the steps that `rtol` allows, and `solver_error` is their error.
    """
    model, resolved = checked_model(model, initial), resolve_dtype(dtype)
    space, discretisation = model.capabilities().space, model.capabilities().discretisation
    own_step = any(field.name == "dt" for field in dataclasses.fields(model))
    offered = ["eps"] * bool(discretisation.limit)
    offered += ["dt"] * bool(own_step or discretisation.with_step) + ["spacing"] * bool(space)
    if space and model.capabilities().noise:
        raise PopjaxError(
            f"{type(model).__name__} is random, so runs on two grids differ by their noise. Use "
            "model.skeleton, the model without noise."
        )
    if not offered:
        raise PopjaxError(
            f"{type(model).__name__} has no pulse width, time step or grid, so there is "
            "nothing to converge. Give a pulsed, a continuous or a spatial model."
        )
    parameter = parameter or offered[0]
    check_choice("convergence parameter", parameter, offered, type(model).__name__)
    if values is None and space and parameter == "spacing":
        values = space.spacing() / 2 ** np.arange(4 - space.dimensions)
    elif values is None:
        values = 10.0 ** -np.arange(1, 7) if parameter == "eps" else model.dt / 2 ** np.arange(4)
    sizes = np.unique(as_values(parameter, values).astype(float))[::-1]
    if len(sizes) < 2 or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise PopjaxError(f"Give at least two different values of {parameter}, all above 0.")
    if duration is None:
        step = float(sizes[0]) if parameter == "dt" else model.dt
        duration = 5 if parameter == "eps" else (20 if space else 200) * step
    errors, status = _STUDIES[parameter](model, sizes, duration, resolved)

    usable = np.where(errors > _ROUNDINGS * np.finfo(resolved).eps, errors, np.nan)
    local = np.concatenate([[np.nan], np.diff(np.log(usable)) / np.diff(np.log(sizes))])
    order = np.nanmedian(local) if np.isfinite(local).any() else np.nan
    if parameter != "eps" and order > 0.5:
        errors = errors / (1 - 2**-order)  # Richardson: the finer run has some error too
    variables = {
        "error": (parameter, errors, {"long_name": "relative error"}),
        "local_order": (parameter, local),
        "order": ((), order),
        "status": (parameter, status, flag_attrs(Status)),
    }
    if integrator(model) and discretisation.with_step:
        finest = discretisation.with_step(float(sizes[-1]) / 2)
        runs = (dataclasses.replace(model, dt=float(sizes[0])), finest)  # type: ignore[call-arg]
        free, fine = (simulate(x, duration, dtype=resolved, every=float(sizes[0])) for x in runs)
        variables["solver_error"] = (), _error(free, fine)
    attrs = provenance("convergence", model, {"duration": duration}, resolved)
    return xr.Dataset(variables, {parameter: sizes}, attrs)


def _error(run: xr.Dataset, reference: xr.Dataset) -> float:
    if run["status"] or reference["status"]:
        return np.nan
    errors = [
        np.abs(run[name].values - exact.values).max() / (np.abs(exact.values).max() or 1)
        for name, exact in reference.data_vars.items()
        if name != "status" and exact.ndim == 1 and name in run and np.isfinite(exact).all()
    ]
    return float(np.max(errors))


def _against_the_map(
    model: Model, sizes: np.ndarray, duration: float, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    runs = sweep(model, {"eps": sizes}, Orbit(0, duration), dtype=dtype)
    the_map = model.capabilities().discretisation.limit
    assert the_map is not None
    limit = simulate(the_map(), duration, model.initial, dtype)
    errors = [_error(runs.isel(eps=index), limit) for index in range(len(sizes))]
    return np.array(errors), runs["status"].values


def _against_half_the_step(
    model: Model, sizes: np.ndarray, duration: float, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    multiples = sizes[0] / sizes
    if not np.allclose(multiples, np.round(multiples)):
        raise PopjaxError(
            "Each dt must divide the largest, so that the runs can be compared at the same times. "
            f"Use {sizes[0]:g}, {sizes[0] / 2:g}, {sizes[0] / 4:g}, for example."
        )

    with_step = model.capabilities().discretisation.with_step

    def run(dt: float) -> xr.Dataset:
        finer = with_step(dt) if with_step else dataclasses.replace(model, dt=dt)  # type: ignore[call-arg]
        return simulate(finer, duration, dtype=dtype, every=float(sizes[0]))

    return _against_half(run, sizes)


def _against_half_the_spacing(
    model: Model, sizes: np.ndarray, duration: float, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    space = model.capabilities().space
    assert space is not None
    return _against_half(
        lambda side: simulate(space.with_spacing(side, duration), duration, dtype=dtype), sizes
    )


def _against_half(
    run: Callable[[float], xr.Dataset], sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    run = functools.cache(run)
    pairs = [(run(float(size)), run(float(size) / 2)) for size in sizes]
    status = [int(coarse["status"]) or int(fine["status"]) for coarse, fine in pairs]
    return np.array([_error(*pair) for pair in pairs]), np.array(status, np.int8)


_STUDIES = {
    "eps": _against_the_map,
    "dt": _against_half_the_step,
    "spacing": _against_half_the_spacing,
}
