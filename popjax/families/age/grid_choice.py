"""Chooses the step and the number of cohorts, which must be known before anything is compiled."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.errors import PopjaxError
from popjax.core.precision import precision
from popjax.families.age.grid import AgeGrid
from popjax.families.age.life_history import AgeLifeHistory, Number, Totals
from popjax.families.age.probe import Probe
from popjax.families.age.rates import stages_of

# The least number of steps in each of a model's time scales, for trajectories right to 1e-3.
_STEPS_IN_A_GENERATION = 400
_STEPS_IN_A_STAGE = 8
_STEPS_IN_THE_SPREAD_OF_BIRTHS = 12
_STEPS_IN_A_FEEDBACK = 8
_STEPS_IN_A_WIDE_SPREAD = 64
_AMPLE_COHORTS = 2048
_MAX_REFINEMENT = 32
# One unit of time is a whole number of steps, unless a generation would then take more than this.
_MAX_STEPS_FOR_WHOLE_UNITS = 4096
# How far a stage may lengthen under `grad` or `vmap`, where its age is not known beforehand.
_HEADROOM = 1.5


class Resolution(NamedTuple):
    """The discretisation that serves one set of parameters."""

    step: float
    lengths: np.ndarray
    oldest: float


@contextmanager
def on_host() -> Iterator[None]:
    """Compute at once and in float64, even if a model is being built inside `jit`."""
    with jax.ensure_compile_time_eval(), precision(), np.errstate(all="ignore"):
        yield


def structure(model: AgeLifeHistory) -> AgeGrid:
    """The part of the grid that follows from the model's code, whatever its parameters."""
    owner, stages = type(model).__name__, stages_of(model)
    ages = jax.ShapeDtypeStruct((2,), jnp.result_type(float))
    number = jax.ShapeDtypeStruct((), ages.dtype)
    weighted: list[str] = []

    def list_weights(age: Array, t: Array) -> Number | None:
        density = stages[0].initial_density(age) if stages[0].has_initial_density(age) else None
        stages[0].weights(age, t)
        weighted.extend(model.weights(age, t))
        return density

    from_density = jax.eval_shape(list_weights, ages, number) is not None
    names = (*(stage.name for stage in stages), *weighted)
    if len({*names, "density"}) <= len(names) or all(name.startswith("_") for name in names):
        raise PopjaxError(
            f"The stages and weighted totals of {owner} are {list(names)}. Give each its own "
            "name, none 'density' and at least one without a leading underscore. "
            "With no stages of your own, 'N' is already the whole population."
        )

    def rates(values: list[Array], age: Array, t: Array) -> list[list[object]]:
        totals: Totals = dict(zip(names, values, strict=True))
        return [
            [
                s.mortality(age, t, totals),
                s.fertility(age, t, totals),
                s.weights(age, t),
                s.entry(t, totals),
            ]
            for s in stages
        ]

    traced, shapes = jax.make_jaxpr(rates, return_shape=True)([number] * len(names), ages, number)
    for row in shapes:
        if None in (*row[:2], *row[3]) or any(
            x.shape not in ((), (2,)) for x in jax.tree.leaves(row)
        ):
            raise PopjaxError(
                f"A rate or weight of {owner} has the wrong shape. Return one number, an array "
                "shaped like `age`, or a dict of those by stage."
            )
    jaxpr = traced.jaxpr
    read = {id(x) for x in (*jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars))}
    return AgeGrid(
        totals=names,
        feedback=tuple(name for name, x in zip(names, jaxpr.invars, strict=False) if id(x) in read),
        by_age=tuple(
            not model.fast_path or any(x.ndim for x in jax.tree.leaves(row)) for row in shapes
        ),
        from_density=from_density,
        own_step=model.dt is None,
    )


def _power_of_two_below(value: float) -> float:
    return 2.0 ** math.floor(math.log2(value) + 1e-6)


def _round_above(value: float) -> float:
    """The next of 1, 1.5, 2, 3, 4, 6, ...: few values, so that few shapes are ever compiled."""
    power = _power_of_two_below(value)
    return next(x * power for x in (1, 1.5, 2) if x * power >= value * (1 - 1e-6))


def resolution_for(probe: Probe) -> Resolution:
    """The step, a power of two, and the oldest age that suit the model of `probe`."""
    model, tables, lengths = probe.model, (probe.low_density, probe.initial), np.diff(probe.starts)
    means, spreads = np.transpose([probe.mothers(table) for table in tables])
    generation = np.fmin.reduce(means)
    if np.isnan(generation):
        generation = probe.starts[-1] or probe.oldest_at_first(1e-3) or 1.0
    natural = _power_of_two_below(generation / _STEPS_IN_A_GENERATION)
    limits = [
        *lengths / _STEPS_IN_A_STAGE,
        probe.last_stage_lasts(probe.initial) / _STEPS_IN_A_STAGE,
        1 / (_STEPS_IN_A_FEEDBACK * probe.feedback_rate() or math.nan),
        1 if generation < _MAX_STEPS_FOR_WHOLE_UNITS else math.inf,
    ]
    if np.ptp(probe.initial.fertility, axis=1).any():
        limits.extend(spreads / _STEPS_IN_THE_SPREAD_OF_BIRTHS)
    step = min(_eased(probe, natural, spreads), max(np.nanmin(limits), natural / _MAX_REFINEMENT))
    # However short a stage is, it must be resolved.
    step = _power_of_two_below(min([step, *lengths / 4]))
    oldest = model.max_age or _oldest(probe, shown=2048 * natural)
    return Resolution(step, lengths, float(oldest))


def _eased(probe: Probe, natural: float, spreads: np.ndarray) -> float:
    """`natural`, or longer where births are spread widely over a life of very many cohorts.

    Such births leave no sharp peak to resolve, and the cost falls with the square of the step.
    """
    followed = np.fmin(probe.last_change(probe.initial), probe.last_death(probe.initial))
    smooth = np.min([followed / _AMPLE_COHORTS, *spreads / _STEPS_IN_A_WIDE_SPREAD, 8 * natural])
    return float(np.fmax(natural, smooth))


def _oldest(probe: Probe, shown: float) -> float:
    """Where the open-ended class begins: once rates are constant or all have died."""
    tables = probe.low_density, probe.initial
    change = np.max([probe.last_change(table) for table in tables])
    ages = [_HEADROOM * probe.starts[-1]]
    if change <= probe.starts[-1]:
        ages += [shown, 2 * probe.oldest_at_first(1e-3)]
    else:
        death = np.fmax.reduce([probe.last_death(table) for table in tables])
        ages += [np.fmin(np.maximum(change, shown), death), _HEADROOM * probe.oldest_at_first(1e-6)]
    if np.isnan(ages).any():
        raise PopjaxError(
            f"The rates of {probe.owner} change with age for ever, and some individuals never "
            "die. Give max_age, the age beyond which rates may be taken as constant."
        )
    return _round_above(max(ages))


def sized(grid: AgeGrid, dt: float | None, cases: list[Resolution]) -> tuple[AgeGrid, float]:
    """`grid` and `dt`, enlarged and halved as far as it takes to serve all `cases`."""
    step = dt or cases[0].step
    finest = min(step / _MAX_REFINEMENT, cases[0].step)
    while grid.own_step and step > max(min(case.step for case in cases), finest):
        step /= 2
    longest = np.max([case.lengths for case in cases], axis=0)
    room = [
        held if length <= held else _round_above(_HEADROOM * length)
        for held, length in zip(grid.room or 0 * longest, longest, strict=True)
    ]
    oldest = max(grid.oldest, *(case.oldest for case in cases))
    return dataclasses.replace(grid, room=tuple(map(float, room)), oldest=oldest), step
