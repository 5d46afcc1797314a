"""A flow for forward-mode derivatives alone, which compiles several times faster than `_flow`.

The state and its perturbation are integrated together, as two stacked vectors in one loop. That
cannot be transposed, and is slower to run for a wide sweep, but a fit mostly waits for compiling.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from popjax.core.fields import as_arrays
from popjax.core.model import State
from popjax.core.precision import float_dtype
from popjax.families.flow.adaptive import System, integrate, largest, units_of
from popjax.families.flow.solvers import Leaves, Method


def flow_forwards(model: Any, state: State, t: Array, span: Array) -> State:
    """The state of the flow `model` at time `t + span`, neither of which is differentiated."""
    numbers, rest = eqx.partition(as_arrays(model), eqx.is_inexact_array)
    start, unravel = ravel_pytree(state)
    method = Method(model.solver.lower(), model.rtol, model.atol, model.max_steps)

    def rates(numbers: Any, y: Array, times: Array, share: Array) -> Array:
        change = eqx.combine(numbers, rest)._vector_field(unravel(y), times[0] + times[1] * share)
        return times[1] * ravel_pytree(change)[0]

    def excused(y: Array) -> Array:
        return jax.lax.stop_gradient(method.tolerances[1] * units_of([y])[0])

    @jax.custom_jvp
    def solve(numbers: Any, y: Array, times: Array) -> Array:
        system = System(lambda y, share, _: [rates(numbers, y[0], times, share)], 1, method)
        return integrate(system, [y], [], [excused(y)])[0]

    @solve.defjvp
    def solve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        (numbers, y, times), (changes, dy, _) = primals, tangents

        def both(pair: Leaves, share: Array, _: Leaves) -> Leaves:
            at, along = (numbers, pair[0]), (changes, pair[1])
            return list(jax.jvp(lambda *point: rates(*point, times, share), at, along))  # type: ignore[call-arg]

        # A relative change in a parameter moves y by at least its rounding error times as much.
        shares = jax.tree.map(lambda dx, x: dx / jnp.maximum(jnp.abs(x), 1e-6), changes, numbers)
        share = largest([jnp.zeros((), float_dtype()), *jax.tree.leaves(shares)])
        noise = 100 * jnp.finfo(float_dtype()).eps * share * jnp.abs(y)
        end, moved = integrate(System(both, 1, method), [y, dy], [], [excused(y), noise])
        return end, moved

    return unravel(solve(numbers, start, jnp.stack([t, span])))
