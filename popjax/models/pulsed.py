"""McKendrick models with birth pulses."""

from dataclasses import replace
from typing import ClassVar, Self

from popjax.core.capabilities import Capabilities, Ranges
from popjax.core.model import Model
from popjax.families.map import PopulationMap
from popjax.families.pulsed.family import Pulsed
from popjax.families.pulsed.life_history import form_of_map
from popjax.models.single_species import SeasonalRicker
from popjax.models.tribolium import PostCensusLPA

__all__ = ["PulsedLPA", "PulsedLeslie", "PulsedRicker"]


class PulsedRicker(Pulsed, SeasonalRicker):
    """A population with one pulse of Ricker births a year; `SeasonalRicker` is its snapshot.

        rho_t + rho_a = -mu rho
        rho(t, 0)     = (b / eps) N exp(-c N)     while t mod 1 < eps

    N counts those older than eps or, if `staggered` is False, everyone. See `Pulsed` for options.

    Source: Henson 1998, eqs. 2 to 8.
    """

    _entry: ClassVar[int] = 1

    def _snapshot(self) -> Model:
        return SeasonalRicker(self.b, self.c, self.mu)


class PulsedLPA(Pulsed, PostCensusLPA):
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


class PulsedLeslie(Pulsed, _AroundLeslie):
    """The pulsed McKendrick model of any Leslie model in Henson's form.

    `leslie` is a `NonlinearLeslie`, `LPA`, `PostCensusLPA` or `SeasonalRicker`, or a subclass of
    the first. Drivers warn if it breaks hypothesis H1. See `Pulsed` for options.

    Source: Henson 1998, eq. 10.
    """

    def __check_init__(self) -> None:
        form_of_map(self.leslie)

    def _snapshot(self) -> Model:
        return self.leslie

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), wraps="leslie")
