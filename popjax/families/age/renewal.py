"""Lotka's equation, and whether a life table can be trusted."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import varies_in_time
from popjax.families.age.life_table import Varying, impossible_rates, life_table, lifetime
from popjax.families.age.rates import Totals, out_of_order, stages_of
from popjax.families.age.solver import ages_beyond_the_grid

if TYPE_CHECKING:
    from popjax.families.age.family import AgeStructured

_MAX_NEWTON_STEPS = 200
_ROUGHEST = 1e-3
_NEGLIGIBLE_SURVIVAL = 1e-6


def lotka_root(offspring: Callable[[Array], Array], first: Any, pole: Any = -jnp.inf) -> Array:
    """The r, right of `pole`, at which discounted `offspring(r)` is 1; NaN if there is none.

    The logarithm is convex, so Newton's method converges from any `first`. There is no derivative.
    """

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        r, _, count = carry
        excess, slope = jax.jvp(lambda r: jnp.log(offspring(r)), (r,), (jnp.ones_like(r),))
        after = jnp.maximum(r - excess / slope, pole / 2 + r / 2)
        return after, jnp.abs(excess), count + 1

    tolerance = jnp.finfo(float_dtype()).eps ** 0.6
    r, excess, _ = jax.lax.while_loop(
        lambda carry: (carry[1] > tolerance) & (carry[2] < _MAX_NEWTON_STEPS),
        advance,
        (jnp.asarray(first, float_dtype()), jnp.ones((), float_dtype()), jnp.int32(0)),
    )
    return jnp.where(excess <= tolerance, r, jnp.nan)


def table_status(model: "AgeStructured", totals: Totals, growth: Any = 0.0) -> Array:
    """Why the life table at `totals`, discounted at `growth`, does not describe the model."""
    stages, spans = stages_of(model), life_table(model, totals)
    coarse = jnp.bool_(False)
    for span in spans:
        if isinstance(span.rates, Varying):
            coarse |= span.rates.roughness(growth) > _ROUGHEST
    if model._grid.by_age[-1]:
        *_, entering, outliving = lifetime(spans, growth).reaching
        crowded = outliving > _NEGLIGIBLE_SURVIVAL * entering
        coarse |= crowded & ages_beyond_the_grid(stages[-1], jnp.zeros(()), totals)
    return first_failure(
        status_if(out_of_order(stages) | impossible_rates(spans), Status.INVALID_PARAMETERS),
        status_if(varies_in_time(lambda t: life_table(model, totals, t)), Status.NO_EQUILIBRIUM),
        status_if(coarse, Status.STEP_TOO_COARSE),
    )
