"""Derivatives of a solution, from its variational equations.

Differentiating the solver's own steps goes wrong at an equilibrium, where the steps are long and
perturbations move fast. Here a perturbation is integrated under error control of its own.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.families.flow.adaptive import System, integrate, largest
from popjax.families.flow.solvers import Leaves, Method, Rates

# A change in the leaves of y, and in those constants that change.
_Direction = tuple[Leaves, Leaves]


def solution(rates: Rates, y: Leaves, units: Leaves, method: Method) -> Leaves:
    """y at time 1, differentiable to any order, in both modes, in y and all that `rates` uses.

    `units` has the size of each variable that `atol` is a share of.
    """
    traced = jax.make_jaxpr(rates)(y, jnp.zeros((), float_dtype()))
    jaxpr = traced.jaxpr

    def closed(y: Leaves, t: Array, constants: Leaves) -> Leaves:
        return [jnp.asarray(x) for x in jax.core.eval_jaxpr(jaxpr, constants, *y, t)]

    noise = jax.lax.stop_gradient([method.tolerances[1] * unit for unit in units])
    return _solve(System(closed, len(y), method), y, list(traced.consts), noise)


_solve = jax.custom_jvp(integrate, nondiff_argnums=(0,))


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(system: System, primals: tuple, tangents: tuple) -> tuple[Leaves, Leaves]:
    y, constants, noise = primals
    moving = [i for i, x in enumerate(tangents[1]) if not isinstance(x, SymbolicZero)]
    varied = _variational(system, len(y), len(constants), moving)

    def push(direction: _Direction) -> Leaves:
        size = jax.lax.stop_gradient(largest([*direction[0], *direction[1]]))
        size = jnp.where(size > 0, size, 1)
        dy, changes = jax.tree.map(lambda x: x / size, direction)
        # A relative change in a constant moves y by at least its rounding error times as much.
        shares = [
            x / jnp.maximum(jnp.abs(constants[i]), 1e-6)
            for i, x in zip(moving, changes, strict=True)
        ]
        share = (
            100 * jnp.finfo(float_dtype()).eps * largest([jnp.zeros((), float_dtype()), *shares])
        )
        floors = jax.lax.stop_gradient([*noise, *(share * jnp.abs(x) for x in y)])
        end = _solve(varied, [*y, *dy], [*constants, *changes], floors)
        return [x * size for x in end[len(y) :]]

    dy = [jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x for x in tangents[0]]
    direction = dy, [tangents[1][i] for i in moving]
    return _solve(system, y, constants, noise), _as_linear(push, direction, y)


def _variational(system: System, leaves: int, count: int, moving: list[int]) -> System:
    """The system of y and its derivative; the changes in `moving` constants follow the `count`."""

    def rates(both: Leaves, t: Array, numbers: Leaves) -> Leaves:
        def of(y: Leaves, values: Leaves) -> Leaves:
            given = dict(zip(moving, values, strict=True))
            return system.rates(y, t, [given.get(i, numbers[i]) for i in range(count)])

        at = both[:leaves], [numbers[i] for i in moving]
        value, change = jax.jvp(of, at, (both[leaves:], numbers[count:]))
        return [*value, *change]

    return System(rates, system.width, system.method)


def _as_linear(push: Callable[[_Direction], Leaves], direction: _Direction, like: Leaves) -> Leaves:
    """`push(direction)`, in a form that JAX can transpose although `push` adapts its steps.

    It is posed as the triangular system u = direction, v - J u = 0. Forward mode calls `push` and
    the compiler drops the Jacobian J; reverse mode and higher derivatives use J.
    """
    u, to_direction = ravel_pytree(direction)
    v, to_leaves = ravel_pytree(like)

    def pushed(u: Array) -> Array:
        return ravel_pytree(push(to_direction(u)))[0]

    jacobian = jax.vmap(pushed, out_axes=1)(jnp.eye(u.size, dtype=u.dtype))
    split = u.size

    def equations(x: Array) -> Array:
        return jnp.concatenate([x[:split], x[split:] - (jacobian * x[:split]).sum(axis=1)])

    def forward(_: Any, x: Array) -> Array:
        return jnp.concatenate([x[:split], x[split:] + pushed(x[:split])])

    def backward(_: Any, x: Array) -> Array:
        return jnp.concatenate([x[:split] + (jacobian.T * x[split:]).sum(axis=1), x[split:]])

    given = jnp.concatenate([u, jnp.zeros(v.shape, v.dtype)])
    return to_leaves(jax.lax.custom_linear_solve(equations, given, forward, backward)[split:])
