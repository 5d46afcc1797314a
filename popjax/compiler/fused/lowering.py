"""Turns a graph of array operations into the scalar code of one cell."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from popjax.compiler.fused import arithmetic, control_flow, eigenvalues, indexing, random_bits
from popjax.compiler.fused.arrays import Array, Stored, constant_array, part_types, settled
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.graph import Graph, Node, Symbol
from popjax.compiler.fused.ir import Block, Buffer, Builder
from popjax.compiler.fused.rules import Application

_RULES = arithmetic.RULES | control_flow.RULES | indexing.RULES | random_bits.RULES
_RULES |= eigenvalues.RULES
# What the rules read, and what changes no result. A later JAX may give a primitive a new meaning
# through a new parameter, so any other that is set leaves the work to XLA.
_KNOWN_PARAMETERS = frozenset(
    """accuracy axes axis bit_width broadcast_dimensions carried compute_left_eigenvectors
    compute_right_eigenvectors constants dimension dimension_numbers dimensions dtype
    enable_eigvec_derivs fill_value impl index_dtype indices_are_sorted input_dtype length
    limit_indices memory_space mode new_dtype new_sizes out_sharding padding_config permutation
    precision preferred_element_type reverse rounding_method shape sharding sizes slice_sizes
    start_indices strides unique_indices unroll update_consts update_jaxpr weak_type y""".split()  # noqa: SIM905
)
# Indices are 32-bit.
_MAX_ELEMENTS = 2**30


@dataclasses.dataclass(frozen=True)
class CellCode:
    """The code of one cell, and the buffers through which it meets the host.

    An argument or output has a buffer for each part of its elements.
    """

    root: Block
    shared: list[Buffer]
    inputs: list[Buffer]
    outputs: list[Buffer]
    tables: list[tuple[Buffer, np.ndarray]]


def check_supported(graph: Graph) -> None:
    """Name the first primitive that has no rule, before any time is spent on the others."""
    for node in graph.nodes:
        if node.name not in _RULES:
            raise Unsupported(f"the operation {node.name!r}")
        for name in node.params.keys() - _KNOWN_PARAMETERS:
            if node.params[name] != (1 if name == "num_streams" else None):
                raise Unsupported(f"the parameter {name!r} of the operation {node.name!r}")
        if any(math.prod(x.shape) > _MAX_ELEMENTS for x in node.outputs):
            raise Unsupported(f"an array of more than {_MAX_ELEMENTS:,} numbers")
        for body in node.bodies:
            check_supported(body)


def lower(graph: Graph, shared: int) -> CellCode:
    """The code of `graph`, whose first `shared` inputs are the same for every cell."""
    check_supported(graph)
    builder = Builder()

    def external(like: Symbol, role: str) -> Stored:
        buffers = [builder.buffer(x, math.prod(like.shape), role) for x in part_types(like.dtype)]
        return Stored(builder, like.shape, like.dtype, buffers)

    inputs = [external(x, "shared" if n < shared else "cell") for n, x in enumerate(graph.inputs)]
    outputs = [external(x, "cell") for x in graph.outputs]
    results = _evaluate(builder, graph, [settled(x) for x in inputs], frozenset())
    for output, result in zip(outputs, results, strict=True):
        output.fill(result)
    groups = inputs[:shared], inputs[shared:], outputs
    first, second, third = ([b for array in arrays for b in array.buffers] for arrays in groups)
    return CellCode(builder.root, first, second, third, builder.tables)


def _evaluate(
    builder: Builder, graph: Graph, inputs: Sequence[Array], owned: frozenset[Buffer]
) -> list[Array]:
    """The outputs of `graph`. It may overwrite the buffers `owned`, and those that it makes."""
    uses = Counter(x for node in graph.nodes for x in node.inputs)
    uses.update(graph.outputs)
    borrowed = frozenset().union(*(x.reads for x in inputs)) - owned
    arrays: dict[Symbol, Array] = {}
    in_memory: dict[Symbol, Array] = {}  # those still needed that read a buffer

    def define(variable: Symbol, array: Array) -> None:
        if uses[variable]:
            arrays[variable] = array = array.computed() if uses[variable] > 1 else array
            if array.reads:
                in_memory[variable] = array

    def read(variable: Symbol) -> Array:
        if variable not in arrays:
            assert variable.value is not None
            arrays[variable] = constant_array(builder, variable.value)
        return arrays[variable]

    def is_spent(node: Node, place: int) -> bool:
        variable = node.inputs[place]
        buffers = arrays[variable].reads
        return (
            uses[variable] == 1
            and bool(buffers)
            and all(x.role == "scratch" and x not in borrowed for x in buffers)
            and all(x.reads.isdisjoint(buffers) for v, x in in_memory.items() if v is not variable)
        )

    for variable, array in zip(graph.inputs, inputs, strict=True):
        define(variable, array)
    for node in graph.nodes:
        given = [read(x) for x in node.inputs]
        evaluate = functools.partial(_evaluate, builder)
        results = _RULES[node.name](
            Application(builder, node, given, evaluate, functools.partial(is_spent, node))
        )
        for variable in node.inputs:
            uses[variable] -= 1
            if not uses[variable]:
                in_memory.pop(variable, None)
        for variable, array in zip(
            node.outputs, [results] if isinstance(results, Array) else results, strict=True
        ):
            define(variable, settled(array))
    return [read(x) for x in graph.outputs]
