"""Tiles of the XLA back end, which takes what cannot be fused, against one cell at a time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import popjax as pj
from popjax.compiler.kernel import kernel_for
from popjax.compiler.xla import backend as xla
from popjax.engine.tiles import map_cells

TABLE = np.arange(12.0).reshape(3, 4)


def differentiating(shared, x):
    def total(x):
        step = jax.checkpoint(lambda y, _: (jax.nn.relu(jnp.sin(y * x)) + shared, None))
        return lax.scan(step, TABLE[0], None, 5)[0].sum()

    key = jax.random.fold_in(jax.random.key(0), x.astype(int))
    return jax.grad(total)(x), jax.random.normal(key, (2,)), jax.random.poisson(key, x)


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


@pytest.mark.parametrize("function", [differentiating, checking, linear_algebra])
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


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(xla._CPU_OPTIONS, "xla_cpu_option_of_another_version", True)
    result = pj.sweep(pj.models.Ricker(), {"r": [2, 3]}, lambda m: {"x": m.r + 7}, backend="xla")
    assert list(result.x.values) == [9, 10]
