"""Rewrites operations on tiny arrays as operations on their separate numbers.

Under `vmap` a vector of three becomes an array whose last axis has length three, which a CPU cannot
vectorise. Three separate numbers become three long arrays, which run many times faster. This lets
solvers be written with vectors and matrices and still run at that speed.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

_MAX_NUMBERS = 16

ELEMENTWISE = frozenset(
    "abs add add_any and atan2 complex conj convert_element_type cos div eq exp expm1 floor ge gt "  # noqa: SIM905
    "imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow real rem "
    "round select_n sign sin sqrt square stop_gradient sub tanh".split()
)
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_and": jax.lax.bitwise_and,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_or": jax.lax.bitwise_or,
    "reduce_sum": jax.lax.add,
}


def in_scalars(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` with tiny arrays taken apart. Loops inside it are left as they are."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = _evaluate(closed, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_whole, outputs))


def while_in_scalars(
    condition: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any
) -> Any:
    """`lax.while_loop`, with the tiny arrays of `body` and `carry` taken apart."""
    leaves, structure = jax.tree.flatten(carry)

    def apart(carry: Any) -> list[Any]:
        return [list(_apart(x).flat) if _tiny(x.shape) else x for x in jax.tree.leaves(carry)]

    def together(parts: list[Any]) -> Any:
        pairs = zip(parts, leaves, strict=True)
        whole = [jnp.stack(part).reshape(x.shape) if _tiny(x.shape) else part for part, x in pairs]
        return jax.tree.unflatten(structure, whole)

    parts = jax.lax.while_loop(
        lambda parts: in_scalars(lambda parts: condition(together(parts)), parts),
        lambda parts: in_scalars(lambda parts: apart(body(together(parts))), parts),
        apart(carry),
    )
    return together(parts)


def _tiny(shape: Sequence[int]) -> bool:
    return 0 < math.prod(shape) <= _MAX_NUMBERS


def _is_apart(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _gathered(shape: Sequence[int], number: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    numbers = np.empty(shape, object)
    for index in np.ndindex(*shape):
        numbers[index] = number(index)
    return numbers


def _apart(value: Any) -> np.ndarray:
    if _is_apart(value):
        return value
    return _gathered(np.shape(value), lambda index: value[index] if index else value)


def _whole(value: Any) -> Any:
    if not _is_apart(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value[()]


def _evaluate(closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
        return values[variable]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(variable) for variable in equation.invars])
        if outputs is None:
            used = list({v: None for v in equation.invars if not isinstance(v, Literal)})
            alone = jaxpr.replace(
                constvars=[], invars=used, outvars=equation.outvars, eqns=[equation]
            )
            outputs = jaxpr_as_fun(ClosedJaxpr(alone, []))(*(_whole(values[v]) for v in used))
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, inputs: list[Any]) -> list[Any] | None:
    """The outputs of `equation`, or None if it has to work on whole arrays."""
    primitive, params = equation.primitive, equation.params
    if primitive.name in ("jit", "pjit"):
        return _evaluate(params["jaxpr"], inputs)
    avals = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if all(_tiny(x.shape) and isinstance(x.dtype, np.dtype) for x in avals):
        shape = avals[-1].shape
        if primitive.name in ELEMENTWISE:
            parts = [np.broadcast_to(_apart(x), shape) for x in inputs]
            return [_gathered(shape, lambda i: primitive.bind(*(x[i] for x in parts), **params))]
        return _rearranged(primitive.name, inputs, params, avals[-1])
    return None


def _rearranged(name: str, inputs: list[Any], params: Any, result: Any) -> list[Any] | None:
    if name == "iota":
        return [_gathered(result.shape, lambda i: np.asarray(i[params["dimension"]], result.dtype))]
    if name in ("concatenate", "stack"):
        axis = params.get("dimension", params.get("axis"))
        return [getattr(np, name)([_apart(x) for x in inputs], axis)]
    if name == "split":
        return np.split(_apart(inputs[0]), np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        moved = np.moveaxis(_apart(inputs[0]), params["axis"], 0)
        return [moved[index, ...] for index in range(len(moved))]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [_apart(inputs[0]).reshape(result.shape)]
    if name == "transpose":
        return [_apart(inputs[0]).transpose(params["permutation"])]
    if name == "slice":
        strides = params["strides"] or [1] * result.ndim
        slices = map(slice, params["start_indices"], params["limit_indices"], strides)
        index: Any = *slices, ...
        return [_apart(inputs[0])[index]]
    if name == "broadcast_in_dim":
        numbers, axes = _apart(inputs[0]), params["broadcast_dimensions"]
        new = [axis for axis in range(result.ndim) if axis not in axes]
        return [np.broadcast_to(np.expand_dims(numbers, new), result.shape)]
    if name in _REDUCTIONS:
        axes = params["axes"]
        rows = np.moveaxis(_apart(inputs[0]), axes, range(-len(axes), 0)).reshape(*result.shape, -1)
        return [_gathered(result.shape, lambda i: functools.reduce(_REDUCTIONS[name], rows[i]))]
    return None
