"""The likelihood of predicted counts, with its gradient and Fisher information.

Arrays of counts are over (observable, run, census), with NaN where nothing was counted. Normal
errors have their variances at the best values for the residuals, so they need no search.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from popjax.core.status import Status
from popjax.fitting.problem.predictor import Predictor, predict
from popjax.fitting.problem.unknowns import Slots
from popjax.numerics.fisher_scoring import Evaluation

_EM_ITERATIONS = 100
_Counts = TypeVar("_Counts", np.ndarray, Array)


class Likelihood(eqx.Module):
    """What the compiled code needs.

    Attributes:
        errors: A count distribution; or normal errors with a "full" covariance, a "separate"
            variance for each observable, or a "common" one.
        spread: The relative size of the errors in each run.
        floor: A least variance for each observable, which keeps an exact fit finite.
        estimates_starts: Whether any starting value is unknown.
        patterns: Which observables are counted together, if some censuses lack some of them.
    """

    predictor: Predictor
    parameters: Slots
    starts: Slots
    spread: np.ndarray
    floor: np.ndarray
    scale: str = eqx.field(static=True)
    errors: str = eqx.field(static=True)
    estimates_starts: bool = eqx.field(static=True)
    patterns: tuple[tuple[bool, ...], ...] = eqx.field(static=True)


def to_scale(counts: _Counts, scale: str, xp: ModuleType = np) -> _Counts:
    """`counts` on the scale on which errors are normal."""
    if scale == "sqrt":
        # Written so that a prediction of exactly zero has a finite derivative.
        return xp.sign(counts) * xp.sqrt(xp.abs(xp.where(counts == 0, 1, counts)))
    return xp.log(counts) if scale == "log" else counts


def from_scale(values: np.ndarray, scale: str) -> np.ndarray:
    """The counts that `values` on `scale` stand for, none of them negative."""
    if scale == "log":
        return np.exp(values)
    return np.maximum(values, 0) ** (2 if scale == "sqrt" else 1)


def fill(slots: Slots, x: Array) -> Array:
    """The values in `slots` when the unknowns are `x`."""
    padded = jnp.append(x, 0.0)
    return jnp.where(slots.unknown < 0, slots.known, padded[slots.unknown])


def _inverse_and_log_determinant(matrix: Array) -> tuple[Array, Array]:
    """By the sweep operator: for so small a matrix, LAPACK costs more to call than to run."""
    log_determinant = jnp.zeros(())
    for k in range(len(matrix)):
        unit = np.arange(len(matrix)) == k
        pivot, row = matrix[k, k], jnp.where(unit, -1, matrix[k])
        matrix = jnp.where(unit[:, None] | unit, 0, matrix) - row[:, None] * row / pivot
        log_determinant += jnp.log(pivot)
    return -matrix, log_determinant


def _within(covariance: Array, pattern: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of the block that `pattern` picks, with zeros round it."""
    both = pattern[:, None] & pattern
    block = jnp.where(both, covariance, jnp.eye(len(pattern)))
    inverse, log_determinant = _inverse_and_log_determinant(block)
    return jnp.where(both, inverse, 0), log_determinant


def _by_pattern(likelihood: Likelihood, residuals: Array, counted: Array) -> tuple[Array, ...]:
    """For each pattern: which censuses have it, and the sums of products of their residuals."""
    patterns = np.array(likelihood.patterns)
    member = (counted == patterns[:, :, None, None]).all(axis=1).astype(residuals.dtype)
    return member, jnp.einsum("prc,irc,jrc->pij", member, residuals, residuals)


def incomplete_covariance(likelihood: Likelihood, residuals: Array, counted: Array) -> Array:
    """The likeliest covariance when some residuals are lacking, by the EM algorithm."""
    member, products = _by_pattern(likelihood, jax.lax.stop_gradient(residuals), counted)
    sizes, floor = member.sum(axis=(1, 2)), jnp.diag(likelihood.floor)

    def improve(_: Array, covariance: Array) -> Array:
        inverses = jax.vmap(_within, (None, 0))(covariance, jnp.array(likelihood.patterns))[0]
        slopes = covariance @ inverses
        unexplained = sizes[:, None, None] * (covariance - slopes @ covariance)
        return (slopes @ products @ slopes.mT + unexplained).sum(axis=0) / sizes.sum() + floor

    squares = jnp.diag(products.sum(axis=0)) / jnp.maximum(counted.sum(axis=(1, 2)), 1)
    return jax.lax.fori_loop(0, _EM_ITERATIONS, improve, jnp.diag(squares) + floor)


def _normal(
    likelihood: Likelihood, residuals: Array, counted: Array
) -> tuple[Array, Callable[[Array], Array]]:
    errors, floor = likelihood.errors, likelihood.floor
    size, counts = len(residuals), counted.sum(axis=(1, 2))
    if errors == "full" and likelihood.patterns:
        member, products = _by_pattern(likelihood, residuals, counted)
        covariance = incomplete_covariance(likelihood, residuals, counted)
        inverses, logs = jax.vmap(_within, (None, 0))(covariance, jnp.array(likelihood.patterns))
        value = member.sum(axis=(1, 2)) @ logs + (inverses * products).sum() - counts.sum()
        weights = jnp.einsum("pij,prc->ijrc", inverses, member)
        return value / 2, lambda x: jnp.einsum("ijrc,kjrc->kirc", weights, x)
    if errors == "full":
        flat = residuals.reshape(size, -1)
        covariance = flat @ flat.T / counts[0] + jnp.diag(floor)
        inverse, log_determinant = _inverse_and_log_determinant(covariance)
        return counts[0] / 2 * log_determinant, lambda x: sum(
            (inverse[:, j, None, None] * x[:, j, None] for j in range(size)), jnp.zeros(())
        )
    squares = (residuals**2).sum(axis=(1, 2))
    if errors == "common":
        variance = jnp.full(size, squares.sum() / counts.sum() + floor.mean())
    else:
        variance = squares / jnp.maximum(counts, 1) + floor
    return (counts * jnp.log(variance)).sum() / 2, lambda x: x / variance[:, None, None]


def _count_deviance(mean: Array, y: Array, counted: Array, dispersion: Array | None) -> Array:
    """Minus the log-likelihood, measured from that of Poisson counts with the means `y`."""
    positive = y > 0
    ratio = jnp.where(positive, mean, 1) / jnp.where(positive, y, 1)
    terms = -y * jnp.log(ratio) - y
    if dispersion is None:
        terms += mean
    else:
        size = 1 / dispersion[:, None, None]
        terms += (y + size) * jnp.log1p(mean / size)
        terms -= gammaln(y + size) - gammaln(size) - y * jnp.log(size)
    return jnp.where(counted, jnp.where(mean < 0, jnp.inf, terms), 0).sum()


def _dispersion(likelihood: Likelihood, x: Array) -> Array | None:
    size = len(likelihood.predictor.counting.names)
    return x[-size:] if likelihood.errors == "negative-binomial" else None


def _means(
    likelihood: Likelihood, parameters: Array, starts: Array, counted: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The predictions on the errors' scale; then as counts, and whether the model failed."""
    counts, status = predict(likelihood.predictor, parameters, starts)
    means = to_scale(jnp.where(counted, counts, 1), likelihood.scale, jnp)
    # A run with nothing to match, such as one that is held out, may fail freely.
    failed = ((status != Status.OK) & counted.any(axis=(0, 2))).any()
    return means / likelihood.spread[:, None], (counts, failed)


def _score(
    likelihood: Likelihood, x: Array, means: Array, y: Array
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The value, the residuals, and what multiplies a stack of them by the inverse covariance."""
    counted = ~jnp.isnan(y)
    y = jnp.where(counted, y, 0)
    residuals = jnp.where(counted, y - means, 0)
    if likelihood.errors in ("full", "separate", "common"):
        value, weigh = _normal(likelihood, residuals, counted)
        return value, residuals, weigh
    dispersion = _dispersion(likelihood, x)
    variance = means if dispersion is None else means + dispersion[:, None, None] * means**2
    # A mean of exactly zero, as in a stage that is still empty, must not divide by zero.
    variance = jnp.maximum(variance, 1e-100)
    return _count_deviance(means, y, counted, dispersion), residuals, lambda x: x / variance


def value_at(likelihood: Likelihood, x: Array, y: Array) -> Array:
    """The negative log-likelihood, less a constant; infinite where the model fails."""
    values = fill(likelihood.parameters, x), fill(likelihood.starts, x)
    means, (_, failed) = _means(likelihood, *values, ~jnp.isnan(y))
    value = _score(likelihood, x, means, y)[0]
    return jnp.where(failed | jnp.isnan(value), jnp.inf, value)


def evaluate(likelihood: Likelihood, x: Array, y: Array) -> tuple[Evaluation[Array], Array]:
    """`value_at` with its derivatives, by forward mode, and the predicted counts.

    A run depends on few of the unknowns, so all runs share each tangent: the cost does not grow
    with the number of replicates, treatments or independent segments that have their own.
    """
    parameters = fill(likelihood.parameters, x)
    starts = fill(likelihood.starts, x) if likelihood.estimates_starts else likelihood.starts.known
    runs, width, counted = len(starts), parameters.shape[1], ~jnp.isnan(y)
    index = jnp.broadcast_to(likelihood.parameters.unknown, (runs, width))
    if likelihood.estimates_starts:
        index = jnp.concatenate([index, likelihood.starts.unknown.reshape(runs, -1)], axis=1)

    def moved(change: Array) -> tuple[Array, tuple[Array, Array]]:
        begun = jnp.asarray(starts)
        if likelihood.estimates_starts:
            begun = begun + change[width:].reshape(starts.shape[1:])
        return _means(likelihood, parameters + change[:width], begun, counted)

    origin = jnp.zeros(index.shape[1])
    means, jacobian, (counts, failed) = jax.vmap(
        lambda tangent: jax.jvp(moved, (origin,), (tangent,), has_aux=True)
    )(jnp.eye(len(origin)))
    # A flow integrates its state once with each tangent.
    means, counts, failed = means[0], counts[0], failed.any()
    value, residuals, weigh = _score(likelihood, x, means, y)
    weighted = weigh(jacobian)

    size = len(x)
    index = jnp.where(index < 0, size, index)
    if len(parameters) == 1 and not likelihood.estimates_starts:
        spare = size - width
        gradient = jnp.pad(-jnp.einsum("korc,orc->k", weighted, residuals), (0, spare))
        information = jnp.pad(jnp.einsum("korc,lorc->kl", weighted, jacobian), (0, spare))
    else:
        slopes = -jnp.einsum("korc,orc->rk", weighted, residuals)
        blocks = jnp.einsum("korc,lorc->rkl", weighted, jacobian)
        gradient = jnp.zeros(size).at[index].add(slopes, mode="drop")
        pairs = index[:, :, None], index[:, None, :]
        information = jnp.zeros((size, size)).at[pairs].add(blocks, mode="drop")

    if (dispersion := _dispersion(likelihood, x)) is not None:
        last = np.arange(size - len(dispersion), size)
        slope = jax.grad(_count_deviance, 3)(means, jnp.where(counted, y, 0), counted, dispersion)
        # Exact as the dispersion vanishes. It guides the search, and does not move the optimum.
        each = jnp.where(counted, means / (1 + dispersion[:, None, None] * means), 0) ** 2 / 2
        gradient = gradient.at[last].set(slope)
        information = information.at[last, last].set(each.sum(axis=(1, 2)))
    usable = ~failed & jnp.isfinite(value + gradient.sum() + jnp.trace(information))
    return Evaluation(jnp.where(usable, value, jnp.inf), gradient, information), counts


def predicted_counts(
    shared: tuple[Predictor, Slots, np.ndarray], x: Array, known: np.ndarray
) -> tuple[Array, Array]:
    """`predict` at the unknowns `x`, with `known` for the starting values that are not."""
    predictor, parameters, index = shared
    return predict(predictor, fill(parameters, x), fill(Slots(index, known), x))
