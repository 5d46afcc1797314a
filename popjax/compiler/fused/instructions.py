"""LLVM's instructions as text, for a plain number (width 0) or a vector of them."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from popjax.compiler.fused.ir import BOOL, Value

#: Starts the names of LAPACK's routines, which a library in the process may also define.
LAPACK = "popjax_lapack_"

_BYTE, _FLOAT64 = np.dtype(np.uint8), np.dtype(np.float64)
# For floats, signed integers, and unsigned ones or flags.
_BINARY = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
}
_COLUMN = {"f": 0, "i": 1, "u": 2, "b": 2}
# `fmuladd` is one instruction where the processor has it, and two elsewhere.
_INTRINSICS = {"abs": "fabs", "fma": "fmuladd"}


@functools.cache
def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _suffix(dtype: np.dtype) -> str:
    return f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"


class Instructions:
    """The body of one function, with the declarations that it needs.

    Attributes:
        library: The functions of the C library and of LAPACK that it calls by name.
    """

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._pieces = [self._lines]
        self._numbers = itertools.count()
        self.declarations: set[str] = set()
        self.library: set[str] = set()

    def text(self) -> str:
        return "\n".join(itertools.chain.from_iterable(self._pieces))

    def line(self, text: str) -> None:
        self._lines.append(text)

    def gap(self) -> list[str]:
        """A place for lines that are written later."""
        gap: list[str] = []
        self._lines = []
        self._pieces += gap, self._lines
        return gap

    @contextmanager
    def writing_to(self, gap: list[str]) -> Iterator[None]:
        lines, self._lines = self._lines, gap
        yield
        self._lines = lines

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def labels(self, count: int) -> list[str]:
        return [f"b{next(self._numbers)}" for _ in range(count)]

    def emit(self, instruction: str) -> str:
        """Write `instruction`, and return the name of its result."""
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    @staticmethod
    @functools.cache
    def type(dtype: np.dtype, width: int) -> str:
        return f"<{width} x {scalar_type(dtype)}>" if width else scalar_type(dtype)

    @staticmethod
    def repeated(dtype: np.dtype, literal: str, width: int) -> str:
        """A constant vector."""
        return f"<{', '.join([f'{scalar_type(dtype)} {literal}'] * width)}>"

    def splat(self, dtype: np.dtype, number: str, width: int) -> str:
        kind = self.type(dtype, width)
        first = self.emit(f"insertelement {kind} undef, {scalar_type(dtype)} {number}, i32 0")
        return self.emit(
            f"shufflevector {kind} {first}, {kind} undef, <{width} x i32> zeroinitializer"
        )

    def select(self, dtype: np.dtype, tests: int, width: int, test: str, yes: str, no: str) -> str:
        kind = self.type(dtype, width)
        return self.emit(f"select {self.type(BOOL, tests)} {test}, {kind} {yes}, {kind} {no}")

    def operation(self, value: Value, width: int, operands: Sequence[str]) -> str:
        """The pure operation that gives `value`."""
        op, dtype = value.op, value.args[-1].dtype
        kind = self.type(dtype, width)
        if op in ("div", "rem") and width and dtype == np.int32 and value.args[1].op != "const":
            return self._divided_as_floats(op, dtype, width, *operands)
        if op in _BINARY:
            if op == "rem" and dtype.kind == "f":
                self.library.add("fmod")
            return self.emit(
                f"{_BINARY[op][_COLUMN[dtype.kind]]} {kind} {operands[0]}, {operands[1]}"
            )
        if op == "select":
            return self.select(dtype, width, width, *operands)
        if op == "neg":
            negation = f"fneg {kind}" if dtype.kind == "f" else f"sub {kind} zeroinitializer,"
            return self.emit(f"{negation} {operands[0]}")
        if op == "convert":
            return self._converted(dtype, value.dtype, width, operands[0])
        if op == "bitcast":
            return self.emit(f"bitcast {kind} {operands[0]} to {self.type(value.dtype, width)}")
        if op == "call":
            return self._library_call(value.data, width, operands)
        if op in ("fms", "fnma"):
            a, b, c = operands
            negated = self.emit(f"fneg {kind} {c if op == 'fms' else a}")
            op, operands = "fma", (a, b, negated) if op == "fms" else (negated, b, c)
        name = f"llvm.{_INTRINSICS.get(op, op)}.{f'v{width}' if width else ''}{_suffix(dtype)}"
        return self.emit(self._call(kind, name, [(kind, x) for x in operands]))

    def _call(self, result: str, function: str, arguments: Sequence[tuple[str, str]]) -> str:
        self.declarations.add(f"declare {result} @{function}({', '.join(x for x, _ in arguments)})")
        return f"call {result} @{function}({', '.join(map(' '.join, arguments))})"

    def call_routine(self, name: str, pointers: Sequence[tuple[str, str]]) -> None:
        self.library.add(LAPACK + name)
        self.line(self._call("void", LAPACK + name, pointers))

    def _library_call(self, function: str, width: int, operands: Sequence[str]) -> str:
        self.library.add(function)
        if not width:
            return self.emit(self._call("double", function, [("double", x) for x in operands]))
        kind, results = self.type(_FLOAT64, width), "undef"
        for lane in range(width):
            numbers = [self.emit(f"extractelement {kind} {x}, i32 {lane}") for x in operands]
            result = self._library_call(function, 0, numbers)
            results = self.emit(f"insertelement {kind} {results}, double {result}, i32 {lane}")
        return results

    def _divided_as_floats(self, op: str, dtype: np.dtype, width: int, a: str, b: str) -> str:
        """No processor divides vectors of integers, and for 32 bits this is exact."""
        x, y = (self._converted(dtype, _FLOAT64, width, each) for each in (a, b))
        ratio, kind = (
            self.emit(f"fdiv {self.type(_FLOAT64, width)} {x}, {y}"),
            self.type(dtype, width),
        )
        quotient = self._converted(_FLOAT64, dtype, width, ratio)
        if op == "div":
            return quotient
        return self.emit(f"sub {kind} {a}, {self.emit(f'mul {kind} {quotient}, {b}')}")

    def _converted(self, source: np.dtype, target: np.dtype, width: int, number: str) -> str:
        before, after = self.type(source, width), self.type(target, width)
        if before == after:
            return number
        narrows = target.itemsize < source.itemsize or target == BOOL
        if source.kind == "f" and target.kind == "f":
            op = "fptrunc" if narrows else "fpext"
        elif source.kind == "f":
            op = "fptosi" if target.kind == "i" else "fptoui"
        elif target.kind == "f":
            op = "sitofp" if source.kind == "i" else "uitofp"
        else:
            op = "trunc" if narrows else "sext" if source.kind == "i" else "zext"
        return self.emit(f"{op} {before} {number} to {after}")

    # In memory a flag takes a byte.

    def load(self, dtype: np.dtype, width: int, address: str) -> str:
        stored = _BYTE if dtype == BOOL else dtype
        kind = self.type(stored, width)
        number = self.emit(f"load {kind}, {kind}* {address}, align {dtype.itemsize}")
        return self._converted(stored, dtype, width, number)

    def store(self, dtype: np.dtype, width: int, number: str, address: str) -> None:
        stored = _BYTE if dtype == BOOL else dtype
        kind, number = self.type(stored, width), self._converted(dtype, stored, width, number)
        self.line(f"store {kind} {number}, {kind}* {address}, align {dtype.itemsize}")

    def _scattered(
        self, dtype: np.dtype, width: int, addresses: str, mask: str | None
    ) -> tuple[str, list[tuple[str, str]]]:
        """What the names and the arguments of a gather and a scatter share."""
        name = f"v{width}{_suffix(dtype)}.v{width}p0{_suffix(dtype)}"
        return name, [
            (f"<{width} x {scalar_type(dtype)}*>", addresses),
            ("i32", str(dtype.itemsize)),
            (self.type(BOOL, width), mask or self.repeated(BOOL, "true", width)),
        ]

    def gather(self, dtype: np.dtype, width: int, addresses: str) -> str:
        stored = _BYTE if dtype == BOOL else dtype
        kind, (name, where) = (
            self.type(stored, width),
            self._scattered(stored, width, addresses, None),
        )
        call = self._call(kind, f"llvm.masked.gather.{name}", [*where, (kind, "undef")])
        return self._converted(stored, dtype, width, self.emit(call))

    def scatter(
        self, dtype: np.dtype, width: int, numbers: str, addresses: str, mask: str | None
    ) -> None:
        stored = _BYTE if dtype == BOOL else dtype
        kind, (name, where) = (
            self.type(stored, width),
            self._scattered(stored, width, addresses, mask),
        )
        numbers = self._converted(dtype, stored, width, numbers)
        self.line(self._call("void", f"llvm.masked.scatter.{name}", [(kind, numbers), *where]))
