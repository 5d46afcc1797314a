"""The model contract: a pure step function, and what can be observed of its state."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from popjax.core.capabilities import Capabilities, Ranges
from popjax.core.capabilities import State as State
from popjax.core.environment import (
    Environment,
    environments,
    never_missing,
    observed_in,
    with_environments,
)
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.fields import Component, as_parameter
from popjax.core.paths import set_parameters

_Model = TypeVar("_Model", bound="Model")


def _as_initial(initial: object) -> dict[str, Array | np.ndarray | float] | None:
    if initial is None:
        return None
    if not isinstance(initial, Mapping):
        raise PopjaxError(
            f"`initial` maps observables to values, such as {{'N': 2.0}}; it got {initial!r}."
        )
    return {name: as_parameter(value) for name, value in initial.items()}


def _is_number_list(node: object) -> bool:
    return isinstance(node, list) and all(isinstance(item, int | float) for item in node)


def _honouring_initial(default_state: Callable[["Model"], State]) -> Callable[["Model"], State]:
    @functools.wraps(default_state)
    def initial_state(self: "Model") -> State:
        state = default_state(self)
        if isinstance(state, dict):
            state = {k: np.array(v, float) if _is_number_list(v) else v for k, v in state.items()}
        # Through `super()` the state is still being built: only the outermost call applies them.
        outermost = type(self).initial_state.__wrapped__ is default_state  # type: ignore[attr-defined]
        if not (self.initial and outermost):
            return state
        observed = self.observe(state)
        for name, value in self.initial.items():
            check_choice("observable", name, observed, type(self).__name__)
            if np.shape(value) not in ((), np.shape(observed[name])):
                raise PopjaxError(
                    f"The initial {name} has shape {np.shape(value)}. "
                    f"Give one number, or an array of shape {np.shape(observed[name])}."
                )
        return self.set_observables(state, self.initial)

    return initial_state


class Model(Component):
    """The contract that every family meets. Subclass a family, such as `Map`, to write a model.

    The fields are the parameters. Every model also takes `initial`, a dict from observables to
    starting values that `initial_state` honours. `dt` is the model time that one step covers.
    """

    initial: dict[str, Any] | None = eqx.field(
        default=None, converter=_as_initial, kw_only=True, repr=False
    )

    if TYPE_CHECKING:

        @property
        def dt(self) -> float: ...

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if "initial" in vars(cls):
            raise PopjaxError(
                f"{cls.__name__} declares `initial`, which every model already has for its "
                "starting values. Give yours another name, such as N0."
            )
        if "initial_state" in vars(cls):
            cls.initial_state = _honouring_initial(vars(cls)["initial_state"])  # type: ignore[method-assign,assignment]

    def __check_init__(self) -> None:
        for name, value in (self.initial or {}).items():
            self.capabilities().state.initial_bounds.check(f"initial.{name}", value)

    @abc.abstractmethod
    def initial_state(self) -> State:
        """The state at time 0: a dict, or any other pytree, of numbers and arrays."""

    @abc.abstractmethod
    def step(self, state: State, t: Array) -> State:
        """The state at time `t + dt`, with the same structure and shapes as `state`."""

    def observe(self, state: State) -> dict[str, Array]:
        """The quantities that results report: by default the state's own entries."""
        if isinstance(state, Mapping):
            return dict(state)
        if isinstance(state, float | int) or eqx.is_array(state):
            return {"N": state}  # type: ignore[dict-item]
        raise PopjaxError(
            f"The state of {type(self).__name__} is a {type(state).__name__}, so its parts have "
            "no names. Make it a dict, such as {'N': 1.0}, or define observe(self, state)."
        )

    def profiles(self, state: State) -> dict[str, Array]:
        """Bulky observables, such as an age distribution, reported only when asked for by name."""
        return {}

    def set_observables(self, state: State, values: Mapping[str, Array | float]) -> State:
        """`state`, changed so that the observables named in `values` take those values.

        Override it if `observe` transforms the state and users should be able to start from, or
        fit one step ahead to, what it reports.
        """
        if not isinstance(state, Mapping | tuple | list | eqx.Module) and set(values) == {"N"}:
            return jnp.broadcast_to(values["N"], jnp.shape(state))
        settable = list(state) if isinstance(state, Mapping) else []
        for name in values.keys() - set(settable):
            raise PopjaxError(
                f"{name} is computed from the state of {type(self).__name__}, so it cannot be set. "
                f"Set {', '.join(settable) or 'the state'} instead, or define set_observables."
            )
        return state | {k: jnp.broadcast_to(v, jnp.shape(state[k])) for k, v in values.items()}

    def abundance(self, state: State) -> Array:
        """The size of the population, which is zero at extinction.

        By default the sum of the observables. Override it to leave out a resource, say.
        """
        return sum((jnp.abs(x).sum() for x in self.observe(state).values()), jnp.zeros(()))

    def replace(self, changes: Mapping[str, PyTree] | None = None, /, **named: PyTree) -> Self:
        """A checked copy with other values: `replace(b=5)` or `replace({"kernel.D": 0.2})`."""
        changes, model = {**(changes or {}), **named}, self
        for name in [name for name, value in changes.items() if isinstance(value, Environment)]:
            paths = {key: p for p in environments(self) for key in (p.rpartition(".")[2], p)}
            check_choice("environment", name, paths, type(self).__name__)
            model = with_environments(model, {paths[name]: changes.pop(name)})
        model = set_parameters(model, changes)
        revalidate(model)
        return model

    def capabilities(self) -> Capabilities:
        """What the model offers beyond its step. A family overrides it; a model need not."""
        return Capabilities()


def discretised_for(model: _Model, ranges: Ranges, horizon: float | None) -> _Model:
    """`model` with a grid that serves `ranges`, and a run of length `horizon` if that is known."""
    choose = model.capabilities().discretisation.for_ranges
    if choose and (records := observed_in(model)):
        # A family may try its rates at any time, and not only at those that the run reaches.
        choose = never_missing(model).capabilities().discretisation.for_ranges or choose
        return with_environments(cast(_Model, choose(ranges, horizon)), records)
    return cast(_Model, choose(ranges, horizon)) if choose else model


def with_step_dividing(model: _Model, duration: float) -> _Model:
    """`model` with a `dt` that divides `duration`, if its family is free to choose one."""
    choose = model.capabilities().discretisation.for_duration
    return cast(_Model, choose(duration)) if choose else model


def is_random(model: Model) -> Array | bool:
    """Whether the steps draw random numbers. It may be traced."""
    noise = model.capabilities().noise
    return noise.active() if noise else False


def sets_entries(model: Model, state: State) -> bool:
    """Whether `set_observables` writes the state's own entries, as it does by default."""
    return type(model).set_observables is Model.set_observables and isinstance(state, Mapping)


def revalidate(node: object) -> None:
    """Repeat the checks made at construction on `node` and every module inside it."""
    if isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            revalidate(getattr(node, field.name))
        for cls in reversed(type(node).__mro__):
            if check := vars(cls).get("__check_init__"):
                check(node)
    elif isinstance(node, Mapping | tuple | list):
        for child in node.values() if isinstance(node, Mapping) else node:
            revalidate(child)
