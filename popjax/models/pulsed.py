"""McKendrick models with birth pulses."""

import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from popjax.core.capabilities import Capabilities
from popjax.core.errors import PopjaxError, warn
from popjax.core.fields import as_arrays
from popjax.core.paths import set_parameters
from popjax.families.map import PopulationMap
from popjax.families.pulsed.family import Pulsed
from popjax.models.single_species import SeasonalRicker
from popjax.models.tribolium import PostCensusLPA

__all__ = ["PulsedLPA", "PulsedLeslie", "PulsedRicker"]


def _with_parameters_of(model: Any, cls: Any) -> Any:
    names = [field.name for field in dataclasses.fields(cls) if field.name != "initial"]
    return cls(**{name: getattr(model, name) for name in names})


class PulsedRicker(Pulsed, SeasonalRicker):
    """A population with one pulse of Ricker births a year; `SeasonalRicker` is its snapshot.

        rho_t + rho_a = -mu rho
        rho(t, 0)     = (b / eps) N exp(-c N)     while t mod 1 < eps

    N counts those older than eps or, if `staggered` is False, everyone. See `Pulsed` for options.

    Source: Henson 1998, eqs. 2 to 8.
    """

    _entry: ClassVar[int] = 1

    def _snapshot(self) -> Any:
        return _with_parameters_of(self, SeasonalRicker)


class PulsedLPA(Pulsed, PostCensusLPA):
    """*Tribolium* with larvae recruited in pulses; `PostCensusLPA` is its snapshot.

        rho_t + rho_a = -(mu(a) + c(a) A) rho
        rho(t, 0)     = (b / eps) A exp(-c_el L - c_ea A)     while t mod 1 < eps

    c(a) is c_pa / eps at ages 1 + eps to 1 + 2 eps or, with `deaths="continuous"`, c_pa at ages
    1 to 2. The unit of time is two weeks. See `Pulsed` for options.

    Source: Henson 1998, eq. 15.
    """

    def _snapshot(self) -> Any:
        return _with_parameters_of(self, PostCensusLPA)


class _AroundLeslie(PopulationMap):
    leslie: Any


class PulsedLeslie(Pulsed, _AroundLeslie):
    """The pulsed McKendrick model of any Leslie model in Henson's form.

    `leslie` is a `NonlinearLeslie`, `LPA`, `PostCensusLPA` or `SeasonalRicker`, or a subclass of
    the first. Drivers warn if it breaks hypothesis H1. See `Pulsed` for options.

    Source: Henson 1998, eq. 10.
    """

    def __check_init__(self) -> None:
        # A subclass with a step of its own is no longer the model that its form describes.
        stepping: Any = next((vars(c) for c in type(self.leslie).__mro__ if "step" in vars(c)), {})
        if "_leslie_form" not in stepping:
            raise PopjaxError(
                f"{type(self.leslie).__name__} is not a Leslie model in Henson's form. "
                "Write it as a pj.models.NonlinearLeslie."
            )

    def _snapshot(self) -> Any:
        return self.leslie

    def capabilities(self) -> Capabilities:
        own = super().capabilities()
        discretisation = replace(own.discretisation, for_ranges=self._discretised_for)
        return replace(own, discretisation=discretisation, wraps="leslie")

    def _discretised_for(
        self, ranges: Mapping[str, tuple[float, float]], horizon: float | None
    ) -> Self:
        highest = set_parameters(self, {path: high for path, (_, high) in ranges.items()})
        if self.staggered and self.deaths == "pulsed" and (clash := _h1_clash(highest.leslie)):
            warn(
                f"This model breaks hypothesis H1: the deaths of {clash[0]} depend on {clash[1]}, "
                "which suffers a death pulse at the same time. It is solved as written, but will "
                "not tend to the Leslie model as eps shrinks."
            )
        return self


def _h1_clash(leslie: Any) -> tuple[str, str] | None:
    """A class whose death pulse depends on one that has a death pulse, and that other class."""
    form = as_arrays(leslie)._leslie_form()
    if form.pressure is None:
        return None
    names = list(form.start)
    sizes = (
        np.random.RandomState(0).uniform(0.5, 2, (9, len(names))) * np.logspace(-4, 4, 9)[:, None]
    )
    probe = jax.jit(jax.vmap(lambda x: (form.pressure(x), jax.jacfwd(form.pressure)(x))))
    pulsed, depends = ((np.abs(part) > 0).any(axis=0) for part in probe(jnp.asarray(sizes)))
    clashes = np.argwhere(depends & pulsed)
    return (names[clashes[0, 0]], names[clashes[0, 1]]) if len(clashes) else None
