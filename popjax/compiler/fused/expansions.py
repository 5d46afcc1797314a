"""Primitives that XLA hands to a library, written out in simpler ones for small arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.jaxprs import split

# Beyond these sizes LAPACK and XLA's sort are the better algorithms.
_MAX_SIDE, _MAX_SORTED = 96, 256
_MAX_UNROLLED_SIDE = 5


def expansion(equation: JaxprEqn) -> ClosedJaxpr | None:
    """`equation` in simpler primitives, if it is one of those here."""
    name = equation.primitive.name
    if name == "while" and equation.params["cond_jaxpr"].out_avals[0].shape:
        return _with_one_test(equation)
    if name == "call_hi_primitive":  # from JAX 0.12, an operation that says how to expand itself
        expand = functools.partial(equation.primitive.to_lojax, **equation.params)  # type: ignore[attr-defined]
        return jax.make_jaxpr(expand)(*_specs(equation))
    if name not in _EXPANSIONS:
        return None
    return _traced(name, _specs(equation), tuple(equation.params.items()), jnp.result_type(int))


def _specs(equation: JaxprEqn) -> tuple[jax.ShapeDtypeStruct, ...]:
    avals: list[Any] = [x.aval for x in equation.invars]
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)


def _with_one_test(equation: JaxprEqn) -> ClosedJaxpr:
    """A `while` under `vmap` has a test for each row, and each row stops when its own fails."""
    params = equation.params
    test, body = jaxpr_as_fun(params["cond_jaxpr"]), jaxpr_as_fun(params["body_jaxpr"])

    def loop(*inputs: Array) -> list[Array]:
        for_test, for_body, first = split(inputs, params["cond_nconsts"], params["body_nconsts"])

        def step(now: list[Array]) -> list[Array]:
            (going,) = test(*for_test, *now)
            return [
                lax.select(lax.broadcast_in_dim(going, old.shape, range(going.ndim)), new, old)
                for new, old in zip(body(*for_body, *now), now, strict=True)
            ]

        return lax.while_loop(lambda now: test(*for_test, *now)[0].any(), step, list(first))

    return jax.make_jaxpr(loop)(*_specs(equation))


@functools.lru_cache(maxsize=256)
def _traced(name: str, specs: tuple, params: tuple, precision: object) -> ClosedJaxpr:
    return jax.make_jaxpr(functools.partial(_EXPANSIONS[name], **dict(params)))(*specs)


def _steps(count: int, body: Callable[[Any, Any], Any], carry: Any) -> Any:
    if count > _MAX_SIDE:
        raise Unsupported(f"linear algebra on a matrix of more than {_MAX_SIDE} rows")
    if count > _MAX_UNROLLED_SIDE:
        return lax.fori_loop(0, count, body, carry)
    for k in range(count):
        carry = body(k, carry)
    return carry


def _at(array: Array, index: Any, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _swapped(array: Array, first: Any, second: Array) -> Array:
    rows = lax.broadcasted_iota(jnp.int32, array.shape, 0)
    others = jnp.where(rows == second, _at(array, first), array)
    return jnp.where(rows == first, _at(array, second), others)


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting, as LAPACK's getrf."""
    if matrix.ndim > 2:
        return jax.vmap(_lu)(matrix)
    rows, columns = (jnp.arange(n, dtype=jnp.int32) for n in matrix.shape)
    count = min(matrix.shape)

    def eliminate(k: Any, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, pivots, order = carry
        column = _at(matrix, k, 1)
        sizes = jnp.abs(column.real) + jnp.abs(column.imag)
        pivot = lax.argmax(jnp.where(rows >= k, sizes, -1), 0, jnp.int32)
        matrix = _swapped(matrix, k, pivot)
        row, column = _at(matrix, k), _at(matrix, k, 1)
        head, below = _at(row, k), (rows > k)[:, None]
        factors = (column / jnp.where(head == 0, 1, head))[:, None]
        matrix = jnp.where(below & (columns > k), matrix - factors * row, matrix)
        matrix = jnp.where(below & (columns == k), factors, matrix)
        return matrix, jnp.where(rows[:count] == k, pivot, pivots), _swapped(order, k, pivot)

    return _steps(count, eliminate, (matrix, rows[:count], rows))


def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    if pivots.ndim > 1:
        return jax.vmap(functools.partial(_permutation, permutation_size=permutation_size))(pivots)
    first = jnp.arange(permutation_size, dtype=jnp.int32)
    return _steps(len(pivots), lambda k, order: _swapped(order, k, _at(pivots, k)), first)


def _triangular_solve(a: Array, b: Array, **options: bool) -> Array:
    """Substitution, a column at a time."""
    if a.ndim > 2:
        return jax.vmap(lambda a, b: _triangular_solve(a, b, **options))(a, b)
    left, lower = options["left_side"], options["lower"]
    a = a.conj() if options["conjugate_a"] else a
    if options["transpose_a"] == left:
        a, lower = a.T, not lower
    rows = jnp.arange(len(a))[:, None]

    def substitute(step: Any, x: Array) -> Array:
        k = step if lower else len(a) - 1 - step
        column = _at(a, k, 1)
        solved = _at(x, k) if options["unit_diagonal"] else _at(x, k) / _at(column, k)
        x = jnp.where(rows > k if lower else rows < k, x - column[:, None] * solved, x)
        return jnp.where(rows == k, solved, x)

    x = _steps(len(a), substitute, b if left else b.T)
    return x if left else x.T


def _sort(*operands: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """A stable sort by counting, for each entry, those that come before it. NaN comes last."""
    count = operands[0].shape[dimension]
    if count > _MAX_SORTED:
        raise Unsupported(f"a sort of more than {_MAX_SORTED} numbers")
    rows = [jnp.moveaxis(x, dimension, -1) for x in operands]
    keys = [part for x in rows[:num_keys] for part in _real_parts(x)]
    places = jnp.arange(count, dtype=jnp.int32)
    before = places < places[:, None]
    for key in reversed(keys):
        other, own = key[..., None, :], key[..., :, None]
        tied = (other == own) | ((other != other) & (own != own))
        before = jnp.where(tied, before, (other < own) | (own != own))
    ranks = before.sum(axis=-1, dtype=jnp.int32)
    sources = jnp.where(ranks[..., None, :] == places[:, None], places, 0).sum(-1, dtype=jnp.int32)
    taken = [jnp.take_along_axis(x, sources, -1, mode="clip") for x in rows]
    return [jnp.moveaxis(x, -1, dimension) for x in taken]


def _real_parts(x: Array) -> tuple[Array, ...]:
    return (x.real, x.imag) if jnp.iscomplexobj(x) else (x,)


_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "lu": _lu,
    "lu_pivots_to_permutation": _permutation,
    "sort": _sort,
    "tile": lambda x, *, reps: jnp.broadcast_to(
        x.reshape([n for size in x.shape for n in (1, size)]),
        [n for pair in zip(reps, x.shape, strict=True) for n in pair],
    ).reshape([a * b for a, b in zip(reps, x.shape, strict=True)]),
    "triangular_solve": _triangular_solve,
}
