"""Growth from low density: Lotka's equation in the environment that the population invades."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.labels import Labels
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import varies_in_time
from popjax.families.physiological.cohorts import summed
from popjax.families.physiological.course import lives, worst
from popjax.families.physiological.life import Life, Named, named, stacked
from popjax.families.physiological.renewal import dominant, per_birth
from popjax.families.physiological.stretch import tolerance
from popjax.numerics.implicit import implicit_root, stop_gradient
from popjax.numerics.linear import solve

_MAX_RELAXATION_STEPS = 400
_MAX_LOTKA_STEPS = 60
_FOR_EVER = 1e14  # steps


def demography(life: Life) -> tuple[dict[str, Array], Labels]:
    """The results of `Demography`, with the structure and reproductive value given by stage."""
    stages = life.layout.stages
    env, settled = virgin_environment(life)
    course = lives(life, env)
    R0 = per_birth(life, course.lifetime)[0]
    fertile = (R0 > 0) & (worst(course.status) == Status.OK)
    root, mean_age, found = _lotka_root(*stop_gradient((life, env)), fertile)
    r = implicit_root(lambda at, r: _log_growth(at[0], at[1], r[0])[None], (life, env), root[None])[
        0
    ]

    discounted = lives(life, env, r)
    lifetime, at_entry = discounted.lifetime, discounted.at_entry
    entering, value = dominant(lifetime.entries.T)[1], dominant(lifetime.entries)[1]
    births = slice(life.layout.births)
    value *= entering[births].sum() / (entering * value)[births].sum()
    structure = stacked(summed(entering, lifetime.totals), stages)
    reaching = entering[:, None] * discounted.entered
    to_come = (reaching * ((lifetime.entries[:, None] - at_entry.entries) @ value)).sum(axis=0)
    arrivals = (reaching * jnp.exp(-at_entry.hazard)).sum(axis=0)

    # Near r = 0 the quotient loses its digits, and the mean age of mothers is its limit.
    steady = jnp.abs(r) * mean_age < tolerance() ** 0.5
    generation_time = jnp.where(
        steady, _mean_age_of_mothers(life, env, r / 2), jnp.log(R0) / jnp.where(steady, 1, r)
    )
    status = first_failure(
        status_if(varies_in_time(life.forcing), Status.INVALID_PARAMETERS),
        status_if(~settled, Status.NOT_CONVERGED),
        worst(course.status),
        status_if(fertile & ~found, Status.NOT_CONVERGED),
    )
    results = {
        "growth_rate": jnp.where(fertile, r, -jnp.inf),
        "R0": R0,
        "generation_time": jnp.where(fertile, generation_time, jnp.nan),
        "stable_structure": jnp.where(fertile, structure / structure.sum(), jnp.nan),
        "reproductive_value": jnp.where(
            fertile, to_come / jnp.where(arrivals > 0, arrivals, 1), jnp.nan
        ),
        "status": status,
    }
    dims = dict.fromkeys(("stable_structure", "reproductive_value"), ("stage",))
    return results, Labels(dims, {"stage": np.array(stages)})


def virgin_environment(life: Life) -> tuple[Named, Array]:
    """Where the environment settles without the population, and whether it does.

    It follows the environment's own dynamics by implicit steps of growing length, so that it ends
    at the carrying capacity of a logistic resource and not at the root at zero.
    """
    env, names = life.initial_environment(), life.layout.unknown
    if not names:
        return env, jnp.bool_(True)
    dynamic = np.arange(len(names)) < len(life.layout.dynamic)
    longest = _FOR_EVER * life.model.dt

    def drift(life: Life, x: Array) -> Array:
        env = life.initial_environment() | named(x, names)
        response = stacked(life.response(env, life.blank({}).totals), names)
        return jnp.where(dynamic, response, response - x)

    def relax(carry: tuple) -> tuple:
        x, span, _, count = carry
        jacobian, rates = jax.jacfwd(lambda x: (drift(stop_gradient(life), x),) * 2, has_aux=True)(
            x
        )
        growth = jnp.where(dynamic & (x > 0), jacobian.diagonal(), 0).max()
        span = jnp.minimum(jnp.minimum(2 * span, longest), 0.5 / jnp.maximum(growth, 0.1 / longest))
        step = solve(jnp.diag(dynamic / span) - jacobian, rates[:, None])[0][:, 0]
        step = jnp.where((x == 0) & (rates == 0), 0, step)
        still = jnp.abs(step) <= tolerance() * jnp.maximum(jnp.abs(x), jnp.abs(first))
        x = jnp.where(dynamic, jnp.maximum(x + step, 0), x + step)
        return x, span, still.all() & (span >= longest), count + 1

    first = stop_gradient(stacked(env, names))
    start = first, jnp.asarray(life.model.dt / 16, float_dtype()), jnp.bool_(False), jnp.int32(0)
    x, _, settled, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < _MAX_RELAXATION_STEPS), relax, start
    )

    def at_rest(life: Life, x: Array) -> Array:
        # The last term ties a variable that does not move at all to its initial value.
        return drift(life, x) - dynamic * (x - stacked(life.initial_environment(), names)) / longest

    return env | named(implicit_root(at_rest, life, x), names), settled


def _log_growth(life: Life, env: Named, r: Array) -> Array:
    """The log of the factor by which entries multiply when discounted at `r`; inf if unbounded."""
    course = lives(life, env, r)
    growth = jnp.log(dominant(course.lifetime.entries.T)[0])
    return jnp.where(worst(course.status) == Status.OK, growth, jnp.inf)


def _mean_age_of_mothers(life: Life, env: Named, r: Array) -> Array:
    def log_R0(r: Array) -> Array:
        return jnp.log(per_birth(life, lives(life, env, r).lifetime)[0])

    return -jax.jvp(log_R0, (r,), (jnp.ones_like(r),))[1]


def _lotka_root(life: Life, env: Named, wanted: Array) -> tuple[Array, Array, Array]:
    """The root of `_log_growth`, minus its slope there, and whether it was found.

    The function is convex and falls, so Newton's method converges from the left. From the right it
    may overshoot to where the integral diverges, and then the bracket is halved.
    """

    def improve(carry: tuple) -> tuple:
        r, low, high, _, _, count = carry
        value, slope = jax.jvp(lambda r: _log_growth(life, env, r), (r,), (jnp.ones_like(r),))
        low, high = jnp.where(value > 0, r, low), jnp.where(value > 0, high, r)
        newton = r - value / slope
        found = jnp.abs(value) < 0.1 * tolerance() ** 0.7
        inside = found | ((newton > low) & (newton < high))
        return jnp.where(inside, newton, (low + high) / 2), low, high, -slope, found, count + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return wanted & ~carry[4] & (carry[5] < _MAX_LOTKA_STEPS) & jnp.isfinite(carry[0])

    zero = jnp.zeros((), float_dtype())
    first = zero, zero - jnp.inf, zero + jnp.inf, zero, jnp.bool_(False), jnp.int32(0)
    r, _, _, mean_age, found, _ = jax.lax.while_loop(unfinished, improve, first)
    return r, mean_age, found
