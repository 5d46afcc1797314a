"""Tells from a model's orbits which of its variables are signed, as no abundance is."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from popjax.analysis.bifurcations.equations import Equations, Shared, problem_at
from popjax.equilibria.state import StateSteady

_STEPS = 400
_MULTIPLES_OF_THE_START = (1.0, 1e-2)
_POINTS_ON_A_FACE = 12
# Shares of a variable's scale: what is negative by more than rounding, and what has run away.
_NEGATIVE = -1e-6
_UNBOUNDED = 1e6


class Signs(NamedTuple):
    """Which unknowns orbits take below zero.

    Attributes:
        crossing: They pass through zero, so branches are followed through it too. The orbit may
            then run away, as an overfished stock's does.
        lasting: They start negative, or are so late in a bounded orbit. Equilibria are looked for
            at their negative values too.
    """

    crossing: np.ndarray
    lasting: np.ndarray


def signs_of(equations: Equations, trials: Sequence[np.ndarray]) -> Signs:
    """What orbits from the initial state, and from nearer zero, do at each of `trials`."""
    none = np.zeros(equations.traits.any_sign.shape, bool)
    declared = equations.model.capabilities().state.initial_bounds.low == 0
    if declared or not equations.traits.in_state:
        return Signs(none, none)
    crossing, lasting = none.copy(), none.copy()
    for values in trials:
        start, scales = equations.outline(values)[:2]
        lasting |= start < 0
        # A flow leaves the positive orthant only through a face. A map can leap out of it.
        free = _permeable(equations, values, scales, start < 0)
        for multiple in _MULTIPLES_OF_THE_START:
            if lasting.all() or not (equations.traits.discrete or (free & ~lasting).any()):
                break
            path = orbit(equations, values, multiple * start, scales, free) / scales
            negative = path < _NEGATIVE
            if (np.abs(path) < _UNBOUNDED).all():
                lasting |= negative[len(path) // 2 :].any(axis=0)
            # What follows the first below zero may only have been dragged there.
            crossing |= free & negative[(negative & (start >= 0)).any(axis=1).argmax()]
    return Signs(crossing | lasting, lasting)


def orbit(
    equations: Equations,
    values: np.ndarray,
    start: np.ndarray,
    scales: np.ndarray,
    signed: np.ndarray,
) -> np.ndarray:
    """The states along an orbit, as rows. A flow's variables stop at zero unless `signed`.

    A flow is followed for a number of the solver's steps, so its unit of time does not matter. If
    the solver fails, the last row is NaN.
    """
    if equations.model.capabilities().vector_field is None:
        return equations.call(_iterates, start, values)
    from scipy.integrate import LSODA

    floor = np.where(signed, -np.inf, 0)

    def rates(t: float, x: np.ndarray) -> np.ndarray:
        return equations.call(_change, np.maximum(x, floor), values)

    pace, path = np.abs(rates(0, start) / scales).max(), [start]
    if not 0 < pace < np.inf:
        return np.array(path)
    solver = LSODA(rates, 0, start, 1e12 / pace, 1e-6 / pace, rtol=1e-5, atol=1e-10 * scales)
    while solver.status == "running" and len(path) < _STEPS:
        solver.step()
        path.append(np.maximum(solver.y, floor))
        stuck = solver.status == "failed" or solver.step_size < 1e-12 * solver.t
        if stuck or not (np.abs(solver.y) < _UNBOUNDED * scales).all():
            return np.array([*path, np.nan * start])
    return np.array(path)


def _permeable(
    equations: Equations, values: np.ndarray, scales: np.ndarray, negative: np.ndarray
) -> np.ndarray:
    """The variables that are `negative`, and those that can fall when they are zero."""
    if not equations.traits.cheap:
        return negative
    generator, size = np.random.RandomState(0), len(scales)
    while True:
        sizes = scales * 10 ** generator.uniform(-4, 2, (_POINTS_ON_A_FACE, size))
        points = sizes * np.where(negative, generator.choice([-1, 1], sizes.shape), 1)
        falling = negative | (equations.call(_on_faces, points, values) < 0).any(axis=0)
        if (falling == negative).all():
            return negative
        negative = falling


def _in_state(shared: Shared, values: Array) -> StateSteady:
    problem = problem_at(shared, values)
    assert isinstance(problem, StateSteady)
    return problem


def _change(shared: Shared, x: Array, values: Array) -> Array:
    return _in_state(shared, values).change(x)


def _on_faces(shared: Shared, points: Array, values: Array) -> Array:
    """The change in each variable at each of `points`, when that variable is set to zero."""
    faces = points[:, None] * (1 - np.eye(points.shape[1]))
    return jax.vmap(jax.vmap(_in_state(shared, values).change))(faces).diagonal(0, 1, 2)


def _iterates(shared: Shared, x: Array, values: Array) -> Array:
    change = _in_state(shared, values).change
    return jax.lax.scan(lambda x, _: (x + change(x), x), x, None, _STEPS)[1]
