"""Steps an age-structured population along its characteristics.

Each step predicts the totals at its end, and is then taken with the rates at the mean of the
totals at its two ends. Survival is an exponential, so no number can turn negative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.model import State
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.families.age.compartments import (
    CohortStage,
    Compartment,
    DelayStage,
    OpenEndedStage,
    Thinning,
    by_cohort,
    thinning,
)
from popjax.families.age.life_history import AgeLifeHistory, Totals
from popjax.families.age.rates import AgeStage, impossible, out_of_order, stages_of

# A step that corrects its own prediction by this share of the population resolves nothing.
_MAX_CORRECTION = 0.25
_NEGLIGIBLE_SHARE = 1e-4


def compartments(model: AgeLifeHistory, clock: Array | int = 0) -> list[Compartment]:
    """How each stage of `model` is held."""
    grid, parts = model._grid, []
    for index, stage in enumerate(stages_of(model)):
        shared: type[Compartment] = OpenEndedStage if stage.length is None else DelayStage
        kind = CohortStage if grid.by_age[index] else shared
        parts.append(kind(stage, grid.cohorts(index, model.dt), grid.oldest, jnp.int32(clock)))
    return parts


def counts_of(parts: list[Compartment], state: State) -> list[Array]:
    """The individuals in each stage."""
    return [part.counts(held) for part, held in zip(parts, state["stages"], strict=True)]


def totals_of(parts: list[Compartment], counts: list[Array], t: Array) -> Totals:
    """The stage totals, and then the weighted totals."""
    terms: dict[str, list[Array]] = {part.stage.name: [] for part in parts}
    for part, count in zip(parts, counts, strict=True):
        for name, weight in part.stage.weights(part.ages(), t).items():
            terms.setdefault(name, []).append(jnp.sum(weight * count))
    return {name: sum(added[1:], added[0]) for name, added in terms.items()}


class _Flows(NamedTuple):
    """One step at fixed rates."""

    thinned: list[Thinning]
    arriving: list[Array]
    counts: list[Array]  # at its end
    impossible: Array


def _flows(
    parts: list[Compartment], state: State, t: Array, totals: Totals, parents: list[Array]
) -> _Flows:
    thinned, survival = [], []
    reaching: list[Array] = []
    born, invalid = jnp.zeros((), float_dtype()), jnp.bool_(False)
    for part, held, count in zip(parts, state["stages"], parents, strict=True):
        mortality = part.stage.mortality(part.ages_in_step(), t, totals)
        fertility = part.stage.fertility(part.ages(), t, totals)
        entry = part.stage.entry(t, totals)
        invalid |= impossible(entry, mortality, fertility)
        born += part.dt * jnp.sum(fertility * count)
        if reaching:
            born += entry.births * reaching[-1]
        thinned.append(thinning(mortality, part.dt))
        survival.append(entry.survival)
        if part.stage.length is not None:
            reaching.append(part.leaving(held, thinned[-1]))
    arriving = [share * number for share, number in zip(survival, [born, *reaching], strict=True)]
    rows = zip(parts, state["stages"], thinned, arriving, strict=True)
    return _Flows(thinned, arriving, [p.counts_after(a, b, c) for p, a, b, c in rows], invalid)


def step(model: AgeLifeHistory, state: State, t: Array) -> State:
    """The state at `t + dt`."""
    parts, middle, end = compartments(model, state["clock"]), t + model.dt / 2, t + model.dt
    counts = counts_of(parts, state)
    before = totals_of(parts, counts, t)
    predicted = _flows(parts, state, middle, before, counts)
    after = totals_of(parts, predicted.counts, end)
    flows = _flows(
        parts,
        state,
        middle,
        {name: (before[name] + after[name]) / 2 for name in before},
        [(old + new) / 2 for old, new in zip(counts, predicted.counts, strict=True)],
    )
    rows = zip(parts, state["stages"], flows.thinned, flows.arriving, strict=True)
    return {
        "stages": tuple(part.advance(held, thinned, new) for part, held, thinned, new in rows),
        "clock": state["clock"] + 1,
        "time": jnp.asarray(end, float_dtype()),
        "status": first_failure(
            state["status"],
            status_if(flows.impossible, Status.INVALID_PARAMETERS),
            status_if(_overcorrected(counts, predicted, flows), Status.STEP_TOO_COARSE),
        ),
    }


def _overcorrected(counts: list[Array], predicted: _Flows, corrected: _Flows) -> Array:
    """Whether the births and deaths of a step are far from those predicted for it."""
    guess, born = (
        x.arriving[0] / jnp.ravel(x.thinned[0].entering)[0] for x in (predicted, corrected)
    )
    change, size = jnp.abs(born - guess), born + 1e4 * jnp.finfo(float_dtype()).tiny
    for count, first, second in zip(counts, predicted.thinned, corrected.thinned, strict=True):
        change += jnp.sum(count * jnp.abs(by_cohort(first.staying - second.staying)))
        size += jnp.sum(count)
    return change > _MAX_CORRECTION * size


def status(model: AgeLifeHistory, state: State) -> Array:
    """Why a run that ended in `state` cannot be trusted."""
    parts = compartments(model)
    counts = counts_of(parts, state)
    coarse = ~jnp.all(jnp.array([part.fits() for part in parts]))
    if model._grid.by_age[-1]:
        crowded = counts[-1][-1] > _NEGLIGIBLE_SHARE * counts[-1].sum()
        totals = totals_of(parts, counts, state["time"])
        coarse |= crowded & ages_beyond_the_grid(parts[-1].stage, state["time"], totals)
    return first_failure(
        status_if(out_of_order([part.stage for part in parts]), Status.INVALID_PARAMETERS),
        status_if(coarse, Status.STEP_TOO_COARSE),
        state["status"],
    )


def ages_beyond_the_grid(last: AgeStage, t: Array, totals: Totals) -> Array:
    """Whether rates go on changing past an oldest age that the user did not choose."""
    return change_beyond_the_grid(last, t, totals) > 1e-6


def change_beyond_the_grid(last: AgeStage, t: Array, totals: Totals) -> Array:
    """By what share rates change past an oldest age that the user did not choose."""
    model, change = last.model, jnp.zeros((), float_dtype())
    if model.max_age is not None:
        return change

    # Against each rate's own size, so that one that has died away counts as constant.
    oldest = jnp.maximum(model._grid.oldest, last.start)
    ages = jnp.append(jnp.linspace(last.start, oldest, 65)[1:], 2 * oldest)
    rates = last.mortality(ages, t, totals), last.fertility(ages, t, totals)
    for rate in map(jnp.asarray, (*rates, *last.weights(ages, t).values())):
        if rate.ndim:
            change = jnp.fmax(change, jnp.abs(rate[-1] - rate[-2]) / jnp.abs(rate[:-1]).max())
    return change
