"""Whether a life table can be trusted."""

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import varies_in_time
from popjax.families.age.life_history import AgeLifeHistory, Number, Totals
from popjax.families.age.life_table import Varying, impossible_rates, life_table, lifetime
from popjax.families.age.rates import out_of_order, stages_of
from popjax.families.age.solver import ages_beyond_the_grid

_MAX_ROUGHNESS = 1e-3
_NEGLIGIBLE_SURVIVAL = 1e-6


def table_status(model: AgeLifeHistory, totals: Totals, growth: Number = 0.0) -> Array:
    """Why the life table at `totals`, discounted at `growth`, does not describe the model."""
    stages, spans = stages_of(model), life_table(model, totals)
    coarse = jnp.bool_(False)
    for span in spans:
        if isinstance(span.rates, Varying):
            coarse |= span.rates.roughness(growth) > _MAX_ROUGHNESS
    if model._grid.by_age[-1]:
        *_, entering, outliving = lifetime(spans, growth).reaching
        crowded = outliving > _NEGLIGIBLE_SURVIVAL * entering
        coarse |= crowded & ages_beyond_the_grid(stages[-1], jnp.zeros(()), totals)
    return first_failure(
        status_if(out_of_order(stages) | impossible_rates(spans), Status.INVALID_PARAMETERS),
        status_if(varies_in_time(lambda t: life_table(model, totals, t)), Status.NO_EQUILIBRIUM),
        status_if(coarse, Status.STEP_TOO_COARSE),
    )
