"""Finds a root of an equilibrium problem by Newton's method, from one guess after another.

Abundances move in logarithms, with their root at zero divided out, so the search cannot slide to
extinction and needs no scales. The model is compiled once, and the cells of a batch may work on
different guesses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from popjax.core.precision import float_dtype
from popjax.core.status import Status
from popjax.core.steady import Steady, Unknowns
from popjax.numerics.implicit import stop_gradient
from popjax.numerics.newton import relative_size, trust_region_newton

# Multiples of a threshold from which to look for the equilibrium that lies beyond it.
_BEYOND_THRESHOLD = (3.0, 1e2, 1e4)

# What a search has learnt so far; a later finding replaces an earlier one only if it ranks higher.
_NOTHING, _DEAD_END, _DEGENERATE, _THRESHOLD, _ROOT = range(5)


class Found(NamedTuple):
    """A root and OK, or the problem's start and why there is none."""

    x: Unknowns
    status: Array


class _Progress(NamedTuple):
    tried: Array  # how many guesses
    best: Unknowns
    rank: Array
    candidate: Unknowns
    probing: Array  # whether `candidate` is a root that has yet to prove isolated


def find_positive(problem: Steady) -> Found:
    """The positive equilibrium; of several, the first found that is no threshold between others."""
    problem = stop_gradient(problem)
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
    problem = stop_gradient(problem)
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
    logged and guessed to be zero is held there: the search fails unless zero solves its equation.
    """
    guesses, scales = guesses.astype(float_dtype()), problem.scales()
    count, n = guesses.shape
    probe = _probe_length()
    beyond = jnp.asarray(_BEYOND_THRESHOLD, float_dtype())

    def unfinished(at: _Progress) -> Array:
        extra = jnp.where(at.rank == _THRESHOLD, len(beyond) * choosy, 0)
        return (at.tried < count + extra) & (at.rank < _ROOT)

    def attempt(at: _Progress) -> _Progress:
        logs = jnp.where(at.tried < count, logged[at.tried % count], logged[0] & (at.best > 0))
        guess = jnp.where(
            at.tried < count, guesses[at.tried % count], at.best * beyond[at.tried - count]
        )
        # A root counts only if Newton's method returns to it from beside it. That rules out a
        # line of roots, and a residual that is zero only by rounding.
        size = relative_size(at.candidate, logs, scales)
        beside = at.candidate + probe * size * np.linspace(1, 0.5, n, dtype=float_dtype())
        guess = jnp.where(at.probing, beside, guess)
        held = None if choosy else logs & (guess == 0)
        end = trust_region_newton(
            lambda x: problem.search_residual(x, logs if held is None else logs & ~held),
            guess,
            logged=logs,
            scales=scales,
            tolerance=probe / 4,
            held=held,
            wanted=unfinished(at),
        )

        converged = end.length < probe / 4
        # Outside logarithms zero can be a double root, to which the return is slow.
        quick = end.length < jnp.where(logs.all(), probe / 4, probe / 16)
        isolated = quick & (jnp.abs(end.x - at.candidate) <= probe / 8 * size).all()
        vanishing = (jnp.abs(at.candidate) < probe * scales).any()
        verdict = jnp.where(end.sign * (-1) ** n > 0, _ROOT, _THRESHOLD)
        verdict = jnp.where(isolated, verdict, jnp.where(vanishing, _DEAD_END, _DEGENERATE))
        lost_in_rounding = ~converged & (end.length < 30 * probe)
        failure = jnp.where(lost_in_rounding, _DEGENERATE, _DEAD_END)
        finding = jnp.where(
            at.probing, verdict, jnp.where(jnp.isnan(end.length), _NOTHING, failure)
        )

        probing = converged & ~at.probing & (problem.accepts(end.x) if choosy else True)
        better = ~probing & (finding > at.rank)
        best = jnp.where(better, at.candidate, at.best)
        rank = jnp.where(better, finding, at.rank).astype(jnp.int32)
        return _Progress(at.tried + ~probing, best, rank, end.x, probing)

    first = _Progress(jnp.int32(0), guesses[0], jnp.int32(_NOTHING), guesses[0], jnp.bool_(False))
    end = jax.lax.while_loop(unfinished, attempt, first)
    failure = jnp.where(end.rank == _DEAD_END, Status.NO_EQUILIBRIUM, Status.NOT_CONVERGED)
    status = jnp.where(end.rank >= _THRESHOLD, Status.OK, failure).astype(jnp.int8)
    return Found(jnp.where(status == Status.OK, end.best, problem.start()), status)


def _probe_length() -> float:
    return float(jnp.finfo(float_dtype()).eps) ** 0.4
