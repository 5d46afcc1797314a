"""Runs a model's steps, and explains what is wrong with one that breaks the contract."""

import math
import numbers
from collections.abc import Mapping
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from popjax.core.capabilities import VectorField
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.explaining import explaining
from popjax.core.fields import as_arrays
from popjax.core.loop import loop
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.status import first_failure, is_float, overflow_status


def as_duration(name: str, value: Any, *, positive: bool = False) -> float:
    """`value` as a span of model time."""
    valid = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not valid or value < 0 or (positive and value == 0):
        least = "greater than 0" if positive else "of at least 0"
        raise PopjaxError(f"{name} must be a finite number {least}, not {value!r}.")
    return float(value)


def count_steps(model: Model, span: float, name: str = "duration", *, exact: bool = False) -> int:
    """The number of steps in `span`. For a continuous model it is rounded up, unless `exact`."""
    ratio = span / model.dt
    steps = round(ratio)
    if not math.isclose(ratio, steps, rel_tol=1e-12, abs_tol=1e-9):
        steps = math.ceil(ratio)
        if exact or not model.capabilities().time.continuous:
            raise PopjaxError(
                f"{name} = {span:g} is not a whole number of steps of {type(model).__name__}, "
                f"whose step is {model.dt:g}. Use {steps * model.dt:g}, for example."
            )
    if steps >= jnp.iinfo(jnp.result_type(int)).max // 2:
        raise PopjaxError(
            f"{name} = {span:g} is {steps:.3g} steps, too many to count in {float_dtype()}. "
            "Shorten it."
        )
    return steps


def _as_state(state: State) -> State:
    def convert(leaf: Any) -> Array:
        # Dropping the weak type keeps a loop's carry the same type from step to step.
        leaf = jnp.asarray(leaf)
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf

    return as_arrays(jax.tree.map(convert, state))


def _checked_step(model: Model, state: State, n: ArrayLike) -> State:
    with explaining(model, "step", state):
        after = model.step(state, jnp.asarray(n, dtype=int) * model.dt)
    check_same_shapes(f"{type(model).__name__}.step", state, after)
    return after


def check_same_shapes(where: str, state: State, after: State) -> None:
    """Refuse `after` unless it has the entries and shapes of `state`."""
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (state, after)]
    if len({jax.tree.structure(state), jax.tree.structure(after)}) > 1 or any(
        jnp.shape(a) != jnp.shape(b)
        for a, b in zip(jax.tree.leaves(state), jax.tree.leaves(after), strict=True)
    ):
        raise PopjaxError(
            f"{where} changes the shape of the state, from {shapes[0]} to {shapes[1]}. "
            "Return the same entries, with the same shapes, as initial_state does."
        )


def start(model: Model) -> State:
    """The initial state as arrays, of the types that the step keeps."""
    with explaining(model, "initial_state"):
        state = _as_state(model.initial_state())
    # An entry written as an integer is a real number if the step, sooner or later, makes it one.
    while not all(map(is_float, jax.tree.leaves(state))):
        after = jax.eval_shape(lambda state: _checked_step(model, state, 0), state)
        promoted = jax.tree.map(
            lambda x, y: x.astype(float_dtype()) if is_float(y) else x, state, after
        )
        if [x.dtype for x in jax.tree.leaves(promoted)] == [
            x.dtype for x in jax.tree.leaves(state)
        ]:
            break
        state = promoted
    return state


def step(model: Model, state: State, n: ArrayLike) -> State:
    """Step number `n`, which starts at time `n * dt`."""

    def like(old: Array, new: Any) -> Array:
        return (
            new
            if jax.dtypes.issubdtype(old.dtype, jax.dtypes.prng_key)
            else jnp.asarray(new, old.dtype)
        )

    return jax.tree.map(like, state, _checked_step(model, state, n))


def advance(model: Model, state: State, first: ArrayLike, count: int) -> State:
    """The state after `count` steps, the first of which is number `first`."""
    return loop(
        lambda s, n: step(model, s, n),
        state,
        first,
        count,
        unroll=model.capabilities().tuning.unroll(state),
    )


def has_rates(model: Model) -> bool:
    """Whether the model is a system of ordinary differential equations."""
    return model.capabilities().vector_field is not None


def vector_field(model: Model) -> VectorField:
    """The equations of a model that `has_rates`."""
    field = model.capabilities().vector_field
    assert field is not None
    return field


def observe(model: Model, state: State, names: tuple[str, ...] | None = None) -> dict[str, Array]:
    """The observables as real arrays: all of them, or the named observables and profiles."""
    with explaining(model, "observe", state):
        values = model.observe(state)
    if not isinstance(values, Mapping) or not values:
        raise PopjaxError(
            f"{type(model).__name__}.observe must return a dict of observables, such as "
            "{'N': state['N']}."
        )
    if names is not None:
        if not set(names) <= set(values):
            values = {**values, **model.profiles(state)}
        for name in names:
            check_choice("observable", name, values, type(model).__name__)
        values = {name: values[name] for name in names}
    return {name: jnp.asarray(value, float_dtype()) for name, value in values.items()}


def run_status(model: Model, state: State, *results: Any) -> Array:
    """The status of a run that ended in `state` and gave `results`."""
    # Book-keeping is left unread, so that XLA can drop it from loops that do not report it.
    dynamic = list(
        compress(jax.tree.leaves(state), jax.tree.leaves(model.capabilities().state.dynamic(state)))
    )
    return first_failure(
        model.capabilities().state.status(state), overflow_status((dynamic, results))
    )
