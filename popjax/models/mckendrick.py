"""Linear age-structured populations: births at fixed ages or at any age, and cell division."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from popjax.core.errors import PopjaxError, check_choice
from popjax.core.fields import is_traced, option, param
from popjax.families.age.family import AgeStructured
from popjax.families.age.life_history import Number, Totals

__all__ = ["McKendrick", "Mitosis"]

_OfAge = Callable[[Array], Number] | None

# Offspring per cell that reaches the age of division, and the share that goes on undivided.
_DIVISIONS = {
    "certain": (2.0, 0.0),
    "hazard": (2 * (1 - 1 / math.e), 1 / math.e),
    "half-delta": (2 / math.sqrt(math.e), 1 / math.e),
}


def _as_ages(ages: ArrayLike) -> tuple[float, ...]:
    try:
        return tuple(np.ravel(ages).astype(float).tolist())
    except (TypeError, ValueError):
        raise PopjaxError(f"breaks must be a list of ages, not {ages!r}.") from None


class _Linear(AgeStructured):
    """One observable, `N`. Stages begin wherever something happens at a fixed age."""

    death_rate: _OfAge = option(None, kw_only=True, repr=False)
    breaks: tuple[float, ...] = option((), converter=_as_ages, kw_only=True, repr=False)

    def _replace_with(self, label: str, function: _OfAge, **numbers: Number | None) -> None:
        """Unset the parameters that a function of age replaces, so that none is swept in vain."""
        if function is None:
            return
        if not callable(function):
            raise PopjaxError(
                f"{label} must be a function of age. For a number, set {next(iter(numbers))}."
            )
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        for name, value in numbers.items():
            if value is not None and not np.array_equal(value, np.asarray(defaults[name])):
                raise PopjaxError(f"{label} takes the place of {name}. Give only one of them.")
        vars(self).update(dict.fromkeys(numbers))

    def _events(self) -> list[Number]:
        """The fixed ages at which there are births."""
        return []

    def stages(self) -> Totals:
        ages = [*self._events(), *self.breaks]
        if self.breaks and self._events():
            ages = list(jnp.sort(jnp.array(ages))) if is_traced(ages) else sorted(ages)
        return {f"_stage {index + 1}": age for index, age in enumerate([0.0, *ages])}

    def _at_events(self, values: list[Number], otherwise: float) -> Totals:
        """By stage: one of `values` where it begins at the matching event, or else `otherwise`."""
        by_stage = dict(list(self.stages().items())[1:] if values else [])
        for name, start in by_stage.items():
            by_stage[name] = otherwise
            for age, value in zip(self._events(), values, strict=True):
                by_stage[name] = jnp.where(start == age, value, by_stage[name])
        return by_stage

    def weights(self, age: Array, t: Array) -> Totals:
        return {"N": 1.0}


class McKendrick(_Linear):
    """A population without feedback, whose members give birth at one or several fixed ages.

        dn/dt + dn/da = -mu n,    n(0, t) = sum of b[i] n(a1[i], t)

    For rates that depend on age, give functions of it: `death_rate` in place of mu, `birth_rate`
    in place of b and a1, and in `breaks` the ages at which they jump. It starts with a density of
    2 up to age 100.

    Source: Dilão 2004, eqs. 49, 51 and 55; the defaults are those of Fig. 20.
    """

    mu: float = param(0.05, low=0, description="death rate")
    b: Any = param(math.exp(1.25), low=0, description="offspring at each age of reproduction")
    a1: Any = param(25.0, low=0, exclusive=True, description="the age or ages of reproduction")
    birth_rate: _OfAge = option(None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._replace_with("death_rate", self.death_rate, mu=self.mu)
        self._replace_with("birth_rate", self.birth_rate, b=self.b, a1=self.a1)

    def __check_init__(self) -> None:
        if np.ndim(self.a1) > 1 or np.shape(self.b) not in ((), np.shape(self.a1)):
            raise PopjaxError(
                f"b has shape {np.shape(self.b)} and a1 {np.shape(self.a1)}. "
                "Give one age or a list of them, and one b or one for each age."
            )

    def _events(self) -> list[Number]:
        return [] if self.a1 is None else list(self.a1) if np.ndim(self.a1) else [self.a1]

    def mortality(self, age: Array, t: Array, totals: Totals) -> Number:
        return self.death_rate(age) if self.death_rate else self.mu

    def fertility(self, age: Array, t: Array, totals: Totals) -> Number:
        return self.birth_rate(age) if self.birth_rate else 0.0

    def entry_births(self, t: Array, totals: Totals) -> Totals:
        return self._at_events(
            list(self.b) if np.ndim(self.b) else [self.b] * len(self._events()), 0.0
        )

    def initial_density(self, age: Array) -> Array:
        return jnp.where(age <= 100, 2.0, 0.0)


class Mitosis(_Linear):
    """Cells that die at the rate mu and divide into two newborn cells at age alpha.

    `division` says what that means, and so how many offspring R0 a newborn has when mu = 0:

        "certain"     every cell divides                              2
        "hazard"      a narrow division hazard of unit mass           2 (1 - 1/e)
        "half-delta"  that hazard, half spent as offspring count      2 exp(-1/2)

    The last is the paper's; in it the cells that divide leave fewer than two offspring each. For
    division at any age, give `division_rate`, a function of age, in place of alpha; `death_rate`
    and `breaks` are as in McKendrick. It starts with one cell, spread evenly over the young ages.

    Source: Dilão 2004, eqs. 61 to 65.
    """

    mu: float = param(0.0, low=0, description="death rate")
    alpha: float = param(1.0, low=0, exclusive=True, description="age at division")
    division: str = option("certain", kw_only=True)
    division_rate: _OfAge = option(None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_choice("kind of division", self.division, _DIVISIONS, "Mitosis")
        self._replace_with("death_rate", self.death_rate, mu=self.mu)
        self._replace_with("division_rate", self.division_rate, alpha=self.alpha)

    def _events(self) -> list[Number]:
        return [] if self.alpha is None else [self.alpha]

    def _dividing(self, age: Array) -> Number:
        return self.division_rate(age) if self.division_rate else 0.0

    def mortality(self, age: Array, t: Array, totals: Totals) -> Number:
        return (self.death_rate(age) if self.death_rate else self.mu) + self._dividing(age)

    def fertility(self, age: Array, t: Array, totals: Totals) -> Number:
        return 2 * self._dividing(age)

    def entry_births(self, t: Array, totals: Totals) -> Totals:
        return self._at_events([_DIVISIONS[self.division][0]] * len(self._events()), 0.0)

    def entry_survival(self, t: Array, totals: Totals) -> Totals:
        return self._at_events([_DIVISIONS[self.division][1]] * len(self._events()), 1.0)

    def initial_totals(self) -> Totals:
        return {"_stage 1": 1.0}
