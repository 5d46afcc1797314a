"""Derivatives of a solution, from its variational equations.

Differentiating the solver's own steps goes wrong at an equilibrium, where the steps are long and
perturbations move fast. Here a perturbation is integrated under error control of its own.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from popjax.core.precision import float_dtype
from popjax.families.flow.adaptive import Schedule, Solution, integrate
from popjax.families.flow.control import Rounding, System, largest, rounding_share
from popjax.families.flow.solvers import Leaves

# A change in the leaves of y, and in those constants that change.
_Direction = tuple[Leaves, Leaves]
_Image = TypeVar("_Image")

# Two solutions of one problem that end this far apart, for their size, are on different orbits.
_PARTED_BEYOND = 0.1

#: `integrate`, differentiable to any order, in both modes, in y and the constants.
solve = jax.custom_jvp(integrate, nondiff_argnums=(0, 1))
#: For forward mode alone, which then compiles one solver: y comes with its derivative.
solve_forward = jax.custom_jvp(integrate, nondiff_argnums=(0, 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_in_rule(system: System, schedule: Schedule, y: Leaves, *rest: PyTree) -> Solution:
    """`solve`, for use in its own derivative.

    Reverse mode strips the rules of derivatives from a `scan`, so a second derivative would be that
    of the solver's steps. It leaves those inside a `while`, which here makes one pass.
    """
    zero = jnp.zeros((), float_dtype())
    sampled = system.sampled(y) if schedule.samples else []
    blank = [jnp.zeros((schedule.samples, *x.shape), x.dtype) for x in sampled]
    return jax.lax.while_loop(
        lambda now: now[0],
        lambda _: (False, solve(system, schedule, y, *rest)),
        (True, Solution(y, blank, zero, zero)),
    )[1]


def _solve_jvp(
    system: System, schedule: Schedule, primals: tuple, tangents: tuple
) -> tuple[Solution, Solution]:
    y, (moving, direction) = primals[0], _direction(tangents)
    solution = _solve_in_rule(system, schedule, *primals)
    reached = jax.lax.stop_gradient(solution)

    @jax.jit  # it is called twice, and traced once
    def push(direction: _Direction) -> tuple[Leaves, Leaves]:
        size = jax.lax.stop_gradient(largest([*direction[0], *direction[1]]))
        size = jnp.where(size > 0, size, 1)
        unit = jax.tree.map(lambda x: x / size, direction)
        both = _with_derivative(solve, system, schedule, primals, moving, unit)
        size = jnp.where(_parted(y, reached.end, both.end, system.width), jnp.nan, size)
        rescaled = size * jnp.exp2(jax.lax.stop_gradient(both.halvings) - reached.halvings)
        end = [
            x * (rescaled if system.is_rescaled(leaf) else size)
            for leaf, x in enumerate(both.end[len(y) :])
        ]
        return end, [x * size for x in both.samples[len(solution.samples) :]]

    zero = jnp.zeros((), float_dtype())
    return solution, Solution(*_as_linear(push, direction, solution[:2]), zero, zero)


solve.defjvp(_solve_jvp, symbolic_zeros=True)
_solve_in_rule.defjvp(_solve_jvp, symbolic_zeros=True)


@functools.partial(solve_forward.defjvp, symbolic_zeros=True)
def _solve_forward_jvp(
    system: System, schedule: Schedule, primals: tuple, tangents: tuple
) -> tuple[Solution, Solution]:
    assert not (schedule.samples or system.rescaled)
    both = _with_derivative(solve_forward, system, schedule, primals, *_direction(tangents))
    half, zero = len(primals[0]), jnp.zeros((), float_dtype())
    return both._replace(end=both.end[:half]), Solution(both.end[half:], [], zero, zero)


def _direction(tangents: tuple) -> tuple[list[int], _Direction]:
    """Which constants change, and the changes in y and in them."""
    dy, changes, *_ = tangents
    moving = [i for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)]
    dy = [jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x for x in dy]
    return moving, (dy, [changes[i] for i in moving])


def _with_derivative(
    solver: Callable[..., Solution],
    system: System,
    schedule: Schedule,
    primals: tuple,
    moving: list[int],
    direction: _Direction,
) -> Solution:
    (y, constants, rounding, span, h), (dy, changes) = primals, direction
    share = jax.lax.stop_gradient(rounding_share([constants[i] for i in moving], changes))
    rounding = Rounding(rounding.state, rounding.shares + [share] * (len(y) // system.width))
    varied = variational(system, len(y), len(constants), moving)
    return solver(varied, schedule, [*y, *dy], [*constants, *changes], rounding, span, h)


def _parted(first: Leaves, end: Leaves, other: Leaves, width: int) -> Array:
    """Whether chaos took the derivative's own solution elsewhere, as to another attractor."""
    gap = largest([a - b for a, b in zip(end[:width], other, strict=False)])
    return gap > _PARTED_BEYOND * largest([*first[:width], *end[:width]])


def variational(system: System, leaves: int, count: int, moving: Sequence[int] = ()) -> System:
    """The system of y and its derivative; the changes in `moving` constants follow the `count`."""

    @jax.jit
    def rates(both: Leaves, t: Array, numbers: Leaves) -> Leaves:
        def of(y: Leaves, values: Leaves) -> Leaves:
            given = dict(zip(moving, values, strict=True))
            return system.rates(y, t, [given.get(i, numbers[i]) for i in range(count)])

        at = both[:leaves], [numbers[i] for i in moving]
        value, change = jax.jvp(of, at, (both[leaves:], numbers[count:]))
        return [*value, *change]

    return dataclasses.replace(system, rates=rates)


def _as_linear(push: Callable[[_Direction], _Image], direction: _Direction, like: _Image) -> _Image:
    """`push(direction)`, in a form that JAX can transpose although `push` adapts its steps.

    It is posed as the triangular system u = direction, v - J u = 0. Forward mode calls `push` and
    the compiler drops the Jacobian J; reverse mode and higher derivatives use J.
    """
    u, to_direction = ravel_pytree(direction)
    v, to_image = ravel_pytree(like)

    def pushed(u: Array) -> Array:
        return ravel_pytree(push(to_direction(u)))[0]

    jacobian = jax.vmap(pushed, out_axes=1)(jnp.eye(u.size, dtype=u.dtype))
    split = u.size

    def equations(x: Array) -> Array:
        return jnp.concatenate([x[:split], x[split:] - (jacobian * x[:split]).sum(axis=1)])

    def forward(_: Callable, x: Array) -> Array:
        return jnp.concatenate([x[:split], x[split:] + pushed(x[:split])])

    def backward(_: Callable, x: Array) -> Array:
        return jnp.concatenate([x[:split] + (jacobian.T * x[split:]).sum(axis=1), x[split:]])

    given = jnp.concatenate([u, jnp.zeros(v.shape, v.dtype)])
    return to_image(jax.lax.custom_linear_solve(equations, given, forward, backward)[split:])
