"""Net migration, as the difference between a census and the projection from the one before."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.typing import DTypeLike
from jaxtyping import Array

from popjax.census import READ_OPTIONS, CensusLike, as_census
from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays, check_keywords
from popjax.core.model import Model, State
from popjax.core.precision import precision, resolve_dtype
from popjax.core.shapes import observable_shapes
from popjax.core.status import with_status
from popjax.core.steady import depends_on
from popjax.core.stepping import has_rates, observe, run_status, start, vector_field
from popjax.engine.dataset import provenance
from popjax.engine.tiles import map_cells
from popjax.fitting.problem.settable import is_stochastic


def migration_balance(
    model: Model,
    census: CensusLike,
    *,
    origin: float | None = None,
    dtype: DTypeLike | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Project each census one interval on, and put the shortfall of the next down to migration.

    Args:
        model: A map or a flow of births and deaths alone.
        census: What `read_census` returned, or a file or DataFrame for it to read.
        origin: The census time that is the model's time 0. By default the model's own first year
            if it has one, or else the first census of each replicate.
        dtype: "float64" or "float32".
        **reading: Options of `read_census`.

    Returns:
        Over `time`, that of the later census, and `replicate` if there are several: `emigration`,
        the projected population less the counted one, which is negative for net immigration; and
        `<observable>_projected` and `<observable>_emigration`.
    """
    check_keywords(migration_balance, reading, READ_OPTIONS)
    model, resolved = checked_model(model), resolve_dtype(dtype)
    if model.capabilities().time.continuous and not has_rates(model):
        raise PopjaxError(
            f"The migration balance takes a map or a flow, not {type(model).__name__}. Counts "
            "cannot fix a distribution over age, size or space."
        )
    if is_stochastic(model):
        raise PopjaxError(
            f"{type(model).__name__} is random, so its noise would pass for migration. Use "
            "model.skeleton, which is the model without its noise."
        )
    origin = model.capabilities().time.origin if origin is None else origin
    if origin is not None and not (isinstance(origin, numbers.Real) and math.isfinite(origin)):
        raise PopjaxError(f"origin must be a census time, such as 1960, not {origin!r}.")
    with precision():
        scalars = [name for name, shape in observable_shapes(model).items() if not shape]
        counts = as_census(census, reading).match(scalars)
        _check_determined(as_arrays(model), counts.names)
    pairs = counts.transitions()
    if not len(pairs.time):
        raise PopjaxError(
            f"No two censuses are one interval ({counts.interval:g}) apart. Give read_census the "
            "interval= that is one step of the model."
        )
    times = pairs.step if origin is None else (pairs.time - origin) / counts.interval
    times = times * counts.interval if model.capabilities().time.continuous else times
    shared = model, counts.names, float(counts.interval)
    results = map_cells(_balance, shared, pairs.before, pairs.after, times, dtype=resolved)
    del results["status"]

    later, column = np.unique(pairs.time + counts.interval, return_inverse=True)
    variables = {}
    for name, values in results.items():
        table = np.full((len(counts.replicates), len(later)), np.nan)
        table[pairs.replicate, column] = values
        variables[name] = ("replicate", "time"), table
    coords = {"replicate": [series.label for series in counts.replicates], "time": later}
    attrs = provenance("migration", model, {"origin": origin}, resolved)
    result = xr.Dataset(variables, coords, attrs)
    return result.squeeze("replicate", drop=True) if len(counts.replicates) == 1 else result


def _check_determined(model: Model, names: tuple[str, ...]) -> None:
    def counted(state: State) -> list[Array]:
        return jax.tree.leaves(model.set_observables(state, dict.fromkeys(names, 1.0)))

    if depends_on(counted, start(model)):
        raise PopjaxError(
            f"The census counts {', '.join(names)}, which leaves part of the state of "
            f"{type(model).__name__} unknown. Name a column for each class with "
            "read_census(columns=...). Counts cannot fix a distribution over age or space."
        )


def _balance(
    shared: tuple[Model, tuple[str, ...], Array], before: Array, after: Array, t: Array
) -> dict[str, Array]:
    model, names, interval = shared
    state, counted = (
        model.set_observables(start(model), dict(zip(names, counts, strict=True)))
        for counts in (before, after)
    )
    state = (
        vector_field(model).solve(state, t, interval)
        if model.capabilities().time.continuous
        else model.step(state, t)
    )
    state = jax.tree.map(jnp.asarray, state)
    results = {"emigration": model.abundance(state) - model.abundance(counted)}
    for index, (name, value) in enumerate(observe(model, state, names).items()):
        results |= {f"{name}_projected": value, f"{name}_emigration": value - after[index]}
    return with_status(results, run_status(model, state))
