"""Growth from low density: the Euler-Lotka equation in the environment that is invaded."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.labels import Labels
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import varies_in_time
from popjax.families.physiological.cohorts import summed
from popjax.families.physiological.course import any_failure, lives
from popjax.families.physiological.interval import tolerance
from popjax.families.physiological.life import Life, named, stacked
from popjax.families.physiological.life_history import Named
from popjax.families.physiological.renewal import per_birth
from popjax.numerics.euler_lotka import euler_lotka_root
from popjax.numerics.implicit import implicit_root, stop_gradient
from popjax.numerics.newton import pseudo_transient
from popjax.numerics.perron import perron_by_squaring

_FOR_EVER = 1e14  # steps


def demography(life: Life) -> tuple[dict[str, Array], Labels]:
    """The results of `Demography`, with the structure and reproductive value given by stage."""
    stages = life.layout.stages
    env, settled = virgin_environment(life)
    course = lives(life, env)
    R0 = per_birth(life, course.lifetime)[0]
    fertile = (R0 > 0) & (any_failure(course.status) == Status.OK)
    root, mean_age, found = euler_lotka_root(
        functools.partial(_log_growth, *stop_gradient((life, env))),
        tolerance=0.1 * tolerance() ** 0.7,
        wanted=fertile,
    )
    (r,) = implicit_root(
        lambda at, r: _log_growth(at[0], at[1], r[0])[None], (life, env), root[None]
    )

    discounted = lives(life, env, r)
    lifetime, at_entry = discounted.lifetime, discounted.at_entry
    entering, value = (
        perron_by_squaring(lifetime.entries.T)[1],
        perron_by_squaring(lifetime.entries)[1],
    )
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
        any_failure(course.status),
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
    """Where the environment settles without the population, and whether it does."""
    env, names = life.initial_environment(), life.layout.unknown
    if not names:
        return env, jnp.bool_(True)
    dynamic = np.arange(len(names)) < len(life.layout.dynamic)
    longest = _FOR_EVER * life.model.dt

    def drift(life: Life, x: Array) -> Array:
        env = life.initial_environment() | named(x, names)
        response = stacked(life.response(env, life.blank({}).totals), names)
        return jnp.where(dynamic, response, response - x)

    x, settled = pseudo_transient(
        functools.partial(drift, stop_gradient(life)),
        stacked(env, names),
        first_span=life.model.dt / 16,
        last_span=longest,
        tolerance=tolerance(),
        dynamic=dynamic,
    )

    def at_rest(life: Life, x: Array) -> Array:
        # The last term ties a variable that does not move at all to its initial value.
        return drift(life, x) - dynamic * (x - stacked(life.initial_environment(), names)) / longest

    return env | named(implicit_root(at_rest, life, x), names), settled


def _log_growth(life: Life, env: Named, r: Array) -> Array:
    """The log of the factor by which entries multiply when discounted at `r`; inf if unbounded."""
    course = lives(life, env, r)
    growth = jnp.log(perron_by_squaring(course.lifetime.entries.T)[0])
    return jnp.where(any_failure(course.status) == Status.OK, growth, jnp.inf)


def _mean_age_of_mothers(life: Life, env: Named, r: Array) -> Array:
    def log_R0(r: Array) -> Array:
        return jnp.log(per_birth(life, lives(life, env, r).lifetime)[0])

    return -jax.jvp(log_R0, (r,), (jnp.ones_like(r),))[1]
