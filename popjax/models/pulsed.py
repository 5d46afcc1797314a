"""McKendrick models with birth pulses."""

import abc
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Self

from jaxtyping import Array, ArrayLike

from popjax.core.capabilities import Capabilities, LeslieForm, Ranges
from popjax.core.checks import check_no_noise
from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.families.map import PopulationMap
from popjax.families.pulsed.family import Pulsed
from popjax.models.single_species import SeasonalRicker
from popjax.models.tribolium import PostCensusLPA

__all__ = ["PulsedLPA", "PulsedLeslie", "PulsedRicker"]


def _form_of(leslie: Model) -> LeslieForm:
    form = leslie.capabilities().leslie_form if isinstance(leslie, Model) else None
    if form is None:
        raise PopjaxError(
            f"{type(leslie).__name__} is not a Leslie model in Henson's form. "
            "Write it as a pj.models.NonlinearLeslie, or subclass pj.Pulsed."
        )
    check_no_noise(leslie, "A pulsed model")
    return form()


class _OfSnapshot(Pulsed):
    """A pulsed model that takes its rates from the Leslie model which is its snapshot."""

    @abc.abstractmethod
    def _snapshot(self) -> Model: ...

    def initial_classes(self) -> Mapping[str, ArrayLike]:
        return _form_of(self._snapshot()).start

    def fertility(self, x: Array) -> Array:
        return _form_of(self._snapshot()).fertility(x)

    def mortality(self) -> Array:
        return _form_of(self._snapshot()).mu

    def death_pulse(self, x: Array) -> Array | None:
        pressure = _form_of(self._snapshot()).pressure
        return pressure(x) if pressure else None


class PulsedRicker(_OfSnapshot, SeasonalRicker):
    """A population with one pulse of Ricker births a year; `SeasonalRicker` is its snapshot.

        rho_t + rho_a = -mu rho
        rho(t, 0)     = (b / eps) N exp(-c N)     while t mod 1 < eps

    N counts those older than eps or, if `staggered` is False, everyone. See `Pulsed` for options.

    Source: Henson 1998, eqs. 2 to 8.
    """

    _entry: ClassVar[int] = 1

    def _snapshot(self) -> Model:
        return SeasonalRicker(self.b, self.c, self.mu)


class PulsedLPA(_OfSnapshot, PostCensusLPA):
    """*Tribolium* with larvae recruited in pulses; `PostCensusLPA` is its snapshot.

        rho_t + rho_a = -(mu(a) + c(a) A) rho
        rho(t, 0)     = (b / eps) A exp(-c_el L - c_ea A)     while t mod 1 < eps

    c(a) is c_pa / eps at ages 1 + eps to 1 + 2 eps or, with `deaths="continuous"`, c_pa at ages
    1 to 2. The unit of time is two weeks. See `Pulsed` for options.

    Source: Henson 1998, eq. 15.
    """

    def _snapshot(self) -> Model:
        return PostCensusLPA(self.b, self.c_el, self.c_ea, self.c_pa, self.mu_l, self.mu_a)

    def _checked_for(self, ranges: Ranges, horizon: float | None) -> Self:
        return self  # H1 holds for all parameters, since only adults eat and they are not eaten


class _AroundLeslie(PopulationMap):
    leslie: Model


class PulsedLeslie(_OfSnapshot, _AroundLeslie):
    """The pulsed McKendrick model of any Leslie model in Henson's form.

    `leslie` is a `NonlinearLeslie`, `LPA`, `PostCensusLPA` or `SeasonalRicker`, or a subclass of
    the first. Drivers warn if it breaks hypothesis H1. See `Pulsed` for options.

    Source: Henson 1998, eq. 10.
    """

    def __check_init__(self) -> None:
        _form_of(self.leslie)

    def _snapshot(self) -> Model:
        return self.leslie

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), wraps="leslie")
