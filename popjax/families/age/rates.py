"""Reads a model's life history one stage at a time."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.errors import PopjaxError, check_choice
from popjax.core.explaining import explaining
from popjax.families.age.life_history import AgeLifeHistory, Number, Rate, Totals

_DEATHS_IN_A_LIFESPAN = 32


class Entry(NamedTuple):
    """What happens to an individual on reaching a stage."""

    survival: Number
    births: Number


class AgeStage(NamedTuple):
    """One stage of a model. A rate is one number unless it depends on `age`."""

    model: AgeLifeHistory
    name: str
    start: Number
    #: None for the last stage, which has no end.
    length: Number | None

    def mortality(self, age: Array, t: Array, totals: Totals) -> Number:
        with explaining(self.model, "mortality", totals):
            rate = self._own(self.model.mortality(age, t, totals), 0.0)
        if self.length is not None or not self.name.startswith("_") or rate is None:
            return rate
        # A hidden stage that nobody enters ends life. With no deaths it would be a neutral mode.
        ends_life = (self.entry(t, totals).survival == 0) & (self.start > 0)
        return jnp.where(
            ends_life, _DEATHS_IN_A_LIFESPAN / jnp.where(ends_life, self.start, 1), rate
        )

    def fertility(self, age: Array, t: Array, totals: Totals) -> Number:
        with explaining(self.model, "fertility", totals):
            return self._own(self.model.fertility(age, t, totals), 0.0)

    def weights(self, age: Array, t: Array) -> Totals:
        """What an individual adds to each total in which this stage counts, its own included."""
        with explaining(self.model, "weights"):
            given = self.model.weights(age, t)
        if not isinstance(given, Mapping):
            raise PopjaxError(
                f"{type(self.model).__name__}.weights must return a dict with the weight of an "
                "individual in each total, such as {'biomass': age**3}."
            )
        return {self.name: 1.0} | {name: self._own(value, 0.0) for name, value in given.items()}

    def entry(self, t: Array, totals: Totals) -> Entry:
        with explaining(self.model, "entry_survival", totals):
            survival = self._own(self.model.entry_survival(t, totals), 1.0)
        with explaining(self.model, "entry_births", totals):
            return Entry(survival, self._own(self.model.entry_births(t, totals), 0.0))

    def has_initial_density(self, age: Array) -> bool:
        """False if the model starts from stage totals."""
        return self._given_density(age) is not None

    def initial_density(self, age: Array) -> Number:
        given = self._given_density(age)
        return 0.0 if given is None else self._own(given, 0.0)

    def _given_density(self, age: Array) -> Rate | None:
        with explaining(self.model, "initial_density"):
            return (self.model.density or self.model.initial_density)(age)

    def _own(self, value: Rate, default: float) -> Number:
        if not isinstance(value, Mapping):
            return value
        names = list(self.model.stages())
        for name in value:
            check_choice("stage", name, names, type(self.model).__name__)
        return value.get(self.name, default)


def stages_of(model: AgeLifeHistory) -> list[AgeStage]:
    """The stages of `model`, youngest first."""
    with explaining(model, "stages"):
        starts = model.stages()
    if not isinstance(starts, Mapping) or not starts or any(map(jnp.ndim, starts.values())):
        raise PopjaxError(
            f"{type(model).__name__}.stages must return a dict with the age at which each stage "
            "begins, such as {'juveniles': 0, 'adults': self.tau}."
        )
    ages = [1.0 * age for age in starts.values()]
    lengths = [*(end - start for start, end in itertools.pairwise(ages)), None]
    return [AgeStage(model, *row) for row in zip(starts, ages, lengths, strict=True)]


def out_of_order(stages: list[AgeStage]) -> Array:
    """Whether the stages fail to follow one another from age 0."""
    found = jnp.asarray(stages[0].start != 0)
    for stage in stages[:-1]:
        found |= ~(jnp.asarray(stage.length) > 0)
    return found


def impossible(entry: Entry, *rates: Number) -> Array:
    """Whether a rate is negative, or more than all survive."""
    found = jnp.asarray(entry.survival > 1)
    for rate in (*entry, *rates):
        found |= jnp.any(rate < 0)
    return found
