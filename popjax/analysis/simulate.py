"""The `simulate` driver."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import xarray as xr
from jax.typing import ArrayLike, DTypeLike

from popjax.core.checks import checked_model
from popjax.core.measure import Results, Settled
from popjax.core.model import Model, with_step_dividing
from popjax.core.precision import precision
from popjax.core.shapes import observable_shapes
from popjax.core.status import Status, warn_of_failure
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
    initial: Mapping[str, ArrayLike] | None = None,
    dtype: DTypeLike | None = None,
    *,
    every: float | None = None,
    observables: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Run a model from time 0 to `duration`.

    Args:
        model: The model.
        duration: Model time to run for.
        initial: Starting values, by observable.
        dtype: "float64" or "float32". The default is float64, except on a TPU.
        every: Model time between records; by default every step is kept.
        observables: The observables and profiles to record; by default every observable.

    Returns:
        Each observable over `time`, and `status`. A run that fails also gives a warning.
    """
    span = as_duration("duration", duration, positive=True)
    if every is not None:
        span = as_duration("every", every, positive=True)
    with precision():
        model = with_step_dividing(checked_model(model, initial), span)
        if observables is None and (profiles := model.capabilities().state.simulated_profiles()):
            observables = (*observable_shapes(model), *profiles)
    measure = Simulation(0, duration, every=every, observables=observables)  # type: ignore[arg-type]
    job = make_job(model, {}, measure, None, dtype)
    job.check_fits("Shorten the run, or keep fewer records with `every`.")
    result = job.compute(job.runner(Tuning(tile=1)), False, "simulation")
    warn_of_failure(model, Status(int(result["status"])))
    return result
