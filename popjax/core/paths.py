"""Paths to the numbers in a model: `c_pa`, `kernel.D`, `fertility[2]`, `initial.L`."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from popjax.core.errors import PopjaxError, unknown_name
from popjax.core.fields import ParamInfo, as_parameter, is_traced, param_info

if TYPE_CHECKING:
    from popjax.core.model import Model

_Tree = TypeVar("_Tree")
_INDEXED = re.compile(r"(.*?)((?:\[\s*-?\d+\s*(?:,\s*-?\d+\s*)*\])+)")
_INITIAL = "initial."


class _Place(NamedTuple):
    keys: tuple[str | int, ...]
    value: Any
    info: ParamInfo
    element: tuple[int, ...] = ()


def _places(node: object, path: str, at: _Place) -> Iterator[tuple[str, _Place]]:
    dot = "." if path else ""
    if isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            hidden = field.metadata.get("static") or field.metadata.get("hidden")
            if not hidden and field.name != "initial":
                child = _Place((*at.keys, field.name), None, param_info(field) or ParamInfo())
                yield from _places(getattr(node, field.name), path + dot + field.name, child)
    elif isinstance(node, Mapping):
        for key, value in node.items():
            yield from _places(value, f"{path}{dot}{key}", at._replace(keys=(*at.keys, key)))
    elif isinstance(node, tuple | list):
        for index, value in enumerate(node):
            yield from _places(value, f"{path}[{index}]", at._replace(keys=(*at.keys, index)))
    elif isinstance(node, float) or eqx.is_inexact_array(node):
        yield path, at._replace(value=node)


def _table(model: "Model") -> dict[str, _Place]:
    return dict(_places(model, "", _Place((), None, ParamInfo())))


def parameters(model: "Model") -> dict[str, Any]:
    """Every parameter of `model`, by the path that `sweep` and `replace` take."""
    return {path: place.value for path, place in _table(model).items()}


def _initial_table(model: "Model") -> dict[str, _Place]:
    given = dict(model.initial or {})
    values = model.observe(model.initial_state()) | given
    return {
        _INITIAL + name: _Place(("initial", name), value, model.capabilities().state.initial_bounds)
        for name, value in values.items()
    }


def _find(model: "Model", path: str) -> _Place:
    if not isinstance(path, str):
        raise PopjaxError(f"A parameter is named by a string such as 'c_pa', not by {path!r}.")
    table = _initial_table(model) if path.startswith(_INITIAL) else _table(model)
    prefix = ""
    wrapper = model
    while inner := wrapper.capabilities().wraps:
        prefix, wrapper = f"{prefix}{inner}.", getattr(wrapper, inner)
        table = {
            k.removeprefix(prefix): v for k, v in table.items() if k.startswith(prefix)
        } | table
    if path in table:
        return table[path]
    name = path
    element: tuple[int, ...] = ()
    if indexed := _INDEXED.fullmatch(path):
        name, element = indexed[1], tuple(map(int, re.findall(r"-?\d+", indexed[2])))
    if name not in table:
        raise PopjaxError(_no_such_parameter(model, name, table))
    shape = np.shape(table[name].value)
    if len(element) != len(shape) or any(
        not -n <= i < n for i, n in zip(element, shape, strict=True)
    ):
        raise PopjaxError(
            f"{path!r} is not an element of {name}, which has shape {shape}. Indices start at 0."
        )
    return table[name]._replace(element=tuple(i % n for i, n in zip(element, shape, strict=True)))


def _no_such_parameter(model: "Model", name: str, table: Mapping[str, _Place]) -> str:
    owner = type(model).__name__
    if name != "initial" and any(field.name == name for field in dataclasses.fields(model)):
        inside = [path for path in table if path.startswith((f"{name}.", f"{name}["))]
        if inside:
            return f"{owner}.{name} is not one number. Name one of: {', '.join(inside)}."
        if getattr(model, name) is None:
            return f"{owner}.{name} is not set. Give it a value when you build the model."
        return (
            f"{owner}.{name} is an option that fixes the model's structure, not a parameter. "
            "Build one model for each value or, in your own model, declare it with pj.param."
        )
    return unknown_name("parameter", name, table, owner)


def get_parameter(model: "Model", path: str) -> Any:
    """The value at `path`."""
    place = _find(model, path)
    return place.value[place.element] if place.element else place.value


def parameter_info(model: "Model", path: str) -> ParamInfo:
    """The bounds and description of the parameter at `path`."""
    return _find(model, path).info


def scalar_elements(model: "Model", path: str, zeros: bool) -> Iterator[tuple[tuple, str]]:
    """Each single number at `path`: its identity, which aliases share, and its own path."""
    place = _find(model, path)
    if place.element or not np.ndim(place.value):
        yield (place.keys, place.element), path
        return
    for index, value in np.ndenumerate(place.value):
        if zeros or value != 0:
            yield (place.keys, index), f"{path}[{', '.join(map(str, index))}]"


def check_scalar_paths(model: "Model", paths: list[str]) -> None:
    """Refuse paths unless each names a different single number of `model`."""
    seen: dict[tuple, str] = {}
    for path in paths:
        place = _find(model, path)
        if not place.element and (ndim := np.ndim(place.value)):
            example = f"{path}[{', '.join('0' * ndim)}]"
            raise PopjaxError(f"{path!r} is an array. Name one element of it, such as {example!r}.")
        if (other := seen.get((place.keys, place.element))) is not None:
            raise PopjaxError(f"{other!r} and {path!r} name the same number. Keep one of them.")
        seen[place.keys, place.element] = path


def with_fields(module: _Tree, **fields: object) -> _Tree:
    """A copy of `module` with other values in some fields, options too. Nothing is checked."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def _put(node: PyTree, keys: tuple[Any, ...], value: object) -> PyTree:
    if not keys:
        return value
    key, rest = keys[0], keys[1:]
    if isinstance(node, eqx.Module):
        return with_fields(node, **{key: _put(getattr(node, key), rest, value)})
    if isinstance(node, tuple | list):
        items = [_put(item, rest, value) if i == key else item for i, item in enumerate(node)]
        return getattr(node, "_make", type(node))(items)
    entries = dict(node or {})
    return entries | {key: _put(entries.get(key), rest, value)}


def set_parameters(model: _Tree, changes: Mapping[str, object]) -> _Tree:
    """A copy of `model` with new values at some paths. Traceable; bounds are not checked."""
    # Initial values go last, because their defaults may depend on the other parameters.
    for path in sorted(changes, key=lambda path: str(path).startswith(_INITIAL)):
        place, value = _find(cast("Model", model), path), as_parameter(changes[path])
        if place.element and is_traced((value, place.value)):
            value = jnp.asarray(place.value, dtype=float).at[place.element].set(value)
        elif place.element:
            whole = np.array(place.value, dtype=np.float64)
            whole[place.element] = value
            value = whole
        model = _put(model, place.keys, value)
    return model
