"""Leslie models whose rates depend on the population or on its resource."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, LeslieForm, LowDensity
from popjax.core.errors import PopjaxError
from popjax.core.fields import option, param
from popjax.core.model import State
from popjax.families.classes import ClassStructured, check_length
from popjax.models.matrix import leslie_step

__all__ = ["NonlinearLeslie", "ResourceLeslie"]


class NonlinearLeslie(ClassStructured):
    """A density-dependent Leslie model with n classes x = (N1, ..., Nn), the last open-ended.

        N1'     = exp(-mu[0]) sum of b[i] f_i(x) x[i]
        x[i+1]' = exp(-c[i] p_i(x) - mu[i+1]) x[i]      and the last class keeps its survivors

    By default f(x) = exp(-crowding @ x) and p(x) = pressure @ x. Each of `crowding` and `pressure`
    is one number for every class, a vector of weights on the classes, or an n x n matrix with a
    row for each class affected. For other forms pass functions `f` and `p` of the vector x, or
    subclass and override `fertility_factor` and `death_pressure`.

    Source: Henson 1998, eq. 9.
    """

    b: Any = param(low=0, description="births per head at low density, by class")
    mu: Any = param(low=0, description="death rates: of newborns, then of each class")
    c: Any = param(0.0, low=0, description="susceptibility to the pressure p, by class")
    crowding: Any = param(1.0, low=0, description="weights of the classes in reducing births")
    pressure: Any = param(1.0, low=0, description="weights of the classes in the pressure p")
    f: Callable[[Array], Array] | None = option(None, kw_only=True)
    p: Callable[[Array], Array] | None = option(None, kw_only=True)

    def __check_init__(self) -> None:
        check_length(self, "b", self.b, [max(np.size(self.b), 1)], "one for each class")
        n = self._classes
        check_length(self, "mu", self.mu, [n + 1], "one for newborns and one for each class")
        if np.ndim(self.c):
            check_length(self, "c", self.c, [n], "one for each class")
        for name, weights in {"crowding": self.crowding, "pressure": self.pressure}.items():
            if (shape := np.shape(weights)) not in ((), (n,), (n, n)):
                raise PopjaxError(
                    f"{name} has shape {shape}. Give a number, {n} weights or a {n} x {n} matrix."
                )

    def capabilities(self) -> Capabilities:
        form = self._leslie_form if type(self).step is NonlinearLeslie.step else None
        return replace(
            super().capabilities(), low_density=LowDensity(births=("b",)), leslie_form=form
        )

    @property
    def _classes(self) -> int:
        return len(self.b)

    def fertility_factor(self, x: Array) -> Array:
        """f(x): the factor by which density cuts births, for all classes or for each."""
        return self.f(x) if self.f else jnp.exp(-(self.crowding * x).sum(axis=-1))

    def death_pressure(self, x: Array) -> Array:
        """p(x): the density-dependent pressure on all classes or on each."""
        return self.p(x) if self.p else (self.pressure * x).sum(axis=-1)

    def _leslie_form(self) -> LeslieForm:
        return LeslieForm(
            dict(zip(self._names, self._counts(self.initial_state()), strict=True)),
            lambda x: self.b * jnp.asarray(self.fertility_factor(x)),
            lambda x: self.c * jnp.asarray(self.death_pressure(x)) * jnp.ones_like(x),
            self.mu,
        )

    def step(self, state: State, t: Array) -> State:
        counts = self._counts(state)
        x = jnp.asarray(counts)
        fertility = self.b * jnp.asarray(self.fertility_factor(x)) * jnp.exp(-self.mu[0])
        survival = jnp.exp(-self.c * jnp.asarray(self.death_pressure(x)) - self.mu[1:])
        return self._pack(leslie_step(fertility, survival, counts))


class ResourceLeslie(ClassStructured):
    """A Leslie model whose survival depends on a resource R that the population consumes.

        N1'     = e2 N2 + e3 N3 + older[0] N4 + ...
        N(i+1)' = gamma R / (gamma R + 1) Ni
        R'      = K beta R / ((beta - 1) R + K) exp(-N)      N = N1 + N2 + ...

    `older` adds classes after the third, and `e3=None` leaves two. `gamma` is one number or one
    for each transition. With `beta=math.inf` the resource recovers at once: R' = K exp(-N).

    Source: Dilão 2004, eqs. 29 to 34; the defaults are those of its Fig. 15.
    """

    e2: float = param(1.3, low=0, description="fertility of class 2")
    e3: float | None = param(0.8, low=0, description="fertility of class 3")
    gamma: Any = param(1.0, low=0, description="how quickly survival rises with the resource")
    K: float = param(100.0, low=0, exclusive=True, description="carrying capacity of the resource")
    beta: float = param(1000.0, low=1, high=math.inf, description="growth factor of the resource")
    older: Any = param(None, low=0, description="fertilities of classes 4, 5, ...")

    def __check_init__(self) -> None:
        if self.older is not None:
            check_length(
                self,
                "older",
                self.older,
                [np.size(self.older)],
                "one for each class after the third",
            )
            if self.e3 is None:
                raise PopjaxError("`older` lists the classes after the third, so give e3 too.")
        if np.ndim(self.gamma):
            check_length(self, "gamma", self.gamma, [self._classes - 1], "one for each transition")

    @property
    def _fertility(self) -> list[Array | float]:
        third = [] if self.e3 is None else [self.e3]
        return [0.0, self.e2, *third, *(() if self.older is None else self.older)]

    @property
    def _classes(self) -> int:
        return 2 + (self.e3 is not None) + (0 if self.older is None else len(self.older))

    def initial_state(self) -> State:
        return self._pack([1.0] * self._classes) | {"R": self.K}

    def observe(self, state: State) -> dict[str, Array]:
        return super().observe(state) | {"R": state["R"]}

    def step(self, state: State, t: Array) -> State:
        R = state["R"]
        gammas = self.gamma if jnp.ndim(self.gamma) else [self.gamma] * (self._classes - 1)
        survival = [gamma * R / (gamma * R + 1) for gamma in gammas]
        # Divided through by beta, so that beta = inf gives the limit.
        slowness = 1 / self.beta
        denominator = (1 - slowness) * R + slowness * self.K
        exhausted = denominator == 0
        regrown = self.K * jnp.where(exhausted, 1, R) / jnp.where(exhausted, 1, denominator)
        counts = leslie_step(self._fertility, survival, self._counts(state))
        return self._pack(counts) | {"R": regrown * jnp.exp(-self.abundance(state))}
