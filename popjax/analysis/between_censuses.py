"""What a pulsed model does between its censuses, and its age distribution at each."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError
from popjax.core.labels import flag_attrs
from popjax.core.model import discretised_for
from popjax.core.precision import precision, resolve_dtype
from popjax.core.status import Status, warn_of_failure
from popjax.engine.dataset import provenance
from popjax.engine.memory import check_fits
from popjax.engine.tiles import map_cells
from popjax.families.pulsed.family import Pulsed, PulsedState

# Older cohorts are shown together in the last spike.
_MAX_COHORTS_SHOWN = 100


def _years(shared: tuple[Pulsed, int], _: Array) -> tuple[Array, Array, Array]:
    model, years = shared
    first = model.initial_state()
    cohorts = jnp.pad(first.cohorts, ((0, min(years, _MAX_COHORTS_SHOWN) - 1), (0, 0)))

    def one_year(cohorts: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        cohorts, phases = model._phases(cohorts, record=True)
        classes = jnp.concatenate([jnp.asarray(phase.classes) for phase in phases])
        return cohorts, (cohorts, classes, jnp.stack([phase.error for phase in phases]))

    last, (censuses, classes, errors) = jax.lax.scan(one_year, cohorts, None, years)
    classes = jnp.vstack(
        [jnp.stack(list(model.observe(first).values())), classes.reshape(-1, classes.shape[-1])]
    )
    status = model.capabilities().state.status(PulsedState(last, errors.max()))
    return jnp.concatenate([cohorts[None], censuses]), classes, status


def between_censuses(
    model: Pulsed, duration: int, initial: Mapping[str, Any] | None = None, dtype: Any = None
) -> xr.Dataset:
    """Follow a pulsed model through each year, not only from census to census.

    Args:
        model: A `Pulsed` model.
        duration: The number of years.
        initial: Starting values, by observable.
        dtype: "float64", the default, or "float32".

    Returns:
        Each class over `time`, at points that crowd into the pulses, and `density` over `census`
        and `age`. The density is zero between the spikes, and `age` has a point on either side of
        each to say so.
    """
    if not isinstance(checked := checked_model(model, initial), Pulsed):
        raise PopjaxError(
            f"{type(model).__name__} is not a pulsed model. Use simulate, or build one with "
            "pj.models.PulsedLeslie."
        )
    if not isinstance(duration, numbers.Real) or duration < 1 or duration % 1:
        raise PopjaxError(f"duration must be a whole number of years, not {duration!r}.")
    years, eps = int(duration), float(checked.eps)
    with precision():
        checked = discretised_for(checked, {}, years)
        year, bins = checked._year(), jax.eval_shape(checked.initial_state).cohorts.shape[1]
    check_fits(16 * years * bins * (_MAX_COHORTS_SHOWN + 6 * len(year.form.start)), "Shorten it.")
    outputs = map_cells(_years, (checked, years), np.zeros(1), dtype=dtype, tile=1)
    cohorts, classes, status = (output[0] for output in outputs)
    if not status and not np.isfinite(classes).all():
        status = np.int8(Status.OVERFLOW)
    warn_of_failure(checked, Status(int(status)))

    short = year.timetable.short_phases
    lengths = np.roll([eps] * short + [1 - short * eps], checked.census == "after")
    within = np.cumsum(np.repeat(lengths / bins, bins))
    within[-1] = 1
    times = np.concatenate([[0], (np.arange(years)[:, None] + within).ravel()])

    oldest = np.arange(cohorts.shape[1]) + (1 if checked.census == "before" else short * eps)
    across = np.concatenate([[0], (np.arange(bins) + 0.5) / bins, [1]]) - 1
    density = np.pad(cohorts[..., ::-1] * (bins / eps), ((0, 0), (0, 0), (1, 1)))
    variables: dict[str, Any] = {
        name: ("time", values) for name, values in zip(year.form.start, classes.T, strict=True)
    }
    variables["density"] = ("census", "age"), density.reshape(years + 1, -1)
    variables["status"] = (), status, flag_attrs(Status)
    coords = {
        "time": times,
        "census": np.arange(years + 1),
        "age": (oldest[:, None] + eps * across).ravel(),
    }
    attrs = provenance("simulation", checked, {"duration": years}, resolve_dtype(dtype))
    return xr.Dataset(variables, coords, attrs | {"time_type": "continuous"})
