"""The Leslie matrix that discretises an age-structured model."""

import math

import jax
import numpy as np

from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays
from popjax.core.model import discretised_for
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.core.stepping import as_duration
from popjax.families.age.demography import Slices, low_density_totals, slices
from popjax.families.age.family import AgeStructured
from popjax.families.age.life_table import life_table
from popjax.families.age.table_status import table_status
from popjax.models.matrix import Leslie

_MAX_CLASSES = 100_000


def to_leslie(model: AgeStructured, step: float = 1.0) -> Leslie:
    """The Leslie model of a sparse population, with age classes and time steps of `step`.

    Births flow in throughout each step. The classes reach the model's `max_age`, and the last is
    open-ended. The matrix's growth rate, per `step`, approaches Lotka's r at second order.
    """
    model = checked_model(model)  # type: ignore[assignment]
    if not isinstance(model, AgeStructured):
        raise PopjaxError(f"{type(model).__name__} is not a pj.AgeStructured model. Give one.")
    step, model = as_duration("step", step, positive=True), discretised_for(model, {}, None)
    classes = math.ceil(model._grid.oldest / step) + 1
    if classes > _MAX_CLASSES:
        raise PopjaxError(f"step = {step:g} would make {classes} age classes. Give a longer one.")
    per_class = max(math.ceil(step / model.dt), 8)
    edges = np.arange(classes * per_class + 1) / per_class * step

    def tabulate(model: AgeStructured) -> tuple:
        totals = low_density_totals(model)
        spans = life_table(model, totals)
        rest = spans[0].entry.survival, spans[-1].rates.mortality
        return slices(model, edges), *rest, table_status(model, totals)

    with precision():
        cut, newborn, mortality, status = jax.device_get(jax.jit(tabulate)(as_arrays(model)))
    if status == Status.NO_EQUILIBRIUM:
        raise PopjaxError(
            f"The rates of {type(model).__name__} change with time, so no one matrix describes it. "
            "Give a model with constant rates."
        )
    alive = newborn * np.append(1, np.cumprod(cut.passed)[:-1])
    _, lived, births, by_age = Slices(*((alive * x).reshape(classes, -1).sum(axis=1) for x in cut))

    # A birth at some age falls to the two classes whose members pass that age during a step.
    later = by_age / step - np.arange(classes) * births
    earlier = births - later
    if earlier[0] >= 1:
        raise PopjaxError(f"In a step of {step:g} newborns replace themselves. Give a shorter one.")
    staying = math.exp(-mortality * step)
    offspring = later + np.append(earlier[1:], 0)
    per_head = np.divide(offspring, lived, out=np.zeros(classes), where=lived > 0)
    if lived[-1] > 0:
        per_head[-1] += staying * earlier[-1] / lived[-1]
    survival = np.divide(lived[1:], lived[:-1], out=np.zeros(classes - 1), where=lived[:-1] > 0)
    return Leslie(
        np.maximum(per_head, 0) * lived[0] / (1 - earlier[0]),
        np.minimum(np.append(survival, staying), 1),
    )
