"""Models with demographic noise of their own."""

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.model import State
from popjax.families.stochastic.base import Stochastic, without_tangent_if
from popjax.families.stochastic.draws import binomial, normals, poisson
from popjax.models.tribolium import LPA, _Tribolium

__all__ = ["PoissonBinomialLPA"]


class PoissonBinomialLPA(Stochastic, _Tribolium):
    """The LPA model of whole beetles, each of which is born, survives or dies by chance.

        L' ~ Poisson(b A exp(-c_el L - c_ea A))
        P' ~ Binomial(L, 1 - mu_l)
        A' ~ Binomial(P, exp(-c_pa A)) + Binomial(A, 1 - mu_a)

    Source: the LPA model of Dennis et al. 1995 gives the means; the defaults are the estimates of
    Costantino et al. 1997.
    """

    @property
    def skeleton(self) -> LPA:
        """The deterministic model with the same parameters."""
        return LPA(
            self.b, self.c_el, self.c_ea, self.c_pa, self.mu_l, self.mu_a, initial=self.initial
        )

    def _without_noise(self) -> LPA:
        return self.skeleton

    def _driven(self, state: State, t: Array, key: Array) -> State:
        state = without_tangent_if(self.abundance(state) == 0, state)
        L, P, A = state["L"], state["P"], state["A"]
        z = normals(key, (4,))
        emerged = binomial(z[2], P, jnp.exp(-self.c_pa * A))
        return {
            "L": poisson(z[0], self._recruits(state)),
            "P": binomial(z[1], L, 1 - self.mu_l),
            "A": emerged + binomial(z[3], A, 1 - self.mu_a),
        }
