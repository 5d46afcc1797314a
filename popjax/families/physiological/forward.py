"""Reverse-mode derivatives for loops of unknown length, which have only forward-mode ones."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from popjax.core.status import is_float

_Result = TypeVar("_Result")


def by_jacobian(function: Callable[..., _Result], *arguments: PyTree) -> _Result:
    """`function(*arguments)`, differentiated by forming its Jacobian in forward mode.

    That costs one tangent for each input that is perturbed, which suits a life history: it has few
    parameters. `function` must take every traced number from `arguments`.
    """
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: Array) -> _Result:
        return function(*jax.tree.unflatten(structure, leaves))

    attached = jax.custom_jvp(flat)

    def rule(primals: tuple, tangents: tuple) -> tuple[_Result, _Result]:
        moved = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def with_jacobian(*primals: Array) -> tuple[_Result, list[Array]]:
            point, unravel = ravel_pytree([primals[i] for i in moved])

            def at(point: Array) -> tuple[list[Array], _Result]:
                changed = dict(zip(moved, unravel(point), strict=True))
                result = flat(*(changed.get(i, x) for i, x in enumerate(primals)))
                return [x for x in jax.tree.leaves(result) if is_float(x)], result

            jacobians, result = jax.jacfwd(at, has_aux=True)(point)
            return result, jacobians

        result, jacobians = by_jacobian(with_jacobian, *primals)
        direction = ravel_pytree([tangents[i] for i in moved])[0]
        pushed = (jnp.sum(jacobian * direction, axis=-1) for jacobian in jacobians)
        return result, jax.tree.map(
            lambda x: next(pushed) if is_float(x) else np.zeros(x.shape, jax.dtypes.float0), result
        )

    attached.defjvp(rule, symbolic_zeros=True)
    return attached(*leaves)
