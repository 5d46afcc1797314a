"""The equilibria of a flow, on the level set of any linear conservation laws it has."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from popjax.core.model import Model
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import Unknowns, varies_in_time
from popjax.core.stepping import vector_field
from popjax.equilibria.conservation import as_laws
from popjax.equilibria.gain_loss import log_gain_over_loss
from popjax.equilibria.state import StateSteady


class FlowEquilibrium(StateSteady):
    """A state at which every rate is zero."""

    def change(self, x: Unknowns, t: ArrayLike = 0.0) -> Unknowns:
        return self.unknowns(vector_field(self.model).rates(self.state(x), t))

    def residual(self, x: Unknowns) -> Unknowns:
        if not self.laws.bound:
            return self.change(x)
        bound = np.array(self.laws.bound)
        return self.change(x).at[bound].set(self.conserving(x) - x[bound])

    def search_residual(self, x: Unknowns, logged: Bool[Array, " n"]) -> Unknowns:
        return log_gain_over_loss(self.residual, x, logged, x)

    def linearisation(self, x: Unknowns) -> Float[Array, "m m"]:
        return self.reduced(jax.jacfwd(self.change)(x), x)

    def status(self, x: Unknowns) -> Array:
        beside = self.beside(x)
        forced = varies_in_time(lambda t: self.change(beside, t))
        return first_failure(status_if(forced, Status.NO_EQUILIBRIUM), self.laws_status(beside))


def flow_equilibrium(model: Model, conserved: np.ndarray | None) -> FlowEquilibrium:
    """The equilibrium problem of a flow whose parameters may be traced.

    `conserved` has the weights of each conserved total as a row, or is None to have them found.
    """
    if conserved is None:
        return FlowEquilibrium(model).with_laws()
    return FlowEquilibrium(model, laws=as_laws(conserved))
