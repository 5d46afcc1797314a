"""A model's life history, checked and put in the one form that all the numerics use."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.families.physiological.life_history import (
    LifeHistory,
    Named,
    Number,
    Numbers,
    as_table,
    reals,
)

_Tree = TypeVar("_Tree")


class CumulativeOutputs(NamedTuple):
    """One individual's state, and what it is expected to have done so far; or their rates."""

    state: Named
    hazard: Array  # of dying or jumping to another state
    entries: Array  # its offspring in each state at birth, then its jumps to each destination
    totals: Named  # its impacts, and its time in each stage
    deaths: Array


@dataclasses.dataclass(frozen=True)
class LifeLayout:
    """The names and sizes in a life history."""

    states: tuple[str, ...]
    stages: tuple[str, ...]
    thresholds: int  # as many as there are stages if the last one ends in death
    births: int
    destinations: int
    impacts: tuple[str, ...]
    dynamic: tuple[str, ...]
    algebraic: tuple[str, ...]
    forced: tuple[str, ...]

    @property
    def entries(self) -> int:
        """How many states an individual can be born in or jump to."""
        return self.births + self.destinations

    @property
    def unknown(self) -> tuple[str, ...]:
        """The environment variables that the population acts on."""
        return self.dynamic + self.algebraic

    @property
    def observables(self) -> tuple[str, ...]:
        names = (*self.dynamic, "N", *self.stages, *self.impacts, *self.algebraic, *self.forced)
        return tuple(dict.fromkeys(names))


class Life(eqx.Module):
    """The ingredients of `model`, with stages numbered. Stage `len(stages)` is death."""

    model: LifeHistory
    layout: LifeLayout = eqx.field(static=True)

    def forcing(self, t: Number) -> Named:
        return reals(self.model.forcing(jnp.asarray(t, float_dtype())))

    def initial_environment(self) -> Named:
        return reals(self.model.initial_environment()) | self.forcing(0.0)

    def entry_states(self, env: Named) -> Named:
        """The states at birth and then the destinations of jumps, along one axis."""
        tables = [self.model.state_at_birth(env)]
        if self.layout.destinations:
            tables.append(self.model.destinations(env))
        return jax.tree.map(lambda *x: jnp.concatenate(x), *map(as_table, tables))

    def to_ends(self, state: Named, env: Named) -> list[Array]:
        """For each stage that has an end, a number that rises through zero there."""
        ends = self.model.stages(state, env)
        return [
            jnp.asarray(ends[s], float_dtype())
            for s in self.layout.stages[: self.layout.thresholds]
        ]

    def to_end(self, state: Named, env: Named, stage: Array | int) -> Array:
        """`to_ends` of one stage; -1 if it has no end."""
        return choose(stage, [*self.to_ends(state, env), jnp.full((), -1, float_dtype())])

    def stage_after(self, state: Named, env: Named, stage: Array | int = -1) -> Array:
        """The first stage after `stage` whose end has not been passed."""
        # An end that coincides with the one just reached counts as passed, despite rounding.
        passed = jnp.where(stage < 0, 0, jnp.minimum(self.to_end(state, env, stage), 0))
        after = jnp.maximum(self.layout.thresholds, stage + 1).astype(jnp.int32)
        for index, end in reversed(list(enumerate(self.to_ends(state, env)))):
            after = jnp.where((index > stage) & (end < passed), index, after)
        return after

    def growth(self, state: Named, env: Named, stage: Array, *, guarded: bool = True) -> Named:
        """The rate of change of the state."""
        branches = [functools.partial(self._growth_in, name) for name in self.layout.stages]
        return _switch(stage, branches, guarded, state, env)

    def _growth_in(self, stage: str, state: Named, env: Named) -> Named:
        growth = {"age": 1.0, **self.model.growth(state, env, stage)}
        return reals({name: growth[name] for name in self.layout.states})

    def _rates_in(self, index: int, state: Named, env: Named) -> CumulativeOutputs:
        layout, model = self.layout, self.model
        stage = layout.stages[index]
        hazard = mortality = jnp.asarray(model.mortality(state, env, stage), float_dtype())
        entries = _vector(model.fecundity(state, env, stage), layout.births)
        if layout.destinations:
            jumps = _vector(model.transitions(state, env, stage), layout.destinations)
            hazard, entries = hazard + jumps.sum(), jnp.concatenate([entries, jumps])
        idle = dict.fromkeys(layout.impacts, 0.0) | {s: s == stage for s in layout.stages}
        totals = {**idle, **model.impact(state, env, stage)}
        return CumulativeOutputs(
            self._growth_in(stage, state, env), hazard, entries, reals(totals), mortality
        )

    def rates(
        self, state: Named, env: Named, stage: Array, *, guarded: bool = True
    ) -> CumulativeOutputs:
        """The rates of a living individual."""
        branches = [functools.partial(self._rates_in, i) for i in range(len(self.layout.stages))]
        return _switch(stage, branches, guarded, state, env)

    def is_alive(self, stage: Array) -> Array:
        return stage < len(self.layout.stages)

    def slope(self, outputs: CumulativeOutputs, env: Named, stage: Array) -> CumulativeOutputs:
        """The rate of change of `outputs`, which are weighted by the chance of being alive."""
        rates = self.rates(outputs.state, env, stage)
        survival = jnp.exp(-outputs.hazard) * self.is_alive(stage)
        return CumulativeOutputs(*rates[:2], *jax.tree.map(lambda rate: survival * rate, rates[2:]))

    def blank(self, state: Named) -> CumulativeOutputs:
        """The outputs of an individual that has done nothing yet."""
        zero = jnp.zeros((), float_dtype())
        totals = dict.fromkeys((*self.layout.impacts, *self.layout.stages), zero)
        return CumulativeOutputs(
            state, zero, jnp.zeros(self.layout.entries, float_dtype()), totals, zero
        )

    def with_population(self, totals: Named) -> Named:
        """`totals` and `N`, the sum of the stages."""
        return totals | {"N": sum(totals[stage] for stage in self.layout.stages)}  # type: ignore[return-value]

    def response(self, env: Named, totals: Named) -> Named:
        """The rate of change of each dynamic variable, and the value of each algebraic one."""
        totals = self.with_population(totals)
        return reals({**self.model.feedback(env, totals), **self.model.balance(env, totals)})

    def observables(self, env: Named, totals: Named) -> Named:
        values = env | self.with_population(totals)
        return {name: values[name] for name in self.layout.observables}


def _switch(
    stage: Array, branches: Sequence[Callable[..., _Tree]], guarded: bool, *arguments: Named
) -> _Tree:
    """The result of one stage's branch.

    Reverse mode needs it `guarded` from the NaN that one stage's formulas may give in another
    stage. Without that it traces faster.
    """
    if guarded and len(branches) > 1:
        return jax.lax.switch(stage, branches, *arguments)
    return choose(stage, [branch(*arguments) for branch in branches])


def choose(index: Array | int, options: list[_Tree]) -> _Tree:
    """The pytree `options[index]`, or the last of them."""
    if len(options) == 1:
        return options[0]
    index = jnp.clip(jnp.asarray(index, jnp.int32), 0, len(options) - 1)
    return jax.tree.map(lambda *leaves: jax.lax.select_n(index, *leaves), *options)


def where(condition: Array, first: _Tree, second: _Tree) -> _Tree:
    """`jnp.where` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def stacked(values: Named, names: tuple[str, ...]) -> Array:
    return jnp.array([values[name] for name in names], float_dtype())


def named(values: Array, names: tuple[str, ...]) -> Named:
    return {
        name: jax.lax.index_in_dim(values, index, keepdims=False)
        for index, name in enumerate(names)
    }


def _vector(value: Numbers, size: int) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, float_dtype()), (size,))
