"""One trial step of a flow's solver, with its error estimates."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.numerics import lapack, runge_kutta
from popjax.numerics.tableaus import DOP853, KVAERNO5, TSIT5, Tableau

Leaves = list[Array]
Rates = Callable[[Leaves, Array], Leaves]
_Tree = TypeVar("_Tree")

SOLVERS = {"dopri8": DOP853, "tsit5": TSIT5, "kvaerno5": KVAERNO5, "stiff": KVAERNO5}

_NEWTON_STEPS = 10


class Trial(NamedTuple):
    """Where a step would end, and what is known of its error."""

    end: Leaves
    errors: list[Leaves]  # against each embedded solution
    slopes: list[Leaves]  # from the rates at the start to those at the end
    #: Where the last slope but one was taken, if the step is explicit. It too is at the end time.
    last_stage: Leaves | None = None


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
    def tableau(self) -> Tableau:
        return SOLVERS[self.solver]

    @property
    def tolerances(self) -> tuple[float, float]:
        """`rtol` and `atol`, raised to what the precision in force can meet."""
        eps = float(jnp.finfo(float_dtype()).eps)
        return max(self.rtol, 16 * eps), max(self.atol, eps)

    def step_factor(self, error: Array) -> Array:
        """The factor on the step that would bring `error`, in tolerances, safely below 1."""
        root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error)))
        if self.tableau.order < 8:
            root *= jnp.sqrt(root)  # the power 3/16 stands in for 1/5: square roots vectorise
        return jnp.where(root < 8, jnp.minimum(0.8 / root, 5), 0.1)

    def trial(
        self, rates: Rates, y: Leaves, slope: Leaves, t: Array, h: Array, judge: Judge
    ) -> Trial:
        """A step of length `h` from `y` at time `t`, where the rates are `slope`."""
        if not self.tableau.diagonal:
            return _explicit(self.tableau, _once(rates, h), y, slope, t, h)
        enough = max(0.03, 4 * float(jnp.finfo(float_dtype()).eps) / self.tolerances[0])
        return _implicit(self.tableau, rates, y, slope, t, h, lambda trial: judge(trial) / enough)

    def interpolant(
        self, rates: Rates, y: Leaves, t: Array, h: Array, trial: Trial
    ) -> list[Leaves]:
        """The coefficients of an explicit trial's dense output."""
        tableau = self.tableau
        slopes = runge_kutta.further_slopes(
            tableau, tableau.dense_a, _once(rates, h), y, t, h, trial.slopes
        )
        return runge_kutta.interpolant(tableau, y, h, slopes)


@jax.jit
def computed_once(tree: _Tree, any_number: Array) -> _Tree:
    """`tree` divided by 1, which is made from the bits of `any_number`.

    XLA copies a cheap operation into everything that uses its result, but never a division. It
    cannot tell that this divisor is 1. LLVM can, and then removes the division.
    """
    bits = jax.lax.bitcast_convert_type(any_number, f"int{jnp.finfo(any_number.dtype).bits}")
    one = ((bits | 1) & 1).astype(any_number.dtype)
    return jax.tree.map(lambda x: jax.lax.div(x, one), tree)


def _once(rates: Rates, h: Array) -> Rates:
    return lambda y, t: computed_once(rates(y, t), h)


def _explicit(
    tableau: Tableau, rates: Rates, y: Leaves, slope: Leaves, t: Array, h: Array
) -> Trial:
    slopes = runge_kutta.further_slopes(tableau, tableau.a[:-1], rates, y, t, h, [slope])
    last_stage = runge_kutta.moved(y, h, tableau.a[-1], slopes)
    slopes.append(rates(last_stage, t + h))
    end = computed_once(runge_kutta.moved(y, h, tableau.b, slopes), h)
    slopes.append(rates(end, t + h))
    errors = [runge_kutta.increment(h, weights, slopes) for weights in tableau.errors]
    return Trial(end, errors, slopes, last_stage)


def _predictors(nodes: np.ndarray) -> np.ndarray:
    """A row of weights for each stage after the first, to guess its slope from earlier ones.

    It is the slope at the same node if there is one, and else the parabola through the first three.
    """
    rows = np.zeros((len(nodes), len(nodes)))
    for i in range(1, len(nodes)):
        known = [i - 1] if nodes[i] == nodes[i - 1] else list(range(min(i, 3)))
        powers = np.vander(nodes[[*known, i]], len(known))
        rows[i, known] = np.linalg.solve(powers[:-1].T, powers[-1])
    return rows[1:]


def _implicit(
    tableau: Tableau, rates: Rates, y: Leaves, slope: Leaves, t: Array, h: Array, judge: Judge
) -> Trial:
    """A stiffly accurate ESDIRK step, by Newton's method with one Jacobian.

    Newton's corrections are judged as errors in the state. As errors in the rates they would be
    below rounding for a fast variable, at tight tolerances.
    """
    start, unravel = ravel_pytree(y)
    count, gain = len(tableau.b), h * tableau.diagonal

    def flat_rates(x: Array, t: Array) -> Array:
        return ravel_pytree(rates(unravel(x), t))[0]

    def padded(rows: tuple[tuple[float, ...], ...]) -> np.ndarray:
        return np.array([np.pad(row, (0, count - len(row))) for row in rows], float_dtype())

    identity = jnp.eye(start.size, dtype=float_dtype())
    factors = lapack.factorised(identity - gain * jax.jacfwd(flat_rates)(start, t))

    def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
        (stages, _, solved), (index, weights, predictor, node) = carry, row
        known = start + h * (weights[:, None] * stages).sum(axis=0)

        def correct(now: tuple) -> tuple:
            x, _, iterations = now
            residual = known + gain * flat_rates(x, t + node * h) - x
            change = lapack.solved(factors, residual)
            size = judge(Trial(unravel(x + change), [unravel(change)], [slope]))
            return x + change, size, iterations + 1

        guess = known + gain * (predictor[:, None] * stages).sum(axis=0)
        x, size, _ = jax.lax.while_loop(
            lambda now: solved & (now[1] > 1) & (now[2] < _NEWTON_STEPS),
            correct,
            (guess, jnp.full((), jnp.inf, float_dtype()), 0),
        )
        return (stages.at[index].set((x - known) / gain), x, size <= 1), None

    stages = jnp.zeros((count, start.size), float_dtype()).at[0].set(ravel_pytree(slope)[0])
    nodes = np.array([0, *map(tableau.node, tableau.a)])
    predictors, nodes = (x.astype(float_dtype()) for x in (_predictors(nodes), nodes[1:]))
    rows = jnp.arange(1, count), padded(tableau.a), predictors, nodes
    (stages, end, solved), _ = jax.lax.scan(stage, (stages, start, jnp.bool_(True)), rows)
    error = jnp.where(solved, h * (padded(tableau.errors).T * stages).sum(axis=0), jnp.inf)
    return Trial(unravel(end), [unravel(error)], [slope, rates(unravel(end), t + h)])
