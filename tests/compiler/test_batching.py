"""The CPU's own batching against one cell at a time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from popjax.compiler.kernel import kernel_for
from popjax.compiler.xla import backend as xla
from popjax.engine.tiles import map_cells

TABLE = np.arange(12.0).reshape(3, 4)


def rearranging(shared, x):
    grid = jnp.sin(x * TABLE) + shared
    padded = jnp.pad(grid.T, ((1, 0), (0, 2)), constant_values=shared)
    return (
        jnp.concatenate([grid[::2, 1:].ravel(), TABLE[0], jnp.stack([x, shared])]),
        jnp.cumsum(padded[::-1], axis=1).max(axis=0),
        jnp.argmax(grid, axis=1),
        jnp.where(x > 2, grid[:, :1], grid[:1]) @ TABLE.T,
        jnp.split(grid, [1], axis=1),
        jnp.sort(grid, axis=1),
        jnp.pad(TABLE, 1, constant_values=x),
        shared * 2,
    )


def indexing(shared, x):
    grid, own, common = x * TABLE, x.astype(int), shared.astype(int)
    return (
        grid[own % 3],
        grid[common],
        jnp.asarray(TABLE)[own % 3, common],
        lax.dynamic_slice(grid, (own - 2, common), (2, 2)),
        lax.dynamic_update_slice(grid, jnp.ones((1, 2)), (common, common)),
        lax.dynamic_update_slice(TABLE, x * jnp.ones((1, 2)), (own, common)),
        grid.at[jnp.array([0, 0, 2])].add(x),
    )


def looping(shared, x):
    def passing_on(carry, row):
        first, second, count = carry
        return (second * row[0], first + x, count + 1), (first, count)

    def halving(carry):
        return carry[0] / 2, carry[1] + 1, carry[2] * TABLE[1]

    start = x, 0, jnp.ones(4)
    return (
        lax.scan(passing_on, (shared, shared, 0), TABLE + 1, reverse=True),
        lax.scan(lambda total, row: (total + row, total), jnp.zeros(4), x * TABLE, unroll=2),
        lax.while_loop(lambda carry: carry[0] > 0.3, halving, start),
        lax.while_loop(lambda carry: carry[1] < 3, halving, start),
        lax.switch(x.astype(int) - 1, [jnp.sin, jnp.cos, lambda _: TABLE[0]], x * TABLE[1]),
        lax.cond(shared > 1, lambda: TABLE, lambda: x * TABLE),
    )


def differentiating(shared, x):
    def total(x):
        step = jax.checkpoint(lambda y, _: (jax.nn.relu(jnp.sin(y * x)) + shared, None))
        return lax.scan(step, TABLE[0], None, 5)[0].sum()

    key = jax.random.fold_in(jax.random.key(0), x.astype(int))
    return jax.grad(total)(x), jax.random.normal(key, (2,)), jax.random.poisson(key, x)


def multiplying(shared, x):
    grid = x * TABLE
    return (
        lax.dot(1j * grid, grid.T + 2j),
        jnp.einsum("ab,ac,cb->ca", grid, grid[:, :3], TABLE),
        (grid > 3) @ (grid > 5).T,
        jnp.tile(grid, 5) @ jnp.tile(TABLE, 5).T,
    )


def checking(shared, x):
    return eqx.error_if(x * TABLE, x < 0, "never")


def linear_algebra(shared, x):
    matrix = np.random.RandomState(0).normal(size=(6, 6)) + x * np.eye(6)
    return (
        jnp.linalg.solve(jnp.stack([matrix, matrix.T]), matrix[None] + shared),
        jnp.linalg.eigvals(matrix).real.max(),
        jnp.linalg.svd(matrix[:4], compute_uv=False),
        jnp.abs(jnp.linalg.qr(matrix)[1]),
    )


@pytest.mark.parametrize(
    "function",
    [rearranging, indexing, looping, differentiating, multiplying, checking, linear_algebra],
)
def test_a_tile_gives_what_each_cell_gives_alone(function, float64):
    values = np.linspace(0.1, 5.9, 300)
    together = map_cells(function, 1.5, values, tile=256)
    alone = jax.jit(lambda values: lax.map(lambda x: function(jnp.float64(1.5), x), values))(values)
    for ours, theirs in zip(*map(jax.tree.leaves, (together, alone)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_lapack_never_gets_a_batch_that_it_would_share_among_busy_threads(float64):
    kernel = kernel_for(linear_algebra, 1.5, [np.zeros(())], np.dtype(float))
    function, specs = xla.tile_function(kernel, 1024, "cpu")
    calls = [x for x in jax.jit(function).lower(*specs).as_text().split("\n") if "@lapack" in x]
    assert len(calls) >= 4
    assert not any("<1024x" in call or "<2048x" in call for call in calls)
