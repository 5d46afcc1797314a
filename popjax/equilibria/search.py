"""Finds a root of an equilibrium problem by Newton's method, from one guess after another.

Abundances move in logarithms within a trust region, with their root at zero divided out, so the
search cannot slide to extinction and needs no scales. If the guesses fail it turns to
pseudo-transient continuation. The model is compiled once, and the cells of a batch may work on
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


class Guesses(NamedTuple):
    """Where to start `trust_region_newton`, and with which of its options."""

    x: Float[Array, "k n"]
    logged: Bool[Array, "k n"]
    damped: Bool[Array, " k"] | None = None


class _Progress(NamedTuple):
    tried: Array  # how many guesses
    best: Unknowns
    rank: Array
    candidate: Unknowns
    probing: Array  # whether `candidate` is a root that has yet to prove isolated


def positive_guesses(problem: Steady) -> Guesses:
    """The guesses from which to look for a positive equilibrium, best first."""
    plain, starts = problem.guesses(), problem.transient_starts()
    x, damped = jnp.concatenate([plain, starts]), np.arange(len(plain) + len(starts)) >= len(plain)
    any_sign = np.broadcast_to(problem.any_sign(), x.shape[1:])
    logged = ~any_sign | (x > 0)
    if any_sign.any():
        # Logarithms first even so: they are the surer way to a root that is in fact positive.
        x, damped = jnp.concatenate([x, x]), np.tile(damped, 2)
        logged = jnp.concatenate([logged, jnp.broadcast_to(~any_sign, logged.shape)])
    return Guesses(x, logged, jnp.asarray(damped) if damped.any() else None)


def find_positive(problem: Steady) -> Found:
    """The positive equilibrium; of several, the first found that is no threshold between others."""
    problem = stop_gradient(problem)
    return search(problem, positive_guesses(problem))


def find_nearest(problem: Steady) -> Found:
    """The root, of any sign, that Newton's method reaches from the problem's start."""
    problem = stop_gradient(problem)
    x = problem.start()[None]
    return search(problem, Guesses(x, jnp.zeros(x.shape, bool)), check_admissible=False)


def search(
    problem: Steady,
    tries: Guesses,
    *,
    check_admissible: bool = True,
    deflated: Float[Array, "roots n"] | None = None,
) -> Found:
    """Try each guess in turn, away from any `deflated` roots. `problem` must have no derivatives.

    Without `check_admissible`, the problem is not asked whether it accepts a root, and an unknown
    that is logged and guessed to be zero is held there: the search fails unless zero solves its
    equation.
    """
    guesses, logged, scales = tries.x.astype(float_dtype()), tries.logged, problem.scales()
    count, n = guesses.shape
    probe = _probe_length()
    beyond = jnp.asarray(_BEYOND_THRESHOLD, float_dtype())

    def unfinished(at: _Progress) -> Array:
        extra = jnp.where(at.rank == _THRESHOLD, len(beyond) * check_admissible, 0)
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
        held = None if check_admissible else logs & (guess == 0)
        damped = (
            None if tries.damped is None else tries.damped[at.tried % count] & (at.tried < count)
        )
        end = trust_region_newton(
            lambda x: problem.search_residual(x, logs if held is None else logs & ~held),
            guess,
            logged=logs,
            scales=scales,
            tolerance=probe / 4,
            held=held,
            damped=None if damped is None else damped & ~at.probing,
            deflated=deflated,
            wanted=unfinished(at),
        )

        converged = end.length < probe / 4
        # Outside logarithms zero can be a double root, to which the return is slow.
        quick = end.length < jnp.where(logs.all(), probe / 4, probe / 16)
        if damped is not None:
            # Damped steps can follow a dying species down to where rounding makes a false root, as
            # in 1 - exp(-x). The Jacobian is wrong there, so the return takes more than one step.
            quick &= ~damped | (end.taken <= 2)
        isolated = quick & (jnp.abs(end.x - at.candidate) <= probe / 8 * size).all()
        vanishing = (jnp.abs(at.candidate) < probe * scales).any()
        verdict = jnp.where(end.sign * (-1) ** n > 0, _ROOT, _THRESHOLD)
        verdict = jnp.where(isolated, verdict, jnp.where(vanishing, _DEAD_END, _DEGENERATE))
        lost_in_rounding = ~converged & (end.length < 30 * probe)
        failure = jnp.where(lost_in_rounding, _DEGENERATE, _DEAD_END)
        finding = jnp.where(
            at.probing, verdict, jnp.where(jnp.isnan(end.length), _NOTHING, failure)
        )
        if damped is not None:
            finding = jnp.where(damped & (finding == _DEGENERATE), _DEAD_END, finding)

        probing = converged & ~at.probing & (problem.accepts(end.x) if check_admissible else True)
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
