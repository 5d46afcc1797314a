"""Lotka's theory at low density: growth, stable ages and reproductive value."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.labels import Labels
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.families.age.life_history import AgeLifeHistory, Number, Totals
from popjax.families.age.life_table import BIRTHS, life_table, lifetime, mortality_floor
from popjax.families.age.rates import stages_of
from popjax.families.age.table_status import table_status
from popjax.numerics.elementary import exprel
from popjax.numerics.euler_lotka import euler_lotka_root
from popjax.numerics.implicit import implicit_root, stop_gradient

_INTERVALS_SHOWN = 384
_SLICES_IN_AN_INTERVAL = 8


def low_density_totals(model: AgeLifeHistory) -> Totals:
    """Totals too small to matter; not 0, so that their ratios are still numbers."""
    return dict.fromkeys(model._grid.totals, jnp.asarray(mortality_floor() ** 2, float_dtype()))


class Slices(NamedTuple):
    """What one individual alive at the start of each slice of age does within it."""

    passed: Array
    lived: Array
    births: Array
    births_by_age: Array  # the sum of the ages at which they occur


def slices(model: AgeLifeHistory, edges: np.ndarray, growth: Number = 0.0) -> Slices:
    """A population at low density between consecutive `edges`, discounted by exp(-growth age).

    A slice holds what happens on reaching its upper edge. It is exact for rates that ignore age,
    and otherwise second order in the width.
    """
    totals, t, edges = low_density_totals(model), jnp.zeros(()), jnp.asarray(edges, float_dtype())  # type: ignore[assignment]
    passed = jnp.ones(len(edges) - 1, float_dtype())
    lived = births = births_by_age = jnp.zeros_like(passed)
    for index, stage in enumerate(stages_of(model)):
        if index:
            entry = stage.entry(t, totals)
            reached = (edges[:-1] < stage.start) & (stage.start <= edges[1:])
            born = jnp.where(reached, passed * entry.births, 0)
            births, births_by_age = births + born, births_by_age + born * stage.start
            passed *= jnp.where(reached, entry.survival, 1)
        end = jnp.inf if stage.length is None else stage.start + stage.length
        inside = jnp.clip(edges, stage.start, end)
        widths, middles = jnp.diff(inside), (inside[1:] + inside[:-1]) / 2
        ages = jnp.minimum(middles, jnp.maximum(model._grid.oldest, stage.start + model.dt))
        ages = ages if stage.length is None else middles
        hazards = (stage.mortality(ages, t, totals) + growth) * widths
        present = passed * widths * exprel(-hazards)
        born = present * stage.fertility(ages, t, totals)
        lived, births, births_by_age = (
            lived + present,
            births + born,
            births_by_age + born * middles,
        )
        passed *= jnp.exp(-hazards)
    return Slices(passed, lived, births, births_by_age)


def _offspring(model: AgeLifeHistory, growth: Number) -> Array:
    return lifetime(life_table(model, low_density_totals(model)), growth).sums[BIRTHS]


def demography(model: AgeLifeHistory) -> tuple[dict[str, Array], Labels]:
    """What `Demography` reports."""
    totals = low_density_totals(model)
    spans = life_table(model, totals)
    tail = spans[-1].rates
    fertile_for_ever = (tail.weights[BIRTHS] > 0) & (lifetime(spans).reaching[-1] > 0)
    pole = stop_gradient(jnp.where(fertile_for_ever, -tail.mortality, -jnp.inf))
    fixed = stop_gradient(model)
    first = jnp.maximum(0, pole + 1 / model._grid.oldest)
    root, _, found = euler_lotka_root(lambda r: jnp.log(_offspring(fixed, r)), first, pole=pole)
    root = jnp.where(found, root, jnp.nan)
    r = implicit_root(lambda model, r: _offspring(model, r[0])[None] - 1, model, root[None])[0]

    r0 = jnp.where(pole == 0, jnp.inf, _offspring(model, 0.0))
    # ln R0 / r is the mean over (0, r) of the mothers' age, so its midpoint serves near r = 0.
    mothers = -jax.jvp(lambda r: jnp.log(_offspring(model, r)), (r / 2,), (jnp.ones_like(r),))[1]
    level = jnp.abs(jnp.log(r0)) < jnp.finfo(float_dtype()).eps ** (1 / 3)
    generation = jnp.where(level, mothers, jnp.log(r0) / jnp.where(level, 1, r))

    ages = np.linspace(0, model._grid.oldest, _INTERVALS_SHOWN * _SLICES_IN_AN_INTERVAL + 1)
    cut = slices(model, ages, r)
    sums = lifetime(spans, r).sums
    alive = jnp.append(1, jnp.cumprod(cut.passed)) * spans[0].entry.survival
    structure = alive / sum(sums[name] for name in model.stages())

    def earlier(value: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
        return (piece[0] + piece[1] * value,) * 2

    oldest = tail.transform(r)[1][BIRTHS]
    value = jnp.append(
        jax.lax.scan(earlier, oldest, (cut.births, cut.passed), reverse=True)[1], oldest
    )
    shown = slice(None, None, _SLICES_IN_AN_INTERVAL)
    results = {
        "growth_rate": r,
        "R0": r0,
        "generation_time": generation,
        "stable_structure": structure[shown],
        "reproductive_value": value[shown] / value[0],
        "status": first_failure(
            table_status(fixed, totals, jnp.nan_to_num(root)),
            status_if(jnp.isnan(root), Status.NOT_CONVERGED),
        ),
    }
    dims = dict.fromkeys(("stable_structure", "reproductive_value"), ("age",))
    return results, Labels(dims, {"age": ages[shown]})
