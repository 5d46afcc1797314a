"""Between the state and the age distribution: starting it, rescaling it and showing it."""

import itertools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.errors import check_choice
from popjax.core.model import State
from popjax.core.precision import float_dtype
from popjax.core.status import Status
from popjax.families.age.compartments import Compartment, by_cohort, thinning
from popjax.families.age.life_history import AgeLifeHistory, Number, Totals
from popjax.families.age.solver import compartments, counts_of, totals_of

_SAMPLES_IN_A_COHORT = 8
_OLD_AGES = np.geomspace(1, 64, 2049)


def initial_state(model: AgeLifeHistory) -> State:
    """The model's own start: its initial density if it has one, otherwise its initial totals."""
    parts, t = compartments(model), jnp.zeros((), float_dtype())
    if model._grid.from_density:
        cohorts = [_sampled(part) for part in parts]
    else:
        nobody = [jnp.zeros(part.size, float_dtype()) for part in parts]
        totals: Totals = dict.fromkeys(model._grid.totals, t)
        cohorts = _rescaled(parts, nobody, t, totals, model.initial_totals())
    return _loaded(parts, cohorts) | {"time": t, "status": jnp.int8(Status.OK)}


def _sampled(part: Compartment) -> Array:
    """The cohorts of the initial density.

    It is sampled at fixed ages, and the samples are shared out among cohorts that move with the
    stage. Derivatives by stage ages then hold even where the density jumps.
    """
    stage, count = part.stage, _SAMPLES_IN_A_COHORT
    width = part.dt / count
    first = jnp.floor(stage.start / width)
    ages = jnp.maximum(
        (first + 0.5 + np.arange(part.size * count + 1)) * width, stage.start + width / 4
    )
    if stage.length is not None:
        ages = jnp.minimum(ages, stage.start + stage.length - width / 4)
    samples = jnp.broadcast_to(stage.initial_density(ages), ages.shape) * width
    shift = stage.start / width - first
    cohorts = ((1 - shift) * samples[:-1] + shift * samples[1:]).reshape(-1, count).sum(axis=1)
    if stage.length is not None:
        return cohorts
    edges = _OLD_AGES * part.size * part.dt
    beyond = jnp.diff(jnp.maximum(edges, stage.start + part.size * part.dt))
    density = stage.initial_density(jnp.asarray((edges[1:] + edges[:-1]) / 2, float_dtype()))
    return cohorts.at[-1].add(jnp.sum(density * beyond))


def with_totals(model: AgeLifeHistory, state: State, values: Mapping[str, Number]) -> State:
    """`state` with stages scaled to the totals in `values`.

    A weighted total scales, all alike, the stages that are not named. Only the first is used.
    """
    parts, t = compartments(model, state["clock"]), state["time"]
    totals = totals_of(parts, counts_of(parts, state), t)
    cohorts = [part.cohorts(held) for part, held in zip(parts, state["stages"], strict=True)]
    return state | _loaded(parts, _rescaled(parts, cohorts, t, totals, values))


def _rescaled(
    parts: list[Compartment],
    cohorts: list[Array],
    t: Array,
    totals: Totals,
    values: Mapping[str, Number],
) -> list[Array]:
    model, cohorts = parts[0].stage.model, list(cohorts)
    for name in values:
        check_choice("total", name, totals, type(model).__name__)
    named = [part.stage.name in values for part in parts]
    for index, part in enumerate(parts):
        if named[index]:
            empty = ~(jnp.sum(cohorts[index] * part.inside()) > 0)
            shape = jnp.where(empty, _even_spread(part, t, {**totals, **values}), cohorts[index])
            cohorts[index] = shape / jnp.sum(shape * part.inside()) * values[part.stage.name]

    for name in [name for name in totals if name in values and name not in model.stages()][:1]:
        shares = [
            jnp.sum(part.stage.weights(part.ages(), t)[name] * part.inside() * own)
            for part, own in zip(parts, cohorts, strict=True)
        ]
        fixed = sum(itertools.compress(shares, named))
        free = sum(share for share, given in zip(shares, named, strict=True) if not given)
        factor = (values[name] - fixed) / jnp.where(free == 0, 1, free)
        factor = jnp.where(free == 0, 1, jnp.where(factor < 0, 0, factor))
        cohorts = [
            own if given else own * factor for own, given in zip(cohorts, named, strict=True)
        ]
    return cohorts


def _loaded(parts: list[Compartment], cohorts: list[Array]) -> State:
    stages = tuple(part.load(own) for part, own in zip(parts, cohorts, strict=True))
    return {"stages": stages, "clock": jnp.int32(0)}


def _even_spread(part: Compartment, t: Array, totals: Totals) -> Array:
    """Equal cohorts or, in the last stage, those that a steady inflow leaves."""
    if part.stage.length is not None:
        return jnp.ones(part.size, float_dtype())
    mortality = part.stage.mortality(part.ages_in_step(), t, totals)
    hazards = by_cohort(thinning(mortality, part.dt).hazard)
    cohorts = jnp.exp(
        hazards - jnp.cumsum(hazards) if hazards.ndim else -hazards * np.arange(part.size)
    )
    dying = -jnp.expm1(-jnp.maximum(jnp.ravel(hazards)[-1], 1e-3 / part.size))
    return jnp.append(cohorts[:-1], cohorts[-1] / dying)


def profile_ages(model: AgeLifeHistory) -> np.ndarray:
    """The middles of the age classes, each one step wide, in which `density` is reported."""
    return (np.arange(model._grid.cohorts(-1, model.dt) - 1) + 0.5) * model.dt


def density(model: AgeLifeHistory, state: State) -> Array:
    """Individuals per unit of age, at `profile_ages`."""
    classes = np.arange(len(profile_ages(model)))
    counts = jnp.zeros(len(classes), float_dtype())
    for part, held in zip(compartments(model, state["clock"]), state["stages"], strict=True):
        cohorts, inside = part.cohorts(held)[:-1], part.inside()[:-1]
        # A cohort straddles two classes unless its stage begins on the grid.
        offset = part.stage.start / part.dt
        first = jnp.floor(offset + 1e-6).astype(jnp.int32)
        lower = jnp.minimum(inside, 1 - jnp.maximum(offset - first, 0))
        shared = jnp.append(cohorts * lower, 0) + jnp.append(0, cohorts * (inside - lower))
        place = classes - first
        counts += jnp.where((place >= 0) & (place < len(shared)), shared[place], 0)
    return counts / model.dt
