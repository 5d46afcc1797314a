"""Continuous models of the flour beetle *Tribolium*, with time and age in days."""

import math
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, TimeAxis
from popjax.core.errors import PopjaxError
from popjax.core.fields import param
from popjax.families.age.family import AgeStructured
from popjax.families.age.life_history import Number, Totals
from popjax.models.tribolium import LPA

__all__ = ["ContinuousELPA", "ContinuousLPA"]

_DAYS_IN_AN_LPA_STEP = 14.0


class _ContinuousTribolium(AgeStructured):
    beta: float = param(10.0, low=0, description="eggs per adult and day")
    c_el: float = param(0.0, low=0, description="cannibalism of eggs, per larva and day")
    c_ea: float = param(0.0025, low=0, description="cannibalism of eggs, per adult and day")
    c_pa: float = param(0.00029, low=0, description="cannibalism of pupae, per adult and day")
    v_l: float = param(0.022, low=0, description="death rate of larvae, per day")
    v_a: float = param(0.06, low=0, description="death rate of adults, per day")
    a_L: float = param(4.0, low=0, exclusive=True, description="days for which an egg can be eaten")
    a_P: float = param(14.0, low=0, exclusive=True, description="age at pupation")
    a_A: float = param(28.0, low=0, exclusive=True, description="age at maturity")

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), time=TimeAxis(continuous=True, unit="day"))

    def initial_totals(self) -> Totals:
        return {"A": 100.0}

    def mortality(self, age: Array, t: Array, totals: Totals) -> Totals:
        return {"L": self.v_l, "P": self.c_pa * totals["A"], "A": self.v_a}

    def _egg_hazard(self, totals: Totals) -> Number:
        return self.a_L * (self.c_el * totals["L"] + self.c_ea * totals["A"])


class ContinuousLPA(_ContinuousTribolium):
    """Larvae, pupae and adults of *Tribolium* in continuous age and time: the cLPA model.

        births    = beta A exp(-(c_el L + c_ea A) a_L)
        mortality = v_l up to age a_P (L), c_pa A up to age a_A (P), and v_a afterwards (A)

    It starts with 100 adults.

    Source: Henson 1999, eqs. 6 and 7; the defaults are those of Fig. 4A.
    """

    def stages(self) -> Totals:
        return {"L": 0.0, "P": self.a_P, "A": self.a_A}

    def fertility(self, age: Array, t: Array, totals: Totals) -> Totals:
        return {"A": self.beta * jnp.exp(-self._egg_hazard(totals))}

    @classmethod
    def from_lpa(
        cls,
        lpa: LPA,
        *,
        a_L: float = 4.0,
        a_P: float = 14.0,
        a_A: float = 28.0,
        rescale_births: bool = False,
        **options: Any,
    ) -> Self:
        """The model whose parameters correspond to those of `lpa` (Henson 1999, section 2.2).

        The paper takes beta = b, although b counts two weeks and beta one day. `rescale_births`
        takes beta = b / 14, which keeps the two equilibria close. `options` go to the new model.
        """
        if not isinstance(lpa, LPA) or max(lpa.mu_l, lpa.mu_a) >= 1:
            raise PopjaxError(
                f"from_lpa takes a pj.models.LPA whose mu_l and mu_a are below 1, not {lpa!r}."
            )
        ages = cls(a_L=a_L, a_P=a_P, a_A=a_A, **options)
        return ages.replace(
            beta=lpa.b / (_DAYS_IN_AN_LPA_STEP if rescale_births else 1),
            c_el=lpa.c_el / a_L,
            c_ea=lpa.c_ea / a_L,
            c_pa=lpa.c_pa / (a_A - a_P),
            v_l=-math.log1p(-lpa.mu_l) / a_P,
            v_a=-math.log1p(-lpa.mu_a) / _DAYS_IN_AN_LPA_STEP,
        )

    def to_lpa(self, *, rescale_births: bool = False) -> LPA:
        """The inverse of `from_lpa`."""
        return LPA(
            b=self.beta * (_DAYS_IN_AN_LPA_STEP if rescale_births else 1),
            c_el=self.c_el * self.a_L,
            c_ea=self.c_ea * self.a_L,
            c_pa=self.c_pa * (self.a_A - self.a_P),
            mu_l=-math.expm1(-self.v_l * self.a_P),
            mu_a=-math.expm1(-self.v_a * _DAYS_IN_AN_LPA_STEP),
        )


class ContinuousELPA(_ContinuousTribolium):
    """The cLPA model with an egg stage, E, that lasts a_L days: the cELPA model.

        births    = beta A
        mortality = (c_el L + c_ea A) a_L / eps up to age eps (E), and then as in ContinuousLPA

    `eps` is a_L unless it is given. A shorter egg stage has fiercer cannibalism, and as it shrinks
    to nothing the model becomes ContinuousLPA. It starts with 100 adults.

    Source: Henson 1999, eq. 1 and section 2.2.
    """

    eps: float | None = param(
        None, low=0, exclusive=True, description="age at hatching, if not a_L"
    )

    @property
    def _hatching(self) -> float:
        return self.a_L if self.eps is None else self.eps

    def stages(self) -> Totals:
        return {"E": 0.0, "L": self._hatching, "P": self.a_P, "A": self.a_A}

    def mortality(self, age: Array, t: Array, totals: Totals) -> Totals:
        return {"E": self._egg_hazard(totals) / self._hatching} | super().mortality(age, t, totals)

    def fertility(self, age: Array, t: Array, totals: Totals) -> Totals:
        return {"A": self.beta}
