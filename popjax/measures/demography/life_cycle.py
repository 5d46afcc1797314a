"""Demographic quantities of a matrix: of one step, or of rates of change if `dt` is None."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.measure import Results
from popjax.numerics.lapack import solve_by_lu
from popjax.numerics.perron import Perron, Square, leads_to, perron, runner_up


def life_cycle(matrix: Square, fertility: Square, dt: float | None) -> Results:
    """Growth, structure and reproduction, where `fertility` is the births in `matrix`."""
    dominant = perron(matrix)
    root, right, left = dominant.root, dominant.right, dominant.left
    growth = root if dt is None else jnp.log(root) / dt
    # Only a nilpotent step fails this: the population is gone after a few steps.
    lasting = jnp.isfinite(growth)
    rounding = jnp.finfo(matrix.dtype).eps ** jnp.where(dominant.simple, 0.9, 0.6)
    reference = left[jnp.argmax(left > rounding)]
    sensitivity = jnp.where(dominant.simple, jnp.outer(left, right) / (left @ right), jnp.nan)
    R0, generation_time = _reproduction(matrix, fertility, dominant, growth, dt)
    return {
        "growth_rate": growth,
        "R0": R0,
        "generation_time": generation_time,
        "damping_ratio": _damping_ratio(matrix, dominant, dt),
        "stable_structure": jnp.where(lasting, right, jnp.nan),
        "reproductive_value": jnp.where(lasting, left / reference, jnp.nan),
        "projection_matrix": matrix,
        "fertility_matrix": fertility,
        "sensitivity": sensitivity,
        "elasticity": sensitivity * matrix / root,
    }


def _damping_ratio(matrix: Square, dominant: Perron, dt: float | None) -> Array:
    if len(matrix) == 1:
        return jnp.full((), jnp.inf, matrix.dtype)
    if dt is None:
        return jnp.exp(
            dominant.root - runner_up(matrix, dominant.others, dominant.others.real).real
        )
    second = runner_up(matrix, dominant.others, jnp.abs(dominant.others))
    return (dominant.root / jnp.abs(second)) ** (1 / dt)


def _all_leave(loss: Square) -> Array:
    """Whether everyone dies in the end, which is when `loss` is a non-singular M-matrix."""
    stays = solve_by_lu(jax.lax.stop_gradient(loss), jnp.ones(len(loss), loss.dtype))[0]
    return ((stays > 0) & (stays < jnp.inf)).all()


def _reproduction(
    matrix: Square, fertility: Square, dominant: Perron, growth: Array, dt: float | None
) -> tuple[Array, Array]:
    """R0, from the next-generation matrix, and the generation time ln(R0) / r."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    eps = jnp.finfo(matrix.dtype).eps
    loss = fertility - matrix + (0 if dt is None else identity)
    size = jax.lax.stop_gradient(jnp.abs(loss).max())
    margin = 16 * eps * jnp.where(size > 0, size, 1) * identity
    # An immortal class does no harm if it never breeds.
    breeds = (leads_to(loss) & (fertility != 0).any(axis=0)[:, None]).any(axis=0)
    kept = breeds | _all_leave(loss - margin)
    mortal = jnp.where(kept & kept[:, None], loss, identity)
    defined = _all_leave(loss + margin) & _all_leave(mortal - margin)
    defined &= (fertility >= -16 * eps * jnp.abs(matrix).max()).all()
    if dt is None:
        defined &= (fertility > 0).any()  # otherwise births are hidden in a net rate
    lifetime = solve_by_lu(jnp.where(defined, mortal, identity), identity)[0]
    offspring = fertility @ lifetime
    generation = perron(offspring)
    R0, newborn, worth = generation.root, generation.right, generation.left

    # As r nears 0 the ratio is lost in rounding. It nears the middle of two mean ages of mothers.
    in_cohort = (worth @ offspring @ lifetime @ newborn) / (worth @ offspring @ newborn)
    in_population = (dominant.left @ dominant.right) / (dominant.left @ fertility @ dominant.right)
    if dt is not None:
        in_cohort, in_population = in_cohort * dt, in_population * dominant.root * dt
    stationary = jnp.abs(R0 - 1) < eps ** (1 / 3)
    ratio = jnp.log(R0) / jnp.where(stationary, 1, growth)
    time = jnp.where(stationary, (in_cohort + in_population) / 2, ratio)
    timed = defined & (time > 0) & (time < jnp.inf)
    return R0 * jnp.where(defined, 1, jnp.nan), time * jnp.where(timed, 1, jnp.nan)
