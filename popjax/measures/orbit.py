"""The observables over time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.errors import PopjaxError
from popjax.core.fields import option
from popjax.core.labels import Labels
from popjax.core.measure import Results, Settled, TrajectoryMeasure
from popjax.core.model import Model, State
from popjax.core.shapes import observable_shapes
from popjax.core.status import with_status
from popjax.core.stepping import as_duration, count_steps, follow, observe, run_status


def as_names(names: object) -> tuple[str, ...] | None:
    """One name or a list of them, as a tuple."""
    if names is None:
        return None
    if not isinstance(names, str | list | tuple) or not names:
        raise PopjaxError(f"Expected a name or a list of names, such as ['A'], but got {names!r}.")
    return (names,) if isinstance(names, str) else tuple(names)


class Orbit(TrajectoryMeasure):
    """Each observable over `time`, from `transient` to `transient + duration` inclusive.

    Args:
        transient: Model time to discard first.
        duration: Model time to record.
        every: Model time between records; by default every step is kept.
        observables: The observables and profiles to record; by default every observable.
    """

    every: float | None = option(None, kw_only=True)
    observables: tuple[str, ...] | None = option(None, converter=as_names, kw_only=True)

    def __check_init__(self) -> None:
        if self.every is not None:
            as_duration("Orbit's every", self.every, positive=True)

    def _stride_and_records(self, model: Model) -> tuple[int, int]:
        steps = count_steps(model, self.duration)
        stride = 1 if self.every is None else count_steps(model, self.every, "every", exact=True)
        if not 1 <= stride <= steps:
            raise PopjaxError(
                f"every = {self.every} must lie between one step ({model.dt:g}) and the duration."
            )
        return stride, steps // stride

    def _record(self, model: Model, settled: Settled) -> tuple[Results, Array]:
        stride, records = self._stride_and_records(model)

        def record(_: None, state: State, index: Array) -> tuple[None, Results]:
            return None, observe(model, state, self.observables)

        first = observe(model, settled.state, self.observables)
        unroll = min(model.capabilities().tuning.unroll(settled.state), 2) if stride == 1 else 1
        state, _, rest = follow(
            model, record, settled.state, None, settled.steps, records, stride=stride, unroll=unroll
        )
        orbit = {name: jnp.concatenate([first[name][None], rest[name]]) for name in first}
        return orbit, run_status(model, state, first, rest)

    def _after(self, model: Model, settled: Settled) -> Results:
        return with_status(*self._record(model, settled))

    def _labels(self, model: Model) -> Labels:
        stride, records = self._stride_and_records(model)
        steps = count_steps(model, self.transient, "transient") + stride * np.arange(records + 1)
        own = model.capabilities().state.labels()
        shapes = observable_shapes(model, self.observables)
        return Labels(coords=own.coords, attrs=own.attrs) | Labels(
            dims={name: ("time", *own.dims_of(name, len(shape))) for name, shape in shapes.items()},
            coords={"time": step_times(model, steps)},
        )


def step_times(model: Model, steps: np.ndarray) -> np.ndarray:
    """The time after each number of `steps`, rounded so that `.sel(time=0.3)` finds it."""
    times = steps * model.dt
    if times.dtype.kind == "f" and times[-1] > 0:
        rounded = np.round(times, 13 - int(np.ceil(np.log10(times[-1]))))
        short = np.round(model.dt, 8 - int(np.floor(np.log10(model.dt))))
        if np.isclose(short, model.dt, rtol=1e-14, atol=0):
            return rounded
        # With a step such as 1/3, only the times that are nearly whole are worth tidying.
        return np.where(np.isclose(times, np.round(times), rtol=1e-13, atol=0), rounded, times)
    return times
