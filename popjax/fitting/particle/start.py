"""Where the particle filter's searches begin: at the maximum of a Gaussian approximation."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from popjax.fitting.particle.coordinates import Coordinates
from popjax.fitting.particle.counting import SCALES
from popjax.fitting.particle.problem import ParticleProblem
from popjax.numerics.fisher_scoring import Box, minimise

# Factors on the process noise and on the counting error, from which the approximation is climbed.
_SPLITS = ((1, 1), (1, 0.1), (0.1, 1))
# The filter fails if counts are much more precise than predictions. A counting error of this share
# of the error of prediction is a hundredth of its variance, and so is as good as none.
_MIN_COUNTING_SHARE = 0.1


class SearchStart(NamedTuple):
    """Where the particle filter's searches begin.

    Attributes:
        shape: Axes of about a standard error, if the Gaussian approximation gave them.
        gaussian: Minus that approximation's log-likelihood at rows of points.
    """

    space: Coordinates
    point: np.ndarray
    shape: np.ndarray | None = None
    gaussian: Callable[[np.ndarray], np.ndarray] | None = None


def _kinds(problem: ParticleProblem, name: str) -> np.ndarray:
    return np.array([re.split(r"[.\[]", path)[0] == name for path, _ in problem.unknowns])


def search_start(
    problem: ParticleProblem, given: np.ndarray, box: Box, smooth: bool, seed: int
) -> SearchStart:
    """The maximum of the ensemble Kalman filter's likelihood, from the rows of `given`."""
    process, counting = _kinds(problem, "environmental"), _kinds(problem, "observation")
    plain = SearchStart(Coordinates(*box, np.full(len(process), np.nan)), given[0])
    plain = plain._replace(point=plain.space.point(given[0]))
    if not smooth:
        return plain
    # Either kind of noise can pass for the other, so each is tried as the greater.
    x = np.concatenate([given * np.where(process, a, np.where(counting, b, 1)) for a, b in _SPLITS])
    ends = minimise(
        lambda x, _: problem.gaussian(x, seed)[0],
        np.unique(x, axis=0),
        box,
        tolerance=1e-3,
        iterations=100,
        race=True,
    )
    if not np.isfinite(ends.value).any():
        return plain
    best = ends.x[ends.value.argmin()]
    names, typical = problem.laid_out.counting.names, problem.gaussian(best[None], seed)[1][0]
    floor, unit = np.where(process | counting, 0.0, np.nan), np.maximum(np.abs(best), box.typical)
    if problem.laid_out.errors in SCALES:
        for at in np.flatnonzero(counting):
            name = problem.unknowns[at][0].removeprefix("observation.")
            floor[at] = _MIN_COUNTING_SHARE * (
                typical[names.index(name)] if name in names else typical.min()
            )
    space = Coordinates(box.low, box.high, unit, floor)
    point = space.point(best)
    around = point + 1e-3 * np.concatenate([np.eye(len(point)), -np.eye(len(point))])
    slopes = problem.gaussian(space.values(around), seed)[0].gradient * space.slopes(around)
    hessian = np.nan_to_num(np.subtract(*np.split(slopes, 2)) / 2e-3, posinf=0, neginf=0)
    bends, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    shape = axes / np.sqrt(np.abs(bends) + 4)
    return SearchStart(
        space, point, shape, lambda u: problem.gaussian(space.values(u), seed)[0].value
    )
