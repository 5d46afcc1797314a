"""Estimates, from its jaxpr, what one cell costs, and sizes tiles to suit."""

import math
from typing import NamedTuple

from jax.extend.core import Jaxpr, Literal, Var

from popjax.compiler.jaxprs import inner_jaxprs

# Measured: a CPU tile runs fastest with about this many numbers carried by its time loop.
_NUMBERS_PER_CPU_TILE = 2**16
_MAX_CPU_CELLS = 4096
# Larger arrays come fresh from the operating system for each tile, and fault in page by page.
_MAX_REUSED_ARRAY, _MIN_CELLS_TO_REUSE = 2**20, 256
# Not measured: enough numbers to occupy every thread of a large accelerator many times over.
_NUMBERS_PER_ACCELERATOR_TILE = 2**23
# A tile may need this many arrays as big as its largest.
_LIVE_ARRAYS = 8
# No array of a tile, its results included, may hold more numbers than this.
_MAX_TILE_ARRAY = 2**22
# Padding a small sweep to a full tile is worth this much work, since it saves a compilation.
_CHEAP_OPERATIONS = 5e8
_ASSUMED_WHILE_PASSES = 50
_READS_IN_A_CARRY = 4


class Footprint(NamedTuple):
    """The needs of one cell, counted in numbers."""

    operations: float
    looped: int  # the largest carry of an innermost loop, or array made in one
    largest: int  # the largest array anywhere


def _size(variable: Var | Literal) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def footprint(jaxpr: Jaxpr) -> Footprint:
    """Walk `jaxpr` and the loops inside it."""
    operations, looped, largest = 0.0, 0, 1
    for equation in jaxpr.eqns:
        made = [_size(variable) for variable in equation.outvars]
        name = equation.primitive.name
        passes = {"scan": equation.params.get("length"), "while": _ASSUMED_WHILE_PASSES}.get(name)
        operations += sum(made)
        largest = max([largest, *made])
        for body in inner_jaxprs(tuple(equation.params.values())):
            inside = footprint(body)
            operations += inside.operations * (passes or 1)
            largest = max(largest, inside.largest)
            own = max(sum(map(_size, body.outvars)), inside.largest) if passes else 0
            # A search also streams through tables that it only reads, such as a life history.
            read = sum(map(_size, body.invars)) // _READS_IN_A_CARRY if name == "while" else 0
            looped = max(looped, inside.looped or own, read)
    return Footprint(operations, looped, largest)


def cells_per_tile(
    cell: Footprint,
    cells: int,
    workers: int,
    platform: str,
    preferred: int | None = None,
    room: int | None = None,
) -> int:
    """How many cells to run in one call: a power of two, so that few sizes are ever compiled.

    `room` is how many numbers one tile may keep in an accelerator's memory, if that is known.
    """
    width = cell.looped or cell.largest
    if platform == "cpu":
        reused = max(_MAX_REUSED_ARRAY // cell.largest, _MIN_CELLS_TO_REUSE)
        tile = preferred or min(_NUMBERS_PER_CPU_TILE // width, reused, _MAX_CPU_CELLS)
        tile = min(tile, _MAX_TILE_ARRAY // cell.largest)
    else:
        largest = 16 * _MAX_TILE_ARRAY if room is None else room // _LIVE_ARRAYS
        tile = min(_NUMBERS_PER_ACCELERATOR_TILE // width, largest // cell.largest)
    tile = 1 << (max(tile, 1).bit_length() - 1)
    if tile * cell.operations > _CHEAP_OPERATIONS or cells == 1:
        share = -(-cells // workers)
        tile = min(tile, 1 << (share - 1).bit_length())
    return tile
