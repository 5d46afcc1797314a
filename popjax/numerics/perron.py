"""The Perron root: the dominant eigenvalue of a matrix with no negative entry off its diagonal.

Plain power iteration never settles on an imprimitive matrix, so neither method here uses it.

`perron` computes all eigenvalues. It takes them from the irreducible blocks, in each of which the
dominant one is simple, so that a defective matrix loses no digits. Above 3 x 3 it calls LAPACK.

`log_spectral_radius` and `perron_by_squaring` square a non-negative matrix repeatedly. They give
no other eigenvalue and cannot tell whether the root is simple, but they are only matrix products,
which suits the inside of a solver's loop on any device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from popjax.numerics.lapack import solve_by_lu
from popjax.numerics.linear import eigenvalues

Square = Float[Array, "n n"]

_BALANCING_SWEEPS = 12
_SQUARINGS = 40


class Perron(NamedTuple):
    """The rightmost eigenvalue, its eigenvectors with sum 1, and the other eigenvalues.

    Where the root is not simple it has no derivative, and the vectors are those reached in the long
    run from equal numbers in every class. In `others` a NaN takes the place of the root.
    """

    root: Float[Array, ""]
    right: Float[Array, " n"]
    left: Float[Array, " n"]
    simple: Bool[Array, ""]
    others: Complex[Array, " n"]


def leads_to(matrix: Square) -> Bool[Array, "n n"]:
    """Entry [i, j] is whether class j contributes, in any number of steps, to class i."""
    linked = (matrix != 0) | np.eye(len(matrix), dtype=bool)
    for _ in range((len(matrix) - 1).bit_length()):
        paths = linked.astype(np.float32)
        linked = paths @ paths > 0
    return linked


def perron(matrix: Square) -> Perron:
    """The dominant eigenvalue and its vectors, differentiable to any order."""
    linked = leads_to(matrix)
    values = eigenvalues(_balanced(jnp.where(linked & linked.T, jax.lax.stop_gradient(matrix), 0)))
    index = jnp.argmax(values.real)
    others = jnp.where(jnp.arange(len(matrix)) == index, jnp.nan, values)
    scale = jnp.abs(values).max()
    rounding = 256 * jnp.finfo(matrix.dtype).eps * jnp.where(scale > 0, scale, 1)
    simple = ~(jnp.abs(others - values[index]) <= rounding).any()
    root = _eigenvalue(matrix, values[index].real, simple)
    near = root + jnp.where(simple, 0, 4 * rounding)
    right, left = (_null_vector(a, near, np.ones(len(a))) for a in (matrix, matrix.T))
    return Perron(root, _non_negative(right), _non_negative(left), simple, others)


def runner_up(matrix: Square, others: Complex[Array, " n"], heights: Array) -> Complex[Array, ""]:
    """The one of `others` with the greatest height, with its derivative where it is simple."""
    value = others[jnp.nanargmax(heights)]
    close = jnp.finfo(matrix.dtype).eps ** 0.4 * jnp.abs(value)
    simple = ((jnp.abs(others - value) <= close).sum() == 1) & (value != 0)
    return _eigenvalue(matrix.astype(value.dtype), value, simple)


def log_spectral_radius(matrices: Float[Array, "steps n n"]) -> Float[Array, ""]:
    """The log of the spectral radius of the product of `matrices`, per matrix.

    The first matrix acts first. This is Gelfand's formula at the power 2^40, whose error is about
    1e-12 times the log of the eigenvector's condition number. Nothing overflows.
    """
    tiny = jnp.finfo(matrices.dtype).tiny
    if matrices.shape[-1] == 1:
        return jnp.log(jnp.maximum(jnp.abs(matrices), tiny)).mean()
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    product, logs = jax.lax.scan(_rescaled_product, identity, matrices)
    power, sizes = _high_power(product)
    shares = 0.5 ** np.arange(1, _SQUARINGS + 1)
    last = jnp.log(jnp.maximum(jnp.abs(power).sum(), tiny))
    return (logs.sum() + (sizes * shares).sum() + last * float(shares[-1])) / len(matrices)


def perron_by_squaring(matrix: Square) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """The Perron root of a non-negative matrix, and its right eigenvector, which sums to 1.

    Both are exact to rounding if the root is simple and above about 1e-10 of the largest entry.
    """
    if len(matrix) == 1:
        return matrix[0, 0], jnp.ones(1, matrix.dtype)
    # The shift makes the root strictly dominant, even if the matrix is imprimitive.
    size = jax.lax.stop_gradient(matrix.sum() / len(matrix))
    shifted = matrix / jnp.where(size > 0, size, 1) + jnp.eye(len(matrix), dtype=matrix.dtype)
    vector = _high_power(shifted)[0].sum(axis=1)
    vector /= vector.sum()
    return (matrix @ vector).sum(), vector


def _high_power(matrix: Square) -> tuple[Square, Array]:
    """A multiple of `matrix` to the power 2^40, and the log of each squaring's divisor."""
    return jax.lax.scan(lambda power, _: _rescaled_product(power, power), matrix, None, _SQUARINGS)


def _rescaled_product(first: Square, second: Square) -> tuple[Square, Array]:
    """`second @ first` over its size, and the log of that size, which cancels in derivatives."""
    product = jnp.matmul(second, first, precision="highest")
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(product).max(), jnp.finfo(product.dtype).tiny))
    return product / size, jnp.log(size)


def without_rounding(x: Array, rounding: Array) -> Array:
    """`x` with zeros where it is mere `rounding`, but with all of its derivatives."""
    return x - jax.lax.stop_gradient(jnp.where(rounding, x, 0))


def _non_negative(vector: Array) -> Array:
    return without_rounding(vector, vector < 0)


def _balanced(matrix: Square) -> Square:
    """A similar matrix whose rows and columns are of like size, as fecundities of 1e6 need."""

    def sweep(_: Array, matrix: Square) -> Square:
        off = jnp.abs(matrix) * ~np.eye(len(matrix), dtype=bool)
        rows, columns = off.sum(axis=1), off.sum(axis=0)
        factor = jnp.where(rows * columns > 0, jnp.sqrt(jnp.sqrt(rows / columns)), 1)
        return matrix * (factor / factor[:, None])

    # Larger matrices go to a library, which balances them itself.
    return jax.lax.fori_loop(0, _BALANCING_SWEEPS, sweep, matrix) if len(matrix) <= 3 else matrix


def _null_vector(matrix: Array, value: Array, border: np.ndarray) -> Array:
    """The x with border . x = 1 that `matrix - value` takes to a multiple of `border`."""
    n = len(matrix)
    size = jax.lax.stop_gradient(jnp.abs(matrix).max())
    shifted = (matrix - value * jnp.eye(n, dtype=matrix.dtype)) / jnp.where(size > 0, size, 1)
    edge = jnp.asarray(border, matrix.dtype)
    bordered = jnp.block([[shifted, edge[:, None]], [edge, jnp.zeros(1, matrix.dtype)]])
    return solve_by_lu(bordered, jnp.eye(n + 1, dtype=matrix.dtype)[n])[0][:n]


@jax.custom_jvp
def _eigenvalue(matrix: Array, value: Array, simple: Array) -> Array:
    """`value`, an eigenvalue of `matrix`, with its derivatives: NaN unless it is `simple`."""
    return value


@_eigenvalue.defjvp
def _eigenvalue_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    matrix, value, simple = primals[0], _eigenvalue(*primals), primals[2]
    border = np.random.RandomState(0).uniform(0.5, 1.5, len(matrix))
    right, left = (_null_vector(a, value, border) for a in (matrix, matrix.T))
    slopes = jnp.where(simple, jnp.outer(left, right) / (left * right).sum(), jnp.nan)
    return value, (slopes * tangents[0]).sum()
