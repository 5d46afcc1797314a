"""Parameter values drawn under a fit's uncertainty: by the bootstrap, or from a normal."""

import dataclasses

import numpy as np

from popjax.core.errors import PopjaxError, warn
from popjax.engine.tiles import progress_bar
from popjax.fitting.estimate import Estimate
from popjax.fitting.problem.problem import Problem
from popjax.fitting.uncertainty.residuals import with_errors
from popjax.fitting.wording import listed

# A gain in log-likelihood this small is a thousandth of a standard error.
_REFIT_TOLERANCE = 1e-6
_MAX_REDRAWS = 200


def bootstrap_counts(
    problem: Problem, estimate: Estimate, num: int, rng: np.random.Generator
) -> np.ndarray:
    """`num` censuses on the errors' scale: the fitted predictions with fresh errors."""
    means = np.where(np.isnan(problem.y), np.nan, problem.scaled(problem.fitted(estimate.x[None])))
    return with_errors(problem, estimate, np.broadcast_to(means, (num, *problem.y.shape)), rng)


def bootstrap_refits(
    problem: Problem, estimate: Estimate, num: int, seed: int, progress: bool | None
) -> np.ndarray:
    """The estimates from `num` censuses simulated from the fit; NaN where a refit failed."""
    rng, refits = np.random.default_rng(seed), np.empty((num, len(estimate.rows)))
    with progress_bar(num, progress, "refit") as bar:
        for batch in problem.batches(num):
            y = bootstrap_counts(problem, estimate, batch.stop - batch.start, rng)
            x = np.tile(estimate.x, (len(y), 1))
            found = problem.minimise(x, y, tolerance=_REFIT_TOLERANCE, tick=bar.update)
            refits[batch] = np.where(found.converged[:, None], found.x, np.nan)
    failed = int(np.isnan(refits).any(axis=1).sum())
    if failed == num:
        raise PopjaxError(
            "No bootstrap refit converged. See the fit's warnings, and hold the parameters that "
            "the counts leave open with fixed=."
        )
    if failed > 0.02 * num:
        warn(
            f"{failed} of {num} bootstrap refits did not converge and are left out, which may "
            "narrow the intervals. Hold the parameters that the counts leave open with fixed=."
        )
    return refits


def check_determined(estimate: Estimate) -> None:
    """Refuse to draw parameters that the counts leave open: no finite spread is true of them."""
    errors = estimate.standard_errors
    if names := [n for n, e in zip(estimate.names, errors, strict=True) if not np.isfinite(e)]:
        raise PopjaxError(
            f"The counts do not determine {listed(names)}, so there is no distribution to draw "
            "from. Hold some with fixed= and fit again."
        )


def with_vanishing_noise_held(estimate: Estimate) -> Estimate:
    """`estimate` with each size of noise held if, being on its bound, it has no standard error."""
    noises = np.array(
        [row.path.startswith(("environmental", "observation")) for row in estimate.rows]
    )
    held = noises & np.isinf(estimate.standard_errors)
    covariance = np.where(held[:, None] | held, 0, estimate.covariance)
    return dataclasses.replace(estimate, covariance=covariance)


def normal_draws(estimate: Estimate, num: int, seed: int) -> np.ndarray:
    """Draws with the estimates' covariance, truncated to the bounds."""
    rng, (low, high) = np.random.default_rng(seed), estimate.bounds
    errors = estimate.standard_errors
    units = np.where(errors > 0, errors, 1)
    values, vectors = np.linalg.eigh(estimate.covariance / np.outer(units, units))
    root = (vectors * np.sqrt(np.abs(values))).T * units
    draws, rows = np.empty((num, len(errors))), np.arange(num)
    for _ in range(_MAX_REDRAWS):
        draws[rows] = estimate.x + rng.standard_normal((len(rows), len(errors))) @ root
        rows = rows[(((draws[rows] <= low) | (draws[rows] >= high)) & (errors > 0)).any(axis=1)]
        if not len(rows):
            break
    # With many estimates on bounds, hardly any draw is inside them all.
    return np.clip(
        draws, estimate.x - 0.999 * (estimate.x - low), estimate.x + 0.999 * (high - estimate.x)
    )
