"""The environment's answer to the population: eqs. 4.2 and 4.3.

Over a step, individuals see the environment's mean. That mean is found implicitly, because a
resource often turns over far faster than its consumers, and with weights that are exact for
exponential growth or decay, which keeps a depleted resource positive.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.families.physiological.cohorts import Batch, totals
from popjax.families.physiological.life import Life, named, stacked
from popjax.families.physiological.life_history import Named
from popjax.numerics.implicit import implicit_root, stop_gradient
from popjax.numerics.newton import newton, value_and_jacobian

_Given = TypeVar("_Given")


class _Load(NamedTuple):
    """The population's totals over a step, `realised` in `env`, and the cohorts at its start."""

    life: Life
    env: Named
    cohorts: Batch
    realised: Named
    instant: Named

    def response(self, x: Array) -> Array:
        """`Life.response` in another environment, to which the totals adjust as the cohorts' do."""
        names = self.life.layout.unknown
        env = self.env | named(x, names)
        adjusted = jax.tree.map(
            _adjusted, totals(self.life, env, self.cohorts), self.instant, self.realised
        )
        return stacked(self.life.response(env, adjusted), names)


def _adjusted(new: Array, old: Array, realised: Array) -> Array:
    """`new` plus the excess of `realised` over `old`, which fades if `new` does."""
    size = stop_gradient(jnp.abs(new) + jnp.abs(old))
    some = size > jnp.finfo(float_dtype()).tiny ** 0.5
    a, b = (jnp.where(some, x / jnp.where(some, size, 1), 1) for x in (new, old))
    return new + (realised - old) * 2 * a**2 / (a**2 + b**2)


def over_step(
    life: Life, start: Named, assumed: Named, cohorts: Batch, realised: Named
) -> tuple[Named, Named, Array]:
    """The environment's mean over a step, its value at the end, and whether they were found.

    Args:
        life: The life history.
        start: The environment at the start of the step.
        assumed: The mean with which the step of the cohorts was taken.
        cohorts: The cohorts at the start.
        realised: Their totals, averaged over that step.
    """
    names, dt = life.layout.unknown, life.model.dt
    load = _Load(life, assumed, cohorts, realised, totals(life, assumed, cohorts))
    guess, first = stacked(assumed, names), stacked(start, names)
    dynamic = np.arange(len(names)) < len(life.layout.dynamic)

    rates, jacobian = value_and_jacobian(load.response, guess)
    present = guess > jnp.finfo(float_dtype()).tiny ** 0.5
    per_unit = jnp.where(present, rates / jnp.where(present, guess, 1), jacobian.diagonal())
    decay = jnp.where(dynamic, -dt * jnp.minimum(jacobian.diagonal(), per_unit), 0)
    weight = _mean_weight(decay)

    def residual(given: tuple[_Load, Array, Array], x: Array) -> Array:
        load, first, weight = given
        response = load.response(x)
        return jnp.where(dynamic, first + weight * dt * response, response) - x

    mean, found = _solved(residual, (load, first, weight), guess, dynamic)
    # Half of what unopposed decay would leave: reached only where a step is far too long.
    least = mean * _end_over_mean(decay) / 2
    end = jnp.where(dynamic, jnp.maximum(first + (mean - first) / weight, least), mean)
    return assumed | named(mean, names), assumed | named(end, names), found


def balanced(life: Life, env: Named, cohorts: Batch) -> Named:
    """`env` with the algebraic variables that `cohorts` imply at this instant; NaN if none do."""
    names = life.layout.algebraic
    if not names:
        return env

    def residual(given: tuple[Life, Named, Batch], x: Array) -> Array:
        life, env, cohorts = given
        env = env | named(x, names)
        return stacked(life.response(env, totals(life, env, cohorts)), names) - x

    signed = np.zeros(len(names), bool)
    root, found = _solved(residual, (life, env, cohorts), stacked(env, names), signed)
    return env | named(jnp.where(found, root, jnp.nan), names)


def _mean_weight(decay: Array) -> Array:
    """How far from its first value to its last the mean of exp(-decay t) over [0, 1] lies."""
    small = jnp.abs(decay) < 0.1
    z = jnp.where(small, 1, jnp.maximum(decay, -30))
    return jnp.where(small, 0.5 + decay / 12 - decay**3 / 720, -1 / jnp.expm1(-z) - 1 / z)


def _end_over_mean(decay: Array) -> Array:
    small = jnp.abs(decay) < 1e-3
    z = jnp.where(small, 1, jnp.clip(decay, 0, 30) + 1e-3)
    return jnp.where(small, 1, z / jnp.expm1(z))


def _solved(
    residual: Callable[[_Given, Array], Array], given: _Given, guess: Array, positive: np.ndarray
) -> tuple[Array, Array]:
    """The root near `guess`, with its derivatives, and whether it was found."""
    root, found = newton(
        functools.partial(residual, stop_gradient(given)), guess, positive=positive
    )
    return implicit_root(residual, given, root), found
