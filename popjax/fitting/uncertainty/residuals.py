"""How counts differ from predictions, and random counts that differ in the same way."""

import numpy as np

from popjax.fitting.estimate import Estimate
from popjax.fitting.problem.likelihood import to_scale
from popjax.fitting.problem.problem import Problem
from popjax.fitting.problem.settings import COUNT_ERRORS
from popjax.fitting.uncertainty.curvature import small_sample_factor


def _dispersion(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Shaped to broadcast against counts; zero for Poisson errors."""
    if problem.errors == "poisson":
        return np.zeros(())
    return x[..., problem.unknowns.of_kind("error"), None, None]


@np.errstate(all="ignore")
def residuals(
    problem: Problem, x: np.ndarray, predicted: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Differences on the scale of normal errors, or Pearson residuals for a count likelihood."""
    if problem.errors not in COUNT_ERRORS:
        return problem.scaled(counts) - problem.scaled(predicted)
    variance = predicted + _dispersion(problem, x) * predicted**2
    return (counts - predicted) / np.sqrt(np.maximum(variance, 1e-100))


@np.errstate(all="ignore")
def r_squared(scale: str, predicted: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The share of each observable's variance on `scale` that the predictions account for."""
    observed = to_scale(counts, scale)
    misfit = np.where(np.isnan(counts), 0, observed - to_scale(predicted, scale))
    size = (~np.isnan(counts)).sum(axis=(1, 2), keepdims=True)
    centred = observed - np.nansum(observed, axis=(1, 2), keepdims=True) / size
    return 1 - (misfit**2).sum(axis=(1, 2)) / np.nansum(centred**2, axis=(1, 2))


def with_errors(
    problem: Problem, estimate: Estimate, means: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`means`, over (draw, observable, run, census) and on the errors' scale, with errors drawn."""
    factor = small_sample_factor(problem)
    if estimate.error_covariance is not None:
        values, vectors = np.linalg.eigh(estimate.error_covariance * factor)
        noise = rng.standard_normal((*means.shape[:2], means[0, 0].size))
        return means + ((vectors * np.sqrt(np.abs(values))) @ noise).reshape(means.shape)
    valid = (means >= 0) & (means < 1e15)
    rates = np.where(valid, means, 0)
    if problem.errors == "negative-binomial":
        dispersion = _dispersion(problem, estimate.x) * factor
        rates = rng.gamma(1 / dispersion, rates * dispersion)
    return np.where(valid, rng.poisson(rates), np.nan)
