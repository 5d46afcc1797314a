"""Maps of one unstructured population."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, LeslieForm
from popjax.core.fields import param
from popjax.core.model import State
from popjax.families.map import PopulationMap

__all__ = ["LogisticMap", "Ricker", "SeasonalRicker"]


class Ricker(PopulationMap):
    """The Ricker map.

        N' = r N exp(-c N)

    Source: Ricker 1954; Dilão 2004, eq. 27.
    """

    r: float = param(5.0, low=0, description="growth factor at low density")
    c: float = param(1.0, low=0, description="strength of density dependence")

    def initial_state(self) -> State:
        # Not 1, which is the critical point when c = 1.
        return {"N": 0.5}

    def step(self, state: State, t: Array) -> State:
        return {"N": self.r * state["N"] * jnp.exp(-self.c * state["N"])}


class LogisticMap(PopulationMap):
    """The logistic map. Above a = 4 nearly every orbit leaves [0, 1] and diverges.

        N' = a N (1 - N)

    Source: May 1976; Dilão 2004, eq. 28.
    """

    a: float = param(3.7, low=0, description="growth factor at low density")

    def initial_state(self) -> State:
        # Irrational, so that it falls on no unstable cycle at a round value of a.
        return {"N": 2**-1.5}

    def step(self, state: State, t: Array) -> State:
        return {"N": self.a * state["N"] * (1 - state["N"])}


class SeasonalRicker(PopulationMap):
    """Overlapping generations with one Ricker birth pulse a year, censused just before it.

        N' = b N exp(-c N - mu) + exp(-mu) N

    Source: Henson 1998, eq. 1; the defaults are those of its Fig. 1.
    """

    b: float = param(9 * math.exp(2), low=0, description="births per head at low density")
    c: float = param(1.0, low=0, description="strength of density dependence")
    mu: float = param(2.0, low=0, description="death rate per year")

    def initial_state(self) -> State:
        return {"N": 2.0}

    def capabilities(self) -> Capabilities:
        form = self._leslie_form if type(self).step is SeasonalRicker.step else None
        return replace(super().capabilities(), leslie_form=form)

    def _leslie_form(self) -> LeslieForm:
        mu = jnp.stack([self.mu, self.mu])
        return LeslieForm(self.initial_state(), lambda x: self.b * jnp.exp(-self.c * x), None, mu)

    def step(self, state: State, t: Array) -> State:
        n = state["N"]
        return {"N": (self.b * jnp.exp(-self.c * n) + 1) * n * jnp.exp(-self.mu)}
