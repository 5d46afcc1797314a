"""A jaxpr with its calls inlined and its unused work removed."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.expansions import expansion
from popjax.compiler.jaxprs import callee, closed, interpret, scan_counts, split

#: The type of a Threefry key, which is two words.
KEY = np.dtype([("high", np.uint32), ("low", np.uint32)])

_TYPES = frozenset(
    map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split())  # noqa: SIM905
)
_IDENTITIES = ("copy", "copy_p", "device_put", "name", "optimization_barrier", "stop_gradient")


@dataclasses.dataclass(eq=False, slots=True)
class Symbol:
    """An array in a graph, with its `value` if it is a constant."""

    shape: tuple[int, ...]
    dtype: np.dtype
    value: np.ndarray | None = None


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """One primitive. Its `bodies` are graphs of their own, which take all they read as inputs."""

    name: str
    inputs: list[Symbol]
    outputs: list[Symbol]
    params: dict[str, Any]
    bodies: list["Graph"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False, slots=True)
class Graph:
    """A function, as nodes in order."""

    inputs: list[Symbol]
    nodes: list[Node]
    outputs: list[Symbol]


def graph_of(jaxpr: ClosedJaxpr) -> Graph:
    """`jaxpr` as a graph."""
    if jaxpr.effects:
        raise Unsupported("a side effect, such as printing or calling back into Python")
    graph = _graph(jaxpr)
    return _pruned(graph, graph.outputs)[0]


def as_numpy(value: Any) -> np.ndarray:
    """An array, a number or an array of keys, on the host."""
    if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
        return np.ascontiguousarray(jax.random.key_data(value)).view(KEY).reshape(value.shape)
    return np.asarray(value)


def _variable(aval: Any) -> Symbol:
    if not isinstance(aval.dtype, np.dtype) and str(aval.dtype) == "key<fry>":
        return Symbol(aval.shape, KEY)
    if aval.dtype == jax.dtypes.float0:  # the tangent of an integer, which nothing reads
        return Symbol(aval.shape, np.dtype(bool))
    if aval.dtype not in _TYPES:
        raise Unsupported(f"numbers of type {aval.dtype}")
    return Symbol(aval.shape, aval.dtype)


def _constant(value: Any, aval: Any) -> Symbol:
    variable = _variable(aval)
    if aval.dtype == jax.dtypes.float0:
        value = np.zeros(aval.shape, bool)
    with np.errstate(over="ignore"):
        variable.value = as_numpy(value).astype(variable.dtype, copy=False)
    return variable


def _graph(jaxpr: ClosedJaxpr) -> Graph:
    inputs, nodes = [_variable(x.aval) for x in jaxpr.jaxpr.invars], list[Node]()
    return Graph(inputs, nodes, _inline(jaxpr, inputs, nodes))


def _inline(function: ClosedJaxpr, inputs: Sequence[Symbol], nodes: list[Node]) -> list[Symbol]:
    return interpret(function, inputs, _constant, lambda equation, x: _add(equation, x, nodes))


def _add(equation: JaxprEqn, inputs: list[Symbol], nodes: list[Node]) -> list[Symbol]:
    name, params = equation.primitive.name, equation.params
    if name in _IDENTITIES:
        return inputs
    if (function := callee(equation) or expansion(equation)) is not None:
        return _inline(function, inputs, nodes)
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        own = split(inputs, counts.matvec + counts.vecmat, counts.solve)[1]
        return _inline(params["jaxprs"].solve, own + inputs[sum(counts) :], nodes)
    if name == "cond" and (platforms := params.get("branches_platforms")):
        # Where no branch is for the CPU, the default one serves every platform.
        place = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return _inline(params["branches"][place], inputs[1:], nodes)

    node = Node(name, inputs, [_variable(x.aval) for x in equation.outvars], params)
    if name == "scan":
        constants, carried = scan_counts(equation)
        node.params = {
            "length": params["length"],
            "reverse": params["reverse"],
            "constants": constants,
            "carried": carried,
        }
        node.bodies = [_graph(params["jaxpr"])]
    elif name == "while":
        # Both bodies take every input, which makes them alike to what follows.
        test, body = _graph(params["cond_jaxpr"]), _graph(params["body_jaxpr"])
        first, second = params["cond_nconsts"], params["body_nconsts"]
        test.inputs[first:first] = [Symbol(x.shape, x.dtype) for x in body.inputs[:second]]
        body.inputs[:0] = [Symbol(x.shape, x.dtype) for x in test.inputs[:first]]
        node.params, node.bodies = {"constants": first + second}, [test, body]
    elif name == "cond":
        node.params, node.bodies = {}, [_graph(branch) for branch in params["branches"]]
    elif name.startswith("scatter") and params["update_jaxpr"] is not None:
        node.bodies = [_graph(closed(params["update_jaxpr"]))]
    nodes.append(node)
    return node.outputs


def _pruned(graph: Graph, outputs: list[Symbol]) -> tuple[Graph, list[bool]]:
    """`graph` with only what `outputs` need, and which of its inputs they need."""
    needed, nodes = set(outputs), []
    for node in reversed(graph.nodes):
        if not needed.isdisjoint(node.outputs):
            if prune := _PRUNERS.get(node.name):
                node = prune(node, [x in needed for x in node.outputs])
            needed.update(node.inputs)
            nodes.append(node)
    return Graph(graph.inputs, nodes[::-1], outputs), [x in needed for x in graph.inputs]


def _kept(items: Sequence[Symbol], flags: Sequence[bool]) -> list[Symbol]:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def _either(first: Sequence[bool], second: Sequence[bool]) -> list[bool]:
    return [a or b for a, b in zip(first, second, strict=True)]


def _pruned_loop(
    body: Graph, wanted: list[bool], first: int, count: int
) -> tuple[Graph, list[bool], list[bool]]:
    """A loop's `body`, whose `count` carries follow `first` inputs; its outputs and inputs kept."""
    while True:
        pruned, read = _pruned(body, _kept(body.outputs, wanted))
        carried = _either(wanted[:count], read[first : first + count])
        if carried == wanted[:count]:
            return pruned, wanted, [*read[:first], *carried, *read[first + count :]]
        wanted = carried + wanted[count:]


def _pruned_scan(node: Node, wanted: list[bool]) -> Node:
    first, count = node.params["constants"], node.params["carried"]
    body, wanted, read = _pruned_loop(node.bodies[0], wanted, first, count)
    body.inputs = _kept(body.inputs, read)
    params = node.params | {"constants": sum(read[:first]), "carried": sum(wanted[:count])}
    return Node("scan", _kept(node.inputs, read), _kept(node.outputs, wanted), params, [body])


def _pruned_while(node: Node, wanted: list[bool]) -> Node:
    first = node.params["constants"]
    test, tested = _pruned(node.bodies[0], node.bodies[0].outputs)
    wanted = _either(wanted, tested[first:])
    body, wanted, read = _pruned_loop(node.bodies[1], wanted, first, len(wanted))
    read = _either(read, tested)
    test.inputs, body.inputs = _kept(test.inputs, read), _kept(body.inputs, read)
    params = {"constants": sum(read[:first])}
    return Node(
        "while", _kept(node.inputs, read), _kept(node.outputs, wanted), params, [test, body]
    )


def _pruned_cond(node: Node, wanted: list[bool]) -> Node:
    branches, reads = zip(*(_pruned(x, _kept(x.outputs, wanted)) for x in node.bodies), strict=True)
    read = [any(flags) for flags in zip(*reads, strict=True)]
    for branch in branches:
        branch.inputs = _kept(branch.inputs, read)
    inputs = _kept(node.inputs, [True, *read])
    return Node("cond", inputs, _kept(node.outputs, wanted), {}, list(branches))


_PRUNERS = {"scan": _pruned_scan, "while": _pruned_while, "cond": _pruned_cond}
