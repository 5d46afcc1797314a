"""Rules for loops and branches. Small arrays are carried in registers, and large ones in place."""

import math
from collections.abc import Sequence

import numpy as np

from popjax.compiler.fused.arrays import (
    Array,
    InRegisters,
    Stored,
    from_parts,
    is_small,
    part_types,
    settled,
    tabulate,
)
from popjax.compiler.fused.graph import Symbol
from popjax.compiler.fused.ir import Builder, Index, Value
from popjax.compiler.fused.rules import Application, Rule
from popjax.compiler.jaxprs import split


class _Slots:
    """Arrays that outlive a block: a home in memory for each large one, and None for the rest."""

    def __init__(
        self, builder: Builder, like: Sequence[Symbol], homes: Sequence[Stored | None]
    ) -> None:
        self._builder, self._like, self._homes = builder, like, homes
        self.buffers = frozenset(buffer for home in homes if home for buffer in home.buffers)

    def arrays(self, numbers: Sequence[Value]) -> list[Array]:
        """The arrays, given the numbers of the small ones."""
        source = iter(numbers)
        pairs = zip(self._like, self._homes, strict=True)
        return [home or from_parts(self._builder, x.shape, x.dtype, source) for x, home in pairs]

    def numbers(self, arrays: Sequence[Array]) -> list[Value]:
        """The numbers of the small ones among `arrays`."""
        return [part for x in arrays if isinstance(x, InRegisters) for part in x.parts()]

    def assign(self, arrays: Sequence[Array]) -> list[Value]:
        """Write the large `arrays` to their homes, and return the numbers of the small ones."""
        moves = [
            (home, x)
            for home, x in zip(self._homes, arrays, strict=True)
            if home and not (isinstance(x, Stored) and x.buffers == home.buffers)
        ]
        overwritten = frozenset().union(*(home.reads for home, _ in moves))
        moves = [(home, Stored.copy_of(x) if x.reads & overwritten else x) for home, x in moves]
        for home, x in moves:
            home.fill(x)
        return self.numbers(arrays)


def _carried(call: Application, first: int, count: int) -> tuple[_Slots, list[Value]]:
    places = range(first, first + count)
    homes = [None if is_small(call.inputs[i].shape) else call.writable(i) for i in places]
    slots = _Slots(call.builder, call.node.outputs[:count], homes)
    return slots, slots.numbers(call.inputs[first : first + count])


def _row(array: Array, index: Index) -> Array:
    return tabulate(
        array.builder, array.shape[1:], array.dtype, lambda at: array[(index, *at)], [array]
    )


def _scan(call: Application) -> list[Array]:
    length, count = call["length"], call["carried"]
    constants, _, scanned = split(call.inputs, call["constants"], count)
    constants = [x.computed() for x in constants]
    slots, first = _carried(call, len(constants), count)
    stacked = [call.blank(n) for n in range(count, len(call.node.outputs))]

    def body(step: Index, numbers: list[Value]) -> list[Value]:
        index = length - 1 - step if call["reverse"] else step
        inputs = [*constants, *slots.arrays(numbers), *(_row(x, index) for x in scanned)]
        outputs = call.evaluate(call.node.bodies[0], inputs, slots.buffers)
        for whole, row in zip(stacked, outputs[count:], strict=True):
            whole.fill(row, lambda at: (index, *at))
        return slots.assign(outputs[:count])

    return [
        *slots.arrays(call.builder.for_loop(length, body, first, "steps")),
        *map(settled, stacked),
    ]


def _while(call: Application) -> list[Array]:
    constants = [x.computed() for x in call.inputs[: call["constants"]]]
    slots, first = _carried(call, len(constants), len(call.node.outputs))
    test, body = call.node.bodies
    last = call.builder.while_loop(
        lambda now: call.evaluate(test, constants + slots.arrays(now), frozenset())[0].number(),
        lambda now: slots.assign(call.evaluate(body, constants + slots.arrays(now), slots.buffers)),
        first,
    )
    return slots.arrays(last)


def _cond(call: Application) -> list[Array]:
    which, operands, like = call.inputs[0].number(), call.inputs[1:], call.node.outputs
    builder, branches = call.builder, call.node.bodies
    slots = _Slots(
        builder, like, [None if is_small(x.shape) else call.blank(n) for n, x in enumerate(like)]
    )
    numbers = [
        builder.constant(0, dtype)
        for x in like
        if is_small(x.shape)
        for dtype in part_types(x.dtype) * math.prod(x.shape)
    ]
    # A branch that only hands on what it was given needs no test, and is the starting point.
    order = sorted(range(len(branches)), key=lambda n: len(branches[n].nodes))
    for n in order:

        def run(n: int = n) -> list[Value]:
            return slots.assign(call.evaluate(branches[n], operands, frozenset()))

        taken = (which <= 0) if n == 0 else (which >= n) if n == len(branches) - 1 else which.eq(n)
        if which.op == "convert" and which.args[0].dtype == np.bool_ and len(branches) == 2:
            taken = which.args[0] if n else ~which.args[0]
        is_free = n == order[0] and not branches[n].nodes
        numbers = run() if is_free or len(branches) == 1 else builder.when(taken, run, numbers)
    return slots.arrays(numbers)


RULES: dict[str, Rule] = {"cond": _cond, "scan": _scan, "while": _while}
