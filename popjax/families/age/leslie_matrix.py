"""The Leslie matrix of an age-structured population at low density."""

import math

import jax
import numpy as np

from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays
from popjax.core.precision import precision
from popjax.core.status import Status
from popjax.families.age.demography import Slices, low_density_totals, slices
from popjax.families.age.life_history import AgeLifeHistory
from popjax.families.age.life_table import life_table
from popjax.families.age.table_status import table_status

_MAX_CLASSES = 100_000


def leslie_matrix(model: AgeLifeHistory, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The fertility and survival of age classes of width `step`, the last open-ended."""
    classes = math.ceil(model._grid.oldest / step) + 1
    if classes > _MAX_CLASSES:
        raise PopjaxError(f"step = {step:g} would make {classes} age classes. Give a longer one.")
    per_class = max(math.ceil(step / model.dt), 8)
    edges = np.arange(classes * per_class + 1) / per_class * step

    def tabulate(model: AgeLifeHistory) -> tuple:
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
    return (
        np.maximum(per_head, 0) * lived[0] / (1 - earlier[0]),
        np.minimum(np.append(survival, staying), 1),
    )
