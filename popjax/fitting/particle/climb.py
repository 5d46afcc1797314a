"""Maximises a function whose values are noisy and jump, in coordinates of order one.

Adam climbs a slope estimated from pairs of nearby points. Quadratics fitted to clouds of points
then locate the peak, and give its curvature, to well within the noise of any one value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

#: The values at rows of points, each with fresh noise; NaN where there is none.
NoisyFunction = Callable[[np.ndarray], np.ndarray]

ASCENT_STEPS = 100
MAX_ROUNDS = 16
_WIDEST_CLOUD = 1.0


class Peak(NamedTuple):
    """Where the maximum is. `covariance` inverts the curvature, and is huge where that is flat."""

    point: np.ndarray
    covariance: np.ndarray
    converged: bool


def ascend(values: NoisyFunction, point: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A point near the maximum, which may lie several units from `point`."""
    import optax

    adam = optax.adam(optax.cosine_decay_schedule(0.15, ASCENT_STEPS, 0.03), b1=0.6, b2=0.9)
    update, state = jax.jit(adam.update), jax.jit(adam.init)(point)
    for reach in np.geomspace(0.2, 0.03, ASCENT_STEPS):
        directions = random.normal(size=(max(len(point), 4), len(point)))
        found = values(point + reach * np.concatenate([directions, -directions]))
        # Ranks, because a filter that loses the data gives values of any size, or none.
        ranks = np.unique(np.nan_to_num(found, nan=-np.inf), return_inverse=True)[1]
        slope = np.subtract(*np.split(ranks, 2)) @ directions / len(found) ** 1.5
        change, state = update(-slope, state)
        point = point + np.asarray(change)
    return point


def _quadratic(z: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The slope and the downward curvature at z = 0, and the scatter about them."""
    size = z.shape[1]
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])
    weights = np.ones(len(z))
    for _ in range(6):
        fitted = np.linalg.lstsq(design * weights[:, None], found * weights, rcond=None)[0]
        residuals = np.abs(found - design @ fitted)
        scatter = max(1.5 * float(np.median(residuals)), 1e-9)
        # Huber's weights, against the long lower tail of a filter's errors.
        weights = np.sqrt(2 * scatter / np.maximum(residuals, 2 * scatter))
    upper = np.zeros((size, size))
    upper[rows, columns] = fitted[size + 1 :]
    return fitted[1 : size + 1], -(upper + upper.T), scatter


def settle(
    values: NoisyFunction,
    point: np.ndarray,
    shape: np.ndarray,
    noise: float,
    random: np.random.Generator,
) -> Peak:
    """The peak near `point`, of a function whose values have the standard deviation `noise`.

    The columns of `shape` are the axes of the first cloud.
    """
    size = len(point)
    pairs = max((size + 1) * (size + 2), 32)
    # The cloud spans a standard error, or more if the noise would hide the curvature.
    drop = float(np.clip(noise, 1, 4))
    covariance = np.full((size, size), np.nan)
    points, found, calm = np.empty((0, size)), np.empty(0), 0
    for _ in range(MAX_ROUNDS):
        z = random.normal(size=(pairs, size))
        z *= np.minimum(1, 1.3 * np.sqrt(size + 1) / np.linalg.norm(z, axis=1, keepdims=True))
        cloud = point + np.concatenate([z, -z]) @ shape.T
        fresh = values(cloud)
        if np.isnan(fresh).mean() > 0.4:
            shape, calm = shape / 3, 0
            continue
        points, found = np.concatenate([points, cloud]), np.concatenate([found, fresh])
        z = np.linalg.solve(shape, (points - point).T).T
        near = ~np.isnan(found) & (np.linalg.norm(z, axis=1) <= 1.31 * np.sqrt(size + 1))
        slope, curvature, scatter = _quadratic(z[near], found[near])
        bends, axes = np.linalg.eigh(curvature)
        step = axes @ (slope @ axes / np.maximum(bends, drop / 3))
        gain = slope @ step / 2
        point = point + shape @ step / max(1, np.linalg.norm(step) / (1.5 * np.sqrt(size)))
        spans = shape @ axes
        covariance = spans / np.maximum(bends, 1e-3) @ spans.T
        turns, widths, _ = np.linalg.svd(
            spans * np.sqrt(drop / np.clip(bends, drop / 3, 30 * drop))
        )
        before, shape = shape, turns * np.minimum(widths, _WIDEST_CLOUD)
        stretches = np.linalg.svd(np.linalg.solve(before, shape), compute_uv=False)
        steady = np.abs(np.log(stretches)).max() < 0.45
        # At the peak itself, noise in the slope still promises about this much.
        promised = 3 * size * scatter**2 / (near.sum() * drop)
        calm = calm + 1 if steady and gain < 0.1 + min(promised, 0.4) else 0
        if calm == 2:
            break
    return Peak(point, covariance, calm == 2)
