"""Discrete models of the flour beetle *Tribolium*, with steps of two weeks."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, LeslieForm
from popjax.core.fields import param
from popjax.core.model import State
from popjax.core.precision import float_dtype
from popjax.families.map import PopulationMap

__all__ = ["LPA", "PostCensusLPA"]


def _death_rate(share_dying: float) -> Array:
    """The constant rate at which `share_dying` die in one unit of time."""
    return -jnp.log(jnp.maximum(1 - share_dying, jnp.finfo(float_dtype()).tiny))


class _Tribolium(PopulationMap):
    b: float = param(6.598, low=0, description="larval recruits per adult without cannibalism")
    c_el: float = param(0.01209, low=0, description="cannibalism of eggs by larvae")
    c_ea: float = param(0.01155, low=0, description="cannibalism of eggs by adults")
    c_pa: float = param(0.0047, low=0, description="cannibalism of pupae by adults")
    mu_l: float = param(0.2055, low=0, high=1, description="share of larvae that die in a step")
    mu_a: float = param(0.007629, low=0, high=1, description="share of adults that die in a step")

    def initial_state(self) -> State:
        return {"L": 250.0, "P": 5.0, "A": 100.0}

    def _recruits(self, state: State) -> Array:
        return self.b * state["A"] * jnp.exp(-self.c_el * state["L"] - self.c_ea * state["A"])

    def _form(self, mu: list, eaten: list[float]) -> LeslieForm:
        """The model as Henson's eq. 9, where `eaten` marks the class that adults cannibalise."""

        def fertility(x: Array) -> Array:
            per_adult = self.b * jnp.exp(-self.c_el * x[0] - self.c_ea * x[2])
            return per_adult * jnp.array([0.0, 0.0, 1.0])

        def pressure(x: Array) -> Array:
            return self.c_pa * x[2] * jnp.array(eaten)

        return LeslieForm(_Tribolium.initial_state(self), fertility, pressure, jnp.array(mu))


class LPA(_Tribolium):
    """Larvae, pupae and adults of *Tribolium*, regulated by cannibalism.

        L' = b A exp(-c_el L - c_ea A)
        P' = (1 - mu_l) L
        A' = P exp(-c_pa A) + (1 - mu_a) A

    Source: Dennis et al. 1995; the defaults are the estimates of Costantino et al. 1997.
    """

    def capabilities(self) -> Capabilities:
        form = self._leslie_form if type(self).step is LPA.step else None
        return replace(super().capabilities(), leslie_form=form)

    def _leslie_form(self) -> LeslieForm:
        return self._form(
            [0.0, _death_rate(self.mu_l), 0.0, _death_rate(self.mu_a)], [0.0, 1.0, 0.0]
        )

    def step(self, state: State, t: Array) -> State:
        L, P, A = state["L"], state["P"], state["A"]
        return {
            "L": self._recruits(state),
            "P": (1 - self.mu_l) * L,
            "A": P * jnp.exp(-self.c_pa * A) + (1 - self.mu_a) * A,
        }


class PostCensusLPA(_Tribolium):
    """The LPA model with larvae recruited in a pulse just after each census.

        L' = b A exp(-c_el L - c_ea A) (1 - mu_l)
        P' = L exp(-c_pa A)
        A' = (1 - mu_a) (P + A)

    Source: Henson 1998, eq. 14; the defaults are the estimates of Costantino et al. 1997.
    """

    def capabilities(self) -> Capabilities:
        form = self._leslie_form if type(self).step is PostCensusLPA.step else None
        return replace(super().capabilities(), leslie_form=form)

    def _leslie_form(self) -> LeslieForm:
        adult = _death_rate(self.mu_a)
        return self._form([_death_rate(self.mu_l), 0.0, adult, adult], [1.0, 0.0, 0.0])

    def step(self, state: State, t: Array) -> State:
        L, P, A = state["L"], state["P"], state["A"]
        return {
            "L": self._recruits(state) * (1 - self.mu_l),
            "P": L * jnp.exp(-self.c_pa * A),
            "A": (1 - self.mu_a) * (P + A),
        }
