"""The arrays of one cell: small ones in registers, large ones in memory or computed on demand."""

import abc
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from popjax.compiler.fused.graph import KEY
from popjax.compiler.fused.ir import Buffer, Builder, Index, Value, where

#: Up to this many numbers are kept apart, and the work on them is written out.
MAX_IN_REGISTERS = 32
# Up to this many, an entry at a computed place is picked by comparing, not through memory.
_MAX_COMPARED = 8

Shape: TypeAlias = tuple[int, ...]
Position: TypeAlias = Sequence[Index]
#: A complex number and a random key are pairs.
Element: TypeAlias = Value | tuple[Value, Value]


def part_types(dtype: np.dtype) -> list[np.dtype]:
    """The types of the numbers that make up one element."""
    if dtype == KEY:
        return [np.dtype(np.uint32)] * 2
    return [np.finfo(dtype).dtype] * 2 if dtype.kind == "c" else [dtype]


def host_parts(array: np.ndarray) -> list[np.ndarray]:
    """Views of the numbers that make up the elements of `array`."""
    if array.dtype == KEY:
        return [array["high"], array["low"]]
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]


def parts_of(element: Element) -> tuple[Value, ...]:
    return element if isinstance(element, tuple) else (element,)


def element_of(parts: Sequence[Value]) -> Element:
    return parts[0] if len(parts) == 1 else (parts[0], parts[1])


def choose(test: Value | bool, yes: Element, no: Element) -> Element:
    """`where` for elements, and for a test that may be known."""
    if not isinstance(test, Value):
        return yes if test else no
    return element_of(
        [where(test, *pair) for pair in zip(parts_of(yes), parts_of(no), strict=True)]
    )


def is_small(shape: Shape) -> bool:
    return math.prod(shape) <= MAX_IN_REGISTERS


def positions(shape: Shape) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def known(index: Index) -> Index:
    """`index`, as a Python number if it is a constant."""
    return int(index.data) if isinstance(index, Value) and index.op == "const" else index


def flat_index(position: Position, shape: Shape) -> Index:
    flat: Index = 0
    for index, size in zip(position, shape, strict=True):
        flat = flat * size + index
    return known(flat)


def for_each(builder: Builder, shape: Shape, visit: Callable[[Position], object]) -> None:
    """Visit every position of `shape`, in order: by loops unless it is small."""

    def within(outer: tuple[Index, ...]) -> list[Value]:
        rest = shape[len(outer) :]
        if not rest or (not outer and is_small(shape)):
            for position in positions(rest):
                visit((*outer, *position))
            return []
        return builder.for_loop(rest[0], lambda index, _: within((*outer, index)))

    within(())


class Array(abc.ABC):
    """An array of one cell.

    Attributes:
        reads: The buffers that its elements come from, which must not change while it is needed.
        is_costly: Whether each read of an element computes it anew.
    """

    reads: frozenset[Buffer] = frozenset()
    is_costly = False

    def __init__(self, builder: Builder, shape: Shape, dtype: np.dtype) -> None:
        self.builder, self.shape, self.dtype = builder, shape, dtype

    @abc.abstractmethod
    def __getitem__(self, position: Position) -> Element:
        """The element at `position`, which must lie inside the array."""

    def number(self, position: Position = ()) -> Value:
        """The element at `position` of an array that holds no pairs."""
        element = self[position]
        assert isinstance(element, Value)
        return element

    def computed(self) -> "Array":
        """This array, in a form that is cheap to read more than once."""
        return Stored.copy_of(self) if self.is_costly else self


class Stored(Array):
    """An array in memory, in row-major order, with a buffer for each part of an element."""

    def __init__(
        self, builder: Builder, shape: Shape, dtype: np.dtype, buffers: Sequence[Buffer] = ()
    ) -> None:
        super().__init__(builder, shape, dtype)
        size = math.prod(shape)
        self.buffers = list(buffers) or [builder.buffer(x, size) for x in part_types(dtype)]
        self.reads = frozenset(self.buffers)

    @staticmethod
    def copy_of(array: Array) -> "Stored":
        copy = Stored(array.builder, array.shape, array.dtype)
        copy.fill(array)
        return copy

    def __getitem__(self, position: Position) -> Element:
        flat = flat_index(position, self.shape)
        return element_of([self.builder.load(buffer, flat) for buffer in self.buffers])

    def __setitem__(self, position: Position, element: Element) -> None:
        flat = flat_index(position, self.shape)
        for buffer, part in zip(self.buffers, parts_of(element), strict=True):
            self.builder.store(buffer, flat, part)

    def fill(self, source: Array, place: Callable[[Position], Position] = tuple) -> None:
        """Write each element of `source` at the `place` of its position."""
        for_each(self.builder, source.shape, lambda at: self.__setitem__(place(at), source[at]))


class InRegisters(Array):
    """A small array, as its separate elements in row-major order."""

    def __init__(
        self, builder: Builder, shape: Shape, dtype: np.dtype, elements: list[Element]
    ) -> None:
        super().__init__(builder, shape, dtype)
        self.elements = elements
        self._copy: Stored | None = None

    def parts(self) -> list[Value]:
        return [part for element in self.elements for part in parts_of(element)]

    def __getitem__(self, position: Position) -> Element:
        if not position and not self.shape:
            return self.elements[0]
        flat = flat_index(position, self.shape)
        if isinstance(flat, int):
            return self.elements[flat]
        axes = [
            [at] if isinstance(at := known(index), int) else range(size)
            for index, size in zip(position, self.shape, strict=True)
        ]
        places = [int(flat_index(at, self.shape)) for at in itertools.product(*axes)]  # type: ignore[arg-type]
        if len(places) > _MAX_COMPARED and len(set(self.elements)) > 1:
            return self._in_memory()[position]
        element = self.elements[places[0]]
        for place in places[1:]:
            element = choose(flat.eq(place), self.elements[place], element)
        return element

    def _in_memory(self) -> Stored:
        builder = self.builder
        if self._copy is None or not self._copy.buffers[0].block.is_open:
            if all(part.op == "const" for part in self.parts()):
                columns = zip(*map(parts_of, self.elements), strict=True)
                tables = [builder.table(np.array([x.data for x in column])) for column in columns]
                self._copy = Stored(builder, self.shape, self.dtype, tables)
            else:
                with builder.writing_in(builder.home(self.parts())):
                    self._copy = Stored.copy_of(self)
        return self._copy


class OnDemand(Array):
    """A large array whose elements are worked out when they are read, so that loops fuse."""

    def __init__(
        self,
        builder: Builder,
        shape: Shape,
        dtype: np.dtype,
        element: Callable[[Position], Element],
        sources: Sequence[Array],
        is_costly: bool,
    ) -> None:
        super().__init__(builder, shape, dtype)
        self._element = element
        self.reads = frozenset().union(*(source.reads for source in sources))
        self.is_costly = is_costly or any(source.is_costly for source in sources)
        #: How many such arrays lie behind this one, which bounds the depth of Python's calls.
        self.depth: int = 1 + max((x.depth for x in sources if isinstance(x, OnDemand)), default=0)

    def __getitem__(self, position: Position) -> Element:
        return self._element(position)


_MAX_DEPTH = 24


def tabulate(
    builder: Builder,
    shape: Shape,
    dtype: np.dtype,
    element: Callable[[Position], Element],
    sources: Sequence[Array] = (),
    is_costly: bool = False,
) -> Array:
    """The array with `element(position)` at each position, which reads only `sources`."""
    if is_small(shape):
        return InRegisters(builder, shape, dtype, [element(at) for at in positions(shape)])
    array = OnDemand(builder, shape, dtype, element, sources, is_costly)
    return Stored.copy_of(array) if array.depth > _MAX_DEPTH else array


def settled(array: Array) -> Array:
    """`array`, in registers if it is small."""
    if is_small(array.shape) and not isinstance(array, InRegisters):
        return tabulate(array.builder, array.shape, array.dtype, array.__getitem__)
    return array


def from_parts(builder: Builder, shape: Shape, dtype: np.dtype, parts: Iterator[Value]) -> Array:
    """A small array made of the next of `parts`."""
    count = len(part_types(dtype))
    return tabulate(
        builder, shape, dtype, lambda _: element_of([next(parts) for _ in range(count)])
    )


def constant_element(builder: Builder, element: np.ndarray) -> Element:
    return element_of([builder.constant(part[()], part.dtype) for part in host_parts(element)])


def constant_array(builder: Builder, array: np.ndarray) -> Array:
    """`array` as constants in the code, or as a table if it is large and its entries differ."""
    shape, dtype = array.shape, array.dtype
    flat = array.reshape(-1)
    if is_small(shape):
        elements = [constant_element(builder, flat[n, ...]) for n in range(array.size)]
        return InRegisters(builder, shape, dtype, elements)
    first = flat[0, ...]
    if array.tobytes() == first.tobytes() * array.size:
        return tabulate(builder, shape, dtype, lambda _: constant_element(builder, first))
    return Stored(builder, shape, dtype, [builder.table(part) for part in host_parts(array)])
