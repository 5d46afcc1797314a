"""Physiologically structured populations, with time in days."""

from dataclasses import replace

import jax.numpy as jnp

from popjax.core.capabilities import Capabilities, TimeAxis
from popjax.core.fields import param
from popjax.families.physiological.life_history import Bins, Named, Number, StageEnds, Values
from popjax.families.physiological.model import Physiological

__all__ = ["Daphnia", "Medfly", "TrophicChain"]


class Medfly(Physiological):
    """The Mediterranean fruit fly, structured by age a and free of density dependence.

        mortality = mu0 exp(mu1 a)
        fecundity = beta0 exp(-beta1 (a - aj)), from age aj

    Source: de Roos 2008.
    """

    beta0: float = param(47.0, low=0, description="fecundity at maturation")
    beta1: float = param(0.04, low=0, description="rate at which fecundity falls with age")
    aj: float = param(11.0, low=0, description="age at maturation")
    mu0: float = param(0.00095, low=0, description="mortality at birth")
    mu1: float = param(0.0581, low=0, description="rate at which mortality rises with age")

    dt: float = 0.25
    bins: Bins | None = ("age", 0, 100, 100)

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), time=TimeAxis(continuous=True, unit="day"))

    def stages(self, i: Named, env: Named) -> StageEnds:
        return {"juvenile": i["age"] - self.aj, "adult": None}

    def mortality(self, i: Named, env: Named, stage: str) -> Number:
        return self.mu0 * jnp.exp(self.mu1 * i["age"])

    def fecundity(self, i: Named, env: Named, stage: str) -> Number:
        return self.beta0 * jnp.exp(-self.beta1 * (i["age"] - self.aj)) if stage == "adult" else 0


class TrophicChain(Physiological):
    """A resource R, a consumer structured by length l, and a predator P of small consumers.

    With f = R / (R + Rh), and B the biomass of consumers shorter than lv:

        l' = gamma (lm f - l), from lb
        fecundity = rm f l^2, from length lj
        mortality = mu, plus a P / (1 + a Th B) below length lv
        R' = rho (Rmax - R) - total of Imax f l^2
        P' = (e a B / (1 + a Th B) - delta) P

    A consumer weighs omega l^3. The stages are `vulnerable`, `juvenile` and `adult`.

    Source: de Roos and Persson 2002.
    """

    Rmax: float = param(3e-4, low=0, description="resource density without consumers")
    rho: float = param(0.1, low=0, description="turnover rate of the resource")
    Rh: float = param(1.5e-5, low=0, exclusive=True, description="half-saturation of feeding")
    lb: float = param(7.0, low=0, description="length at birth")
    lv: float = param(27.0, low=0, description="length at which predation stops")
    lj: float = param(110.0, low=0, description="length at maturation")
    lm: float = param(300.0, low=0, description="greatest length with unlimited food")
    gamma: float = param(0.006, low=0, description="von Bertalanffy growth rate")
    rm: float = param(0.003, low=0, description="greatest fecundity per squared length")
    Imax: float = param(1e-4, low=0, description="greatest intake per squared length")
    omega: float = param(9e-6, low=0, description="weight per cubed length")
    mu: float = param(0.01, low=0, description="background mortality of consumers")
    a: float = param(5000.0, low=0, description="attack rate of the predator")
    Th: float = param(0.1, low=0, description="handling time of the predator")
    e: float = param(0.5, low=0, description="conversion efficiency of the predator")
    delta: float = param(0.01, low=0, description="mortality of the predator")

    cohorts: int = 1024
    panels: int = 10
    bins: Bins | None = ("length", 0, 300, 100)

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), time=TimeAxis(continuous=True, unit="day"))

    def state_at_birth(self, env: Named) -> Values:
        return {"length": self.lb}

    def stages(self, i: Named, env: Named) -> StageEnds:
        length = i["length"]
        return {"vulnerable": length - self.lv, "juvenile": length - self.lj, "adult": None}

    def growth(self, i: Named, env: Named, stage: str) -> Values:
        return {"length": self.gamma * (self.lm * self._feeding(env) - i["length"])}

    def mortality(self, i: Named, env: Named, stage: str) -> Number:
        return self.mu + self._attack(env) * env["P"] if stage == "vulnerable" else self.mu

    def fecundity(self, i: Named, env: Named, stage: str) -> Number:
        return self.rm * self._feeding(env) * i["length"] ** 2 if stage == "adult" else 0

    def impact(self, i: Named, env: Named, stage: str) -> Values:
        weight = self.omega * i["length"] ** 3
        return {
            "intake": self.Imax * self._feeding(env) * i["length"] ** 2,
            "B": weight if stage == "vulnerable" else 0,
            "biomass": weight,
        }

    def initial_environment(self) -> Values:
        return {"R": 1e-4, "P": 1e-5, "B": 4e-6}

    def initial_population(self, env: Named) -> Values:
        return {"length": self.lb, "number": 3e-4}

    def feedback(self, env: Named, totals: Named) -> Values:
        return {
            "R": self.rho * (self.Rmax - env["R"]) - totals["intake"],
            "P": (self.e * self._attack(env) * env["B"] - self.delta) * env["P"],
        }

    def balance(self, env: Named, totals: Named) -> Values:
        return {"B": totals["B"]}

    def _feeding(self, env: Named) -> Number:
        return env["R"] / (env["R"] + self.Rh)

    def _attack(self, env: Named) -> Number:
        return self.a / (1 + self.a * self.Th * env["B"])


class Daphnia(Physiological):
    """A water flea structured by length l, grazing on algae R that grow logistically.

    With f = R / (R + Rh):

        l' = gamma (lm f - l), from lb
        fecundity = rm f l^2, from length lj
        mortality = mu
        R' = r R (1 - R / K) - total of Imax f l^2

    Source: the substrate is eq. 4.1 of Diekmann et al. 1992. The defaults are illustrative.
    """

    K: float = param(0.3, low=0, exclusive=True, description="carrying capacity of the algae")
    r: float = param(0.5, low=0, description="growth rate of the algae")
    Rh: float = param(0.164, low=0, exclusive=True, description="half-saturation of feeding")
    lb: float = param(0.6, low=0, description="length at birth")
    lj: float = param(1.4, low=0, description="length at maturation")
    lm: float = param(3.5, low=0, description="greatest length with unlimited food")
    gamma: float = param(0.11, low=0, description="von Bertalanffy growth rate")
    rm: float = param(1.0, low=0, description="greatest fecundity per squared length")
    Imax: float = param(0.007, low=0, description="greatest intake per squared length")
    mu: float = param(0.1, low=0, description="mortality")

    dt: float = 0.25
    bins: Bins | None = ("length", 0.5, 2.5, 80)

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), time=TimeAxis(continuous=True, unit="day"))

    def state_at_birth(self, env: Named) -> Values:
        return {"length": self.lb}

    def stages(self, i: Named, env: Named) -> StageEnds:
        return {"juvenile": i["length"] - self.lj, "adult": None}

    def growth(self, i: Named, env: Named, stage: str) -> Values:
        return {"length": self.gamma * (self.lm * self._feeding(env) - i["length"])}

    def mortality(self, i: Named, env: Named, stage: str) -> Number:
        return self.mu

    def fecundity(self, i: Named, env: Named, stage: str) -> Number:
        return self.rm * self._feeding(env) * i["length"] ** 2 if stage == "adult" else 0

    def impact(self, i: Named, env: Named, stage: str) -> Values:
        return {"intake": self.Imax * self._feeding(env) * i["length"] ** 2}

    def initial_environment(self) -> Values:
        return {"R": self.K}

    def feedback(self, env: Named, totals: Named) -> Values:
        return {"R": self.r * env["R"] * (1 - env["R"] / self.K) - totals["intake"]}

    def _feeding(self, env: Named) -> Number:
        return env["R"] / (env["R"] + self.Rh)
