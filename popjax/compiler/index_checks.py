"""Checks the indices in a user's code, since JAX reads the last element for any past the end.

The checks go into a run of their own, never into a kernel. A value that was read out of range
counts only if it reaches the function's result, so `jnp.where(t < n, x[t], 0)` passes.
"""

import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool, PyTree

from popjax.compiler.jaxprs import as_function, callee, interpret
from popjax.compiler.user_calls import (
    JAX_FOLDER,
    POPJAX_FOLDER,
    UserCalls,
    is_library_call,
    own_equations,
)
from popjax.compiler.user_code import Listener, UserFunction

_ELEMENTWISE = frozenset(
    "abs add convert_element_type cos div eq exp expm1 floor ge gt integer_pow le log log1p "  # noqa: SIM905
    "logistic lt max min ne neg not or pow rem round sign sin sqrt square sub tanh".split()
)
_REARRANGING = ("broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose")
_BODIES = {"scan": "jaxpr", "while": "body_jaxpr", "cond": "branches"}
_UNCHECKED = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS

_checking = ContextVar("checking", default=False)


@contextmanager
def checking(active: bool) -> Iterator[None]:
    """Say whether what is traced inside belongs to a run that checks indices."""
    token = _checking.set(active)
    try:
        yield
    finally:
        _checking.reset(token)


def is_checking() -> bool:
    """Whether this is inside `checking(True)`."""
    return _checking.get()


class _Read(NamedTuple):
    """The worst index of one read, along an axis of that length."""

    element: Array
    length: Array


#: For each read, by its number, which elements of a value depend on an index out of range.
_Tainted = dict[int, Bool[Array, "..."]]


def _is_unchecked_read(equation: JaxprEqn) -> bool:
    """Whether `equation` is a user's `x[i]` that may be out of range, with no mode asked for."""
    if equation.primitive.name == "dynamic_slice":
        array, *starts = equation.invars
        axes = zip(starts, array.aval.shape, equation.params["slice_sizes"], strict=True)  # type: ignore[attr-defined]
        if all(isinstance(i, Literal) and 0 <= i.val <= n - size for i, n, size in axes):
            return False
    elif equation.primitive.name != "gather" or equation.params["mode"] != _UNCHECKED:
        return False
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        # In newer versions of JAX, `x.at[i].get(mode="clip")` traces just as `x[i]` does.
        if frame.function_name.endswith("_IndexUpdateRef.get"):
            return False
        if not (file := Path(frame.file_name)).is_relative_to(JAX_FOLDER):
            return not file.is_relative_to(POPJAX_FOLDER)
    return True


def _reads(jaxpr: Jaxpr) -> bool:
    return any(map(_is_unchecked_read, own_equations(jaxpr)))


def indexes_an_array(calls: UserCalls) -> bool:
    """Whether the user's code has an index that might be out of range."""
    own = any(_reads(each.jaxpr.jaxpr) for each in calls.traced.values())
    return own or any(map(indexes_an_array, calls.nested))


class IndexChecks(Listener):
    """Adds a `checkify` check to each call of the user's code."""

    def calling(self, function: UserFunction, arguments: tuple, named: dict[str, PyTree]) -> None:
        def arrays() -> list[Array]:
            return list(filter(eqx.is_array, jax.tree.leaves(function(*arguments, **named))))

        with checking(False):
            jaxpr = jax.make_jaxpr(arrays)()
        if _reads(jaxpr.jaxpr):
            _checked(str(function), jaxpr)


def _checked(where: str, jaxpr: ClosedJaxpr, *arguments: Array) -> list[Array]:
    reads: list[_Read] = []
    results, taints = _evaluate(where, jaxpr, arguments, [{}] * len(arguments), reads)
    for number, read in enumerate(reads):
        used = jnp.array([jnp.any(taint[number]) for taint in taints if number in taint]).any()
        message = f"{where} reads element {{element}} of an array of length {{length}}."
        checkify.check(~used, message, **read._asdict())
    return results


def _evaluate(
    where: str,
    jaxpr: ClosedJaxpr,
    arguments: Sequence[Array],
    taints: Sequence[_Tainted],
    reads: list[_Read] | None,
) -> tuple[list[Array], list[_Tainted]]:
    """The results and their taints. `reads` is None in a library, which minds its own indices."""

    def apply(
        equation: JaxprEqn, pairs: list[tuple[Array, _Tainted]]
    ) -> Iterable[tuple[Array, _Tainted]]:
        inputs, before = [x for x, _ in pairs], [taint for _, taint in pairs]
        own = None if is_library_call(equation) else reads
        if (called := callee(equation)) and (own is not None or any(before)):
            outputs, after = _evaluate(where, called, inputs, before, own)
        else:
            checked = equation if own is None else _with_checked_body(where, equation)
            outputs = as_function(checked)(*inputs)
            after = [_passed_on(equation, inputs, before, x) for x in outputs]
            if own is not None and _is_unchecked_read(equation):
                read, outside = _out_of_range(equation, inputs)
                after[0][len(own)] = outside
                own.append(read)
        return zip(outputs, after, strict=True)

    given = list(zip(arguments, taints, strict=True))
    results = interpret(jaxpr, given, lambda value, _: (value, {}), apply)
    return [x for x, _ in results], [taint for _, taint in results]


def _with_checked_body(where: str, equation: JaxprEqn) -> JaxprEqn:
    def checked(body: ClosedJaxpr) -> ClosedJaxpr:
        if not _reads(body.jaxpr):
            return body
        return jax.make_jaxpr(functools.partial(_checked, where, body))(*body.in_avals)

    if (key := _BODIES.get(equation.primitive.name)) is None:
        return equation
    old = equation.params[key]
    new = tuple(map(checked, old)) if isinstance(old, tuple) else checked(old)
    return equation.replace(params={**equation.params, key: new})


def _out_of_range(equation: JaxprEqn, inputs: Sequence[Array]) -> tuple[_Read, Array]:
    """The read, and which elements of its result come from outside the array."""
    shape, params = jnp.shape(inputs[0]), equation.params
    is_gather = equation.primitive.name == "gather"
    axes = params["dimension_numbers"].start_index_map if is_gather else range(len(shape))
    starts = jnp.asarray(inputs[1] if is_gather else inputs[1:], int).reshape(-1, len(axes))
    lengths, sizes = (jnp.array([x[axis] for axis in axes]) for x in (shape, params["slice_sizes"]))
    excess = jnp.maximum(starts + sizes - lengths, -starts)
    row, column = jnp.unravel_index(excess.argmax(), excess.shape)
    start, length = starts[row, column], lengths[column]
    # The length has already been added to a negative index.
    read = _Read(jnp.where(start < 0, start - length, start + sizes[column] - 1), length)
    if not is_gather:
        return read, jnp.broadcast_to(excess.max() > 0, params["slice_sizes"])
    filled = {**params, "mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
    return read, equation.primitive.bind(jnp.zeros(shape, bool), inputs[1], **filled)


def _passed_on(
    equation: JaxprEqn, inputs: Sequence[Array], before: Sequence[_Tainted], output: Array
) -> _Tainted:
    name = equation.primitive.name

    def through(number: int) -> Array:
        taints = [
            jnp.broadcast_to(taint.get(number, False), jnp.shape(x))
            for taint, x in zip(before, inputs, strict=True)
        ]
        if name == "select_n":
            return taints[0] | jax.lax.select_n(inputs[0], *taints[1:])
        if name in ("mul", "and"):  # a mask of zeros hides the other operand
            (a, b), (x, y) = taints, inputs
            return (a & (b | (y != 0))) | (b & (x != 0))
        if name in _ELEMENTWISE:
            return functools.reduce(operator.or_, taints)
        if name in _REARRANGING:
            return equation.primitive.bind(*taints, **equation.params)
        return jnp.array(list(map(jnp.any, taints))).any()

    numbers = {number for taint in before for number in taint}
    return {number: jnp.broadcast_to(through(number), jnp.shape(output)) for number in numbers}
