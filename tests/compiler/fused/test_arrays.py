"""Operations on arrays against XLA, both for arrays in registers and for those in memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg

CELLS = 11  # not a whole number of vectors
SHAPES = pytest.mark.parametrize(
    "shape", [(3, 4), pytest.param((5, 6), marks=pytest.mark.slow), (7, 9)], ids=str
)
PLACES = np.array([0, 1, 2, 3, 8, -1, -2, -40, 40, 2**31 - 1, -(2**31)], np.int32)


def numbers(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(CELLS, *shape))


@SHAPES
def test_rearranging(shape, check):
    def moved(x):
        return [
            x.T.reshape(-1)[1::3],
            lax.reshape(x, shape[::-1], (1, 0)),
            jnp.exp(x)[::-1, None, 1:].squeeze(1),
            jnp.concatenate([x, 2 * x[:1], x[:0]]),
            jnp.stack([x, -x], 1),
            jnp.unstack(x, axis=1)[2],
            jnp.split(x, [1, 3], axis=1),
            jnp.roll(x, 2, 1),
            jnp.tile(x[0], (2, 2)),
            lax.pad(x, x[0, 0], [(1, -1, 1), (-2, 3, 0)]),
            jnp.broadcast_to(jnp.sin(x[:, :1]), (2, *shape)) + jnp.arange(shape[1]),
            jnp.tril(x) + np.arange(np.prod(shape)).reshape(shape) + np.full(shape, 2.0),
        ]

    check(moved, numbers(*shape))


@SHAPES
def test_reductions(shape, check):
    def reduced(x):
        whole = (4 * jnp.nan_to_num(x, posinf=9)).astype(jnp.int32)
        return [
            [f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (0, 1, None)],
            [f(y, axis) for f in (jnp.argmax, jnp.argmin) for y in (x, whole) for axis in (0, 1)],
            [f(x > 1, 0) for f in (jnp.any, jnp.all, jnp.max, jnp.min, jnp.argmax)],
            [f(x, 1, True) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)],
            [jnp.cumsum(x, 0), whole.max(), whole.min(), x[:0].sum(0), lax.reduce_xor(whole, (0,))],
            [jnp.sort(x), jnp.argsort(whole, 0), jnp.searchsorted(jnp.sort(x[0]), x[1])],
            [
                jnp.searchsorted(jnp.sort(x[0]), x[0], "right"),
                jnp.interp(x[2], jnp.arange(3.0), x[:3, 2]),
            ],
        ]

    x = numbers(*shape)
    x[0, 1, 1], x[1, 0, 0], x[2, 0], x[3, 1, :2] = np.nan, np.inf, -np.inf, np.nan
    check(reduced, x)


@SHAPES
def test_products(shape, check):
    def products(table, x):
        z = x + 1j * table
        return x @ table.T, x.T @ x[:, 0], jnp.einsum("ij,ij->j", x, table), z @ z.T, z.sum(0)

    check(products, numbers(*shape), shared=(numbers(*shape, seed=1)[0],))


@SHAPES
@pytest.mark.parametrize("same_place", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_indices_out_of_range(shape, same_place, check):
    def indexed(table, common, x, own):
        i = common if same_place else own
        several = jnp.stack([i, 1, i, 2 - i])
        return [
            [x[i], x[1, i], x[i, i], table[i], x.ravel()[i], jnp.asarray(np.arange(20.0) ** 2)[i]],
            [
                x[several],
                x[several, several],
                jnp.take_along_axis(x, jnp.tile(i, (shape[0], 2)), 1),
            ],
            [x.at[several].get(mode=mode, fill_value=7) for mode in ("fill", "clip")],
            [lax.dynamic_slice(x, (i, i), (2, 3)), x[i.astype(jnp.uint8)], x[i.astype(int) * 4]],
            [lax.dynamic_update_slice(x, -x[:2, :2], (i, i)), x.at[i].set(0), x.at[:, i].set(1)],
            [getattr(x.at[several], how)(x[0]) for how in ("add", "multiply", "min", "max")],
            [x.at[several, 0].add(1, mode="clip"), x.at[1, 1:3].subtract(2)],
            jax.vmap(lambda row, j: row.at[j].add(row[j - 1]))(
                x, i + jnp.arange(shape[0], dtype=i.dtype)
            ),
            jnp.zeros(5).at[(3 * x.ravel()).astype(int)].add(1),
        ]

    check(indexed, numbers(*shape), PLACES, shared=(numbers(*shape, seed=1)[0], np.int32(-2)))


@pytest.mark.parametrize("side", [1, 4, 7])
@pytest.mark.parametrize("kind", [float, pytest.param(complex, marks=pytest.mark.slow)])
def test_linear_algebra(side, kind, check):
    def solved(a, b):
        stiff = a + 4 * jnp.eye(side)
        return [
            jax.lax.linalg.lu(a),
            jnp.linalg.solve(jnp.stack([a, stiff]), b),
            linalg.solve_triangular(stiff, b, trans=2, lower=True),
            lax.linalg.triangular_solve(stiff, b.T, unit_diagonal=True),
            lax.linalg.triangular_solve(stiff, b.T, transpose_a=True),
        ]

    a = numbers(side, side) + (1j * numbers(side, side, seed=2) if kind is complex else 0)
    check(solved, a, numbers(side, 2, seed=1).astype(kind), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("side", "dtype"), [(4, np.float64), (7, np.float64), (4, np.float32)])
def test_eigenvalues_and_their_vectors(side, dtype, check):
    def solved(common, a):
        return (
            lax.linalg.eig(a),
            jnp.linalg.eigvals(jnp.stack([a.T, common])),
            jnp.linalg.eig(common),
        )

    a = numbers(side, side).astype(dtype)
    a[3, 1, 2] = np.nan
    check(solved, a, shared=(a[0],), atol=1e3 * np.finfo(dtype).eps)


def test_random_bits_are_those_of_jax(check):
    def drawn(given, seed):
        key = jax.random.fold_in(jax.random.key(seed), 3)
        keys = jax.random.split(key, 40)
        return [
            [jax.random.bits(key, (2, 3), kind) for kind in (jnp.uint8, jnp.uint32, jnp.uint64)],
            [jax.random.uniform(keys[seed % 40], (50,)), jax.random.key_data(keys)],
            jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys),
            jax.random.randint(jax.random.fold_in(given, seed), (), 0, 9),
            jax.random.bits(jax.random.wrap_key_data(jnp.stack([seed, 1]).astype(jnp.uint32))),
        ]

    check(drawn, PLACES.astype(np.int64) * 77, shared=(jax.random.key(5),), rtol=0, atol=0)
