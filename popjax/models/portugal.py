"""A human population in two classes, with rates that change over the years."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, TimeAxis
from popjax.core.fields import param
from popjax.core.model import State
from popjax.families.map import PopulationMap

__all__ = ["Portugal"]


class Portugal(PopulationMap):
    """The newborns B of Portugal and everyone else, N, year by year and without migration.

        B' = e N                  e    = c1 + c2 / (c3 + (year - 1945)^c4)
        N' = beta B + alpha N     beta = 1 - c5 exp(-c6 (year - 1960))

    Time 0 is `first_year`, and each step uses the rates of the year that it starts in. The initial
    state is the census of 1999. With c2 = c6 = 0 the rates are constant: e = c1, beta = 1 - c5.

    Source: Dilão 2004, eqs. 22, 25 and 26.
    """

    alpha: float = param(0.9891, low=0, high=1, description="share of N that survives a year")
    c1: float = param(0.00979232, low=0, description="the fertility that e falls to")
    c2: float = param(5.65086e6, low=0, description="c2 / c3 is the excess fertility in 1945")
    c3: float = param(
        3.93899e8, low=0, exclusive=True, description="delay of the fall in fertility"
    )
    c4: float = param(5.63644, low=0, description="steepness of the fall in fertility")
    c5: float = param(0.09058, low=0, high=1, description="share of newborns that died in 1960")
    c6: float = param(0.06355, low=0, description="yearly rate of decline in that share")
    first_year: float = param(1999.0, low=1945, description="the year at time 0")

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), time=TimeAxis(origin=self.first_year))

    def initial_state(self) -> State:
        return {"B": 115_440.0, "N": 9_882_150.0}

    def step(self, state: State, t: Array) -> State:
        year = self.first_year + t
        e = self.c1 + self.c2 / (self.c3 + jnp.maximum(year - 1945, 0) ** self.c4)
        beta = 1 - self.c5 * jnp.exp(-self.c6 * (year - 1960))
        return {"B": e * state["N"], "N": beta * state["B"] + self.alpha * state["N"]}
