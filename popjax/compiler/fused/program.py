"""A kernel as scalar code, with what it costs, and as text that any machine can compile."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr

from popjax.compiler.fused import analysis
from popjax.compiler.fused.graph import graph_of
from popjax.compiler.fused.ir import Block, Loop, Value
from popjax.compiler.fused.llvm_text import CellFunction, Lanes, cell_function
from popjax.compiler.fused.lowering import lower

_ASSUMED_WHILE_PASSES = 8


class Cost(NamedTuple):
    """What one cell needs."""

    size: int  # operations in the code
    work: float  # operations run
    array_work: float  # those of them on large arrays
    product_work: float  # those of them in long sums of products
    scratch_bytes: int


@dataclasses.dataclass(frozen=True)
class Source:
    """All that it takes to compile and run a kernel. It is plain data, which a worker can get."""

    function: CellFunction
    lanes: Lanes
    tables: list[np.ndarray]
    outputs: list[tuple[tuple[int, ...], np.dtype]]


class Program:
    """The code of `jaxpr` for one cell, whose first `shared` arguments are the same for all.

    Raises:
        Unsupported: If it uses something that the back end lacks.
    """

    def __init__(self, jaxpr: ClosedJaxpr, shared: int) -> None:
        graph = graph_of(jaxpr)
        self._code = code = lower(graph, shared)
        self._outputs = [(x.shape, x.dtype) for x in graph.outputs]
        analysis.remove_dead_code(code)
        analysis.contract(code)
        values = [x for x in analysis.statements(code.root) if isinstance(x, Value)]
        scratch = {x.data for x in values if x.op == "store" and x.data.role == "scratch"}
        scratch_bytes = sum(x.size * x.dtype.itemsize for x in scratch)
        arrays, products = _work(code.root, ("elements", "product")), _work(code.root, ("product",))
        self.cost = Cost(len(values), _work(code.root), arrays, products, scratch_bytes)

    def source(self, lanes: Lanes) -> Source:
        tables = [numbers for _, numbers in self._code.tables]
        return Source(cell_function(self._code, lanes), lanes, tables, self._outputs)


def _work(block: Block, only: tuple[str, ...] = ()) -> float:
    """The operations that `block` runs; or those inside loops over one of `only`."""
    total = 0.0
    for statement in block.statements:
        if isinstance(statement, Value):
            total += not only
        elif isinstance(statement, Loop):
            within = () if statement.over in only else only
            passes = statement.count or _ASSUMED_WHILE_PASSES
            total += passes * (_work(statement.head, within) + _work(statement.body, within))
        else:
            total += _work(statement.body, only)
    return total
