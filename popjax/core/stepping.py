"""Runs a model's steps, and explains what is wrong with one that breaks the contract."""

import math
import numbers
from collections.abc import Callable, Mapping
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from popjax.core.capabilities import Integrator, VectorField
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.explaining import explaining
from popjax.core.fields import as_arrays
from popjax.core.loop import loop, scan
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.status import first_failure, is_float, overflow_status

_Carry = TypeVar("_Carry")
_Output = TypeVar("_Output")

#: An integrator gives this many states at a time, unless they would hold too many numbers.
SAMPLES_AT_ONCE = 64
_MAX_NUMBERS_SAMPLED = 2**16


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
    def convert(leaf: ArrayLike) -> Array:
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

    def like(old: Array, new: Array) -> Array:
        return (
            new
            if jax.dtypes.issubdtype(old.dtype, jax.dtypes.prng_key)
            else jnp.asarray(new, old.dtype)
        )

    return jax.tree.map(like, state, _checked_step(model, state, n))


def integrator(model: Model) -> Integrator | None:
    """What covers many of the model's steps at once, if it has such a thing."""
    field = model.capabilities().vector_field
    return field.integrate if field and field.is_whole_step else None


def advance(model: Model, state: State, first: ArrayLike, count: int) -> State:
    """The state after `count` steps, the first of which is number `first`."""
    if count and (integrate := integrator(model)):
        return integrate(state, first, count).state
    return loop(
        lambda s, n: step(model, s, n),
        state,
        first,
        count,
        unroll=model.capabilities().tuning.unroll(state),
    )


def advance_twice(model: Model, state: State, count: int, more: int) -> tuple[State, State]:
    """The states after the first `count` steps, and after `more` besides."""
    if not (count and more and (integrate := integrator(model))):
        earlier = advance(model, state, 0, count)
        return earlier, advance(model, earlier, count, more)

    def leg(states: tuple[State, State], steps: Array) -> tuple[tuple[State, State], None]:
        return (states[1], integrate(states[1], *steps).state), None

    # As a loop, the solver is compiled once.
    return jax.lax.scan(leg, (state, state), jnp.array([[0, count], [count, more]]))[0]


def _samples_at_once(state: State) -> int:
    """How many states to ask an integrator for in one call: a power of two."""
    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(state))
    return min(SAMPLES_AT_ONCE, 1 << (_MAX_NUMBERS_SAMPLED // max(size, 1) // 2).bit_length())


def follow(
    model: Model,
    visit: Callable[[_Carry, State, Array], tuple[_Carry, _Output]],
    state: State,
    carry: _Carry,
    first: ArrayLike,
    count: int,
    *,
    stride: int = 1,
    unroll: int = 1,
) -> tuple[State, _Carry, _Output]:
    """Run `carry, output = visit(carry, state, index)` on `count` states, `stride` steps apart.

    They follow `state`, whose next step is number `first`, and `index` counts them from 0. The
    results are the last state, the last carry and the stacked outputs.
    """
    if count > 1 and (integrate := integrator(model)):
        return _follow_in_blocks(integrate, visit, state, carry, first, count, stride)

    def body(both: tuple[State, _Carry], index: Array) -> tuple[tuple[State, _Carry], _Output]:
        n = first + index * stride
        state = step(model, both[0], n) if stride == 1 else advance(model, both[0], n, stride)
        carry, output = visit(both[1], state, index)
        return (state, carry), output

    (state, carry), outputs = scan(body, (state, carry), 0, count, unroll=unroll)
    return state, carry, outputs


def visit_samples(
    visit: Callable[[_Carry, State, Array], tuple[_Carry, _Output]],
    carry: _Carry,
    samples: State,
    first: ArrayLike,
) -> tuple[_Carry, _Output]:
    """Scan `visit` over stacked states, whose indices count from `first`."""

    def body(counted: tuple[_Carry, Array], state: State) -> tuple[tuple[_Carry, Array], _Output]:
        carry, output = visit(counted[0], state, counted[1])
        return (carry, counted[1] + 1), output

    (carry, _), outputs = jax.lax.scan(body, (carry, jnp.asarray(first, int)), samples)
    return carry, outputs


def _follow_in_blocks(
    integrate: Integrator,
    visit: Callable[[_Carry, State, Array], tuple[_Carry, _Output]],
    state: State,
    carry: _Carry,
    first: ArrayLike,
    count: int,
    stride: int,
) -> tuple[State, _Carry, _Output]:
    size = min(_samples_at_once(state), count)

    def block(now: tuple, index: Array) -> tuple[tuple, _Output]:
        state, h, carry = now
        done = index * size
        steps = jnp.minimum(size, count - done) * stride
        passage = integrate(state, first + done * stride, steps, samples=size, stride=stride, h=h)

        def visit_if_due(carry: _Carry, state: State, index: Array) -> tuple[_Carry, _Output]:
            later, output = visit(carry, state, index)
            return jax.tree.map(lambda a, b: jnp.where(index < count, a, b), later, carry), output

        carry, outputs = visit_samples(
            visit_if_due if count % size else visit, carry, passage.samples, done
        )
        return (passage.state, passage.h, carry), outputs

    # Reverse mode keeps the start of each block, and not its Jacobian.
    now = state, jnp.ones((), float_dtype()), carry
    (state, _, carry), outputs = scan(
        jax.checkpoint(block, prevent_cse=False), now, 0, -(-count // size)
    )
    return state, carry, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], outputs)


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


def run_status(model: Model, state: State, *results: PyTree) -> Array:
    """The status of a run that ended in `state` and gave `results`."""
    # Book-keeping is left unread, so that XLA can drop it from loops that do not report it.
    dynamic = list(
        compress(jax.tree.leaves(state), jax.tree.leaves(model.capabilities().state.dynamic(state)))
    )
    return first_failure(
        model.capabilities().state.status(state), overflow_status((dynamic, results))
    )
