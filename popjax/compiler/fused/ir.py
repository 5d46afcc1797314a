"""The scalar code of one cell, in static single assignment with structured loops.

The builder folds constants, computes nothing twice, and puts each operation outside the loops that
it does not depend on. So LLVM has only to choose instructions, which is the quick part of its work.
No operation can trap, which is what makes it safe to move them.
"""

import dataclasses
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)

Operand: TypeAlias = "Value | float"
#: A position in an array, which is a Python number where it is known.
Index: TypeAlias = "Value | int"

_COMPARISONS = ("eq", "ne", "lt", "le")
_COMMUTING = ("add", "mul", "and", "or", "xor", "eq", "ne")
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
}


def _binary(op: str, swapped: bool = False) -> Callable[["Value", Operand], "Value"]:
    def method(self: "Value", other: Operand) -> "Value":
        given = self.like(other)
        return (
            self.builder.apply(op, given, self) if swapped else self.builder.apply(op, self, given)
        )

    return method


class Value:
    """One number. Python's operators build code, apart from `==` and `!=`: use `eq` and `ne`.

    `/`, `//` and `%` on integers round towards zero, and the divisor must be safe.
    """

    __slots__ = ("args", "block", "builder", "data", "dtype", "id", "op")

    def __init__(
        self, op: str, args: tuple["Value", ...], dtype: np.dtype, block: "Block", data: Any = None
    ) -> None:
        self.op, self.args, self.dtype, self.block = op, args, dtype, block
        #: A constant's number, the buffer of a load or store, or a library function's name.
        self.data = data
        self.builder = builder = block.builder
        self.id = builder.size = builder.size + 1

    def like(self, other: Operand) -> "Value":
        """`other`, as a constant of this type if it is a Python number."""
        return other if isinstance(other, Value) else self.builder.constant(other, self.dtype)

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    __floordiv__, __mod__ = _binary("div"), _binary("rem")
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __rand__, __ror__ = __and__, __or__
    __lshift__, __rshift__ = _binary("shl"), _binary("shr")
    __lt__, __gt__ = _binary("lt"), _binary("lt", True)
    __le__, __ge__ = _binary("le"), _binary("le", True)
    eq, ne = _binary("eq"), _binary("ne")

    def __neg__(self) -> "Value":
        return self.builder.apply("neg", self)

    def __abs__(self) -> "Value":
        return self.builder.apply("abs", self)

    def __invert__(self) -> "Value":
        return self ^ self.builder.constant(~self.dtype.type(0), self.dtype)

    def __bool__(self) -> bool:
        raise TypeError("A value is not known until the kernel runs.")

    def apply(self, op: str, *others: Operand) -> "Value":
        """The operation `op` of this and `others`."""
        return self.builder.apply(op, self, *map(self.like, others))

    def astype(self, dtype: np.dtype) -> "Value":
        """The nearest number of `dtype`. A float must fit the integer type."""
        if dtype == self.dtype:
            return self
        if self.op == "const" and (self.dtype.kind != "f" or np.isfinite(self.data)):
            with np.errstate(all="ignore"):
                return self.builder.constant(self.data.astype(dtype), dtype)
        return self.builder.pure("convert", (self,), dtype)

    def view(self, dtype: np.dtype) -> "Value":
        """The same bits as a `dtype`."""
        if self.op == "const":
            return self.builder.constant(self.data.view(dtype), dtype)
        return self if dtype == self.dtype else self.builder.pure("bitcast", (self,), dtype)

    def call(self, function: str, *others: "Value") -> "Value":
        """A function of the C library, which takes one float64 lane at a time."""
        return self.builder.pure("call", (self, *others), self.dtype, function)


def where(test: Value, yes: Operand, no: Operand) -> Value:
    """`yes` if `test`, otherwise `no`. One of the two must be a `Value`."""
    typed = yes if isinstance(yes, Value) else no
    assert isinstance(typed, Value)
    yes, no = typed.like(yes), typed.like(no)
    if test.op == "const":
        return yes if test.data else no
    if yes is no:
        return yes
    if yes.dtype == BOOL:
        return (test & yes) | (~test & no)
    return test.builder.pure("select", (test, yes, no), yes.dtype)


@dataclasses.dataclass(eq=False)
class Buffer:
    """Memory for `size` numbers of a cell.

    Its `role` is "scratch"; "shared", which all cells read; or "cell", an input or output.
    """

    dtype: np.dtype
    size: int
    block: "Block"
    role: str = "scratch"
    #: Changes whenever what an earlier load gave may be out of date.
    version: int = 0
    #: A LAPACK routine that works in it, and where each argument starts. Each cell's numbers then
    #: lie together.
    routine: tuple[str, Sequence[int]] | None = None


@dataclasses.dataclass(eq=False)
class Block:
    """Statements in order. Code may move out of it unless it is a branch."""

    builder: "Builder"
    parent: "Block | None"
    is_branch: bool = False
    statements: "list[Value | Loop | Conditional]" = dataclasses.field(default_factory=list)
    is_open: bool = True

    def __post_init__(self) -> None:
        self.depth: int = self.parent.depth + 1 if self.parent else 0
        #: The outermost block that code may move to.
        self.limit: Block = self.parent.limit if self.parent and not self.is_branch else self


@dataclasses.dataclass(eq=False)
class Carry:
    """A number that a loop carries: before it, inside it, after one pass, and after it."""

    first: Value
    current: Value
    following: Value
    last: Value


@dataclasses.dataclass(eq=False)
class Loop:
    """Runs `head`; then, while `test` holds, `body` and `head` again."""

    carries: list[Carry]
    head: Block
    test: Value
    body: Block
    #: How many passes it makes, if that is known.
    count: int | None = None
    #: What it runs over: "steps", the "elements" of an array, or the terms of a "product".
    over: str = "steps"


@dataclasses.dataclass(eq=False)
class Conditional:
    """Runs `body` if `test` holds. Each of `merged` is (result, if it ran, if it did not)."""

    test: Value
    body: Block
    merged: list[tuple[Value, Value, Value]]


class Builder:
    """Writes the code of one cell into `root`."""

    def __init__(self) -> None:
        self.size = 0
        self.root = self.block = Block(self, None)
        #: The arrays of constants that the code reads, with the buffer of each.
        self.tables: list[tuple[Buffer, np.ndarray]] = []
        self._known: dict[Hashable, Value] = {}

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        typed = dtype.type(number)
        key = dtype, typed.tobytes()
        if (value := self._known.get(key)) is None:
            value = self._known[key] = Value("const", (), dtype, self.root, typed)
        return value

    def index(self, index: Index) -> Value:
        return index if isinstance(index, Value) else self.constant(index, INDEX)

    def apply(self, op: str, *args: Value) -> Value:
        """An operation on numbers of one type."""
        first, last = args[0], args[-1]
        dtype = BOOL if op in _COMPARISONS else first.dtype
        assert first.dtype == last.dtype, (op, first.dtype, last.dtype)
        if op in _COMMUTING and (
            first.op == "const" or (last.op != "const" and first.id > last.id)
        ):
            first, last = args = last, first
        if last.op == "const":
            simpler = self._folded(op, args, dtype) if first.op == "const" else None
            if simpler is None and len(args) == 2:
                simpler = self._simplified(op, first, last)
            if simpler is not None:
                return simpler
        return self.pure(op, args, dtype)

    def _folded(self, op: str, args: tuple[Value, ...], dtype: np.dtype) -> Value | None:
        numbers = [x.data for x in args]
        fold = np.divide if op == "div" and dtype.kind == "f" else _FOLDED.get(op)
        if op in ("div", "rem") and dtype.kind != "f" and min(numbers) >= 0 and numbers[1]:
            fold = operator.floordiv if op == "div" else operator.mod
        if fold is None:
            return None
        with np.errstate(all="ignore"):
            numbers.append(fold(*numbers))
        # The kernel treats subnormal numbers as zero, and NumPy does not.
        if any(x.dtype.kind == "f" and 0 < abs(x) < np.finfo(x.dtype).tiny for x in numbers):
            return None
        return self.constant(numbers[-1], dtype)

    def _simplified(self, op: str, x: Value, constant: Value) -> Value | None:
        number, kind = constant.data, x.dtype.kind
        if kind == "b" and op in ("and", "or"):
            return x if bool(number) == (op == "and") else constant
        # XLA also takes x + 0 for x, which differs only in the sign of a zero.
        if number == 0 and op in ("add", "sub", "or", "xor", "shl", "shr"):
            return x
        if number == 1 and op in ("mul", "div"):
            return x
        if number == 0 and op in ("mul", "and") and kind != "f":
            return constant
        if (
            op == "div"
            and kind == "f"
            and abs(np.frexp(number)[0]) == 0.5
            and 1e-9 < abs(number) < 1e9
        ):
            return x * (1 / number)
        return None

    def pure(self, op: str, args: tuple[Value, ...], dtype: np.dtype, data: Any = None) -> Value:
        """An operation whose result depends on `args` alone."""
        key = op, args, dtype, data
        value = self._known.get(key)
        if value is None or not value.block.is_open:
            home = self.home(args)
            value = self._known[key] = Value(op, args, dtype, home, data)
            home.statements.append(value)
        return value

    def home(self, values: Sequence[Value]) -> Block:
        """The outermost block in which code that uses `values` may go."""
        home = self.block.limit
        for value in values:
            if value.block.depth > home.depth:
                home = value.block
        return home

    def buffer(self, dtype: np.dtype, size: int, role: str = "scratch") -> Buffer:
        return Buffer(dtype, size, self.block, role)

    def table(self, numbers: np.ndarray) -> Buffer:
        """A buffer that holds `numbers`."""
        buffer = Buffer(numbers.dtype, numbers.size, self.root, "shared")
        self.tables.append((buffer, np.ascontiguousarray(numbers)))
        return buffer

    def load(self, buffer: Buffer, index: Index) -> Value:
        """The number at `index`, which must lie inside `buffer`."""
        args = (self.index(index),)
        if buffer.role != "scratch":  # nothing writes to what is read
            return self.pure("load", args, buffer.dtype, buffer)
        key = buffer, buffer.version, args, self.block
        if (value := self._known.get(key)) is None:
            value = self._known[key] = Value("load", args, buffer.dtype, self.block, buffer)
            self.block.statements.append(value)
        return value

    def store(self, buffer: Buffer, index: Index, value: Value) -> None:
        assert value.dtype == buffer.dtype, (value.dtype, buffer.dtype)
        buffer.version += 1
        store = Value("store", (self.index(index), value), value.dtype, self.block, buffer)
        self.block.statements.append(store)

    def call_routine(self, buffer: Buffer) -> None:
        """Run the routine of `buffer`, which counts as a store with no arguments."""
        buffer.version += 1
        self.block.statements.append(Value("store", (), buffer.dtype, self.block, buffer))

    @contextmanager
    def writing_in(self, block: Block) -> Iterator[None]:
        """Add statements to `block`, which encloses the current one, before the open loops."""
        current, self.block = self.block, block
        yield
        self.block = current

    @contextmanager
    def _nested(self, is_branch: bool = False) -> Iterator[Block]:
        with self.writing_in(block := Block(self, self.block, is_branch)):
            yield block
        block.is_open = False

    def while_loop(
        self,
        test: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], Sequence[Value]],
        first: Sequence[Value],
        count: int | None = None,
        over: str = "steps",
    ) -> list[Value]:
        """The numbers `first`, after applying `body` to them for as long as `test` holds."""
        with self._nested() as head:
            current = [Value("carry", (), x.dtype, head) for x in first]
            going = test(current)
            with self._nested() as inside:
                following = body(current)
        last = [Value("result", (), x.dtype, self.block) for x in first]
        carries = [Carry(*row) for row in zip(first, current, following, last, strict=True)]
        self.block.statements.append(Loop(carries, head, going, inside, count, over))
        return last

    def for_loop(
        self,
        count: int,
        body: Callable[[Index, list[Value]], Sequence[Value]],
        first: Sequence[Value] = (),
        over: str = "elements",
    ) -> list[Value]:
        """The numbers `first`, after `body(index, numbers)` for each index below `count`."""
        if count < 2:
            return list(body(0, list(first)) if count else first)
        counter = self.constant(0, INDEX if count < 2**31 else np.dtype(np.int64))
        return self.while_loop(
            lambda now: now[0] < count,
            lambda now: [now[0] + 1, *body(now[0], now[1:])],
            [counter, *first],
            count,
            over,
        )[1:]

    def when(
        self, test: Value, body: Callable[[], Sequence[Value]], otherwise: Sequence[Value] = ()
    ) -> list[Value]:
        """What `body` gives if `test` holds, and `otherwise` if not."""
        if test.op == "const":
            return list(body() if test.data else otherwise)
        with self._nested(is_branch=True) as inside:
            taken = body()
        results = [Value("result", (), x.dtype, self.block) for x in otherwise]
        merged = list(zip(results, taken, otherwise, strict=True))
        self.block.statements.append(Conditional(test, inside, merged))
        return results
