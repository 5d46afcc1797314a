"""Reads a model's rates over all ages, on the host: to refuse bad ones and to find their scales."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.errors import PopjaxError, check_choice
from popjax.families.age.life_history import AgeLifeHistory, Number, Totals
from popjax.families.age.rates import AgeStage, stages_of
from popjax.numerics.euler_lotka import rough_growth_rate

_AGES_IN_A_STAGE = 4096
# Survival below which nobody is left, and change below which a rate is constant.
_NEGLIGIBLE_SURVIVAL, _CONSTANT = 1e-10, 1e-9
_MIN_JUMP = 1e-3
_LOW_DENSITY = 1e-30


class SampledRates(NamedTuple):
    """The life history at time 0 and fixed totals. Arrays have one row for each stage."""

    mortality: np.ndarray
    fertility: np.ndarray
    entry_survival: np.ndarray
    entry_births: np.ndarray
    survival: np.ndarray  # from birth
    reaching: np.ndarray  # survival to the start of each stage
    staying: np.ndarray  # survival from the start of the stage


class Probe:
    """A model with concrete parameters, sampled densely in age. Use it in float64."""

    def __init__(self, model: AgeLifeHistory) -> None:
        self.model, self.owner, self.stages = model, type(model).__name__, stages_of(model)
        self._t = jnp.asarray(np.zeros(()))
        self.starts = np.array([float(stage.start) for stage in self.stages])
        if self.starts[0] != 0 or not (np.diff(self.starts) > 0).all():
            listed = ", ".join(
                f"{stage.name.lstrip('_')} at {stage.start:g}" for stage in self.stages
            )
            raise PopjaxError(
                f"The stage ages of {self.owner} are out of order: {listed}. "
                "The first stage must begin at age 0, and each later one at a greater age."
            )
        edges = [
            np.linspace(*ends, _AGES_IN_A_STAGE + 1)
            for ends in zip(self.starts, self.starts[1:], strict=False)
        ]
        last = self.starts[-1]
        edges.append(last + (last or 1) * np.append(0, np.geomspace(1e-5, 1e7, _AGES_IN_A_STAGE)))
        self.widths = np.diff(edges)
        self.ages = np.array(edges)[:, 1:] - self.widths / 2

        # Rates stay as they are at `max_age`, so the user's formulas need not hold beyond it.
        self._read_at = self.ages.copy()
        self._read_at[-1] = np.minimum(self.ages[-1], max(model.max_age or np.inf, last))

        rows = [
            stage.weights(jnp.asarray(ages), self._t)
            for stage, ages in zip(self.stages, self._read_at, strict=True)
        ]
        self.weights = {
            name: self._full([row.get(name, 0) for row in rows]) for name in model._grid.totals
        }
        self.low_density = self.table(dict.fromkeys(self.weights, _LOW_DENSITY))
        self.counts = self._initial_counts()
        self.totals = {name: self._sum(weight) for name, weight in self.weights.items()}
        self.initial = self.table(self.totals)

    def _full(self, rows: list[Number]) -> np.ndarray:
        return np.array([np.broadcast_to(np.asarray(row, float), _AGES_IN_A_STAGE) for row in rows])

    def _sum(self, values: np.ndarray) -> float:
        """The sum of `values` over the initial population."""
        return float(np.sum(values * self.counts, where=self.counts > 0))

    def _rate(
        self, rate: Callable[..., Number], at: np.ndarray, *arguments: Array | Totals
    ) -> np.ndarray:
        rows = zip(self.stages, at, strict=True)
        return self._full([rate(stage, jnp.asarray(ages), *arguments) for stage, ages in rows])

    def table(self, at: Mapping[str, float]) -> SampledRates:
        """The life history if the totals stayed `at` these values."""
        totals: Totals = {name: np.float64(value) for name, value in at.items()}
        mortality = self._rate(AgeStage.mortality, self._read_at, self._t, totals)
        passing, births = np.array([stage.entry(self._t, totals) for stage in self.stages], float).T
        hazards = np.maximum(np.nan_to_num(mortality * self.widths, posinf=1e3), 0)
        staying = np.exp(hazards / 2 - np.cumsum(hazards, axis=1))
        reaching = np.cumprod(np.append(1, (passing * np.exp(-hazards.sum(axis=1)))[:-1]))
        survival = (reaching * passing)[:, None] * staying
        fertility = self._rate(AgeStage.fertility, self._read_at, self._t, totals)
        return SampledRates(mortality, fertility, passing, births, survival, reaching, staying)

    def _initial_counts(self) -> np.ndarray:
        given = dict(self.model.initial or {})
        if self.model._grid.from_density:
            counts = np.nan_to_num(self._rate(AgeStage.initial_density, self.ages) * self.widths)
            if (
                counts.min() < 0
                or counts[-1, -_AGES_IN_A_STAGE // 12 :].sum() > 1e-6 * counts.sum()
            ):
                raise PopjaxError(
                    f"The initial density of {self.owner} must never be negative, and must fall to "
                    "0 at old ages, as jnp.where(age < 100, 2.0, 0.0) does."
                )
        else:
            counts, given = np.zeros_like(self.ages), {**self.model.initial_totals(), **given}
        for name, value in given.items():
            check_choice("total", name, self.weights, self.owner)
            self.model.capabilities().state.initial_bounds.check(f"The initial {name}", value)
        for index, stage in enumerate(self.stages):
            if np.ndim(value := given.pop(stage.name, [])) == 0:
                spread = self.widths[index] * (
                    self.low_density.staying[-1] if stage.length is None else 1
                )
                shape = counts[index] if counts[index].any() else spread
                counts[index] = shape / shape.sum() * float(value)
        for name, value in list(given.items())[:1]:
            present = np.sum(self.weights[name] * counts, where=counts > 0)
            counts = counts * np.mean(value) / (present or 1)
        return counts

    def check(self) -> None:
        """Refuse rates that are negative, are not numbers or jump inside a stage."""
        table = self.initial
        rates = {"mortality": table.mortality, "fertility": table.fertility}
        for index, stage in enumerate(self.stages):
            alive = table.staying[index] > _NEGLIGIBLE_SURVIVAL
            alive[0] = True
            ages, where = self.ages[index, alive], f"on entering {stage.name!r}"
            if not 0 <= table.entry_survival[index] <= 1:
                raise PopjaxError(
                    f"The survival of {self.owner} {where} is {table.entry_survival[index]:g}. "
                    "It is a share: keep it in [0, 1]."
                )
            if not table.entry_births[index] >= 0 or (index == 0 and table.entry_births[0]):
                raise PopjaxError(
                    f"The births of {self.owner} {where} are {table.entry_births[index]:g}. They "
                    "cannot be negative, nor come at age 0: give a dict that names later stages."
                )
            for name, rate in rates.items():
                values = rate[index, alive]
                for place in np.flatnonzero(~(values >= 0))[:1]:
                    raise PopjaxError(
                        f"The {name} of {self.owner} is {values[place]:g} at age "
                        f"{ages[place]:.4g}. A rate must be a number of at least 0: use "
                        "jnp.maximum(rate, 0), say. If nobody lives beyond that age, begin a "
                        "last stage there whose entry_survival is 0."
                    )
            for name, rate in (
                rates | {f"weight in {k}": w for k, w in self.weights.items()}
            ).items():
                self._check_smooth(name, ages, rate[index, alive], table.staying[index, alive])

    def _check_smooth(
        self, name: str, ages: np.ndarray, values: np.ndarray, alive: np.ndarray
    ) -> None:
        changes = np.abs(np.diff(values, prepend=values[0], append=values[-1]))
        sudden = changes[1:-1] > 20 * (changes[2:] + changes[:-2])
        significant = changes[1:-1] * alive[:-1] > _MIN_JUMP * np.abs(values * alive).max()
        for place in np.flatnonzero(sudden & significant)[:1]:
            if place == 0:
                raise PopjaxError(
                    f"The {name} of {self.owner} is too steep to integrate at age {ages[0]:.3g}. "
                    "If it is infinite there, as Weibull's can be, add a small number to the age."
                )
            raise PopjaxError(
                f"The {name} of {self.owner} jumps near age {ages[place : place + 2].mean():.3g}, "
                "where no stage begins, and would be integrated inaccurately. Begin a stage at "
                "that age (`breaks=` in a built-in model), or interpolate a table with jnp.interp."
            )

    def mothers(self, table: SampledRates) -> tuple[float, float]:
        """The mean and spread of the mothers' age, in a population that grows at these rates.

        Without births they are those of the age of the living. NaN if there is no such age.
        """
        ages = np.append(self.ages, self.starts)
        living = table.survival * self.widths
        births = np.where(table.survival > _NEGLIGIBLE_SURVIVAL**2, table.fertility * living, 0)
        births = np.nan_to_num(np.append(births, table.entry_births * table.reaching))
        if not births.max() > 0:
            births = np.append(living, 0 * self.starts)
        else:
            births = births * np.exp(-rough_growth_rate(ages, births) * ages)
        mean = np.sum(ages * births) / births.sum()
        if not mean < 1e-2 * self.ages[-1, -1]:
            return math.nan, math.nan
        return float(mean), math.sqrt(np.sum((ages - mean) ** 2 * births) / births.sum())

    def last_stage_lasts(self, table: SampledRates) -> float:
        """The mean time spent in the last stage."""
        return float(np.sum(table.staying[-1] * self.widths[-1]))

    def last_death(self, table: SampledRates) -> float:
        """The age by which all have died; NaN if some never do."""
        dead = table.staying[-1] < _NEGLIGIBLE_SURVIVAL
        return float(self.ages[-1, dead.argmax()]) if dead.any() else math.nan

    def last_change(self, table: SampledRates) -> float:
        """The age after which no rate changes; NaN if there is none."""
        changing = np.zeros(_AGES_IN_A_STAGE, bool)
        for rate in (table.mortality, table.fertility, *self.weights.values()):
            size = np.abs(rate[-1]).max()
            changing |= ~(np.abs(rate[-1] - rate[-1, -1]) <= _CONSTANT * size) | np.isinf(size)
        age = np.max(self.ages[-1, changing], initial=self.starts[-1])
        return float(age) if age < 1e-2 * self.ages[-1, -1] else math.nan

    def oldest_at_first(self, share: float) -> float:
        """The age that only `share` of the initial density exceeds; 0 if there is none."""
        older = np.cumsum(self.counts[-1, ::-1])[::-1] > share * self.counts.sum()
        return float(np.max(self.ages[-1, older], initial=0)) * self.model._grid.from_density

    def feedback_rate(self) -> float:
        """How fast the totals react to themselves at the start, through births and deaths."""

        def change(table: SampledRates, weight: np.ndarray) -> float:
            born = self._sum(table.fertility) * table.entry_survival[0]
            return weight[0, 0] * born - self._sum(weight * table.mortality)

        rate = 0.0
        for name in self.model._grid.feedback:
            nudge = 1e-6 * (abs(self.totals[name]) or self.counts.sum() or 1)
            nudged, weight = (
                self.table(self.totals | {name: self.totals[name] + nudge}),
                self.weights[name],
            )
            rate += abs(change(nudged, weight) - change(self.initial, weight)) / nudge
        return rate
