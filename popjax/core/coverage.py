"""Checks, on the host, that a model's records cover the times at which a run will read them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.environment import (
    Environment,
    Observed,
    never_missing,
    observed_in,
    read_record,
    record_times,
    why_missing,
    with_environments,
)
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays, is_traced, option
from popjax.core.model import Model, State
from popjax.core.precision import precision
from popjax.core.stepping import start

_TRIAL_TIMES = (1000, 1007)
_MAX_STEPS_CHECKED = 10**6


class _Listening(Environment):
    """Notes each time that it is asked for, or NaN for one that is not known while tracing."""

    asked: list[float] = option()

    def __call__(self, t: ArrayLike) -> Array:
        self.asked.extend([np.nan] if is_traced(t) else np.ravel(t).tolist())
        return jnp.zeros(jnp.shape(t))


def lags(model: Model) -> dict[str, tuple[float, ...]]:
    """How far ahead of the time t each record is read: -1 for `self.snow(t - 1)`.

    A record that is read in some other way, as at `t % 12`, has no lags and cannot be checked.
    """
    paths, own = list(observed_in(model)), model.capabilities()
    if not paths or (own.time.continuous and not own.vector_field):
        return dict.fromkeys(paths, (0.0,))

    def asked_at(t: int) -> dict[str, list[float]]:
        asked: dict[str, list[float]] = {path: [] for path in paths}
        ears = {path: _Listening(asked[path]) for path in paths}
        trial = with_environments(as_arrays(model), ears)

        def one_step(state: State) -> State:
            field = trial.capabilities().vector_field
            with jax.ensure_compile_time_eval():
                return (field.rates if field else trial.step)(state, jnp.asarray(t))

        jax.eval_shape(one_step, jax.eval_shape(lambda: start(as_arrays(never_missing(model)))))
        return {
            path: sorted({*np.nan_to_num(np.subtract(asked[path], t)).round(9)}) for path in paths
        }

    with precision():
        first, second = map(asked_at, _TRIAL_TIMES)
    return {path: tuple(first[path]) if first[path] == second[path] else () for path in paths}


def first_missing(
    model: Model, record: Observed, offsets: tuple[float, ...], begin: float, end: float
) -> float | None:
    """The first time that a run from `begin` to `end` reads and that `record` lacks, if any."""
    missing = []
    for offset in offsets:
        if model.capabilities().time.continuous:
            times = record_times(record)
            low, high = begin + offset, end + offset
            marks = np.unique(np.clip([low, *times, high], low, high))
            # The last value may be held for a while, so the end is checked as well as the middles.
            needed = np.append((marks[1:] + marks[:-1]) / 2, high) if high > low else marks[:0]
        else:
            needed = round(begin) + np.arange(min(round(end - begin), _MAX_STEPS_CHECKED))
            needed = needed + (int(offset) if offset % 1 == 0 else offset)
        missing += needed[np.isnan(read_record(record, needed))].tolist()[:1]
    return min(missing, default=None)


def check_filled(model: Model) -> None:
    """Refuse a model that has an empty record."""
    for path, record in observed_in(model).items():
        if record.values is None:
            name = path.rpartition(".")[2]
            raise PopjaxError(
                f"{type(model).__name__} reads the covariate {name}, which has no values. Give it "
                f"some, with {name}=pj.environments.Observed(values), or let `fit` take them from "
                "a census."
            )


def check_covered(model: Model, horizon: float | None) -> None:
    """Refuse a run from time 0 to `horizon` that needs a value which a record lacks."""
    check_filled(model)
    records = observed_in(model)
    if horizon is None or not records or is_traced(model):
        return
    for path, offsets in lags(model).items():
        if (t := first_missing(model, records[path], offsets, 0, horizon)) is not None:
            raise PopjaxError(why_missing(records[path], path.rpartition(".")[2], t))
