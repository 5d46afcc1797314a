"""The ensemble Kalman filter: a Gaussian approximation to the particle filter's likelihood.

It is the serial square-root filter of Whitaker and Hamill, on the scale of the errors. With its
random numbers held it is a smooth function of the parameters, even as the counting error vanishes,
so Fisher scoring can climb it. It is exact, but for sampling error, for a map that is linear on
that scale. Otherwise it only says where the particle filter should look.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.model import Model, State
from popjax.core.status import is_float
from popjax.families.stochastic.noisy import shifted
from popjax.fitting.particle.bootstrap import Filter, noise_of, related_keys
from popjax.fitting.particle.counting import SCALES
from popjax.fitting.problem.likelihood import to_scale


def _on_scale(values: Array, scale: str) -> Array:
    if scale == "log":
        values = jnp.where(values == 0, 1, jnp.abs(values))
    return to_scale(values, scale, jnp)


def innovations(
    laid_out: Filter, model_of: Callable[[Array], Model], key: Array
) -> tuple[Array, Array, Array]:
    """Over (row, count): the error of prediction, its variance, and whether it is scored."""
    scale = SCALES.get(laid_out.errors, "sqrt")

    def body(states: State, row: tuple[Array, ...]) -> tuple[State, tuple[Array, ...]]:
        step, owner, counts, own_key = row
        model = laid_out.with_covariates(model_of(owner), owner)
        keys = related_keys(own_key, laid_out.particles)
        states, truths = laid_out.advance(model, states, step, counts, keys)
        scored, own_scale = laid_out.scored(step, counts), noise_of(model).scale or "raw"
        leaves, structure = jax.tree.flatten(states)
        one = jax.tree.map(lambda leaf: leaf[0], states)
        dynamic = jax.tree.leaves(model.capabilities().state.dynamic(one))
        moving = [at for at, leaf in enumerate(leaves) if dynamic[at] and is_float(leaf)]
        before = [_on_scale(truths, scale), *(_on_scale(leaves[at], own_scale) for at in moving)]
        after, misses, variances = before, [], []
        for at, name in enumerate(laid_out.counting.names):
            size = laid_out.error_size(model, name)
            if laid_out.errors not in SCALES:  # of the square root of a count
                size = jnp.sqrt(1 + size**2 * jnp.abs(truths[:, at].mean())) / 2
            mean = after[0][:, at].mean()
            spread = after[0][:, at] - mean
            variance = jnp.where(scored[at], jnp.mean(spread**2) + size**2, 1)
            miss = jnp.where(scored[at], _on_scale(jnp.nan_to_num(counts[at]), scale) - mean, 0)
            push = (miss - spread / (1 + size / jnp.sqrt(variance))) * scored[at] / variance
            gains = [jnp.tensordot(spread, x, 1) / len(spread) for x in after]
            after = [x + jnp.tensordot(push, k, 0) for x, k in zip(after, gains, strict=True)]
            misses.append(miss)
            variances.append(variance)
        for at, old, new in zip(moving, before[1:], after[1:], strict=True):
            leaves[at] = shifted(leaves[at], new - old, own_scale)
        states = jax.tree.unflatten(structure, leaves)
        return states, (jnp.stack(misses), jnp.stack(variances), scored)

    misses, variances, scored = jax.lax.scan(body, *laid_out.scan_inputs(model_of, key))[1]
    return misses, variances, scored
