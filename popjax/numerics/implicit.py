"""Derivatives of a root by the implicit function theorem, whatever solver found it."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PyTree

from popjax.numerics.linear import solve

_Tree = TypeVar("_Tree")


def stop_gradient(tree: _Tree) -> _Tree:
    """`tree` without derivatives, to hand to a solver."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def implicit_root(
    function: Callable[[PyTree, Array], Array], given: PyTree, root: Float[Array, " n"]
) -> Float[Array, " n"]:
    """`root`, with the derivatives of all orders that keep `function(given, root)` at zero.

    `function` must take every traced number from the pytree `given`, and none from a closure.
    It is evaluated only if a derivative is asked for.
    """
    numbers, rest = eqx.partition(given, eqx.is_array)

    def residual(numbers: PyTree, x: Array) -> Array:
        return function(eqx.combine(numbers, rest), x)

    @jax.custom_jvp
    def attached(numbers: PyTree, x: Array) -> Array:
        return x

    @attached.defjvp
    def _(primals: tuple[PyTree, Array], tangents: tuple[PyTree, Array]) -> tuple[Array, Array]:
        numbers, x = primals[0], attached(*primals)
        pushed = jax.jvp(lambda numbers: residual(numbers, x), (numbers,), (tangents[0],))[1]
        inverse = solve(jax.jacfwd(residual, 1)(numbers, x), jnp.eye(x.size, dtype=x.dtype))[0]
        return x, -(inverse * pushed).sum(axis=1)

    return attached(numbers, jax.lax.stop_gradient(root))


def implicit_complex_root(
    function: Callable[[PyTree, Array], Array], given: PyTree, root: Complex[Array, ""]
) -> Complex[Array, ""]:
    """`implicit_root` for one complex equation in one complex unknown."""

    def in_parts(given: PyTree, parts: Array) -> Array:
        value = function(given, jax.lax.complex(*parts))
        return jnp.stack([value.real, value.imag])

    return jax.lax.complex(*implicit_root(in_parts, given, jnp.stack([root.real, root.imag])))
