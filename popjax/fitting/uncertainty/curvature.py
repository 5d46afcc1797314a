"""The covariance of the estimates, from the curvature of the likelihood."""

from typing import NamedTuple

import numpy as np

from popjax.fitting.problem.problem import Problem

# The least eigenvalue that the information, scaled to a unit diagonal, owes to more than rounding.
_SINGULAR_BELOW = 1e-11
_MAX_DIFFERENCED = 60


class Curvature(NamedTuple):
    """See `Estimate`. `undetermined` marks the unknowns on which some flat direction bears."""

    covariance: np.ndarray
    inflation: np.ndarray
    undetermined: np.ndarray


def _invert(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse within the directions that are not flat, and the unknowns in those that are."""
    size = np.sqrt(np.abs(np.diag(information)))
    units = np.outer(*[np.where(size > 0, size, 1)] * 2)
    values, vectors = np.linalg.eigh(information / units)
    curved = values > _SINGULAR_BELOW
    inverse = (vectors[:, curved] / values[curved]) @ vectors[:, curved].T
    return inverse / units, (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-8


def _hessian(problem: Problem, x: np.ndarray, information: np.ndarray) -> np.ndarray | None:
    """Central differences of the exact gradient, which need nothing new to be compiled."""
    low, high, _ = problem.box
    steps = np.minimum(1e-3 / np.sqrt(np.diag(information)), np.minimum(x - low, high - x) / 2)
    if not (steps > 1e-9 * np.abs(x)).all():
        return None
    around = problem.evaluate(np.concatenate([x + np.diag(steps), x - np.diag(steps)]))
    if not np.isfinite(around.value).all():
        return None
    above, below = np.split(around.gradient, 2)
    slopes = (above - below) / (2 * steps[:, None])
    return (slopes + slopes.T) / 2


def _score_variance(problem: Problem, x: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The variance of the least-squares gradient when the errors have the covariance `errors`."""
    low, high, typical = problem.box
    steps = 1e-6 * np.where(x == 0, typical, np.maximum(np.abs(x), 1e-3 * typical))
    steps = np.where(high - x < x - low, -steps, steps)
    means = problem.scaled(problem.fitted(np.concatenate([x[None], x + np.diag(steps)])))
    means = np.where(np.isnan(problem.y), 0, means)
    jacobian = (means[1:] - means[0]).reshape(len(x), len(errors), -1) / steps[:, None, None]
    sizes = (~np.isnan(problem.y)).sum(axis=(1, 2))
    common = np.diag(errors) @ sizes / sizes.sum()
    return np.einsum("kin,ij,ljn->kl", jacobian, errors / common**2, jacobian, optimize=True)


def curvature(
    problem: Problem,
    x: np.ndarray,
    information: np.ndarray,
    errors: np.ndarray | None,
    regular: bool,
) -> Curvature:
    """The covariance of `x`, at which the Fisher information is `information`.

    It is the inverse of the observed information if the optimum is `regular`, and otherwise of the
    expected. Least squares assumes equal and independent errors, which stages never have, so there
    it is the sandwich of the errors' actual covariance `errors`.
    """
    inverse, flat = _invert(information)
    covariance = inverse
    if errors is not None and problem.errors == "common":
        covariance = inverse @ _score_variance(problem, x, errors) @ inverse
    elif regular and not flat.any() and 0 < len(x) <= _MAX_DIFFERENCED:
        hessian = _hessian(problem, x, information)
        if hessian is not None and not (observed := _invert(hessian))[1].any():
            covariance = inverse = observed[0]
    covariance = covariance * small_sample_factor(problem)
    with np.errstate(all="ignore"):
        inflation = np.diag(covariance) / np.diag(inverse)
    covariance = np.where(flat[:, None] | flat, np.nan, covariance)
    covariance[flat, flat] = np.inf
    return Curvature(covariance, np.where(flat | ~(inflation > 0), 1, inflation), flat)


def degrees_of_freedom(problem: Problem) -> float:
    """The counts left over to judge the errors by; infinite if their size is known."""
    if problem.errors == "poisson":
        return np.inf
    return problem.num_observations - int((~problem.unknowns.of_kind("error")).sum())


def small_sample_factor(problem: Problem) -> float:
    """By how much maximum likelihood understates a variance, since fitting absorbs some noise."""
    freedom = degrees_of_freedom(problem)
    return problem.num_observations / freedom if np.isfinite(freedom) else 1.0
