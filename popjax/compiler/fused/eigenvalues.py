"""The rule for eigenvalues, which calls the same LAPACK routine as XLA, one lane at a time."""

import itertools

import numpy as np

from popjax.compiler.fused.arrays import Array, Position, Stored, for_each
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.ir import BOOL, Index, Value, where
from popjax.compiler.fused.rules import Application, Rule


def _eig(call: Application) -> list[Array]:
    builder, matrices = call.builder, call.inputs[0].computed()
    dtype, n = matrices.dtype, matrices.shape[-1]
    if dtype.kind != "f" or not n:
        raise Unsupported("the eigenvalues of a complex or empty matrix")
    sides = call["compute_left_eigenvectors"], call["compute_right_eigenvectors"]
    # The arguments of ?geev in order, as whole numbers or as the lengths of arrays.
    numbers = {0: ord("NV"[sides[0]]), 1: ord("NV"[sides[1]]), 2: n, 4: n, 8: n, 10: n}
    numbers |= {12: 34 * n, 13: 0}
    lengths = {3: n * n, 5: n, 6: n, 7: n * n * sides[0], 9: n * n * sides[1], 11: 34 * n}
    *starts, size = itertools.accumulate((lengths.get(i, 1) for i in range(14)), initial=0)
    words, outputs = np.dtype(f"i{dtype.itemsize}"), [*map(call.blank, range(1 + sum(sides)))]

    def solve(batch: Position) -> None:
        memory = builder.buffer(words, size)
        memory.routine = ("dgeev" if dtype.itemsize == 8 else "sgeev"), starts
        finite = Stored(builder, (), BOOL)
        finite[()] = builder.constant(True, BOOL)
        for place, number in numbers.items():
            builder.store(memory, starts[place], builder.constant(number, words))

        def put(at: Position) -> None:
            entry = matrices.number([*batch, *at])
            usable = abs(entry) < np.inf  # LAPACK stops the program on NaN
            finite[()] = finite.number() & usable
            builder.store(
                memory, starts[3] + at[1] * n + at[0], where(usable, entry, 0).view(words)
            )

        for_each(builder, (n, n), put)
        builder.call_routine(memory)
        solved = finite.number() & builder.load(memory, starts[13]).eq(0)

        def read(argument: int, index: Index) -> Value:
            return where(solved, builder.load(memory, starts[argument] + index).view(dtype), np.nan)

        def value(at: Position) -> None:
            outputs[0][[*batch, *at]] = read(5, at[0]), read(6, at[0])

        for_each(builder, (n,), value)
        for output, argument in zip(outputs[1:], itertools.compress((7, 9), sides), strict=True):

            def vector(at: Position, output: Stored = output, argument: int = argument) -> None:
                # A conjugate pair shares two columns: the real parts, then the imaginary ones.
                row, column = map(builder.index, at)
                turning = read(6, column)
                first = where((turning < 0) & (column > 0), column - 1, column)
                other = read(argument, where(first < n - 1, first + 1, first) * n + row)
                imaginary = where(turning.eq(0), 0, where(turning < 0, -other, other))
                output[[*batch, *at]] = read(argument, first * n + row), imaginary

            for_each(builder, (n, n), vector)

    for_each(builder, matrices.shape[:-2], solve)
    return list(outputs)


RULES: dict[str, Rule] = {"eig": _eig}
