"""Runs a model over the segments of a census, through the model contract alone."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from popjax.core.environment import Observed, with_environments
from popjax.core.errors import PopjaxError
from popjax.core.explaining import explaining
from popjax.core.loop import scan
from popjax.core.model import Model, State
from popjax.core.paths import set_parameters
from popjax.core.status import first_failure
from popjax.core.stepping import advance, run_status, start, step, vector_field
from popjax.fitting.problem.observation import ObservationModel
from popjax.fitting.problem.runs import Runs
from popjax.fitting.problem.settable import set_variables

_MAX_STEPS = 5_000_000
_ON_STEP_WITHIN = 1e-6


class Timing(NamedTuple):
    """When segments run and are read, over (run, segment, ...). A record is `stride` steps."""

    begin: np.ndarray  # in steps; of an integer type if all are whole
    records: np.ndarray
    at: np.ndarray  # (..., census): the record to read, or the first of four to interpolate
    weights: np.ndarray | None = None  # (..., census, 4), unless every census falls on a record
    marks: np.ndarray | None = None  # (..., record + 1): model times, for a flow


class Predictor(eqx.Module):
    """All that turns parameters and starting values into predicted counts."""

    model: Model
    timing: Timing
    paths: tuple[str, ...] = eqx.field(static=True)
    settable: tuple[str, ...] = eqx.field(static=True)
    counting: ObservationModel = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    records: int = eqx.field(static=True)
    ragged: bool = eqx.field(static=True)
    #: The covariates by path, with a row for each replicate; and the replicate of each run.
    covariates: dict[str, Observed] = eqx.field(default_factory=dict)
    replicates: np.ndarray | None = None
    #: Whether no starting value is NaN, so that none need be tested.
    sets_every_variable: bool = eqx.field(static=True, default=False)
    #: Whether reverse-mode gradients are wanted, which take longer to compile for a flow.
    reversible: bool = eqx.field(static=True, default=False)


def is_whole(steps: np.ndarray) -> bool:
    """Whether every one of `steps` that is not NaN is a whole number."""
    return not (np.abs(steps - np.round(steps)) > _ON_STEP_WITHIN).any()


def _lagrange(position: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The weights of the values at 0 to 3 in the polynomial through the first `points` of them."""
    weights = np.ones((*position.shape, 4))
    for i in range(4):
        for j in set(range(4)) - {i}:
            weights[..., i] *= np.where(j < points, (position - j) / (i - j), 1)
        weights[..., i] *= i < points
    return weights


def _exact_timing(begin: np.ndarray, times: np.ndarray) -> Timing:
    """One record for each census, which spares a solver both interpolation and needless stops."""
    following = np.append(begin[:, 1:], np.full((len(begin), 1), np.nan), axis=1)
    marks = np.concatenate([begin[..., None], times, following[..., None]], axis=-1)
    marks = np.nan_to_num(np.fmax.accumulate(marks, axis=-1))
    needed = np.asarray((np.diff(marks) > 0).any(axis=(0, 1)))
    needed[0] |= not needed.any()
    at = np.broadcast_to(np.cumsum(needed)[:-1], times.shape)
    unused = np.zeros(begin.shape, int)
    return Timing(unused, unused, np.array(at), marks=marks[..., np.append(True, needed)])


def make_predictor(
    model: Model,
    runs: Runs,
    origin: float,
    time_unit: float,
    paths: tuple[str, ...],
    settable: tuple[str, ...],
    counting: ObservationModel,
    points: int = 4,
) -> Predictor:
    """The predictor of `runs`. A census between steps is interpolated from `points` of them."""
    if (field := model.capabilities().vector_field) and field.is_whole_step:
        timing = _exact_timing((runs.begin - origin) / time_unit, (runs.times - origin) / time_unit)
        assert timing.marks is not None
        records = timing.marks.shape[-1] - 1
        return Predictor(model, timing, paths, settable, counting, 1, records, False)
    length = time_unit * model.dt
    opens = (runs.begin[:, :1] - origin) / length
    since = (runs.times - runs.begin[:, :1, None]) / length
    aligned = is_whole(since)
    if not model.capabilities().time.continuous:
        opens = np.floor(opens + _ON_STEP_WITHIN)
        if not aligned:
            raise PopjaxError(
                f"A step of {type(model).__name__} lasts {length:g} in the census's time, but the "
                "censuses are not whole numbers of steps apart. Give a time_unit= that divides "
                "every gap between censuses."
            )
    offset = np.floor((runs.begin - runs.begin[:, :1]) / length + _ON_STEP_WITHIN)
    position = np.nan_to_num(since - offset[..., None])
    steps = np.ceil(position.max(axis=-1) - _ON_STEP_WITHIN)
    if not aligned:
        steps = np.maximum(steps, 3)
    # A segment runs on to the start of the next in its chain.
    following = np.diff(offset, append=np.nan)
    steps = np.where(np.isnan(following), steps, following).astype(int)
    if steps.max() * steps.shape[1] > _MAX_STEPS:
        raise PopjaxError(
            f"The census spans {steps.sum(axis=1).max():.3g} steps of {type(model).__name__}. "
            f"Check time_unit=, which is now {time_unit:g} in the units of the time column."
        )
    begin = opens + np.nan_to_num(offset)
    begin = np.round(begin).astype(int) if is_whole(begin) else begin
    if aligned:
        at = np.round(position).astype(int)
        stride = max(int(np.gcd.reduce(np.append(at, steps))), 1)
        timing = Timing(begin, steps // stride, at // stride)
    else:
        last = steps[..., None]
        at = np.clip(np.floor(position).astype(int) - 1, 0, np.maximum(last + 1 - points, 0))
        stride = 1
        timing = Timing(begin, steps, at, _lagrange(position - at, np.minimum(last + 1, points)))
    records = max(int(timing.records.max()), 1)
    ragged = bool((timing.records != records).any())
    return Predictor(model, timing, paths, settable, counting, stride, records, ragged)


def _advance(model: Model, state: State, first: Array, count: int) -> State:
    if jnp.issubdtype(first.dtype, jnp.integer):
        return step(model, state, first) if count == 1 else advance(model, state, first, count)

    def between_steps(state: State, n: Array) -> tuple[State, None]:
        with explaining(model, "step", state):
            after = model.step(state, (first + n) * model.dt)
        return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), state, after), None

    return scan(between_steps, state, 0, count)[0]


def _interpolated(path: Array, timing: Timing) -> Array:
    if timing.weights is None:
        return path[:, timing.at]
    near = path[:, jnp.minimum(timing.at[:, None] + jnp.arange(4), path.shape[1] - 1)]
    cubic = (near * timing.weights).sum(axis=-1)
    # In a steep decline a cubic can dip below zero, but not a cubic in the logarithm.
    positive = (near > 0).all(axis=-1)
    logs = jnp.log(jnp.where(positive[..., None], near, 1))
    return jnp.where(positive & (cubic <= 0), jnp.exp((logs * timing.weights).sum(axis=-1)), cubic)


def _segment(
    predictor: Predictor, model: Model, state: State, starts: Array, timing: Timing
) -> tuple[State, tuple[Array, Array]]:
    def seen(state: State) -> Array:
        return predictor.counting.expected(model, state)

    def record(state: State, n: Array | int) -> tuple[State, Array]:
        if timing.marks is None:
            after = _advance(model, state, timing.begin + n * predictor.stride, predictor.stride)
        else:
            now, later = timing.marks[n], timing.marks[n + 1]
            field = vector_field(model)
            solve = field.solve if predictor.reversible else field.solve_forward or field.solve
            after = solve(state, now, later - now)
        if predictor.ragged:
            after = jax.tree.map(lambda a, b: jnp.where(n < timing.records, a, b), after, state)
        return after, seen(after)

    state = set_variables(model, state, predictor.settable, starts, predictor.sets_every_variable)
    if predictor.records == 1 and timing.weights is None:
        end, last = record(state, 0)
        counts = jnp.where(timing.at == 0, seen(state)[:, None], last[:, None])
    else:
        end, path = scan(record, state, 0, predictor.records)
        counts = _interpolated(jnp.concatenate([seen(state)[None], path]).T, timing)
    if any(events := predictor.counting.events):
        before = jnp.concatenate([jnp.full_like(counts[:, :1], jnp.nan), counts[:, :-1]], axis=1)
        counts = jnp.where(np.array(events)[:, None], counts - before, counts)
    return end, (counts, run_status(model, end))


def predict(predictor: Predictor, parameters: Array, starts: Array) -> tuple[Array, Array]:
    """Counts over (observable, run, census), a chain's segments end to end; each run's status."""

    def run(
        values: Array, starts: Array, timing: Timing, row: ArrayLike | None
    ) -> tuple[Array, Array]:
        model = set_parameters(
            predictor.model, {path: values[i] for i, path in enumerate(predictor.paths)}
        )
        model = with_environments(
            model, jax.tree.map(lambda x: jnp.asarray(x)[row], predictor.covariates)
        )
        state = start(model)
        if len(starts) == 1:
            return _segment(
                predictor, model, state, *jax.tree.map(lambda x: x[0], (starts, timing))
            )[1]

        def one_segment(state: State, inputs: tuple[Array, Timing]) -> tuple[State, PyTree]:
            return _segment(predictor, model, state, *inputs)

        _, (counts, status) = jax.lax.scan(one_segment, state, (starts, timing))
        return jnp.moveaxis(counts, 0, 1).reshape(len(predictor.counting.names), -1), first_failure(
            *status
        )

    shared = len(parameters) == 1
    batched = jax.vmap(run, (None if shared else 0, 0, 0, 0), (1, 0))
    return batched(
        parameters[0] if shared else parameters, starts, predictor.timing, predictor.replicates
    )
