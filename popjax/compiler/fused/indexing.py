"""Rules for primitives that move elements about. An index out of range is treated as in XLA."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from popjax.compiler.fused import elementwise
from popjax.compiler.fused.arrays import (
    Array,
    Element,
    InRegisters,
    Position,
    Shape,
    Stored,
    choose,
    constant_element,
    flat_index,
    for_each,
    is_small,
    known,
    positions,
    settled,
)
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.ir import BOOL, INDEX, Index, Value
from popjax.compiler.fused.rules import Application, Rule


def _viewed(call: Application, place: Callable[[Position], Position], output: int = 0) -> Array:
    x = call.inputs[0]
    return call.result(lambda at: x[place(at)], [x], output=output)


def _broadcast(call: Application) -> Array:
    x, axes = call.inputs[0], call["broadcast_dimensions"]
    if math.prod(x.shape) < math.prod(call.node.outputs[0].shape):
        call.inputs[0] = x.computed()
    pairs = list(zip(axes, x.shape, strict=True))
    return _viewed(call, lambda at: [at[axis] if size > 1 else 0 for axis, size in pairs])


def _reshape(call: Application, order: Sequence[int] | None) -> Array:
    x, shape = call.inputs[0], call.node.outputs[0].shape
    if order is not None:
        moved = tuple(x.shape[axis] for axis in order)
        return _viewed(
            call, lambda at: _unpermuted(_unravelled(flat_index(at, shape), moved), order)
        )
    if isinstance(x, InRegisters):
        return InRegisters(call.builder, shape, x.dtype, x.elements)
    if isinstance(x, Stored):
        return Stored(call.builder, shape, x.dtype, x.buffers)
    if [n for n in shape if n > 1] != [n for n in x.shape if n > 1]:
        return _viewed(call, lambda at: _unravelled(flat_index(at, shape), x.shape))

    def place(at: Position) -> Position:
        indices = (index for index, size in zip(at, shape, strict=True) if size > 1)
        return [next(indices) if size > 1 else 0 for size in x.shape]

    return _viewed(call, place)


def _unravelled(flat: Index, shape: Shape) -> Position:
    position = []
    for size in shape[:0:-1]:
        flat, index = flat // size, flat % size
        position.append(index)
    return [flat, *position[::-1]][: len(shape)]


def _unpermuted(at: Position, order: Sequence[int]) -> Position:
    return [at[order.index(axis)] for axis in range(len(order))]


def _slice(call: Application) -> Array:
    starts = [int(x) for x in call["start_indices"]]
    strides = [int(x) for x in call["strides"] or [1] * len(starts)]
    return _viewed(
        call, lambda at: [a + b * i for a, b, i in zip(starts, strides, at, strict=True)]
    )


def _reverse(call: Application) -> Array:
    shape, axes = call.inputs[0].shape, call["dimensions"]
    return _viewed(
        call, lambda at: [shape[a] - 1 - i if a in axes else i for a, i in enumerate(at)]
    )


def _shifted(axis: int, by: int) -> Callable[[Position], Position]:
    return lambda at: [*at[:axis], at[axis] + by, *at[axis + 1 :]]


def _inserted(axis: int, index: int) -> Callable[[Position], Position]:
    return lambda at: [*at[:axis], index, *at[axis:]]


def _split(call: Application) -> list[Array]:
    starts = itertools.accumulate(map(int, call["sizes"][:-1]), initial=0)
    return [_viewed(call, _shifted(call["axis"], start), n) for n, start in enumerate(starts)]


def _unstack(call: Application) -> list[Array]:
    return [_viewed(call, _inserted(call["axis"], n), n) for n in range(len(call.node.outputs))]


def _assembled(
    call: Application, pieces: Sequence[tuple[Array, Callable[[Position], Position]]]
) -> Array:
    """An output from `pieces`, each with the place of its positions. Later ones overwrite."""
    if is_small(call.node.outputs[0].shape):
        found = {tuple(place(at)): x[at] for x, place in pieces for at in positions(x.shape)}
        return call.result(lambda at: found[tuple(at)])
    result = call.blank()
    for x, place in pieces:
        result.fill(x, place)
    return result


def _concatenate(call: Application) -> Array:
    axis = call["dimension"]
    starts = itertools.accumulate((x.shape[axis] for x in call.inputs), initial=0)
    return _assembled(
        call, [(x, _shifted(axis, n)) for x, n in zip(call.inputs, starts, strict=False)]
    )


def _stack(call: Application) -> Array:
    return _assembled(call, [(x, _inserted(call["axis"], n)) for n, x in enumerate(call.inputs)])


def _pad(call: Application) -> Array:
    (x, filling), config = call.inputs, [[int(n) for n in row] for row in call["padding_config"]]

    def element(at: Position) -> Element:
        inside, source = call.builder.constant(True, BOOL), []
        for index, size, (low, _, gap) in zip(at, x.shape, config, strict=True):
            offset, last = call.builder.index(index - low), (size - 1) * (gap + 1)
            clamped = _clamped(offset, last)
            inside &= offset.eq(clamped) & ((offset % (gap + 1)).eq(0) if gap else True)
            source.append(clamped // (gap + 1))
        return choose(inside, x[source], filling[()])

    return call.result(element if math.prod(x.shape) else lambda _: filling[()], is_costly=True)


def _iota(call: Application) -> Array:
    dtype, axis = call.node.outputs[0].dtype, call["dimension"]
    if dtype.kind == "c":
        raise Unsupported("'iota' of complex numbers")
    return call.result(lambda at: call.builder.index(at[axis]).astype(dtype))


def _zeros(call: Application) -> Array:
    zero = constant_element(call.builder, np.zeros((), call.node.outputs[0].dtype))
    return call.result(lambda _: zero)


def _clamped(index: Value, most: int) -> Index:
    """`index`, moved into the range from 0 to `most`."""
    limit = index.like(min(most, np.iinfo(index.dtype).max))
    if most == 0:
        return 0
    return known(
        elementwise.minimum(elementwise.maximum(index, index.like(0)), limit).astype(INDEX)
    )


def _within(index: Value, most: int) -> Value:
    return (index >= 0) & (index <= min(most, np.iinfo(index.dtype).max))


def _corner(starts: Sequence[Array], shape: Shape, sizes: Sequence[int]) -> list[Index]:
    rows = zip(starts, shape, sizes, strict=True)
    return [_clamped(start.number(), whole - size) for start, whole, size in rows]


def _added(first: Position, second: Position) -> Position:
    return [a + b for a, b in zip(first, second, strict=True)]


def _dynamic_slice(call: Application) -> Array:
    corner = _corner(call.inputs[1:], call.inputs[0].shape, call["slice_sizes"])
    return _viewed(call, lambda at: _added(corner, at))


class _Updates:
    """The first input of a node, with elements overwritten at places that may be computed."""

    def __init__(self, call: Application) -> None:
        x = call.inputs[0]
        self.array: Array = (
            InRegisters(call.builder, x.shape, x.dtype, list(x.elements))
            if isinstance(x, InRegisters)
            else call.writable(0)
        )

    def __setitem__(self, at: Position, element: Element) -> None:
        array = self.array
        if isinstance(array, Stored):
            array[at] = element
            return
        assert isinstance(array, InRegisters)
        at, elements = [known(index) for index in at], list(array.elements)
        for flat, place in enumerate(positions(array.shape)):
            pairs = list(zip(at, place, strict=True))
            if all(a == b for a, b in pairs if isinstance(a, int)):
                here = array.builder.constant(True, BOOL)
                for index, wanted in pairs:
                    here &= index.eq(wanted) if isinstance(index, Value) else True
                elements[flat] = choose(here, element, elements[flat])
        self.array = InRegisters(array.builder, array.shape, array.dtype, elements)


def _dynamic_update_slice(call: Application) -> Array:
    x, update, *starts = call.inputs
    corner, result = _corner(starts, x.shape, update.shape), _Updates(call)
    for_each(
        call.builder, update.shape, lambda at: result.__setitem__(_added(corner, at), update[at])
    )
    return result.array


def _window_place(
    shape: Shape,
    indices: Array,
    at: Position,
    window_axes: Sequence[int],
    sizes: Sequence[int],
    numbers: tuple[Sequence[int], Sequence[int], Sequence[int], Sequence[int]],
) -> tuple[Position, Value]:
    """Where position `at` of a gather's result or a scatter's updates lies in an array of `shape`.

    Also whether its window lies inside that array; if not, the window is moved until it does.
    """
    collapsed, indexed, batched, batched_in_indices = numbers
    batch = [index for axis, index in enumerate(at) if axis not in window_axes]
    offsets = (at[axis] for axis in window_axes)
    place = [0 if axis in (*collapsed, *batched) else next(offsets) for axis in range(len(shape))]
    for axis, source in zip(batched, batched_in_indices, strict=True):
        place[axis] = batch[source]
    inside = indices.builder.constant(True, BOOL)
    for number, axis in enumerate(indexed):
        start, most = indices.number([*batch, number]), shape[axis] - sizes[axis]
        place[axis] += _clamped(start, most)
        inside &= _within(start, most)
    return place, inside


def _gather(call: Application) -> Array:
    x, indices = call.inputs = [array.computed() for array in call.inputs]
    given = call["dimension_numbers"]
    numbers = (
        given.collapsed_slice_dims,
        given.start_index_map,
        given.operand_batching_dims,
        given.start_indices_batching_dims,
    )
    filling = None
    if call["mode"] == GatherScatterMode.FILL_OR_DROP:
        filling = constant_element(call.builder, _fill_value(call["fill_value"], x.dtype))

    def element(at: Position) -> Element:
        sizes = call["slice_sizes"]
        place, inside = _window_place(x.shape, indices, at, given.offset_dims, sizes, numbers)
        return x[place] if filling is None else choose(inside, x[place], filling)

    return call.result(element, is_costly=True)


def _fill_value(value: Any, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "V":
        return np.array((2**32 - 1,) * 2, dtype)
    return np.array(value).astype(dtype)


def _scatter(call: Application) -> Array:
    """Updates are applied in order, so that repeated indices give the same sum every time."""
    x, indices, updates = call.inputs
    given = call["dimension_numbers"]
    numbers = (
        given.inserted_window_dims,
        given.scatter_dims_to_operand_dims,
        given.operand_batching_dims,
        given.scatter_indices_batching_dims,
    )
    widths = (updates.shape[axis] for axis in given.update_window_dims)
    sizes = [
        1 if axis in (*numbers[0], *numbers[2]) else next(widths) for axis in range(len(x.shape))
    ]
    if not math.prod(x.shape):
        return x
    if not is_small(updates.shape) and isinstance(x, InRegisters):
        call.inputs[0] = Stored.copy_of(x)
    result = _Updates(call)

    def update(at: Position) -> None:
        place, inside = _window_place(
            x.shape, indices, at, given.update_window_dims, sizes, numbers
        )
        old, new = result.array[place], updates[at]
        for combine in call.node.bodies:
            pair = [InRegisters(call.builder, (), x.dtype, [each]) for each in (old, new)]
            new = call.evaluate(combine, pair, frozenset())[0][()]
        result[place] = new if call["mode"] == GatherScatterMode.CLIP else choose(inside, new, old)

    for_each(call.builder, updates.shape, update)
    return settled(result.array)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "empty": _zeros,
    "empty2": _zeros,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": lambda call: _reshape(call, call["dimensions"]),
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda call: _reshape(call, None),
    "stack": _stack,
    "transpose": lambda call: _viewed(call, lambda at: _unpermuted(at, call["permutation"])),
    "unstack": _unstack,
    **{f"scatter{kind}": _scatter for kind in ("", "-add", "-sub", "-mul", "-min", "-max")},
    **{f"scatter_{kind}": _scatter for kind in ("add", "sub", "mul", "min", "max")},
}
