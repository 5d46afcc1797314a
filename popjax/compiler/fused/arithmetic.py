"""Rules for elementwise primitives, reductions and products."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from popjax.compiler.fused import complex_numbers, elementwise
from popjax.compiler.fused.arrays import (
    Array,
    Element,
    Position,
    Shape,
    choose,
    constant_element,
    element_of,
    is_small,
    parts_of,
    positions,
)
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.ir import BOOL, Builder, Index, Value, where
from popjax.compiler.fused.rules import Application, Rule

# A reduction is written out if it takes no more operations than this.
_MAX_UNROLLED_TERMS = 256


def _operation(name: str, dtypes: Sequence[np.dtype]) -> Callable[..., Element]:
    kinds = {dtype.kind for dtype in dtypes}
    rules = complex_numbers.RULES if "c" in kinds else elementwise.RULES
    if name not in rules or "V" in kinds:
        raise Unsupported(f"{name!r} of {'complex numbers' if 'c' in kinds else 'random keys'}")
    return rules[name]


def mapped(call: Application, function: Callable[..., Element]) -> Array:
    """`function` of the inputs' elements. An axis of length 1, or a number, is repeated."""
    shape = call.node.outputs[0].shape
    inputs = [x if x.shape == shape else x.computed() for x in call.inputs]

    def element(at: Position) -> Element:
        return function(*(x[at if x.shape == shape else _repeated(at, x.shape)] for x in inputs))

    return call.result(element, inputs, is_costly=True)


def _repeated(at: Position, shape: Shape) -> Position:
    return [index if size > 1 else 0 for index, size in zip(at, shape, strict=False)]


def _elementwise(call: Application) -> Array:
    node = call.node
    function = _operation(node.name, [node.inputs[0].dtype, node.outputs[0].dtype])
    extra = [call[name] for name in elementwise.PARAMETERS.get(node.name, ())]
    return mapped(call, lambda *elements: function(*elements, *extra))


def _select(call: Application) -> Array:
    def pick(which: Value, *cases: Element) -> Element:
        if which.dtype == BOOL:
            return choose(which, cases[-1], cases[0])
        picked = cases[0]
        for number, case in enumerate(cases[1:], 1):
            picked = choose(which >= number, case, picked)
        return picked

    return mapped(call, pick)


def _convert(call: Application) -> Array:
    dtype = call.node.outputs[0].dtype
    if dtype == call.inputs[0].dtype:
        return call.inputs[0]
    return mapped(call, lambda x: complex_numbers.convert(x, dtype))


def _bitcast(call: Application) -> Array:
    dtype = call.node.outputs[0].dtype
    if dtype.itemsize != call.inputs[0].dtype.itemsize or dtype.kind == "c":
        raise Unsupported("a bit cast between types of different widths")
    return mapped(call, lambda x: x.view(dtype))


def _fold(
    builder: Builder,
    shape: Shape,
    step: Callable[[Position, list[Value]], Sequence[Value]],
    first: Sequence[Value],
    unrolled: bool,
    over: str = "elements",
) -> list[Value]:
    """The numbers `first`, after `step` at every position of `shape` in order."""

    def within(outer: tuple[Index, ...], now: list[Value]) -> list[Value]:
        if len(outer) == len(shape):
            return list(step(outer, now))
        return builder.for_loop(
            shape[len(outer)], lambda i, now: within((*outer, i), now), now, over
        )

    if unrolled:
        return functools.reduce(lambda now, at: list(step(at, now)), positions(shape), list(first))
    return within((), list(first))


def _reduced(
    call: Application,
    extent: Shape,
    step: Callable[[Position, Position, list[Value]], Sequence[Value]],
    first: Sequence[Value],
    finish: Callable[[list[Value]], Element] = element_of,
) -> Array:
    """An output each of whose elements folds `step(position, inner position, numbers)`."""
    shape = call.node.outputs[0].shape
    unrolled = is_small(extent) and (
        math.prod(shape) * math.prod(extent) <= _MAX_UNROLLED_TERMS or not is_small(shape)
    )

    over = "product" if call.node.name == "dot_general" else "elements"

    def total(at: Position, unrolled: bool) -> Element:
        inner = functools.partial(step, at)
        return finish(_fold(call.builder, extent, inner, first, unrolled, over))

    if unrolled or math.prod(shape) <= 2:
        return call.result(lambda at: total(at, unrolled), is_costly=True)
    # One loop over the output, in place of a copy of the inner loop for each element.
    result = call.blank()

    def write(at: Position, _: list[Value]) -> list[Value]:
        result[at] = total(at, is_small(extent))
        return []

    _fold(call.builder, shape, write, [], unrolled=False)
    return result


def _merged(rank: int, rest: Position, *groups: tuple[Sequence[int], Position]) -> Position:
    """A position from `groups` of axes, each with its indices, and those of the other axes."""
    given = {axis: at for axes, indices in groups for axis, at in zip(axes, indices, strict=True)}
    others = iter(rest)
    return [given[axis] if axis in given else next(others) for axis in range(rank)]


def _identity(builder: Builder, name: str, dtype: np.dtype) -> Element:
    if name in ("max", "min") and dtype.kind != "b":
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return builder.constant(ends[name == "min"], dtype)
    if name in ("and", "min"):
        return ~builder.constant(0, dtype)
    return constant_element(builder, np.array(name == "mul", dtype))


def _reduction(name: str, call: Application) -> Array:
    (x,), axes = call.inputs, sorted(call["axes"])
    combine = _operation(name, [x.dtype])
    identity = _identity(call.builder, name, x.dtype)

    def step(at: Position, inner: Position, total: list[Value]) -> Sequence[Value]:
        term, so_far = x[_merged(len(x.shape), at, (axes, inner))], element_of(total)
        return parts_of(term if so_far == identity else combine(so_far, term))

    return _reduced(call, tuple(x.shape[axis] for axis in axes), step, parts_of(identity))


def _arg_extreme(name: str, call: Application) -> Array:
    """The first place of the extreme, where NaN is more extreme than any number."""
    (x,), (axis,), builder = call.inputs, call["axes"], call.builder
    dtype = call.node.outputs[0].dtype

    def step(at: Position, inner: Position, so_far: list[Value]) -> Sequence[Value]:
        term, (best, place) = x.number(_merged(len(x.shape), at, ([axis], inner))), so_far
        better = term > best if name == "max" else term < best
        if x.dtype.kind == "f":
            better |= term.ne(term) & best.eq(best)
        return where(better, term, best), where(
            better, builder.index(inner[0]).astype(dtype), place
        )

    first = *parts_of(_identity(builder, name, x.dtype)), builder.constant(0, dtype)
    return _reduced(call, (x.shape[axis],), step, first, lambda found: found[1])


def _cumulative(name: str, call: Application) -> Array:
    (x,), axis, builder = call.inputs, call["axis"], call.builder
    combine, length = _operation(name, [x.dtype]), x.shape[axis]
    small, result = is_small(x.shape), call.blank()
    totals: dict[tuple[Index, ...], Element] = {}

    def along(outer: Position, _: list[Value]) -> list[Value]:
        def step(inner: Position, total: list[Value]) -> Sequence[Value]:
            index = length - 1 - inner[0] if call["reverse"] else inner[0]
            at = tuple(_merged(len(x.shape), outer, ([axis], [index])))
            (totals if small else result)[at] = now = combine(element_of(total), x[at])
            return parts_of(now)

        _fold(builder, (length,), step, parts_of(_identity(builder, name, x.dtype)), small)
        return []

    _fold(builder, x.shape[:axis] + x.shape[axis + 1 :], along, [], small)
    return call.result(lambda at: totals[tuple(at)]) if small else result


def _product(call: Application) -> Array:
    (summed, paired), dtype = call["dimension_numbers"], call.node.outputs[0].dtype
    left, right = (x.computed() for x in call.inputs)
    call.inputs = [left, right]
    multiply, add = _operation("mul", [dtype]), _operation("add", [dtype])
    shared = len(paired[0])
    own = len(left.shape) - len(summed[0])

    def step(at: Position, inner: Position, total: list[Value]) -> Sequence[Value]:
        factors = [
            x[_merged(len(x.shape), rest, (paired[side], at[:shared]), (summed[side], inner))]
            for side, (x, rest) in enumerate([(left, at[shared:own]), (right, at[own:])])
        ]
        term = multiply(*(complex_numbers.convert(x, dtype) for x in factors))
        return parts_of(add(element_of(total), term))

    extent = tuple(left.shape[axis] for axis in summed[0])
    return _reduced(call, extent, step, parts_of(_identity(call.builder, "add", dtype)))


_COMBINED = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}

RULES: dict[str, Rule] = {
    **dict.fromkeys([*elementwise.RULES, *complex_numbers.RULES], _elementwise),
    **{f"reduce_{k}": functools.partial(_reduction, v) for k, v in _COMBINED.items()},
    **{f"reduce_{k}": functools.partial(_reduction, k) for k in ("and", "or", "xor")},
    **{f"cum{k}": functools.partial(_cumulative, v) for k, v in _COMBINED.items()},
    **{f"arg{k}": functools.partial(_arg_extreme, k) for k in ("max", "min")},
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "dot_general": _product,
    "select_n": _select,
}
