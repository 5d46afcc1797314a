"""Linear algebra on the small matrices of one cell.

A batched library call costs microseconds a matrix, far more than the model around it. The smallest
sizes are therefore written out in scalars, which vectorise across cells on any device.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from popjax.numerics.lapack import one_at_a_time, solve_by_lu

LARGEST_WRITTEN_OUT = 4
_MAX_EXPANDED = 5
_CUBIC_NEWTON_STEPS = 7
_BALANCING_SWEEPS = 2


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> tuple[Array, Array]:
    """The solution of `matrix @ x = right`, and the sign of the determinant."""
    size = jnp.abs(matrix).max(axis=1, keepdims=True)
    size = jax.lax.stop_gradient(jnp.where(size > 0, size, 1))
    matrix, right = matrix * (1 / size), right * (1 / size)
    n = len(matrix)
    if n > LARGEST_WRITTEN_OUT:
        return solve_by_lu(matrix, right)

    rows = [[*matrix[i], *right[i]] for i in range(n)]
    sign = jnp.ones((), matrix.dtype)
    for k in range(n):
        for i in range(k + 1, n):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            pairs = list(zip(rows[k], rows[i], strict=True))
            rows[k] = [jnp.where(swap, b, a) for a, b in pairs]
            rows[i] = [jnp.where(swap, a, b) for a, b in pairs]
            sign = jnp.where(swap, -sign, sign)
        sign *= jnp.sign(rows[k][k])
        for i in set(range(n)) - {k}:
            factor = rows[i][k] / rows[k][k]
            rows[i] = [a - factor * b for a, b in zip(rows[i], rows[k], strict=True)]
    return jnp.array([[entry / row[i] for entry in row[n:]] for i, row in enumerate(rows)]), sign


def determinant(rows: Sequence[Sequence[Array | complex | None]]) -> Array:
    """Of a matrix with None for zero. A small one is expanded, which vectorises across cells."""
    size = len(rows)
    if size > _MAX_EXPANDED:
        return _eliminated(jnp.array([[0j if x is None else x for x in row] for row in rows]))

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        row, total = rows[size - len(columns)], 0.0
        if len(columns) == 1:
            return 0.0 if row[columns[0]] is None else row[columns[0]]
        for place, column in enumerate(columns):
            if row[column] is not None:
                term = row[column] * minor(columns[:place] + columns[place + 1 :])
                total = total - term if place % 2 else total + term
        return total

    return minor(tuple(range(size)))


def _eliminated(matrix: Array) -> Array:
    """The determinant by elimination, which unlike `jnp.linalg.det` has slopes where it is 0."""
    product = jnp.ones((), matrix.dtype)
    while len(matrix) > 1:
        pivot = jnp.abs(matrix[:, 0]).argmax()
        top, rest = matrix[pivot], matrix.at[pivot].set(matrix[0])[1:]
        product *= jnp.where(pivot == 0, 1, -1) * top[0]
        matrix = rest[:, 1:] - rest[:, :1] * top[1:] / jnp.where(top[0] == 0, 1, top[0])
    return product * matrix[0, 0]


def eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues of a real matrix, in no order; NaN unless it is finite.

    They carry no derivative: get that from the equation that an eigenvalue solves, with
    `popjax.numerics.implicit.implicit_root`. A TPU hands matrices above 3 x 3 to the host.
    """
    matrix = jax.lax.stop_gradient(matrix)
    finite = jnp.isfinite(matrix).all()
    matrix = jnp.where(finite, matrix, 0)
    if len(matrix) > 3:
        by_library = one_at_a_time(lambda matrix: jnp.linalg.eigvals(matrix))
        values = jax.lax.platform_dependent(matrix, tpu=_on_host, default=by_library)
    else:
        rows = _balanced([list(row) for row in matrix])
        size = functools.reduce(jnp.maximum, (jnp.abs(x) for row in rows for x in row))
        size = jnp.where(size > 0, size, 1)
        rows = [[x / size for x in row] for row in rows]
        parts = (_of_one, _of_two, _of_three)[len(matrix) - 1](rows)
        values = jax.lax.complex(*(size * jnp.array(part) for part in parts))
    return jnp.where(finite, values, jnp.nan)


def _balanced(rows: list[list[Array]]) -> list[list[Array]]:
    """A matrix with the same eigenvalues that does not depend on units (Osborne's method)."""
    n = len(rows)
    for i in [*range(n)] * _BALANCING_SWEEPS if n > 2 else range(n - 1):
        others = [j for j in range(n) if j != i]
        row = jnp.sqrt(sum(jnp.abs(rows[i][j]) for j in others))
        column = jnp.sqrt(sum(jnp.abs(rows[j][i]) for j in others))
        # If either is zero the diagonal entry is an eigenvalue, and the other has no effect.
        up, down = jnp.where(row > 0, column / row, 0), jnp.where(column > 0, row / column, 0)
        for j in others:
            rows[i][j], rows[j][i] = rows[i][j] * up, rows[j][i] * down
    return rows


def _on_host(matrix: Array) -> Array:
    dtype = jnp.result_type(matrix, 1j)
    return jax.pure_callback(
        lambda matrices: np.linalg.eigvals(matrices).astype(dtype),
        jax.ShapeDtypeStruct(matrix.shape[:1], dtype),
        matrix,
        vmap_method="expand_dims",
    )


_Parts = tuple[list[Array], list[Array]]


def _of_one(rows: list[list[Array]]) -> _Parts:
    return rows[0], [jnp.zeros_like(rows[0][0])]


def _of_two(rows: list[list[Array]]) -> _Parts:
    (a, b), (c, d) = rows
    half_gap = (a - d) / 2
    discriminant = half_gap**2 + b * c
    root = jnp.sqrt(jnp.abs(discriminant))
    # As corrections to the diagonal, so a small eigenvalue beside a large one keeps its digits.
    far = half_gap + jnp.where(half_gap < 0, -root, root)
    shift = b * c / jnp.where(far == 0, 1, far)
    paired = discriminant < 0
    imaginary = jnp.where(paired, root, 0)
    real = [jnp.where(paired, (a + d) / 2, value) for value in (a + shift, d - shift)]
    return real, [imaginary, -imaginary]


def _of_three(rows: list[list[Array]]) -> _Parts:
    """Split off the most isolated real eigenvalue by a reflection, which leaves a 2 x 2 matrix.

    Taking all three from the cubic would lose half the digits of two that lie close together.
    """
    mean = (rows[0][0] + rows[1][1] + rows[2][2]) / 3
    centred = _shifted(rows, mean)
    p = -sum(centred[i][j] * centred[j][i] for i in range(3) for j in range(3)) / 2
    isolated = _isolated_root(p, -_dot(centred[0], _cross(centred[1], centred[2])))

    singular = _shifted(centred, isolated)
    vector = _cross(singular[0], singular[1])
    for other in (_cross(singular[0], singular[2]), _cross(singular[1], singular[2])):
        longer = _dot(other, other) > _dot(vector, vector)
        vector = [jnp.where(longer, a, b) for a, b in zip(other, vector, strict=True)]
    length = jnp.sqrt(_dot(vector, vector))
    normal = [vector[0] + jnp.where(vector[0] < 0, -length, length), *vector[1:]]
    weight = 2 / _dot(normal, normal)
    reflected = rows
    for _ in range(2):
        along = [weight * _dot(row, normal) for row in reflected]
        reflected = [[reflected[i][j] - along[i] * normal[j] for i in range(3)] for j in range(3)]

    # A triple eigenvalue may single out no vector. The cubic's quadratic factor then serves.
    leak = jnp.abs(reflected[1][0]) + jnp.abs(reflected[2][0])
    split = leak < jnp.finfo(leak.dtype).eps ** 0.6
    centre = mean - isolated / 2
    factor: list[list[Array | float]] = [[centre, 1], [-p - 0.75 * isolated**2, centre]]
    real, imaginary = _of_two(
        [[jnp.where(split, reflected[i + 1][j + 1], factor[i][j]) for j in (0, 1)] for i in (0, 1)]
    )
    first = jnp.where(split, reflected[0][0], mean + isolated)
    return [first, *real], [jnp.zeros_like(first), *imaginary]


def _isolated_root(p: Array | float, q: Array | float) -> Array:
    """The real root of t^3 + p t + q that lies farthest from the other two."""
    size = jnp.abs(q)
    cube_root = jnp.exp(jnp.log(size) / 3)
    # An upper bound within a factor of two, from which Newton's method descends monotonically.
    root = jnp.where(p > 0, jnp.minimum(cube_root, size / p), cube_root + jnp.sqrt(jnp.abs(p)))
    for _ in range(_CUBIC_NEWTON_STEPS):
        slope = 3 * root**2 + p
        root = (2 * root**3 + size) / jnp.where(slope > 0, slope, 1)
    return jnp.where(q > 0, -root, root)


def _shifted(rows: list[list[Array]], shift: Array) -> list[list[Array]]:
    return [[x - shift if i == j else x for j, x in enumerate(row)] for i, row in enumerate(rows)]


def _dot(a: list[Array], b: list[Array]) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _cross(a: list[Array], b: list[Array]) -> list[Array]:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]
