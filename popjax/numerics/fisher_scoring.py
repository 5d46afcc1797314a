"""Minimises many negative log-likelihoods at once, within bounds, by Fisher scoring.

For normal errors this is the method of Levenberg and Marquardt. Bounds enter by the affine scaling
of Coleman and Li, so an estimate can reach one and leave it again, which a change of variable does
not allow. The loop runs on the host around one compiled evaluation. So that one compilation serves
starts, profiles and refits, and a search that has finished or failed costs nothing more.
It finds a local minimum: quadratically where the residuals are small, and else by BFGS updates.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

_Array = TypeVar("_Array")

# A search that rounding has stopped within this of the least value has still converged.
_STALLED_WITHIN = 1e-4
_MIN_DAMPING, _MAX_DAMPING = 1e-12, 1e9
_SCORING_ITERATIONS = 12
_CHECK_EVERY = 10


class Evaluation(NamedTuple, Generic[_Array]):
    """The negative log-likelihood, less a constant, and what a search needs of it."""

    value: _Array
    gradient: _Array
    information: _Array


class Box(NamedTuple):
    """The bounds of the unknowns, and a positive size for each."""

    low: np.ndarray
    high: np.ndarray
    typical: np.ndarray


class Minima(NamedTuple):
    """Where each search ended. The value is infinite if it could not start."""

    x: np.ndarray
    value: np.ndarray
    converged: np.ndarray


def _step(
    box: Box, x: np.ndarray, at: Evaluation, free: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    room = np.where(at.gradient > 0, x - box.low, box.high - x)
    free = free & (room > 0)
    gradient = np.where(free, at.gradient, 0)
    barrier = np.minimum(np.abs(gradient) / np.where(free, room, 1), 1e200)
    # The second term restrains an unknown on which the likelihood hardly depends.
    size = np.abs(np.einsum("bii->bi", at.information)) + np.maximum(np.abs(x), box.typical) ** -2.0
    unit = np.where(free, (size + barrier) ** -0.5, 0)
    matrix = at.information * unit[:, :, None] * unit[:, None, :]
    np.einsum("bii->bi", matrix)[...] += (barrier + damping[:, None] * size) * unit**2 + ~free
    target = (gradient * unit)[..., None]
    try:
        return -unit * np.linalg.solve(matrix, target)[..., 0]
    except np.linalg.LinAlgError:
        return -unit * (np.linalg.pinv(np.nan_to_num(matrix), hermitian=True) @ target)[..., 0]


def _inside(box: Box, x: np.ndarray, trial: np.ndarray) -> np.ndarray:
    """`trial`, stopped just short of the bounds, at which a model is often degenerate."""
    return np.clip(trial, x - 0.99 * (x - box.low), x + 0.99 * (box.high - x))


def _secant(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, for residuals so large that scoring misjudges the curvature."""
    pushed = np.einsum("bij,bj->bi", curvature, step)
    actual, expected = (step * change).sum(axis=1), (step * pushed).sum(axis=1)
    update = change[:, :, None] * change[:, None, :] / actual[:, None, None]
    update -= pushed[:, :, None] * pushed[:, None, :] / expected[:, None, None]
    sound = (actual > 1e-3 * expected) & (expected > 0) & np.isfinite(update).all(axis=(1, 2))
    return curvature + np.where(sound[:, None, None], update, 0)


def _rows(at: Evaluation, rows: np.ndarray) -> Evaluation:
    return Evaluation(*(part[rows] for part in at))


@np.errstate(all="ignore")
def minimise(
    evaluate: Callable[[np.ndarray, np.ndarray], Evaluation],
    x: np.ndarray,
    box: Box,
    *,
    free: np.ndarray | bool = True,
    iterations: int = 300,
    tolerance: float = 1e-9,
    race: bool = False,
    tick: Callable[[int], object] = lambda finished: None,
) -> Minima:
    """Search from each row of `x`.

    Args:
        evaluate: Given points and the rows that they belong to.
        x: The starting points.
        box: The bounds.
        free: Which unknowns may move, in each row.
        iterations: The most evaluations of any one search.
        tolerance: Stop when a full step promises less than this gain in log-likelihood.
        race: Whether the rows are rivals, so that one that cannot catch the best is dropped.
        tick: Told after each iteration how many searches it finished.
    """
    x, free = np.array(x, dtype=float), np.broadcast_to(free, x.shape)
    now = evaluate(x, np.arange(len(x)))
    damping, rise = np.full(len(x), 1e-4), np.full(len(x), 4.0)
    converged, lap = np.zeros(len(x), bool), now.value.copy()
    rows = np.flatnonzero(np.isfinite(now.value))
    tick(len(x) - len(rows))
    for iteration in range(1, iterations + 1):
        running, here = len(rows), _rows(now, rows)
        step = _step(box, x[rows], here, free[rows], damping[rows])
        stalled = damping[rows] > _MAX_DAMPING
        done = stalled | (-(step * here.gradient).sum(axis=1) < tolerance)
        if done.any():
            # A short step may be the damping's doing, so the verdict rests on an undamped one.
            close = rows[done]
            least = np.full(len(close), _MIN_DAMPING)
            full = _step(box, x[close], _rows(now, close), free[close], least)
            promise = np.abs((full * now.gradient[close]).sum(axis=1))
            converged[close] = promise < np.where(stalled[done], _STALLED_WITHIN, tolerance)
        going = ~(stalled | converged[rows])
        if race and iteration % _CHECK_EVERY == 0:
            going &= here.value - 10 * (lap[rows] - here.value) < now.value.min() + 0.01
            lap = now.value.copy()
        rows, step, here = rows[going], step[going], _rows(here, going)
        tick(running - len(rows))
        if not len(rows):
            break

        trial = _inside(box, x[rows], x[rows] + step)
        step = trial - x[rows]
        there = evaluate(trial, rows)
        gain = here.value - there.value
        pushed = np.einsum("bij,bj->bi", here.information, step)
        ratio = gain / np.abs((step * (here.gradient + pushed / 2)).sum(axis=1))
        better = gain > 0
        eased = np.maximum(0.1, 1 - (2 * np.minimum(ratio, 1) - 1) ** 3)
        damping[rows] = np.maximum(
            damping[rows] * np.where(better, eased, rise[rows]), _MIN_DAMPING
        )
        rise[rows] = np.where(better, 4.0, 2 * rise[rows])
        if iteration > _SCORING_ITERATIONS and iteration % (2 * _CHECK_EVERY):
            slow = better & (gain < 0.1)
            change = (there.gradient - here.gradient) * free[rows]
            there.information[slow] = _secant(here.information[slow], step[slow], change[slow])
        x[rows[better]] = trial[better]
        for old, new in zip(now, there, strict=True):
            old[rows[better]] = new[better]
    tick(len(rows))
    return Minima(x, now.value, converged)
