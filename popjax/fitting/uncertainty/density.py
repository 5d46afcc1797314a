"""The posterior of a fit as a pure function, for samplers and optimisers."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.fields import as_arrays
from popjax.core.paths import with_fields
from popjax.fitting.estimate import Estimate
from popjax.fitting.problem.likelihood import value_at
from popjax.fitting.problem.problem import Problem


class LogDensity:
    """The log-posterior of an unconstrained vector. `jit`, `vmap` and `grad` work on it.

    Each unknown is mapped to the whole line by a log or a logit, and scaled by its standard error.
    The variances of normal errors are integrated out under Jeffreys's prior.

    Attributes:
        names: The unknowns, in the order of the vector.
        start: The vector of the estimates, moved off any bound.
    """

    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        prior: Callable[[dict[str, Array]], ArrayLike] | None,
    ) -> None:
        self._problem, self._prior = problem, prior
        predictor = with_fields(problem.likelihood.predictor, reversible=True)
        self._likelihood = with_fields(problem.likelihood, predictor=predictor)
        self.names = tuple(estimate.names)
        self.start = np.zeros(len(self.names))
        low, high, typical = problem.box
        self._above, self._below = np.isfinite(low), np.isfinite(high)
        self._low, self._high = np.where(self._above, low, 0), np.where(self._below, high, 0)
        errors = np.fmin(estimate.standard_errors, np.maximum(np.abs(estimate.x), typical))
        errors = np.minimum(errors, (high - low) / 4)
        x = np.clip(estimate.x, low + errors / 2, high - errors / 2)
        under = np.where(self._above, x - self._low, 1)
        over = np.where(self._below, self._high - x, 1)
        bounded = self._above | self._below
        self._centre = np.where(bounded, np.log(under / over), x)
        self._width = errors * np.where(bounded, self._above / under + self._below / over, 1)

    def _natural(self, position: ArrayLike) -> tuple[Array, Array]:
        """The unknowns, and the log of their slopes with respect to `position`."""
        u = self._centre + self._width * jnp.asarray(position)
        between, one_sided = self._above & self._below, self._above ^ self._below
        span = np.where(between, self._high - self._low, 1)
        sign = np.where(self._above, 1.0, -1.0)
        signed = jnp.where(one_sided, sign * u, 0)
        x = jnp.where(one_sided, self._low + self._high + sign * jnp.exp(signed), u)
        x = jnp.where(between, self._low + span * jax.nn.sigmoid(u), x)
        logit_slope = np.log(span) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
        return x, jnp.where(between, logit_slope, signed) + np.log(self._width)

    def parameters(self, position: ArrayLike) -> dict[str, Array]:
        """The value of each unknown at `position`, which may have leading axes of draws."""
        x = self._natural(position)[0]
        return {name: x[..., i] for i, name in enumerate(self.names)}

    def log_likelihood(self, values: Mapping[str, ArrayLike]) -> Array:
        """The log-likelihood of the counts when each unknown has its value in `values`."""
        x = jnp.asarray([values[name] for name in self.names], dtype=float)
        likelihood, y = as_arrays((self._likelihood, self._problem.y))
        return self._problem.offset - value_at(likelihood, x, jnp.asarray(y))

    def __call__(self, position: ArrayLike) -> Array:
        values = self.parameters(position)
        density = self.log_likelihood(values) + self._natural(position)[1].sum()
        return density if self._prior is None else density + self._prior(values)
