"""Finds a root of an equilibrium problem by Newton's method, from one guess after another.

Abundances move in logarithms, with their root at zero divided out, so the search cannot slide to
extinction and needs no scales. It is one flat loop, which compiles the model once and lets the
cells of a batch work on different guesses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from popjax.core.implicit import frozen
from popjax.core.linear import solve
from popjax.core.precision import real
from popjax.core.status import Status
from popjax.core.steady import Steady, Unknowns

_MOST_STEPS = 48
_LONGEST_STEP = 4.0
_SHORTEST_STEP = 1e-3
# A Newton step this long, several times over, points to a root at zero or infinity.
_ENDLESS_STEP = 1e4
_MOST_ENDLESS_STEPS = 3

# What a search has learnt so far; a later finding replaces an earlier one only if it ranks higher.
_NOTHING, _DEAD_END, _DEGENERATE, _THRESHOLD, _ROOT = range(5)


class Found(NamedTuple):
    """A root and OK, or the problem's start and why there is none."""

    x: Unknowns
    status: Array


class _Attempt(NamedTuple):
    x: Unknowns
    base: Unknowns  # where the last step began
    step: Unknowns
    radius: Array
    count: Array
    endless: Array
    probing: Array  # whether `base` is a root, and `x` lies a little beside it


def find_positive(problem: Steady) -> Found:
    """The positive equilibrium; of several, the first found that is no threshold between others."""
    problem = frozen(problem)
    guesses = problem.guesses()
    any_sign = np.broadcast_to(problem.any_sign(), guesses.shape[1:])
    logged = ~any_sign | (guesses > 0)
    if any_sign.any():
        # Logarithms first even so: they are the surer way to a root that is in fact positive.
        guesses = jnp.concatenate([guesses, guesses])
        logged = jnp.concatenate([logged, jnp.broadcast_to(~any_sign, logged.shape)])
    return search(problem, guesses, logged)


def find_nearest(problem: Steady, guess: Unknowns | None = None) -> Found:
    """The root, of any sign, that Newton's method reaches from `guess` or the problem's start."""
    problem = frozen(problem)
    guesses = (problem.start() if guess is None else guess)[None]
    return search(problem, guesses, jnp.zeros(guesses.shape, bool), choosy=False)


def search(
    problem: Steady,
    guesses: Float[Array, "k n"],
    logged: Bool[Array, "k n"],
    *,
    choosy: bool = True,
) -> Found:
    """Try each guess in turn, in logarithms where `logged`. `problem` must be `frozen`.

    Unless `choosy`, the problem is not asked whether it accepts a root, and an unknown that is
    logged and guessed to be zero is held there.
    """
    guesses, scales = guesses.astype(real()), problem.scales()

    def begin(index: Any) -> _Attempt:
        x = guesses[index]
        zero = jnp.int32(0)
        radius = jnp.asarray(_LONGEST_STEP, real())
        return _Attempt(x, x, jnp.zeros_like(x), radius, zero, zero, jnp.bool_(False))

    def unfinished(carry: tuple) -> Array:
        index, _, _, rank = carry
        return (index < len(guesses)) & (rank < _ROOT)

    def advance(carry: tuple) -> tuple:
        index, attempt, root, rank = carry
        after, over, finding = _iterate(problem, attempt, logged[index], scales, choosy)
        better = over & (finding > rank)
        index += over
        after = jax.tree.map(lambda a, b: jnp.where(over, a, b), begin(index), after)
        return index, after, jnp.where(better, attempt.base, root), jnp.where(better, finding, rank)

    first = jnp.int32(0), begin(0), guesses[0], jnp.int32(_NOTHING)
    _, _, root, rank = jax.lax.while_loop(unfinished, advance, first)
    failure = jnp.where(rank == _DEAD_END, Status.NO_EQUILIBRIUM, Status.NOT_CONVERGED)
    status = jnp.where(rank >= _THRESHOLD, Status.OK, failure).astype(jnp.int8)
    return Found(jnp.where(status == Status.OK, root, problem.start()), status)


def _iterate(
    problem: Steady, attempt: _Attempt, logged: Array, scales: Unknowns, choosy: bool
) -> tuple[_Attempt, Array, Array]:
    """One evaluation: the attempt after it, whether the attempt is over, and what it found."""
    x, n = attempt.x, attempt.x.size
    probe_length = float(jnp.finfo(real()).eps) ** 0.4
    held = jnp.zeros(n, bool) if choosy else logged & (x == 0)

    def size(x: Unknowns) -> Unknowns:
        return jnp.where(logged, x, jnp.maximum(jnp.abs(x), scales))

    def moved(x: Unknowns, step: Unknowns) -> Unknowns:
        return jnp.where(logged, x * jnp.exp(step), x + size(x) * step)

    def twice(x: Unknowns) -> tuple[Unknowns, Unknowns]:
        return (problem.search_residual(x, logged & ~held),) * 2

    jacobian, residual = jax.jacfwd(twice, has_aux=True)(x)
    jacobian = jnp.where(held[:, None], -jnp.eye(n), jacobian * size(x))
    generic = jnp.abs(jacobian).max(axis=1) * np.cos(1 + np.arange(n) ** 2)
    right = jnp.where(held[:, None], 0, jnp.stack([-residual, generic], axis=1))
    solution, sign = solve(jacobian, right)
    newton, softest = solution.T
    length = jnp.abs(newton).max()
    finite = jnp.isfinite(newton).all()

    # A root counts only if Newton's method returns to it from beside it, in the direction that the
    # equations resist least. That rules out a line of roots, and a residual lost in rounding.
    converged = finite & (length < probe_length / 4)
    probe = probe_length * softest / jnp.abs(softest).max()
    isolated = jnp.abs(newton + attempt.step).max() < probe_length / 2
    wanted = problem.accepts(attempt.base) if choosy else (~held | (residual == 0)).all()
    vanishing = (logged & ~held & (attempt.base < probe_length**1.5 * scales)).any()
    verdict = jnp.where(sign * (-1) ** n > 0, _ROOT, _THRESHOLD)
    verdict = jnp.where(isolated, verdict, jnp.where(vanishing, _DEAD_END, _DEGENERATE))
    verdict = jnp.where(wanted, verdict, _DEAD_END)

    # Density dependence is nearer linear in x than in log x, so a rise is taken linearly.
    step = jnp.where(logged & (newton > 0), jnp.log1p(jnp.abs(newton)), newton)
    last = jnp.abs(attempt.step).max()
    overshot = ((step * attempt.step).sum() < 0) & (jnp.abs(step).max() > last / 2)
    radius = jnp.where(overshot, last / 2, jnp.minimum(1.3 * attempt.radius, _LONGEST_STEP))
    radius = jnp.where(finite, radius, last / 4)
    step = jnp.where(finite, step, attempt.step)
    step *= jnp.minimum(1, radius / jnp.maximum(jnp.abs(step).max(), jnp.finfo(real()).tiny))
    base = jnp.where(converged, moved(x, newton), jnp.where(finite, x, attempt.base))
    step = jnp.where(converged, probe, step)

    singular = ~finite & jnp.isfinite(residual).all() & jnp.isfinite(jacobian).all()
    endless = attempt.endless + (singular | (finite & (length > _ENDLESS_STEP)))
    stalled = (radius < _SHORTEST_STEP) & ~(length < _SHORTEST_STEP)
    dead_end = ~converged & ((endless > _MOST_ENDLESS_STEPS) | (stalled & (finite | singular)))
    over = attempt.probing | dead_end | (~converged & (stalled | (attempt.count >= _MOST_STEPS)))
    finding = jnp.where(attempt.probing, verdict, jnp.where(dead_end, _DEAD_END, _NOTHING))
    after = _Attempt(moved(base, step), base, step, radius, attempt.count + 1, endless, converged)
    return after, over, finding.astype(jnp.int32)
