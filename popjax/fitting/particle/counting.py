"""How counts scatter around the true numbers."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from popjax.census import Observations
from popjax.core.errors import PopjaxError
from popjax.families.stochastic.draws import poisson
from popjax.families.stochastic.noisy import shifted
from popjax.fitting.problem.likelihood import from_scale, to_scale

#: The scale on which each kind of continuous error is normal.
SCALES = {"lognormal": "log", "sqrt": "sqrt", "normal": "raw"}
ERRORS = (*SCALES, "poisson", "negative-binomial")


def check_counts(observations: Observations, errors: str) -> None:
    """Refuse counts that `errors` cannot have given."""
    for series in observations.replicates:
        if errors == "lognormal":
            wrong = series.counts == 0
            why = "has no logarithm. Use errors='sqrt', 'poisson' or 'negative-binomial'"
        else:
            wrong = (np.nan_to_num(series.counts) % 1 != 0) & (errors not in SCALES)
            why = f"is not a whole number, as errors={errors!r} needs. Use errors='lognormal'"
        for row, column in np.argwhere(wrong):
            raise PopjaxError(
                f"The count {series.counts[row, column]:g} of {observations.names[column]} at time "
                f"{series.times[row]:g} in replicate {series.label} {why}."
            )


def log_density(errors: str, count: Array, truth: Array, size: Array) -> Array:
    """The log of the density of `count`, as a count, for each true number in `truth`."""
    if errors in SCALES:
        possible = truth > 0 if errors == "lognormal" else (truth >= 0) | (errors == "normal")
        residual, slope = count - truth, jnp.ones(())
        positive = jnp.where(truth > 0, truth, 1)
        if errors == "lognormal":
            residual, slope = jnp.log(count / positive), 1 / count
        elif errors == "sqrt":
            residual = jnp.sqrt(count) - jnp.where(truth > 0, jnp.sqrt(positive), 0)
            # The slope of the root is infinite at 0, so a zero takes its mean slope up to 1/2.
            slope = 1 / (2 * jnp.sqrt(jnp.where(count == 0, 1 / 8, count)))
        value = jnp.log(slope / size) - (residual / size) ** 2 / 2 - math.log(2 * math.pi) / 2
        return jnp.where(possible, value, -jnp.inf)
    mean = jnp.where(truth > 0, truth, 1)
    value = count * jnp.log(mean) - gammaln(count + 1)
    if errors == "poisson":
        value -= mean
    else:
        # Beyond this the distribution is Poisson, and the differences below are lost to rounding.
        shape = 1 / jnp.maximum(size**2, jnp.sqrt(jnp.finfo(mean.dtype).eps))
        value += gammaln(count + shape) - gammaln(shape) - count * jnp.log(shape)
        value -= (count + shape) * jnp.log1p(mean / shape)
    return jnp.where(truth > 0, value, jnp.where((truth == 0) & (count == 0), 0, -jnp.inf))


def truth_behind(errors: str, count: Array, size: Array, z: Array) -> Array:
    """A true number that could have been counted as `count`, from two normal variates."""
    if errors == "sqrt":
        return (jnp.sqrt(count) + size * z[0]) ** 2
    if errors in SCALES:
        return shifted(count, size * z[0], SCALES[errors])
    # The half leaves room for individuals that a count of zero missed.
    mean = count + 0.5
    if errors == "negative-binomial":
        mean = shifted(mean, size * z[1], "log")
    return poisson(z[0], mean)


@np.errstate(all="ignore")
def draw_counts(
    errors: str, truths: np.ndarray, sizes: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Counts of `truths`, none of them negative; NaN where there is no true number."""
    if errors in SCALES:
        scale, noise = SCALES[errors], sizes * random.standard_normal(truths.shape)
        return from_scale(to_scale(truths, scale) + noise, scale)
    valid = (truths >= 0) & (truths < 1e15)
    means, dispersion = np.where(valid, truths, 0), np.fmax(sizes**2, 1e-12)
    return np.where(valid, random.poisson(random.gamma(1 / dispersion, means * dispersion)), np.nan)
