"""The state variables that a fit can set, found by trying them."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays
from popjax.core.loop import scan
from popjax.core.model import Model, State, sets_entries
from popjax.core.precision import precision
from popjax.core.shapes import observable_shapes
from popjax.core.status import is_float
from popjax.core.stepping import observe, start, step
from popjax.engine.tiles import map_cells

_MAX_RESET_ERROR = 0.01


@dataclasses.dataclass(frozen=True)
class SettableState:
    """What `set_observables` accepts: observables, and entries of a plain state that are not.

    Attributes:
        names: The variables, none of which follows from the others.
        defaults: Their values in the model's own initial state.
        observable: Those that `observe` gives back unchanged.
        counted: Those of the observables that the census counts in full.
        is_complete: Whether together they leave nothing of the state open.
        all_counted: Whether every state variable is counted.
        keeps_structure: Whether setting them to their present values leaves a state as it is.
    """

    names: tuple[str, ...]
    defaults: tuple[float, ...]
    observable: tuple[str, ...]
    counted: tuple[str, ...]
    is_complete: bool
    all_counted: bool
    keeps_structure: bool


def is_stochastic(model: Model) -> bool:
    """Whether `model` is of a family that has process noise."""
    return model.capabilities().noise is not None


def scalar_observables(model: Model) -> list[str]:
    """The observables that a column of counts could hold."""
    with precision():
        names = [name for name, shape in observable_shapes(model).items() if not shape]
    if not names:
        raise PopjaxError(
            f"Every observable of {type(model).__name__} is an array, but a census holds single "
            "numbers. Define observe(self, state) to give each counted quantity its own name."
        )
    return names


def _read(model: Model, state: State, names: Sequence[str]) -> list[Array]:
    values = observe(model, state)
    if sets_entries(model, state):
        values = dict(state)
    return [values[name] for name in names]


def _write(model: Model, state: State, values: Mapping[str, Array]) -> State:
    if not values:
        return state
    changed = model.set_observables(state, values)
    return jax.tree.map(
        lambda old, new: old if new is old else jnp.asarray(new, old.dtype), state, changed
    )


def set_variables(
    model: Model, state: State, names: Sequence[str], values: Array, every: bool
) -> State:
    """`state` with `names` at their `values`. Unless `every` is set, NaN leaves one as it is."""
    if every:
        return _write(model, state, {name: values[i] for i, name in enumerate(names)})
    present = _read(model, state, names)
    wanted = {
        name: jnp.where(jnp.isnan(values[i]), present[i], values[i]) for i, name in enumerate(names)
    }
    changed = _write(model, state, wanted)
    untouched = jnp.isnan(values).all()
    # A counter that is left alone stays the same for all runs, which keeps indexing by it cheap.
    return jax.tree.map(
        lambda old, new: old if new is old else jnp.where(untouched, old, new), state, changed
    )


def _candidates(model: Model) -> tuple[str, ...]:
    observables = scalar_observables(model)
    names: list[str] = []

    def record() -> None:
        ready = as_arrays(model)
        state = start(ready)
        keyed = [
            jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in jax.tree.leaves(state)
        ]
        if is_stochastic(model) or any(keyed):
            raise PopjaxError(
                f"{type(model).__name__} is random, so one run of it is not a prediction. "
                "Use method='particle', or fit the model without its noise."
            )
        trials = observables
        if sets_entries(model, state):
            dynamic = ready.capabilities().state.dynamic(state)
            entries = [k for k, v in state.items() if getattr(v, "shape", 0) == () and dynamic[k]]
            trials = [name for name in dict.fromkeys([*observables, *entries]) if name in entries]
        for name in trials:
            try:
                _write(ready, state, {name: jnp.ones(())})
            except PopjaxError:
                continue
            names.append(name)

    with precision():
        jax.eval_shape(record)
    return tuple(names)


def _perturbed(model: Model, state: State) -> State:
    """A state that differs from `state` in every dynamical number, and not in proportion."""
    leaves, structure = jax.tree.flatten(state)
    changed = []
    for position, (leaf, dynamic) in enumerate(
        zip(leaves, jax.tree.leaves(model.capabilities().state.dynamic(state)), strict=True)
    ):
        ripple = 0.2 + 0.1 * np.sin(position + np.arange(leaf.size).reshape(leaf.shape))
        changed.append(leaf * (1 + ripple) + 1e-3 * ripple if dynamic and is_float(leaf) else leaf)
    return jax.tree.unflatten(structure, changed)


def _same(model: Model, first: State, second: State) -> Array:
    agree = jnp.bool_(True)
    trees = model.capabilities().state.dynamic(first), first, second
    for dynamic, a, b in zip(*map(jax.tree.leaves, trees), strict=True):
        if dynamic:
            agree &= (jnp.abs(a - b) <= 1e-9 * jnp.abs(a).max(initial=0)).all()
    return agree


def _probe(shared: tuple[Model, tuple[str, ...], tuple[str, ...]], _: Array) -> PyTree:
    model, names, counted = shared
    state = start(model)
    other = _perturbed(model, state)
    defaults = dict(zip(names, _read(model, state, names), strict=True))
    trial = {name: 1.1 * defaults[name] + 0.01 * 1.3**-i for i, name in enumerate(names)}
    changed = _write(model, state, trial)
    seen = observe(model, changed)
    some = {name: trial[name] for name in names if name in counted}
    present = dict(zip(names, _read(model, other, names), strict=True))

    def honoured(name: str, value: Array) -> Array:
        # Loose, because a family may lay a total out on its grid only approximately.
        return jnp.abs(value - trial[name]) <= 1e-3 * jnp.abs(trial[name])

    return {
        "defaults": defaults,
        "set": {
            n: honoured(n, x) for n, x in zip(names, _read(model, changed, names), strict=True)
        },
        "seen": {n: honoured(n, seen[n]).all() for n in names if n in seen},
        "is_complete": _same(model, changed, _write(model, other, trial)),
        "all_counted": _same(model, _write(model, state, some), _write(model, other, some)),
        "keeps_structure": _same(model, other, _write(model, other, present)),
    }


def _reset_error(shared: tuple[Model, tuple[str, ...]], _: Array) -> Array:
    """The relative change in a step of a map, if its variables are first set to themselves."""
    model, names = shared

    def compare(state: State, n: Array) -> tuple[State, Array]:
        reset = set_variables(model, state, names, jnp.stack(_read(model, state, names)), True)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), state, reset)
        both = jax.vmap(lambda state: step(model, state, n))(both)
        kept, changed = jax.vmap(lambda state: jnp.stack(_read(model, state, names)))(both)
        harm = jnp.where(kept == changed, 0, jnp.abs(changed / kept - 1)).max()
        return jax.tree.map(lambda pair: pair[0], both), harm

    return scan(compare, start(model), 0, 12)[1].max()


def find_settable(model: Model, counted: tuple[str, ...]) -> SettableState:
    """What can be set in `model`, whose observables in `counted` are counted in full."""

    def probe(names: tuple[str, ...]) -> PyTree:
        found = map_cells(_probe, (model, names, counted), np.zeros(1), tile=1)
        return jax.tree.map(lambda column: column[0].item(), found)

    candidates = _candidates(model)
    found = probe(candidates)
    # A total gives way to its parts.
    names = tuple(name for name in candidates if found["set"][name])
    if names != candidates:
        found = probe(names)
    # A set_observables that overwrites the rest of the state hides it, but does not remove it.
    if found["is_complete"] and not found["keeps_structure"]:
        harmless = not model.capabilities().time.continuous and bool(
            map_cells(_reset_error, (model, names), np.zeros(1), tile=1)[0] < _MAX_RESET_ERROR
        )
        found["is_complete"] = harmless
        found["all_counted"] &= harmless
    observable = tuple(name for name in names if found["seen"].get(name))
    return SettableState(
        names,
        tuple(found["defaults"][name] for name in names),
        observable,
        tuple(name for name in observable if name in counted),
        found["is_complete"],
        found["all_counted"] and set(names) & set(counted) <= set(observable),
        found["keeps_structure"],
    )
