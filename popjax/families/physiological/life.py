"""A model's life history, checked and put in the one form that all the numerics use."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.errors import PopjaxError, unknown_name
from popjax.core.explaining import explaining
from popjax.core.fields import as_arrays
from popjax.core.precision import float_dtype

Named = dict[str, Array]


class Tally(NamedTuple):
    """One individual's state, and what it is expected to have done so far; or their rates."""

    state: Named
    hazard: Array  # of dying or jumping to another state
    entries: Array  # its offspring in each state at birth, then its jumps to each destination
    totals: Named  # its impacts, and its time in each stage
    deaths: Array


@dataclasses.dataclass(frozen=True)
class Layout:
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

    model: Any
    layout: Layout = eqx.field(static=True)

    def forcing(self, t: Any) -> Named:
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

    def to_end(self, state: Named, env: Named, stage: Array) -> Array:
        """`to_ends` of one stage; -1 if it has no end."""
        return choose(stage, [*self.to_ends(state, env), jnp.full((), -1, float_dtype())])

    def stage_after(self, state: Named, env: Named, stage: Any = -1) -> Array:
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

    def _rates_in(self, index: int, state: Named, env: Named) -> Tally:
        layout, model = self.layout, self.model
        stage = layout.stages[index]
        hazard = mortality = jnp.asarray(model.mortality(state, env, stage), float_dtype())
        entries = _vector(model.fecundity(state, env, stage), layout.births)
        if layout.destinations:
            jumps = _vector(model.transitions(state, env, stage), layout.destinations)
            hazard, entries = hazard + jumps.sum(), jnp.concatenate([entries, jumps])
        totals = dict.fromkeys(layout.impacts, 0.0) | {s: s == stage for s in layout.stages}
        totals |= model.impact(state, env, stage)
        return Tally(self._growth_in(stage, state, env), hazard, entries, reals(totals), mortality)

    def rates(self, state: Named, env: Named, stage: Array, *, guarded: bool = True) -> Tally:
        """The rates of a living individual."""
        branches = [functools.partial(self._rates_in, i) for i in range(len(self.layout.stages))]
        return _switch(stage, branches, guarded, state, env)

    def is_alive(self, stage: Array) -> Array:
        return stage < len(self.layout.stages)

    def slope(self, tally: Tally, env: Named, stage: Array) -> Tally:
        """The rate of change of `tally`, in which deeds count only if the doer has survived."""
        rates = self.rates(tally.state, env, stage)
        survival = jnp.exp(-tally.hazard) * self.is_alive(stage)
        return Tally(*rates[:2], *jax.tree.map(lambda rate: survival * rate, rates[2:]))

    def blank(self, state: Named) -> Tally:
        """The tally of an individual that has done nothing yet."""
        zero = jnp.zeros((), float_dtype())
        totals = dict.fromkeys((*self.layout.impacts, *self.layout.stages), zero)
        return Tally(state, zero, jnp.zeros(self.layout.entries, float_dtype()), totals, zero)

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


def _switch(stage: Array, branches: list[Any], guarded: bool, *arguments: Any) -> Any:
    """The result of one stage's branch.

    Reverse mode needs it `guarded` from the NaN that one stage's formulas may give in another
    stage. Without that it traces faster.
    """
    if guarded and len(branches) > 1:
        return jax.lax.switch(stage, branches, *arguments)
    return choose(stage, [branch(*arguments) for branch in branches])


def choose(index: Array, options: list[Any]) -> Any:
    """The pytree `options[index]`, or the last of them."""
    if len(options) == 1:
        return options[0]
    index = jnp.clip(jnp.asarray(index, jnp.int32), 0, len(options) - 1)
    return jax.tree.map(lambda *leaves: jax.lax.select_n(index, *leaves), *options)


def where(condition: Array, first: Any, second: Any) -> Any:
    """`jnp.where` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def stacked(values: Named, names: tuple[str, ...]) -> Array:
    return jnp.array([values[name] for name in names], float_dtype())


def named(values: Array, names: tuple[str, ...]) -> Named:
    return {
        name: jax.lax.index_in_dim(values, index, keepdims=False)
        for index, name in enumerate(names)
    }


def as_table(columns: Mapping[str, Any]) -> Named:
    """Numbers and lists of numbers, as arrays of one length."""
    arrays = [jnp.atleast_1d(jnp.asarray(value, float_dtype())) for value in columns.values()]
    return dict(zip(columns, jnp.broadcast_arrays(*arrays), strict=True))


def reals(values: Mapping[str, Any]) -> Named:
    return {
        name: jax.lax.convert_element_type(value, float_dtype()) for name, value in values.items()
    }


def _vector(value: Any, size: int) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, float_dtype()), (size,))


def life_of(model: Any) -> Life:
    """The life history of `model`, or an error that says what is wrong with it."""
    found = []
    jax.eval_shape(lambda model: found.append(_Inspection(model).layout()), model)
    return Life(as_arrays(model), found[0])


class _Inspection:
    """Calls each ingredient once, on abstract values."""

    def __init__(self, model: Any) -> None:
        self.model, self.owner = model, type(model).__name__
        self.unknown = jax.tree.leaves(model)[0].sum() if jax.tree.leaves(model) else jnp.zeros(())

    def layout(self) -> Layout:
        given = self.numbers("initial_environment")
        forced = self.numbers("forcing", self.unknown)
        env = self.abstract("the environment", {**given, **forced})
        born, births = self.table("state_at_birth", env)
        if not born or "number" in born:
            self.refuse("state_at_birth", "must name the individual's state, and not as 'number'")
        targets, destinations = self.table("destinations", env)
        if targets:
            self.same_names("destinations", targets, born)
        state = self.abstract("the individual's state", born)
        ends = self.call("stages", state, env)
        if not isinstance(ends, Mapping) or not ends or _any_none(list(ends.values())[:-1]):
            self.refuse(
                "stages",
                "must list the stages in order, each with a number that rises through 0 at its "
                "end, such as {'juvenile': i['age'] - 11, 'adult': None}; only the last "
                "may be None",
            )
        impacts: dict[str, Any] = {}
        for stage in ends:
            growth = self.numbers("growth", state, env, stage)
            self.same_names("growth", {*growth, *({"age"} & born.keys())}, born)
            self.rate("mortality", 1, "one number", state, env, stage)
            self.rate(
                "fecundity", births, f"{births} rates, one to a state at birth", state, env, stage
            )
            each = f"{destinations} rates, one to each of the states in destinations()"
            self.rate("transitions", destinations, each, state, env, stage)
            impacts |= self.numbers("impact", state, env, stage)
        totals = self.abstract("totals", {**impacts, **ends, "N": None})
        dynamic, algebraic = (self.numbers(name, env, totals) for name in ("feedback", "balance"))
        self.check_environment(given, dynamic, algebraic)
        counts = list(ends) if list(ends) == ["N"] else [*ends, "N"]
        self.distinct([*dynamic, *forced, *impacts, *counts])
        self.distinct([*dynamic, *forced, *algebraic])
        thresholds = sum(end is not None for end in ends.values())
        names = map(tuple, (impacts, dynamic, algebraic, forced))
        return Layout(tuple(born), tuple(ends), thresholds, births, destinations, *names)

    def refuse(self, method: str, problem: str) -> None:
        raise PopjaxError(f"{self.owner}.{method} {problem}.")

    def abstract(self, what: str, names: Mapping[str, Any]) -> Named:
        return _Entries(what, dict.fromkeys(names, self.unknown))

    def call(self, method: str, *arguments: Any) -> Any:
        if not callable(getattr(self.model, method)):
            self.refuse(method, "is a method of every life history. Rename your parameter")
        with explaining(self.model, method):
            return getattr(self.model, method)(*arguments)

    def numbers(self, method: str, *arguments: Any) -> dict[str, Any]:
        values = self.call(method, *arguments)
        if not isinstance(values, Mapping) or any(
            value is None or jnp.asarray(value).ndim for value in values.values()
        ):
            self.refuse(method, "must return a dict of single numbers, such as {'x': 1.0}")
        return dict(values)

    def table(self, method: str, env: Named) -> tuple[Named, int]:
        columns = self.call(method, env)
        shapes = {None}
        if isinstance(columns, Mapping):
            shapes = {jnp.asarray(value).shape for value in columns.values()} - {(), (1,)}  # type: ignore[assignment]
        if len(shapes) > 1 or any(shape is None or len(shape) > 1 for shape in shapes):
            self.refuse(method, "must return a dict of numbers, or of lists of one length")
        table = as_table(columns)
        return table, max(map(len, table.values()), default=0)

    def rate(self, method: str, size: int, wanted: str, *arguments: Any) -> None:
        value = self.call(method, *arguments)
        if isinstance(value, int | float) and value == 0:
            return
        if value is None or isinstance(value, Mapping):
            self.refuse(method, f"must return {wanted} in every stage, but gave {value!r:.40}")
        shape = jnp.asarray(value).shape
        if shape not in ({()} if method == "mortality" else {(size,), () if size == 1 else None}):
            self.refuse(method, f"must return {wanted}, but gave the shape {shape}")

    def same_names(self, method: str, given: Any, states: Named) -> None:
        if set(given) != set(states):
            self.refuse(
                method,
                f"gives {sorted(given)}, but the individual's state is {sorted(states)}. "
                "Give each of those, and no other",
            )

    def check_environment(self, given: Named, dynamic: Named, algebraic: Named) -> None:
        for name in given.keys() - {*dynamic, *algebraic}:
            raise PopjaxError(
                f"{self.owner} does not say how {name!r} changes. Give its rate of change in "
                "feedback() or its value in balance(); or move it to forcing()."
            )
        for name in {*dynamic, *algebraic} - given.keys():
            self.refuse("initial_environment", f"lacks {name!r}. Give it a starting value")

    def distinct(self, names: list[str]) -> None:
        for name in {name for name in names if names.count(name) > 1}:
            raise PopjaxError(
                f"{self.owner} uses the name {name!r} twice among its stages, impacts and "
                "environment variables, where N is the whole population. Rename one."
            )


class _Entries(dict):
    """A dict that corrects misspelt keys."""

    def __init__(self, what: str, entries: Named) -> None:
        super().__init__(entries)
        self.what = what

    def __missing__(self, name: str) -> None:
        raise PopjaxError(unknown_name("entry", name, self, self.what.capitalize()))


def _any_none(values: list[Any]) -> bool:
    return any(value is None for value in values)
