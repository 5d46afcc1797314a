"""What a pulsed model does between its censuses, and its age distribution at each."""

import numbers
from collections import OrderedDict
from collections.abc import Mapping

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array
from numpy.typing import ArrayLike, DTypeLike

from popjax.core.capabilities import PulsedRun, Pulses
from popjax.core.checks import check_no_noise, checked_model
from popjax.core.errors import PopjaxError
from popjax.core.labels import flag_attrs
from popjax.core.model import Model, discretised_for
from popjax.core.precision import precision, resolve_dtype
from popjax.core.shapes import observable_shapes
from popjax.core.status import Status, warn_of_failure
from popjax.engine.dataset import provenance
from popjax.engine.memory import check_fits
from popjax.engine.tiles import map_cells


def _pulses(model: Model) -> Pulses:
    if not (pulses := model.capabilities().pulses):
        raise PopjaxError(
            f"{type(model).__name__} is not a pulsed model. Use simulate, or build one with "
            "pj.models.PulsedLeslie."
        )
    check_no_noise(model, "between_censuses")
    return pulses


def _follow(shared: tuple[Model, int], _: Array) -> PulsedRun:
    model, years = shared
    run = _pulses(model).follow(model.initial_state(), years)
    # A plain dict would come back sorted by name.
    return run._replace(classes=OrderedDict(run.classes))


def between_censuses(
    model: Model,
    duration: int,
    initial: Mapping[str, ArrayLike] | None = None,
    dtype: DTypeLike | None = None,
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
    checked = checked_model(model, initial)
    pulses = _pulses(checked)
    if not isinstance(duration, numbers.Real) or duration < 1 or duration % 1:
        raise PopjaxError(f"duration must be a whole number of years, not {duration!r}.")
    years = int(duration)
    with precision():
        checked = discretised_for(checked, {}, years)
        within, ages = pulses.times(), pulses.ages(years)
    numbers_a_year = len(ages) + len(within) * len(observable_shapes(checked))
    check_fits(16 * years * numbers_a_year, "Shorten it.")
    outputs = map_cells(_follow, (checked, years), np.zeros(1), dtype=dtype, tile=1)
    classes, density, status = jax.tree.map(lambda output: output[0], outputs)
    if not status and not np.isfinite(list(classes.values())).all():
        status = np.int8(Status.OVERFLOW)
    warn_of_failure(checked, Status(int(status)))

    variables = {
        **{name: ("time", values) for name, values in classes.items()},
        "density": (("census", "age"), density),
        "status": ((), status, flag_attrs(Status)),
    }
    times = np.append(0, np.arange(years)[:, None] + within)
    coords = {"time": times, "census": np.arange(years + 1), "age": ages}
    attrs = provenance("simulation", checked, {"duration": years}, resolve_dtype(dtype))
    return xr.Dataset(variables, coords, attrs | {"time_type": "continuous"})
