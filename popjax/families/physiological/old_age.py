"""The rest of a life in closed form, from the age at which its rates stop changing.

For a mode that decays faster than the oldest individuals die, the integrals over a life diverge.
Their closed form still holds there, and so lets the search for modes go deeper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from popjax.core.precision import float_dtype
from popjax.families.physiological.interval import tolerance
from popjax.numerics.implicit import stop_gradient
from popjax.numerics.linear import determinant, solve

# The error allowed in the characteristic function at the greatest depth.
_MAX_ERROR = 1e-4


class OldAge(NamedTuple):
    """An individual whose state has come to rest. `inner` is its state and then its hazard."""

    panel: Array  # the first that is replaced
    depth: Array  # the fastest decay for which that is accurate; 0 if rates never settle
    mortality: Array
    #: Of the rates of `inner` and of the survivors' outputs, by `inner` and the environment.
    jacobian: Float[Array, "rows columns"]

    def completed(self, z: Array, state: Complex[Array, "rows n"], inner: int) -> Array:
        """The outputs of a whole life, from `state` at the start of old age."""
        forcing = jnp.pad(self.jacobian[:, inner:], ((0, 0), (0, 1))) / self.mortality
        lived = solve(self._decay(z, inner), state[:inner] + forcing[:inner])[0]
        seen = (self.jacobian[inner:, :inner, None] * lived).sum(axis=1)
        return state[inner:] + forcing[inner:] + seen

    def cancelling(self, z: Array, inner: int) -> Array:
        """A factor that tends to 1 for large z, and moves the poles of `completed` far left."""
        here, there = (self._decay(x, inner) for x in (z, z + 2 * self.depth))
        return determinant(list(map(list, here))) / determinant(list(map(list, there)))

    def _decay(self, z: Array, inner: int) -> Array:
        # A state on which nothing depends, such as age, must add no mode. The hazard always does.
        matters = (self.jacobian[:, :inner] != 0).any(axis=0).at[-1].set(True)
        rate = z + self.mortality
        rate += (rate == 0) * jnp.finfo(float_dtype()).eps * self.mortality
        return jnp.diag(jnp.where(matters, rate, 1)) - self.jacobian[:inner, :inner]


def old_age(
    jacobians: Float[Array, "panels nodes rows columns"],
    mortality: Float[Array, "panels nodes"],
    hazards: Float[Array, "panels nodes"],
    starts: Float[Array, "2 panels"],
    last_stage: Bool[Array, " panels"],
    inner: int,
    deepest: Array,
) -> OldAge:
    """The cut that serves the greatest depth up to `deepest`, and serves it best.

    `starts` holds the age and the hazard at which each panel begins, and `hazards` that at each
    node. `last_stage` marks the panels of a stage that has no end.
    """
    is_output = (jnp.arange(jacobians.shape[2]) >= inner)[:, None]

    def restored(jacobians: Array, hazards: Array) -> Array:
        """`jacobians`, as if `hazards` had not thinned the cohort."""
        return jacobians * jnp.where(is_output, jnp.exp(hazards)[..., None, None], 1)

    on_entry = starts[:, last_stage.argmax(), None]
    (age, hazard), met = stop_gradient((starts - on_entry, hazards - on_entry[1]))
    per_head = restored(stop_gradient(jacobians), met).reshape(*met.shape, -1)
    values = jnp.concatenate([per_head, stop_gradient(mortality)[..., None]], axis=-1)
    error = jnp.log(_change_to_come(values, met, last_stage)) - hazard
    depths = (jnp.log(_MAX_ERROR) - error) / jnp.maximum(age, 1e-6 / deepest)
    usable = last_stage & (depths > 0)
    depth = jnp.where(usable, jnp.minimum(depths, deepest), 0).max()
    panel = jnp.where(usable, error + depth * age, jnp.inf).argmin()
    jacobian = restored(jacobians[panel, 0], hazards[panel, 0] - starts[1, panel])
    # Where there is no old age, numbers that keep the unused formulas and their slopes finite.
    mortality = jnp.where(depth > 0, mortality[panel, 0], 1)
    return OldAge(panel, depth, mortality, jnp.where(depth > 0, jacobian, 0))


def _change_to_come(values: Array, hazards: Array, last_stage: Array) -> Array:
    """For each panel, the most that any of `values` changes later, as a share of its size."""
    values = jnp.where(last_stage[:, None, None], values, 0)
    sizes = jnp.abs(values).max(axis=(0, 1))
    values /= jnp.where(sizes > 0, sizes, 1)
    # The state of the very old is integrated loosely, and its errors are no change.
    noise = 10 * tolerance() * jnp.exp(jnp.clip(hazards, 0, 12))[..., None]
    highest = jax.lax.cummax((values - noise).max(axis=1), reverse=True)
    lowest = jax.lax.cummin((values + noise).min(axis=1), reverse=True)
    change = jnp.maximum(highest - values[:, 0], values[:, 0] - lowest).max(axis=1)
    return jnp.maximum(change, noise[:, 0, 0])
