"""Finds structural zeros: those that the model predicts whatever its parameters.

An extinct jar, or the absent species of a monoculture, says nothing about the parameters. Left in,
its residuals of exactly zero would shrink the error variance and every interval with it.
"""

from collections.abc import Callable

import numpy as np

from popjax.fitting.problem.runs import Runs
from popjax.fitting.problem.unknowns import Slots, Unknowns
from popjax.numerics.fisher_scoring import Box

#: The predicted counts over (row, observable, run, census), for rows of unknowns and some starts.
Predict = Callable[[np.ndarray, Slots], np.ndarray]


def _trial_points(x: np.ndarray, box: Box) -> np.ndarray:
    """`x` and a point near it, so that a parameter that happens to start at 0 hides nothing."""
    step = box.typical * np.linspace(0.01, 0.02, len(x))
    return np.stack([x, np.where(x + step < box.high, x + step, np.maximum(x - step, box.low))])


def _stay_zero(predict: Predict, unknowns: Unknowns, starts: Slots, runs: Runs) -> np.ndarray:
    box = Box(unknowns.low, unknowns.high, unknowns.typical)
    zero = (predict(_trial_points(unknowns.start, box), starts) == 0).all(axis=0)
    return np.moveaxis(zero, 0, -1).reshape(runs.counts.shape)


def after_one_step(predict: Predict, unknowns: Unknowns, runs: Runs) -> np.ndarray:
    """Which of `runs.counts` are structural zeros, if each run starts from the census before."""
    zeros = (runs.counts == 0) & (runs.first == 0).any(axis=-1)[..., None, None]
    return zeros & _stay_zero(predict, unknowns, unknowns.starts, runs) if zeros.any() else zeros


def along_trajectories(
    predict: Predict, unknowns: Unknowns, runs: Runs, columns: np.ndarray, sampled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Which of `runs.counts` are structural zeros, and which starting values are then zero.

    Args:
        columns: For each state variable, the column that counts it, or -1.
        sampled: Whether a count of zero may have missed individuals, as a Poisson count may.
    """
    zeros, starts = runs.counts == 0, unknowns.starts
    structural, empty = np.zeros_like(zeros), np.zeros(starts.unknown.shape, bool)
    # Whether a count and all later ones in its segment are zero.
    ended = np.logical_and.accumulate(~(runs.counts[:, :, ::-1] > 0), axis=2)[:, :, ::-1]
    ending = (ended & zeros).any(axis=2)

    def from_zero(absent: np.ndarray) -> np.ndarray:
        return absent[..., columns] & (columns >= 0)

    def absorbed(chosen: np.ndarray) -> np.ndarray:
        slots = Slots(np.where(chosen, -1, starts.unknown), np.where(chosen, 0, starts.known))
        stays = _stay_zero(predict, unknowns, slots, runs)
        return (stays | np.isnan(runs.counts)).all(axis=2)

    if (absent := ending & ended[:, :, 0]).any():
        # A start that is known, or that other replicates share, is not this one's to set.
        own = np.bincount(starts.unknown.ravel() + 1)[starts.unknown + 1] == 1
        empty = from_zero(absent) & own & (starts.unknown >= 0)
        absent &= absorbed(empty)
        empty &= from_zero(absent)
        structural = zeros & absent[:, :, None]
    if not sampled and (dying := ending & ~ended[:, :, 0]).any():
        dying &= absorbed(from_zero(ending))
        gone = (np.maximum.accumulate(ended & zeros, axis=2) | ~ending[:, :, None]).all(axis=-1)
        # The first census at which they are all gone is news, and the later ones are not.
        later = np.cumsum(gone, axis=2) > 1
        structural |= zeros & dying[:, :, None] & later[..., None]
    return structural, empty
