"""One trial step of a Runge-Kutta method from Diffrax's tableaus, with its error estimate."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.numerics import lapack

Leaves = list[Array]
Rates = Callable[[Leaves, Array], Leaves]

_NEWTON_STEPS = 10

#: The Diffrax class of each solver, and the power of the step that its error estimate grows with.
SOLVERS = {
    "dopri8": ("Dopri8", 8),
    "tsit5": ("Tsit5", 5),
    "kvaerno5": ("Kvaerno5", 5),
    "stiff": ("Kvaerno5", 5),
}


class Trial(NamedTuple):
    """Where a step would end, its estimated error, and the rates at which it began."""

    end: Leaves
    error: Leaves
    rates: Leaves


#: The error of a trial, as a multiple of what is allowed.
Judge = Callable[[Trial], Array]


@dataclasses.dataclass(frozen=True)
class Method:
    """A solver and its settings."""

    solver: str
    rtol: float
    atol: float
    max_steps: int

    @property
    def tolerances(self) -> tuple[float, float]:
        """`rtol` and `atol`, raised to what the precision in force can meet."""
        eps = float(jnp.finfo(float_dtype()).eps)
        return max(self.rtol, 16 * eps), max(self.atol, eps)

    def step_factor(self, error: Array) -> Array:
        """The factor on the step that would bring `error`, in tolerances, to just below 1."""
        root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error)))
        if SOLVERS[self.solver][1] < 8:
            root *= jnp.sqrt(root)  # the power 3/16 stands in for 1/5: square roots vectorise
        return jnp.where(root < 9, jnp.minimum(0.9 / root, 5), 0.1)

    def trial(self, rates: Rates, y: Leaves, t: Array, h: Array, judge: Judge) -> Trial:
        """A step of length `h` from `y` at time `t`."""
        import diffrax

        tableau = getattr(diffrax, SOLVERS[self.solver][0]).tableau
        if not tableau.implicit:
            return _explicit(tableau, rates, y, t, h)
        enough = max(0.03, 4 * float(jnp.finfo(float_dtype()).eps) / self.tolerances[0])
        return _implicit(tableau, rates, y, t, h, lambda trial: judge(trial) / enough)


def _implicit(tableau: Any, rates: Rates, y: Leaves, t: Array, h: Array, judge: Judge) -> Trial:
    """A stiffly accurate ESDIRK step, by Newton's method with one Jacobian.

    Newton's corrections are judged as errors in the state. Diffrax judges them as errors in the
    rates, which at tight tolerances are below rounding for a fast variable.
    """
    first = rates(y, t)
    start, unravel = ravel_pytree(y)
    count, gain = tableau.num_stages, h * float(tableau.a_diagonal[-1])

    def flat_rates(x: Array, t: Array) -> Array:
        return ravel_pytree(rates(unravel(x), t))[0]

    def padded(rows: Any) -> Array:
        return jnp.asarray(
            np.array([np.pad(row, (0, count - len(row))) for row in rows]), float_dtype()
        )

    identity = jnp.eye(start.size, dtype=float_dtype())
    factors = lapack.factorised(identity - gain * jax.jacfwd(flat_rates)(start, t))

    def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
        (stages, _, solved), (index, weights, predictor, node) = carry, row
        known = start + h * (weights[:, None] * stages).sum(axis=0)

        def correct(now: tuple) -> tuple:
            x, _, iterations = now
            residual = known + gain * flat_rates(x, t + node * h) - x
            change = lapack.solved(factors, residual)
            size = judge(Trial(unravel(x + change), unravel(change), first))
            return x + change, size, iterations + 1

        guess = known + gain * (predictor[:, None] * stages).sum(axis=0)
        x, size, _ = jax.lax.while_loop(
            lambda now: solved & (now[1] > 1) & (now[2] < _NEWTON_STEPS),
            correct,
            (guess, jnp.full((), jnp.inf, float_dtype()), 0),
        )
        return (stages.at[index].set((x - known) / gain), x, size <= 1), None

    stages = jnp.zeros((count, start.size), float_dtype()).at[0].set(ravel_pytree(first)[0])
    nodes = jnp.asarray(tableau.c, float_dtype())
    rows = jnp.arange(1, count), padded(tableau.a_lower), padded(tableau.a_predictor), nodes
    (stages, end, solved), _ = jax.lax.scan(stage, (stages, start, jnp.bool_(True)), rows)
    error = h * (padded([tableau.b_error]).T * stages).sum(axis=0)
    return Trial(unravel(end), unravel(jnp.where(solved, error, jnp.inf)), first)


def _explicit(tableau: Any, rates: Rates, y: Leaves, t: Array, h: Array) -> Trial:
    """The stages written out, which sweeps four times as fast as Diffrax's loop over them."""
    # XLA copies a cheap stage into every later one that uses it, but never a division.
    one = jnp.where(h < 0, 2, jnp.ones_like(h))
    stages = [[k / one for k in rates(y, t)]]

    def combined(weights: Any) -> Leaves:
        def total(index: int) -> Array:
            pairs = zip(weights, stages, strict=True)
            terms = [jax.lax.mul(float_dtype().type(w), stage[index]) for w, stage in pairs if w]
            for term in terms[1:]:
                terms[0] = jax.lax.add(terms[0], term)
            return jax.lax.mul(h, terms[0])

        return [total(index) for index in range(len(y))]

    def moved(weights: Any) -> Leaves:
        return list(map(jax.lax.add, y, combined(weights)))

    for weights, node in zip(tableau.a_lower, tableau.c, strict=True):
        point = moved(weights)
        stages.append([k / one for k in rates(point, t + float(node) * h)])
    return Trial(
        point if tableau.ssal else moved(tableau.b_sol), combined(tableau.b_error), stages[0]
    )
