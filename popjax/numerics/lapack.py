"""Library linear algebra that cannot hang under a user's `vmap`.

From jaxlib 0.10, a CPU shares a batch of matrices among XLA's threads and waits on one of them. On
two cores, two such calls at once wait for ever. Here each call gets one matrix. A sweep has its own
remedy, in `compiler/xla/small_batches.py`, and so keeps the plain calls.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, PyTree

from popjax.core.loop import is_tracing_for_tiles

_Result = TypeVar("_Result")


def one_at_a_time(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """`function`, which `vmap` turns into a loop on a CPU. It has no reverse-mode derivative."""
    if is_tracing_for_tiles():
        return function
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def _(size: int, batched: list[bool], *arguments: Array) -> tuple[_Result, PyTree]:
        pairs = zip(arguments, batched, strict=True)
        rows = [x if own else jnp.broadcast_to(x, (size, *x.shape)) for x, own in pairs]
        results = jax.lax.platform_dependent(
            *rows, cpu=lambda *rows: jax.lax.map(lambda row: single(*row), rows), default=together
        )
        return results, jax.tree.map(lambda _: True, results)

    together = jax.vmap(function)
    return single


def factorised(matrix: Array) -> tuple[Array, Array]:
    """`lu_factor`. It has no reverse-mode derivative, and nor has `solved`."""
    return one_at_a_time(lambda matrix: lu_factor(matrix))(matrix)


def solved(factors: tuple[Array, Array], right: Array, trans: int = 0) -> Array:
    """`lu_solve`, with the transpose of the matrix if `trans` is 1."""
    return one_at_a_time(lambda lu, order, b: lu_solve((lu, order), b, trans))(*factors, right)


def solve_by_lu(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution of `matrix @ x = right`, and the sign of the determinant."""
    factors, pivots = factorised(jax.lax.stop_gradient(matrix))

    def solver(trans: int) -> Callable[[object, Array], Array]:
        return lambda _, b: solved((factors, pivots), b, trans)

    def product(x: Array) -> Array:
        return jnp.matmul(matrix, x, precision="highest")

    signs = jnp.sign(factors.diagonal()) * jnp.where(pivots == jnp.arange(len(matrix)), 1, -1)
    return jax.lax.custom_linear_solve(product, right, solver(0), solver(1)), signs.prod()


def qr(matrix: Array) -> tuple[Array, Array]:
    """`jnp.linalg.qr` of a matrix with at least as many rows as columns."""
    q, r = jnp.linalg.qr(matrix) if is_tracing_for_tiles() else _qr(matrix)
    return q, r


@jax.custom_jvp
def _qr(matrix: Array) -> tuple[Array, Array]:
    q, r = one_at_a_time(lambda matrix: tuple(jnp.linalg.qr(matrix)))(matrix)
    return q, r


@_qr.defjvp
def _qr_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    q, r = _qr(*primals)
    product = functools.partial(jnp.matmul, precision="highest")
    moved = solve_by_lu(r.T, tangents[0].T)[0].T
    within = product(q.T, moved)
    # What is left once the frame's rotation, which is antisymmetric, is taken out.
    upper = jnp.triu(within) + jnp.tril(within, -1).T
    return (q, r), (moved - product(q, upper), product(upper, r))


def determinant_by_lu(matrix: Array) -> Array:
    """`jnp.linalg.det`."""
    if is_tracing_for_tiles():
        return jnp.linalg.det(matrix)
    return _differentiable(jnp.linalg.det)(matrix)


def _differentiable(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`one_at_a_time` for an analytic function of a matrix, with derivatives of every order."""
    attached = jax.custom_jvp(lambda matrix: one_at_a_time(lambda x: function(x))(matrix))

    @attached.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (matrix,), (change,) = primals, tangents
        slopes = _differentiable(jax.jacrev(function, holomorphic=jnp.iscomplexobj(matrix)))(matrix)
        return attached(matrix), (slopes * change).sum(axis=(-2, -1))

    return attached
