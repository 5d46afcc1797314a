"""One step of an explicit Runge-Kutta method for y' = rates(y, t), where y is any pytree.

A method of order p has an error of O(h^(p+1)) in one step, if the rates are smooth over it. None
suits stiff equations: h times the fastest rate of decay must stay below about 2.8 for `RK4`, 3.5
for `CASH_KARP` and `TSIT5`, and 6 for `DOP853`. The step `h` may be an array that broadcasts
against every leaf.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.numerics.tableaus import CASH_KARP, DOP853, RK4, TSIT5, Tableau, Weights

__all__ = [
    "CASH_KARP",
    "DOP853",
    "RK4",
    "TSIT5",
    "Step",
    "further_slopes",
    "increment",
    "interpolant",
    "interpolate",
    "moved",
    "step",
]

Y = TypeVar("Y")


class Step(NamedTuple, Generic[Y]):
    """Where a step ends, and the rates at each of its stages."""

    end: Y
    slopes: list[Y]


def step(
    tableau: Tableau,
    rates: Callable[[Y, Array], Y],
    y: Y,
    t: ArrayLike,
    h: ArrayLike,
    *,
    rolled: bool = False,
) -> Step[Y]:
    """A step of length `h` from `y` at time `t`.

    With `rolled` the stages are a loop, so `rates` is traced and compiled once. Written out they
    run faster, if `rates` is cheap.
    """
    if rolled:
        return _rolled_step(tableau, rates, y, t, h)
    slopes = further_slopes(tableau, tableau.a, rates, y, t, h, [rates(y, jnp.asarray(t))])
    return Step(moved(y, h, tableau.b, slopes), slopes)


def further_slopes(
    tableau: Tableau,
    rows: Sequence[Weights],
    rates: Callable[[Y, Array], Y],
    y: Y,
    t: ArrayLike,
    h: ArrayLike,
    slopes: Sequence[Y],
) -> list[Y]:
    """`slopes`, followed by the rates at the stage that each of `rows` leads to."""
    slopes = list(slopes)
    for weights in rows:
        slopes.append(rates(moved(y, h, weights, slopes), jnp.add(t, tableau.node(weights) * h)))
    return slopes


def increment(h: ArrayLike, weights: Weights, slopes: Sequence[Y]) -> Y:
    """`h` times the weighted sum of `slopes`. With one of a tableau's `errors`, that error."""
    used = [(w, slope) for w, slope in zip(weights, slopes[: len(weights)], strict=True) if w]

    def total(*leaves: Array) -> Array:
        # `lax` traces several times faster than the operators do.
        terms = [
            jax.lax.mul(np.asarray(w, jnp.result_type(x)), x)
            for (w, _), x in zip(used, leaves, strict=True)
        ]
        return functools.reduce(jax.lax.add, terms) * h

    return jax.tree.map(total, *(slope for _, slope in used))


def moved(y: Y, h: ArrayLike, weights: Weights, slopes: Sequence[Y]) -> Y:
    """`y` plus `increment(h, weights, slopes)`."""
    return jax.tree.map(jnp.add, y, increment(h, weights, slopes))


def interpolant(tableau: Tableau, y: Y, h: ArrayLike, slopes: Sequence[Y]) -> list[Y]:
    """The coefficients of the polynomial that `interpolate` evaluates: the dense output.

    `slopes` holds all that the tableau's `dense` weighs.
    """
    whole = increment(h, tableau.b, slopes)
    bend = jax.tree.map(lambda k, dy: h * k - dy, slopes[0], whole)
    return [y, whole, bend, *(increment(h, weights, slopes) for weights in tableau.dense)]


def interpolate(coefficients: Sequence[Y], share: ArrayLike) -> Y:
    """The solution after `share` of a step: c0 + x (c1 + (1 - x) (c2 + x (c3 + ...)))."""
    factors = share, 1 - share

    def nested(*leaves: Array) -> Array:
        value = leaves[-1]
        for index in reversed(range(len(leaves) - 1)):
            value = leaves[index] + factors[index % 2] * value
        return value

    return jax.tree.map(nested, *coefficients)


def _rolled_step(
    tableau: Tableau, rates: Callable[[Y, Array], Y], y: Y, t: ArrayLike, h: ArrayLike
) -> Step[Y]:
    y = jax.tree.map(jnp.asarray, y)
    dtype, count = jnp.result_type(*jax.tree.leaves(y)), len(tableau.a) + 1
    a = np.array([np.pad(row, (0, count - len(row))) for row in ((0,), *tableau.a)], dtype)
    # Only as many slopes are carried as a stage looks back: one, for the classical method.
    depth = max(i - j for i, j in zip(*np.nonzero(a), strict=True))
    recent = np.array([np.pad(row, (depth, 0))[i : i + depth] for i, row in enumerate(a)])

    def stage(carry: tuple[Y, list[Y]], row: tuple[Array, ...]) -> tuple[tuple[Y, list[Y]], Y]:
        (end, kept), (weights, weight, node) = carry, row

        def point(x: Array, *slopes: Array) -> Array:
            return x + h * functools.reduce(jnp.add, map(jnp.multiply, weights, slopes))

        slope = rates(jax.tree.map(point, y, *kept), node * h + t)
        end = jax.tree.map(lambda x, k: x + weight * h * k, end, slope)
        return (end, [*kept[1:], slope]), slope

    nodes = np.array([0, *map(tableau.node, tableau.a)], dtype)
    rows = tuple(map(jnp.asarray, (recent, np.array(tableau.b, dtype), nodes)))
    first = y, [jax.tree.map(jnp.zeros_like, y)] * depth
    (end, _), stacked = jax.lax.scan(stage, first, rows)
    return Step(end, [jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(count)])
