"""Finds the names and sizes in a life history, and explains what is wrong with one."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.errors import PopjaxError, unknown_name
from popjax.core.explaining import explaining
from popjax.core.fields import as_arrays
from popjax.families.physiological.life import Life, LifeLayout
from popjax.families.physiological.life_history import (
    Columns,
    CumulativeIngredients,
    LifeHistory,
    Named,
    Number,
    Numbers,
    Values,
    as_table,
)

_Argument = Named | Array | str
_Result = TypeVar("_Result")
# The cumulative ingredients are optional, so a parameter may have one of their names.
_METHODS = {name for name, member in vars(LifeHistory).items() if callable(member)} - {
    *CumulativeIngredients._fields
}


def life_of(model: LifeHistory) -> Life:
    """The life history of `model`, or an error that says what is wrong with it."""
    found = []
    jax.eval_shape(lambda model: found.append(_Inspection(model).layout()), model)
    return Life(as_arrays(model), found[0])


class _Inspection:
    """Calls each ingredient once, on abstract values."""

    def __init__(self, model: LifeHistory) -> None:
        self.model, self.owner = model, type(model).__name__
        self.unknown = jax.tree.leaves(model)[0].sum() if jax.tree.leaves(model) else jnp.zeros(())

    def layout(self) -> LifeLayout:
        model = self.model
        for field in dataclasses.fields(model):
            if field.name in _METHODS:
                self.refuse(field.name, "is a method of every life history. Rename your parameter")
        given = self.numbers("initial_environment", model.initial_environment)
        forced = self.numbers("forcing", model.forcing, self.unknown)
        env = self.abstract("the environment", {**given, **forced})
        born, births = self.table("state_at_birth", model.state_at_birth, env)
        if not born or "number" in born:
            self.refuse("state_at_birth", "must name the individual's state, and not as 'number'")
        targets, destinations = self.table("destinations", model.destinations, env)
        if targets:
            self.same_names("destinations", targets, born)
        state = self.abstract("the individual's state", born)
        ends = self.call("stages", model.stages, state, env)
        if (
            not isinstance(ends, Mapping)
            or not ends
            or any(end is None for end in list(ends.values())[:-1])
        ):
            self.refuse(
                "stages",
                "must list the stages in order, each with a number that rises through 0 at its "
                "end, such as {'juvenile': i['age'] - 11, 'adult': None}; only the last "
                "may be None",
            )
        impacts: dict[str, Number] = {}
        for stage in ends:
            growth = self.numbers("growth", model.growth, state, env, stage)
            self.same_names("growth", {*growth, *({"age"} & born.keys())}, born)
            self.rate("mortality", model.mortality, 1, "one number", state, env, stage)
            self.rate(
                "fecundity",
                model.fecundity,
                births,
                f"{births} rates, one to a state at birth",
                state,
                env,
                stage,
            )
            each = f"{destinations} rates, one to each of the states in destinations()"
            self.rate("transitions", model.transitions, destinations, each, state, env, stage)
            impacts |= self.numbers("impact", model.impact, state, env, stage)
        totals = self.abstract("totals", {**impacts, **ends, "N": None})
        dynamic = self.numbers("feedback", model.feedback, env, totals)
        algebraic = self.numbers("balance", model.balance, env, totals)
        self.check_environment(given, dynamic, algebraic)
        counts = list(ends) if list(ends) == ["N"] else [*ends, "N"]
        self.distinct([*dynamic, *forced, *impacts, *counts])
        self.distinct([*dynamic, *forced, *algebraic])
        thresholds = sum(end is not None for end in ends.values())
        names = map(tuple, (impacts, dynamic, algebraic, forced))
        return LifeLayout(tuple(born), tuple(ends), thresholds, births, destinations, *names)

    def refuse(self, method: str, problem: str) -> NoReturn:
        raise PopjaxError(f"{self.owner}.{method} {problem}.")

    def abstract(self, what: str, names: Iterable[str]) -> Named:
        return _Entries(what, dict.fromkeys(names, self.unknown))

    def call(self, method: str, function: Callable[..., _Result], *arguments: _Argument) -> _Result:
        with explaining(self.model, method):
            return function(*arguments)

    def numbers(
        self, method: str, function: Callable[..., Values], *arguments: _Argument
    ) -> dict[str, Number]:
        values = self.call(method, function, *arguments)
        if not isinstance(values, Mapping) or any(
            value is None or jnp.asarray(value).ndim for value in values.values()
        ):
            self.refuse(method, "must return a dict of single numbers, such as {'x': 1.0}")
        return dict(values)

    def table(
        self, method: str, function: Callable[[Named], Columns], env: Named
    ) -> tuple[Named, int]:
        columns = self.call(method, function, env)
        shapes = {None}
        if isinstance(columns, Mapping):
            shapes = {jnp.asarray(value).shape for value in columns.values()} - {(), (1,)}  # type: ignore[assignment]
        if len(shapes) > 1 or any(shape is None or len(shape) > 1 for shape in shapes):
            self.refuse(method, "must return a dict of numbers, or of lists of one length")
        table = as_table(columns)
        return table, max(map(len, table.values()), default=0)

    def rate(
        self,
        method: str,
        function: Callable[..., Numbers],
        size: int,
        wanted: str,
        *arguments: _Argument,
    ) -> None:
        value = self.call(method, function, *arguments)
        if isinstance(value, int | float) and value == 0:
            return
        if value is None or isinstance(value, Mapping):
            self.refuse(method, f"must return {wanted} in every stage, but gave {value!r:.40}")
        shape = jnp.asarray(value).shape
        if shape not in ({()} if method == "mortality" else {(size,), () if size == 1 else None}):
            self.refuse(method, f"must return {wanted}, but gave the shape {shape}")

    def same_names(self, method: str, given: Collection[str], states: Named) -> None:
        if set(given) != set(states):
            self.refuse(
                method,
                f"gives {sorted(given)}, but the individual's state is {sorted(states)}. "
                "Give each of those, and no other",
            )

    def check_environment(self, given: Values, dynamic: Values, algebraic: Values) -> None:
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
