"""Newton's method for a few equations in as many unknowns, with an exact Jacobian.

Convergence is quadratic at a simple root and linear at a multiple one. `newton` needs a guess near
the root. `trust_region_newton` reaches one from afar, and `pseudo_transient` reaches one that
attracts. Each step builds a dense Jacobian, so the cost is cubic in the number of unknowns.

None has a derivative. Give them functions of `stop_gradient` numbers, and hand the root to
`popjax.numerics.implicit.implicit_root`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from popjax.numerics.linear import solve

Vector: TypeAlias = Float[Array, " n"]
Equations: TypeAlias = Callable[[Vector], Vector]

_MAX_STEPS = 40
_MAX_RADIUS = 4.0
_MIN_RADIUS = 1e-3
# A Newton step this long, several times over, points to a root at zero or infinity.
_DIVERGING_STEP = 1e4
_MAX_DIVERGING_STEPS = 3
# A damped unknown that nothing holds back changes by the inverse of this in its logarithm.
_DAMPING = 0.2
# A damped unknown that falls to this share of its guess is dying out.
_VANISHED = 1e-19


class Root(NamedTuple):
    """The last iterate, and whether the step to it was within the tolerance."""

    x: Vector
    converged: Array


class Iterate(NamedTuple):
    """Where `trust_region_newton` stands. Steps and lengths are relative to the unknowns' sizes."""

    x: Vector
    step: Vector  # the one that led here
    radius: Array
    length: Array  # of the full Newton step: NaN if the residual was, inf if it was singular
    sign: Array  # of the Jacobian's determinant
    taken: Array
    diverging: Array  # how many steps were of `_DIVERGING_STEP` or more


def value_and_jacobian(equations: Equations, x: Vector) -> tuple[Vector, Float[Array, "n n"]]:
    """Both from one evaluation, in forward mode."""
    jacobian, value = jax.jacfwd(lambda x: (equations(x),) * 2, has_aux=True)(x)
    return value, jacobian


def newton(
    residual: Equations,
    guess: Vector,
    *,
    scales: ArrayLike = 0.0,
    positive: ArrayLike = False,
    singular: bool = False,
    tolerance: float | None = None,
    max_steps: int = _MAX_STEPS,
) -> Root:
    """The root near `guess`, by full Newton steps.

    An unknown that is zero, and whose equation holds, stays exactly zero.

    Args:
        residual: Zero at the root.
        guess: Where to start.
        scales: For each unknown, the magnitude below which its error is judged in absolute terms.
        positive: Which unknowns must keep their sign. A step takes nine tenths of one at most.
        singular: Whether the Jacobian may be singular, as on a line of roots. It is then shifted.
        tolerance: The relative step that ends the search. By default the error left is rounding.
        max_steps: When to give up.
    """
    limits = jnp.finfo(guess.dtype)
    close = float(limits.eps) ** 0.45 if tolerance is None else tolerance

    def advance(carry: tuple[Root, Array]) -> tuple[Root, Array]:
        x = carry[0].x
        value, jacobian = value_and_jacobian(residual, x)
        magnitude = jnp.maximum(jnp.abs(x), scales)
        size = jnp.where(magnitude > limits.tiny**0.5, magnitude, 1)
        jacobian *= size
        if singular:
            rows = jnp.abs(jacobian).sum(axis=1)
            jacobian -= jnp.diag(jnp.where(rows > 0, 64 * limits.eps * rows, 1))
        step = size * solve(jacobian, -value[:, None])[0][:, 0]
        step = jnp.where((x == 0) & (value == 0), 0, step)
        converged = (jnp.abs(step) <= close * magnitude + limits.tiny**0.9).all()
        x = jnp.where(positive, jnp.maximum(x + step, x / 10), x + step)
        return Root(x, converged), carry[1] + 1

    def unfinished(carry: tuple[Root, Array]) -> Array:
        return ~carry[0].converged & (carry[1] < max_steps) & jnp.isfinite(carry[0].x).all()

    first = Root(jax.lax.stop_gradient(guess), jnp.bool_(False)), jnp.int32(0)
    return jax.lax.while_loop(unfinished, advance, first)[0]


def relative_size(x: Vector, logged: ArrayLike, scales: ArrayLike) -> Vector:
    """What a step of 1 in `trust_region_newton` amounts to, for each unknown."""
    return jnp.where(logged, x, jnp.maximum(jnp.abs(x), scales))


def trust_region_newton(
    residual: Equations,
    guess: Vector,
    *,
    logged: ArrayLike,
    scales: ArrayLike,
    tolerance: float,
    held: Array | None = None,
    damped: Array | None = None,
    deflated: Float[Array, "roots n"] | None = None,
    wanted: ArrayLike = True,
) -> Iterate:
    """Newton's method in a trust region, which shrinks when a step is undone or gives NaN.

    It has converged if the `length` of what it returns is below `tolerance`.

    Args:
        residual: Zero at the root.
        guess: Where to start.
        logged: Which unknowns move in logarithms, and so keep their sign.
        scales: For the others, the magnitude below which a step is judged in absolute terms.
        tolerance: The relative step that ends the search.
        held: Which unknowns stay at a guess of zero. Their equations must hold there.
        damped: Whether to use pseudo-transient continuation, for equations that are positive where
            their unknown would grow. Each takes an implicit Euler step of its own, whose length is
            inverse to its residual, so the steps become Newton's near a root.
        deflated: Roots to keep away from, by the shifted deflation of Farrell, Birkisson and Funke.
            Rows of NaN are ignored.
        wanted: False in the finished cells of a batch, which must not keep the others waiting.
    """
    n = guess.size

    def unfinished(at: Iterate) -> Array:
        stalled = (at.radius < _MIN_RADIUS) & ~(at.length < _MIN_RADIUS)
        hopeless = stalled | (at.diverging > _MAX_DIVERGING_STEPS) | (at.taken >= _MAX_STEPS)
        if damped is not None:
            hopeless |= damped & (logged & (at.x < _VANISHED * guess)).any()
        return ~hopeless & ~(at.length < tolerance) & wanted

    def advance(at: Iterate) -> Iterate:
        size = relative_size(at.x, logged, scales)
        value, jacobian = value_and_jacobian(residual, at.x)
        jacobian *= size
        if damped is not None:
            shift = jnp.where(damped, _DAMPING * jnp.abs(value), 0)
            jacobian = jnp.where(np.eye(n, dtype=bool), jacobian - shift, jacobian)
        if held is not None:
            jacobian = jnp.where(held[:, None], -np.eye(n, dtype=guess.dtype), jacobian)
        solution, sign = solve(jacobian, -value[:, None])
        full = solution[:, 0]
        length = jnp.abs(full).max()
        usable = jnp.isfinite(length)

        if deflated is not None:
            full /= 1 - _deflation_slope(at.x, full, deflated, logged, scales)

        # Density dependence is nearer linear in x than in log x, so a rise is taken linearly. A
        # damped step keeps its direction, which holds the proportions of a growing population.
        linear = logged & (full > 0) & (True if damped is None else ~damped)
        step = jnp.where(linear, jnp.log1p(jnp.abs(full)), full)
        reach, last = jnp.abs(step).max(), jnp.abs(at.step).max()
        undone = ((step * at.step).sum() < 0) & (reach > last / 2)
        radius = jnp.where(undone, last / 2, jnp.minimum(1.3 * at.radius, _MAX_RADIUS))
        radius = jnp.where(usable, radius, last / 4)
        step *= radius / jnp.maximum(reach, radius)
        move = jnp.where(usable, step, -0.75 * at.step)
        return Iterate(
            jnp.where(logged, at.x * jnp.exp(move), at.x + size * move),
            jnp.where(usable, step, 0.25 * at.step),
            radius,
            jnp.where(usable, length, jnp.inf + 0 * value.sum()),
            sign,
            at.taken + 1,
            at.diverging + (length > _DIVERGING_STEP),
        )

    zero, widest = jnp.int32(0), jnp.asarray(_MAX_RADIUS, guess.dtype)
    first = Iterate(guess, jnp.zeros_like(guess), widest, widest, widest, zero, zero)
    return jax.lax.while_loop(unfinished, advance, first)


def _deflation_slope(
    x: Vector, step: Vector, roots: Float[Array, "roots n"], logged: ArrayLike, scales: ArrayLike
) -> Array:
    """The slope along `step` of the log of the product of 1 + 1 / distance² from each root."""
    units = jnp.maximum(jnp.abs(roots), scales)
    offsets = jnp.where(logged, jnp.log(x / roots), (x - roots) / units)
    offsets = jnp.where(x == roots, 0, offsets)
    moves = jnp.where(logged, step, step * relative_size(x, logged, scales) / units)
    squares = (offsets**2).sum(axis=1)
    slopes = -2 * (offsets * moves).sum(axis=1) / (squares * (1 + squares))
    return jnp.where(jnp.isfinite(slopes), slopes, 0).sum()


def pseudo_transient(
    rates: Equations,
    start: Vector,
    *,
    first_span: ArrayLike,
    last_span: ArrayLike,
    tolerance: float,
    dynamic: ArrayLike = True,
    positive: ArrayLike = True,
    max_steps: int = 400,
) -> Root:
    """Where `dx/dt = rates(x)` comes to rest, by pseudo-transient continuation.

    It takes linearly implicit Euler steps that double in length, and so turn into Newton's. They
    stay short while a variable grows by itself, so a logistic resource ends at its carrying
    capacity and not at zero. The Jacobian may be singular. For a map, `rates` is `step(x) - x`.

    Args:
        rates: Zero at the root.
        start: The initial state.
        first_span: The length of the first step, short against the fastest change.
        last_span: The length of the last ones, long against the slowest.
        tolerance: The step, relative to the state or the start, that ends the search.
        dynamic: Which entries of `rates` are rates. The others are algebraic equations.
        positive: Which dynamic variables stop at zero.
        max_steps: When to give up.
    """
    start = jax.lax.stop_gradient(start)
    inertia = jnp.broadcast_to(dynamic, start.shape)

    def advance(carry: tuple[Root, Array, Array]) -> tuple[Root, Array, Array]:
        (x, _), span, taken = carry
        value, jacobian = value_and_jacobian(rates, x)
        growth = jnp.where(inertia & (x > 0), jacobian.diagonal(), 0).max()
        span = jnp.minimum(
            jnp.minimum(2 * span, last_span), 0.5 / jnp.maximum(growth, 0.1 / last_span)
        )
        step = solve(jnp.diag(inertia / span) - jacobian, value[:, None])[0][:, 0]
        step = jnp.where((x == 0) & (value == 0), 0, step)
        still = jnp.abs(step) <= tolerance * jnp.maximum(jnp.abs(x), jnp.abs(start))
        x = jnp.where(inertia & positive, jnp.maximum(x + step, 0), x + step)
        return Root(x, still.all() & (span >= last_span)), span, taken + 1

    def unfinished(carry: tuple[Root, Array, Array]) -> Array:
        return ~carry[0].converged & (carry[2] < max_steps)

    first = Root(start, jnp.bool_(False)), jnp.asarray(first_span, start.dtype), jnp.int32(0)
    return jax.lax.while_loop(unfinished, advance, first)[0]
