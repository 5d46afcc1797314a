"""Batches a kernel with the cells along the last axis of every array.

`vmap` puts them first. A short vector of ages then becomes the innermost axis, which a CPU cannot
vectorise, and one entry of a history lies in a different cache line for every cell. With the cells
last, every operation runs along one long contiguous axis. An operation that has no rule here is
handed to `vmap`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from popjax.compiler.jaxprs import all_equations, callee, scan_counts, split
from popjax.compiler.scalars import ELEMENTWISE

# Their parameters name axes from the front, so one more at the back changes nothing.
_UNAFFECTED = frozenset(
    "argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_max "  # noqa: SIM905
    "reduce_min reduce_or reduce_prod reduce_sum rev split squeeze stack unstack".split()
)
_MAX_TERMS = 16


class _Value(NamedTuple):
    array: Any
    #: Whether it has the axis of cells. If not, all cells share it.
    varies: bool


def with_cells_last(
    closed: ClosedJaxpr, arguments: Sequence[Any], per_cell: Sequence[bool], cells: int
) -> list[Any]:
    """`closed` for every cell. Arguments have their cells first, and outputs last."""
    if _watches_its_batching(closed.jaxpr):
        axes = [0 if varies else None for varies in per_cell]
        return jax.vmap(jaxpr_as_fun(closed), axes, -1, axis_size=cells)(*arguments)
    tile = _Tile(cells)
    values = [
        _Value(jnp.moveaxis(x, 0, -1) if varies else x, varies)
        for x, varies in zip(arguments, per_cell, strict=True)
    ]
    return [tile.spread(value) for value in tile.evaluate(closed, values)]


def _watches_its_batching(jaxpr: Jaxpr) -> bool:
    """Whether it prints, calls the host or looks across cells, as Equinox's `error_if` does."""
    names = {equation.primitive.name for equation in all_equations(jaxpr)}
    words = ("callback", "vmap", "batchable")
    return bool(jaxpr.effects) or any(word in name for name in names for word in words)


def _varying(closed: ClosedJaxpr, inputs: Sequence[bool]) -> list[bool]:
    """Which outputs differ between cells, given which inputs do."""
    jaxpr = closed.jaxpr
    found = {id(x) for x, varies in zip(jaxpr.invars, inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        flags = [id(x) in found for x in equation.invars]
        if not any(flags):
            continue
        if function := callee(equation):
            flags = _varying(function, flags)
        elif equation.primitive is lax.scan_p:
            flags = _varying_in_scan(equation, flags)
        elif equation.primitive is lax.while_p:
            flags = _varying_in_while(equation.params, flags)[0]
        else:
            flags = [True] * len(equation.outvars)
        found.update(id(x) for x, varies in zip(equation.outvars, flags, strict=True) if varies)
    return [id(x) in found for x in jaxpr.outvars]


def _either(first: Sequence[bool], second: Sequence[bool]) -> list[bool]:
    return [a or b for a, b in zip(first, second, strict=False)]


def _varying_in_scan(equation: JaxprEqn, inputs: Sequence[bool]) -> list[bool]:
    fixed, carry, scanned = split(inputs, *scan_counts(equation))
    while True:
        outputs = _varying(equation.params["jaxpr"], fixed + carry + scanned)
        if (widened := _either(carry, outputs)) == carry:
            return carry + outputs[len(carry) :]
        carry = widened


def _varying_in_while(params: Any, inputs: Sequence[bool]) -> tuple[list[bool], bool]:
    """Which of the carry vary, and whether cells may finish at different times."""
    for_test, for_body, carry = split(inputs, params["cond_nconsts"], params["body_nconsts"])
    while not _varying(params["cond_jaxpr"], for_test + carry)[0]:
        if (widened := _either(carry, _varying(params["body_jaxpr"], for_body + carry))) == carry:
            return carry, False
        carry = widened
    return [True] * len(carry), True


def _as_function(equation: JaxprEqn) -> Callable[..., list[Any]]:
    primitive = equation.primitive
    if not any(isinstance(x, ClosedJaxpr) or callable(x) for x in equation.params.values()):
        if primitive.multiple_results:
            return lambda *inputs: primitive.bind(*inputs, **equation.params)
        return lambda *inputs: [primitive.bind(*inputs, **equation.params)]

    # Binding a primitive that holds functions differs between versions of JAX.
    def function(*inputs: Any) -> list[Any]:
        blank = jax.make_jaxpr(lambda *inputs: ())(*inputs).jaxpr
        alone = equation.replace(invars=list(blank.invars))
        jaxpr = blank.replace(outvars=equation.outvars, eqns=[alone], effects=equation.effects)
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*inputs)

    return function


class _Tile(NamedTuple):
    cells: int

    def spread(self, value: _Value) -> Any:
        """The array of `value`, with the axis of cells whether it varies or not."""
        if value.varies:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.cells), range(len(shape)))

    def arrays(self, values: Sequence[_Value], varying: Sequence[bool]) -> list[Any]:
        pairs = zip(values, varying, strict=True)
        return [self.spread(value) if varies else value.array for value, varies in pairs]

    def evaluate(self, closed: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        given = [*(_Value(x, False) for x in closed.consts), *arguments]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(variable: Any) -> _Value:
            if isinstance(variable, Literal):
                return _Value(variable.val, False)
            return values[variable]

        for equation in jaxpr.eqns:
            outputs = self.apply(equation, [read(x) for x in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(x) for x in jaxpr.outvars]

    def apply(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        if not any(x.varies for x in inputs):
            return [_Value(x, False) for x in _as_function(equation)(*(x.array for x in inputs))]
        if function := callee(equation):
            return self.evaluate(function, inputs)
        if equation.primitive is lax.scan_p:
            return self.scan(equation, inputs)
        if equation.primitive is lax.while_p:
            return self.while_loop(equation.params, inputs)
        outputs = self.by_rule(equation, inputs) if equation.outvars else []
        if outputs is None:
            axes = [-1 if x.varies else None for x in inputs]
            outputs = jax.vmap(_as_function(equation), axes, -1)(*(x.array for x in inputs))
        return [_Value(x, True) for x in outputs]

    def scan(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        params = equation.params
        fixed, carry, scanned = split(inputs, *scan_counts(equation))
        varying = _varying_in_scan(equation, [x.varies for x in inputs])
        count = len(carry)

        def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            sliced = map(_Value, row, (x.varies for x in scanned))
            given = [*fixed, *map(_Value, carry, varying), *sliced]
            outputs = self.arrays(self.evaluate(params["jaxpr"], given), varying)
            return outputs[:count], outputs[count:]

        last, stacked = lax.scan(
            body,
            self.arrays(carry, varying[:count]),
            [x.array for x in scanned],
            params["length"],
            params["reverse"],
            params["unroll"],
        )
        return list(map(_Value, last + stacked, varying))

    def while_loop(self, params: Any, inputs: list[_Value]) -> list[_Value]:
        for_test, for_body, carry = split(inputs, params["cond_nconsts"], params["body_nconsts"])
        varying, ragged = _varying_in_while(params, [x.varies for x in inputs])

        def unfinished(carry: list[Any]) -> Any:
            given = [*for_test, *map(_Value, carry, varying)]
            return self.evaluate(params["cond_jaxpr"], given)[0].array

        def body(carry: list[Any]) -> list[Any]:
            given = [*for_body, *map(_Value, carry, varying)]
            after = self.arrays(self.evaluate(params["body_jaxpr"], given), varying)
            if not ragged:
                return after
            going = unfinished(carry)
            return [
                lax.select(jnp.broadcast_to(going, old.shape), new, old)
                for new, old in zip(after, carry, strict=True)
            ]

        last = lax.while_loop(lambda x: jnp.any(unfinished(x)), body, self.arrays(carry, varying))
        return list(map(_Value, last, varying))

    def by_rule(self, equation: Any, inputs: list[_Value]) -> list[Any] | None:
        """The outputs of `equation`, or None if there is no rule for it."""
        name, params, cells = equation.primitive.name, equation.params, self.cells
        first, shape = inputs[0].array, (*equation.outvars[0].aval.shape, cells)
        rank = equation.invars[0].aval.ndim
        if name in ELEMENTWISE:
            return _as_function(equation)(*(self.expanded(x, shape) for x in inputs))
        if name in _UNAFFECTED:
            return _as_function(equation)(*map(self.spread, inputs))
        if name == "cond":
            return self.branch(params["branches"], inputs[0], inputs[1:], params)
        if name == "dot_general":
            return self.product(inputs[0], inputs[1], params, equation.outvars[0].aval.dtype)
        if name == "dynamic_slice":
            return [self.sliced(inputs[0], inputs[1:], params["slice_sizes"])]
        if name == "dynamic_update_slice" and not any(x.varies for x in inputs[2:]):
            starts = [x.array for x in inputs[2:]]
            arrays = map(self.spread, inputs[:2])
            return [_as_function(equation)(*arrays, *starts, 0 * starts[0])[0]] if starts else None
        if any(x.varies for x in inputs[1:]):
            return None
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(first, shape, axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(first, shape)]
        if name == "transpose":
            return [lax.transpose(first, (*params["permutation"], rank))]
        if name == "slice":
            strides = params["strides"] and (*params["strides"], 1)
            ends = (*params["start_indices"], 0), (*params["limit_indices"], cells)
            return [lax.slice(first, *ends, strides)]
        if name == "pad":
            return [lax.pad(first, inputs[1].array, (*params["padding_config"], (0, 0, 0)))]
        return None

    def expanded(self, value: _Value, shape: tuple[int, ...]) -> Any:
        """An operand of an elementwise operation whose result has `shape`."""
        array = self.spread(value)
        if array.shape == shape:
            return array
        return lax.broadcast_in_dim(array, shape, range(len(shape) - array.ndim, len(shape)))

    def branch(
        self, branches: Sequence[ClosedJaxpr], index: _Value, inputs: list[_Value], params: Any
    ) -> list[Any] | None:
        if params.get("branches_platforms"):
            return None

        def taking(branch: ClosedJaxpr) -> Callable[[], list[Any]]:
            return lambda: [self.spread(x) for x in self.evaluate(branch, inputs)]

        if not index.varies:
            return lax.switch(index.array, [taking(branch) for branch in branches])
        options = zip(*(taking(branch)() for branch in branches), strict=True)
        return [lax.select_n(jnp.broadcast_to(index.array, x[0].shape), *x) for x in options]

    def sliced(self, whole: _Value, starts: list[_Value], sizes: tuple[int, ...]) -> Any:
        axes = tuple(range(len(sizes)))
        if not any(x.varies for x in starts):
            corner = [x.array for x in starts]
            corner += [0 * corner[0] if corner else 0]
            sizes = (*sizes, self.cells)
            return lax.dynamic_slice(whole.array, corner, sizes, allow_negative_indices=False)
        own = ((len(sizes),), (0,)) if whole.varies else ((), ())
        return lax.gather(
            whole.array,
            jnp.stack([self.spread(x) for x in starts], axis=-1),
            lax.GatherDimensionNumbers(axes, (), axes, *own),
            (*sizes, 1) if whole.varies else sizes,
            mode="clip",
        )

    def product(self, left: _Value, right: _Value, params: Any, dtype: Any) -> list[Any] | None:
        """A short `dot_general`, as a sum of elementwise products."""
        summed, paired = params["dimension_numbers"]
        lengths = [jnp.shape(left.array)[axis] for axis in summed[0]]
        if not 0 < math.prod(lengths) <= _MAX_TERMS or dtype == np.bool_:
            return None
        factors = []
        for side, array in enumerate(map(self.spread, (left, right))):
            named = (*summed[side], *paired[side])
            own = [axis for axis in range(array.ndim) if axis not in named]
            factors.append(array.transpose(*named, *own).astype(dtype))
        shared = len(lengths) + len(paired[0])
        counts = [factor.ndim - shared - 1 for factor in factors]
        first = jnp.expand_dims(factors[0], range(shared + counts[0], shared + sum(counts)))
        second = jnp.expand_dims(factors[1], range(shared, shared + counts[0]))
        return [functools.reduce(lax.add, (first[i] * second[i] for i in np.ndindex(*lengths)))]
