"""Whether, when and how often a population dies out."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.errors import PopjaxError, whole_number
from popjax.core.fields import option
from popjax.core.labels import Labels
from popjax.core.measure import Measure, Results
from popjax.core.model import Model, State
from popjax.core.paths import get_parameter, parameters, set_parameters
from popjax.core.precision import float_dtype
from popjax.core.status import Status, with_status
from popjax.core.stepping import as_duration, count_steps, follow, run_status, start


class Extinction(Measure):
    """Whether the population's total falls to `threshold` at any time within `duration`.

    Results: `extinct`, 1 or 0, whose mean over a `replicate` axis is the probability of extinction;
    and `extinction_time`, NaN for a run that survives. With `replicates` they are instead
    `extinction_probability`, its standard error `extinction_probability_error`, and the mean
    `extinction_time` of the runs that died out.

    Args:
        duration: Model time to watch.
        threshold: The total at or below which the population counts as extinct. Only demographic
            noise brings a population to 0.
        replicates: How many runs to make in each cell, for a model with noise.
    """

    duration: float = option(100)
    threshold: float = option(0.0, kw_only=True)
    replicates: int | None = option(None, kw_only=True)

    def __check_init__(self) -> None:
        as_duration("Extinction's duration", self.duration, positive=True)
        as_duration("Extinction's threshold", self.threshold)
        if self.replicates is not None:
            whole_number("replicates", self.replicates, 2, 2**24)

    def _measure(self, model: Model) -> Results:
        if (runs := self.replicates) is None:
            time, status = self._run(model)
            extinct = (~jnp.isnan(time)).astype(float_dtype())
            return with_status({"extinct": extinct, "extinction_time": time}, status)
        if "replicate" not in parameters(model):
            raise PopjaxError(
                f"Every run of {type(model).__name__} is the same. Leave out replicates=, or add "
                "noise with pj.Noisy(model, ...)."
            )
        streams = get_parameter(model, "replicate") * runs + jnp.arange(runs)
        times, statuses = jax.vmap(lambda n: self._run(set_parameters(model, {"replicate": n})))(
            streams
        )
        share = (~jnp.isnan(times)).astype(float_dtype()).mean()
        results = {
            "extinction_probability": share,
            "extinction_probability_error": jnp.sqrt(share * (1 - share)) / math.sqrt(runs),
            "extinction_time": jnp.nanmean(times),
        }
        return with_status(results, statuses.max())

    def _run(self, model: Model) -> tuple[Array, Array]:
        def watch(time: Array, state: State, n: Array) -> tuple[Array, None]:
            now = jnp.isnan(time) & (_remaining(model, state) <= self.threshold)
            return jnp.where(now, (n + 1) * model.dt, time).astype(float_dtype()), None

        state = start(model)
        time = jnp.where(model.abundance(state) <= self.threshold, 0, jnp.nan).astype(float_dtype())
        steps = count_steps(model, self.duration)
        unroll = model.capabilities().tuning.unroll(state)
        state, time, _ = follow(model, watch, state, time, 0, steps, unroll=unroll)
        # What overflows after the population has gone does not change the answer.
        status = run_status(model, state)
        return time, jnp.where(~jnp.isnan(time) & (status == Status.OVERFLOW), jnp.int8(0), status)

    def _labels(self, model: Model) -> Labels:
        names = {
            "extinction_probability": f"probability of extinction by time {self.duration:g}",
            "extinction_time": "time to extinction",
        }
        return Labels(attrs={name: {"long_name": text} for name, text in names.items()})

    def _horizon(self) -> float | None:
        return self.duration


def _remaining(model: Model, state: State) -> Array:
    """The abundance, or zero once a fixed catch, say, has taken every observable below zero."""
    abundance = model.abundance(state)
    if model.capabilities().state.initial_bounds.low == 0:
        return abundance
    total = sum(jnp.sum(x) for x in model.observe(state).values())
    return jnp.where(abundance == -total, 0, abundance)
