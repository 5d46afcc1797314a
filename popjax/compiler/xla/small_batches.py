"""Hands LAPACK a few matrices at a time, which keeps a CPU sweep from hanging.

From jaxlib 0.10, a large batch is shared out among XLA's threads by one of those threads, which
then waits. When every one of them is running a tile, they all wait for each other, for ever.
"""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import mlir
from jaxtyping import Array

if TYPE_CHECKING:
    from jax.core import ShapedArray

_LAPACK = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "  # noqa: SIM905
    "triangular_solve tridiagonal tridiagonal_solve".split()
)
# A batch is shared out from 200,000 operations, and a matrix may count for 40 times its side cubed.
_MAX_SIDES_CUBED = 5000


def _in_small_batches(
    *operands: Array,
    routine: Primitive,
    params: Iterable[tuple[str, object]],
    results: Sequence["ShapedArray"],
) -> list[Array]:
    def of_one(operands: list[Array]) -> list[Array]:
        outputs = routine.bind(*operands, **dict(params))
        return outputs if routine.multiple_results else [outputs]

    batch, size = _batch_and_size(operands)
    flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
    outputs = jax.lax.map(of_one, flat, batch_size=size if size > 1 else None)
    return [x.reshape(result.shape) for x, result in zip(outputs, results, strict=True)]


def _batch_and_size(operands: Any) -> tuple[tuple[int, ...], int]:
    """The shape of the batch of matrices, and how many of them are safe in one call."""
    batch = max((x.shape for x in operands), key=len)[:-2]
    side = max(1, *(length for x in operands for length in x.shape[len(batch) :]))
    return batch, max(_MAX_SIDES_CUBED // side**3, 1)


_small_batches_p = Primitive("popjax_small_batches")
_small_batches_p.multiple_results = True
_small_batches_p.def_impl(_in_small_batches)
_small_batches_p.def_abstract_eval(lambda *operands, routine, params, results: results)
mlir.register_lowering(_small_batches_p, mlir.lower_fun(_in_small_batches, multiple_results=True))


def with_small_batches(equation: JaxprEqn) -> JaxprEqn:
    """`equation`, as a loop if it gives LAPACK a large batch. Apply it after `vmap` and `grad`."""
    if equation.primitive.name not in _LAPACK:
        return equation
    batch, size = _batch_and_size([x.aval for x in equation.invars])
    if math.prod(batch) <= size:
        return equation
    params = {
        "routine": equation.primitive,
        "params": tuple(equation.params.items()),
        "results": tuple(x.aval for x in equation.outvars),
    }
    return equation.replace(primitive=_small_batches_p, params=params)
