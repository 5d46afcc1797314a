"""Writes the code of one cell as LLVM's text, for several cells at once.

A number that differs between cells is `groups` vectors of `width` lanes. The groups are
independent, which keeps the processor busy while each waits for its previous result. Where cells
part ways, as in a search, a mask tells which lanes are still at work. Pointers are typed, which
is the form that both LLVM 15 and later versions read.
"""

import dataclasses
import struct
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from popjax.compiler.fused.analysis import count_uses, statements, varying
from popjax.compiler.fused.instructions import Instructions, scalar_type
from popjax.compiler.fused.ir import BOOL, Block, Buffer, Conditional, Loop, Value
from popjax.compiler.fused.lowering import CellCode

#: A flag vector for each group, or None if every lane is at work.
Mask: TypeAlias = list[str] | None

_ALIGNMENT = 64
# A loop that may be this long looks at each pass whether it has been told to stop.
_MIN_PASSES_TO_POLL = 256


@dataclasses.dataclass(frozen=True)
class Lanes:
    """How many cells run together."""

    width: int = 1
    groups: int = 1

    @property
    def cells(self) -> int:
        return self.width * self.groups


@dataclasses.dataclass(frozen=True)
class CellFunction:
    """The function `@cells(i64* table, i8* scratch, i64 cell, i32* stop)`, for `lanes.cells` cells.

    `table` holds an address and a stride for each of the code's shared buffers, tables, inputs and
    outputs, in that order. Number i of a cell is at `address + i * stride + cell`.
    """

    text: str
    scratch_bytes: int
    library: frozenset[str]


def cell_function(code: CellCode, lanes: Lanes) -> CellFunction:
    writer = _Writer(code, lanes)
    return CellFunction(writer.text(), writer.scratch_bytes, frozenset(writer.out.library))


def _literal(value: Value) -> str:
    if value.dtype.kind == "f":
        return "0x" + struct.pack(">d", float(value.data)).hex()
    if value.dtype == BOOL:
        return "true" if value.data else "false"
    return str(value.data.view(f"i{value.dtype.itemsize}"))


class _Writer:
    def __init__(self, code: CellCode, lanes: Lanes) -> None:
        self.code, self.lanes, self.out = code, lanes, Instructions()
        self.groups = range(lanes.groups)
        self.varying = varying(code) if lanes.cells > 1 else set()
        self.uses = count_uses(code)
        self.scratch_bytes = 0
        self.label = "entry"
        self.names: dict[Value, list[str]] = {}
        #: Each value that all cells share, as a vector; or where that is to be written if needed.
        self.spread: dict[Value, str | list[str]] = {}
        self.masks: dict[Block, Mask] = {}
        #: Each buffer's first number for the first lane, and the stride to its next one.
        self.places: dict[Buffer, tuple[str, str]] = {}

    def text(self) -> str:
        self.place_buffers()
        self.block(self.code.root, None)
        return (
            "define internal void @cells(i64* noalias %table, i8* noalias %scratch, i64 %cell, "
            f"i32* %stop) #0 {{\nentry:\n{self.out.text()}\nbr label %exit\nexit:\nret void\n}}\n"
            + "\n".join(sorted(self.out.declarations))
        )

    def place_buffers(self) -> None:
        code, emit = self.code, self.out.emit
        tables = [buffer for buffer, _ in code.tables]
        used = dict.fromkeys(
            x.data
            for x in statements(code.root)
            if isinstance(x, Value) and x.op in ("load", "store")
        )
        for place, buffer in enumerate([*code.shared, *tables, *code.inputs, *code.outputs]):
            if buffer in used:
                slots = (
                    emit(f"getelementptr i64, i64* %table, i64 {2 * place + n}") for n in (0, 1)
                )
                address, stride = (emit(f"load i64, i64* {slot}") for slot in slots)
                kind = _stored_type(buffer)
                first = emit(f"inttoptr i64 {address} to {kind}*")
                if buffer.role == "cell":
                    first = emit(f"getelementptr {kind}, {kind}* {first}, i64 %cell")
                self.places[buffer] = first, stride if buffer.role == "cell" else "1"
        for buffer in used:
            if buffer.role == "scratch":
                lanes = self.lanes.cells if buffer in self.varying else 1
                start = emit(f"getelementptr i8, i8* %scratch, i64 {self.scratch_bytes}")
                first = emit(f"bitcast i8* {start} to {_stored_type(buffer)}*")
                self.places[buffer] = first, str(lanes)
                size = buffer.size * lanes * buffer.dtype.itemsize
                # One line more, so that buffers of 2^k bytes do not compete for a cache's sets.
                self.scratch_bytes += (size // _ALIGNMENT + 1) * _ALIGNMENT

    # Operands

    def width(self, value: Value) -> int:
        """The lanes of `value`, or 0 if it is a plain number."""
        return self.lanes.width if value in self.varying else 0

    def type(self, value: Value) -> str:
        return self.out.type(value.dtype, self.width(value))

    def operands(self, value: Value, as_vectors: bool) -> list[str]:
        """The names of `value`: one for each group if it varies or `as_vectors`."""
        if value in self.varying:
            return self.names[value]
        if not as_vectors:
            return [_literal(value)] if value.op == "const" else self.names[value]
        if value.op == "const" and value not in self.spread:
            self.spread[value] = self.out.repeated(value.dtype, _literal(value), self.lanes.width)
        vector = self.spread[value]
        if isinstance(vector, list):
            with self.out.writing_to(vector):
                vector = self.out.splat(value.dtype, self.names[value][0], self.lanes.width)
            self.spread[value] = vector
        return [vector] * self.lanes.groups

    def define(self, value: Value, names: list[str]) -> None:
        self.names[value] = names
        if value not in self.varying:
            self.spread[value] = self.out.gap()

    def flags(self, op: str, first: Sequence[str], second: Sequence[str]) -> list[str]:
        kind = self.out.type(BOOL, self.lanes.width)
        return [self.out.emit(f"{op} {kind} {a}, {b}") for a, b in zip(first, second, strict=True)]

    def any(self, flags: list[str]) -> str:
        while len(flags) > 1:
            flags = [*flags[2:], *self.flags("or", flags[:1], flags[1:2])]
        width = self.lanes.width
        bits = self.out.emit(f"bitcast <{width} x i1> {flags[0]} to i{width}")
        return self.out.emit(f"icmp ne i{width} {bits}, 0")

    def blend(self, mask: list[str], like: Value, yes: list[str], no: list[str]) -> list[str]:
        width, rows = self.lanes.width, zip(mask, yes, no, strict=True)
        return [self.out.select(like.dtype, width, width, *row) for row in rows]

    # Statements

    def start(self, label: str) -> None:
        self.out.line(f"{label}:")
        self.label = label

    def block(self, block: Block, mask: Mask) -> None:
        self.masks[block] = mask
        for statement in block.statements:
            if isinstance(statement, Loop):
                self.loop(statement, mask)
            elif isinstance(statement, Conditional):
                self.branch(statement, mask)
            elif statement.op == "load":
                self.define(statement, self.load(statement))
            elif statement.op == "store" and not statement.args:
                self.routine(statement.data)
            elif statement.op == "store":
                self.store(statement, mask)
            else:
                self.define(statement, self.operation(statement))

    def operation(self, value: Value) -> list[str]:
        width = self.width(value)
        columns = [self.operands(x, bool(width)) for x in value.args]
        if value.op == "select" and value.args[0] not in self.varying:
            test = self.operands(value.args[0], False)[0]
            rows = zip(*columns[1:], strict=True)
            return [self.out.select(value.dtype, 0, width, test, *row) for row in rows]
        return [self.out.operation(value, width, row) for row in zip(*columns, strict=True)]

    def is_scattered(self, buffer: Buffer, index: Value) -> bool:
        """Whether the lanes' numbers at `index` do not lie side by side."""
        return index in self.varying or (buffer.routine is not None and buffer in self.varying)

    def routine(self, buffer: Buffer) -> None:
        assert buffer.routine is not None
        (name, starts), kind, first = buffer.routine, _stored_type(buffer), self.places[buffer][0]
        for lane in range(self.lanes.cells if buffer in self.varying else 1):
            places = (lane * buffer.size + start for start in starts)
            pointers = (f"getelementptr {kind}, {kind}* {first}, i64 {x}" for x in places)
            self.out.call_routine(name, [(f"{kind}*", self.out.emit(x)) for x in pointers])

    def addresses(self, buffer: Buffer, index: Value) -> list[str]:
        """For each group a pointer, or a vector of them if the numbers are scattered."""
        out, width, kind = self.out, self.lanes.width, _stored_type(buffer)
        first, stride = self.places[buffer]
        own = buffer in self.varying
        if not self.is_scattered(buffer, index):
            row = (
                out.emit(f"sext {scalar_type(index.dtype)} {self.operands(index, False)[0]} to i64")
                if index.dtype.itemsize < 8
                else self.operands(index, False)[0]
            )
            offset = out.emit(f"mul i64 {row}, {stride}")
            start = out.emit(f"getelementptr {kind}, {kind}* {first}, i64 {offset}")
            if not own:
                return [start]
            starts = (
                f"getelementptr {kind}, {kind}* {start}, i64 {g * width}" for g in self.groups
            )
            vector = f"<{width} x {kind}>"
            return [out.emit(f"bitcast {kind}* {out.emit(x)} to {vector}*") for x in starts]
        apart = buffer.size if buffer.routine else 1
        wide, pointers = f"<{width} x i64>", []
        strides = out.splat(np.dtype(np.int64), "1" if buffer.routine else stride, width)
        for group, rows in enumerate(self.operands(index, True)):
            rows = out.emit(f"sext {out.type(index.dtype, width)} {rows} to {wide}")
            offsets = out.emit(f"mul {wide} {rows}, {strides}")
            if own:
                lanes = ", ".join(f"i64 {(group * width + lane) * apart}" for lane in range(width))
                offsets = out.emit(f"add {wide} {offsets}, <{lanes}>")
            pointers.append(out.emit(f"getelementptr {kind}, {kind}* {first}, {wide} {offsets}"))
        return pointers

    def load(self, value: Value) -> list[str]:
        (index,), width = value.args, self.width(value)
        read = self.out.gather if self.is_scattered(value.data, index) else self.out.load
        return [read(value.dtype, width, x) for x in self.addresses(value.data, index)]

    def store(self, store: Value, mask: Mask) -> None:
        (index, value), buffer, out = store.args, store.data, self.out
        width = self.lanes.width if buffer in self.varying else 0
        numbers, addresses = self.operands(value, bool(width)), self.addresses(buffer, index)
        # Lanes that were idle when the buffer was made never read it.
        mask = None if mask is self.masks[buffer.block] else mask
        if self.is_scattered(buffer, index):
            for group, address in enumerate(addresses):
                out.scatter(
                    value.dtype, width, numbers[group], address, mask[group] if mask else None
                )
            return
        if mask is not None:
            numbers = self.blend(
                mask, value, numbers, [out.load(value.dtype, width, x) for x in addresses]
            )
        for number, address in zip(numbers, addresses, strict=True):
            out.store(value.dtype, width, number, address)

    def loop(self, loop: Loop, outer: Mask) -> None:
        out, parted = self.out, loop in self.varying
        head, body, after = out.labels(3)
        carries = loop.carries
        # Where lanes finish apart, a number that they shared has its own last value in each.
        copied = [
            x for x in carries if x.current not in self.varying and parted and self.uses[x.last]
        ]
        firsts = [self.operands(x.first, x.current in self.varying) for x in carries]
        firsts += [self.operands(x.first, True) for x in copied]
        kinds = [self.type(x.current) for x in carries] + [self.type(x.last) for x in copied]
        if parted:
            everyone = out.repeated(BOOL, "true", self.lanes.width)
            firsts.append(outer or [everyone] * self.lanes.groups)
            kinds.append(out.type(BOOL, self.lanes.width))
        before = self.label
        out.line(f"br label %{head}")
        self.start(head)
        phis, currents = out.gap(), [[out.name() for _ in names] for names in firsts]
        for carry, names in zip(carries, currents, strict=False):
            self.define(carry.current, names)

        mask = currents[-1] if parted else outer
        self.block(loop.head, mask)
        going = self.operands(loop.test, False)
        if parted:
            mask = self.flags("and", currents[-1], going)
            going = [self.any(mask)]
        out.line(f"br i1 {going[0]}, label %{body}, label %{after}")
        self.start(body)
        self.block(loop.body, mask)
        nexts = [self.operands(x.following, x.current in self.varying) for x in carries]
        nexts += [self.operands(x.following, True) for x in copied]
        if parted:
            assert mask is not None
            for n, carry in enumerate([*carries, *copied]):
                if self.uses[carry.last] and (n >= len(carries) or carry.current in self.varying):
                    nexts[n] = self.blend(mask, carry.last, nexts[n], currents[n])
            nexts.append(mask)
        if (loop.count is not None and loop.count >= _MIN_PASSES_TO_POLL) or loop.count is None:
            stop = out.emit(f"icmp ne i32 {out.emit('load volatile i32, i32* %stop')}, 0")
            out.line(f"br i1 {stop}, label %exit, label %{head}")
        else:
            out.line(f"br label %{head}")
        for kind, *columns in zip(kinds, currents, firsts, nexts, strict=True):
            for name, first, following in zip(*columns, strict=True):
                phis.append(
                    f"{name} = phi {kind} [{first}, %{before}], [{following}, %{self.label}]"
                )
        self.start(after)
        lasts = dict(zip([*carries, *copied], currents, strict=False))
        for carry, names in lasts.items():
            self.define(carry.last, names)

    def branch(self, branch: Conditional, outer: Mask) -> None:
        out, parted = self.out, branch in self.varying
        body, after = out.labels(2)
        test, mask = self.operands(branch.test, False), outer
        if parted:
            mask = self.flags("and", outer, test) if outer else list(test)
            test = [self.any(mask)]
        skipped = [self.operands(no, result in self.varying) for result, _, no in branch.merged]
        before = self.label
        out.line(f"br i1 {test[0]}, label %{body}, label %{after}")
        self.start(body)
        self.block(branch.body, mask)
        taken = [self.operands(yes, result in self.varying) for result, yes, _ in branch.merged]
        if parted:
            assert mask is not None
            rows = zip(branch.merged, taken, skipped, strict=True)
            taken = [self.blend(mask, row[0], yes, no) for row, yes, no in rows]
        out.line(f"br label %{after}")
        inside = self.label
        self.start(after)
        results = [
            [
                out.emit(f"phi {self.type(row[0])} [{a}, %{inside}], [{b}, %{before}]")
                for a, b in zip(yes, no, strict=True)
            ]
            for row, yes, no in zip(branch.merged, taken, skipped, strict=True)
        ]
        for row, names in zip(branch.merged, results, strict=True):
            self.define(row[0], names)


def _stored_type(buffer: Buffer) -> str:
    return "i8" if buffer.dtype == BOOL else scalar_type(buffer.dtype)
