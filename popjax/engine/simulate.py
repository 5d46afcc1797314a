"""The `simulate` driver."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import xarray as xr

from popjax.core.checks import checked_model
from popjax.core.errors import warn
from popjax.core.measure import Results, Settled
from popjax.core.model import Model
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.core.stepping import as_duration, count_steps
from popjax.engine.job import make_job
from popjax.engine.runner import Tuning
from popjax.measures.orbit import Orbit


class Simulation(Orbit):
    """An orbit that keeps what came before a failure, since that shows what went wrong."""

    def _after(self, model: Model, settled: Settled) -> Results:
        count_steps(model, self.duration, exact=True)
        orbit, status = self._record(model, settled)
        finite = {name: jnp.where(jnp.isfinite(x), x, jnp.nan) for name, x in orbit.items()}
        return finite | {"status": status}


def simulate(
    model: Model,
    duration: float,
    initial: Mapping[str, Any] | None = None,
    dtype: Any = None,
    *,
    every: float | None = None,
    observables: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Run a model from time 0 to `duration`.

    Args:
        model: The model.
        duration: Model time to run for.
        initial: Starting values, by observable.
        dtype: "float64", the default, or "float32".
        every: Model time between records; by default every step is kept.
        observables: The observables and profiles to record; by default every observable.

    Returns:
        Each observable over `time`, and `status`. A run that fails also gives a warning.
    """
    span = as_duration("duration", duration, positive=True)
    measure = Simulation(0, duration, every=every, observables=observables)  # type: ignore[arg-type]
    with precision():
        model = checked_model(model, initial)._spanning(every or span)
    job = make_job(model, {}, measure, None, dtype)
    job.check_fits("Shorten the run, or keep fewer records with `every`.")
    result = job.compute(job.runner(Tuning(tile=1)), False, "simulation")
    if status := Status(int(result["status"])):
        warn(
            f"The simulation of {type(model).__name__} ended with status "
            f"{status.name.lower().replace('_', '-')!r}, so its later values cannot be trusted. "
            "Check the parameters and the initial state, or shorten the run."
        )
    return result
