import jax
import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from popjax.core.loop import scan


@pytest.mark.parametrize("count", [5, 60_000, 60_013])
def test_every_step_runs_once_and_in_order(count):
    def run():
        return scan(lambda total, n: (total + 1, n + total), jnp.int32(0), 7, count, unroll=2)

    total, outputs = jax.jit(run)()
    assert total == count
    np.testing.assert_array_equal(outputs, 7 + 2 * np.arange(count))


def test_reverse_mode_over_100_000_steps_is_right_and_keeps_few_states(float64):
    steps, model = 100_000, pj.models.Ricker(r=1.00002)

    def last(model):
        return pj.Orbit(steps - 1, 1)(model)["N"][-1]

    gradient = jax.jit(jax.grad(last)).lower(model).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 8 * steps / 4

    N, slope = 0.5, 0.0
    for _ in range(steps):
        N, slope = model.r * N * np.exp(-N), np.exp(-N) * (N + model.r * (1 - N) * slope)
    assert gradient(model).r == pytest.approx(slope, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "measure", "name"),
    [
        (pj.models.LPA(), pj.Lyapunov(50_000, 50_000), "lyapunov"),
        (pj.models.LPA(), pj.Attractor(50_000, 50_000), "A_mean"),
        (pj.models.Logistic(solver="tsit5"), pj.Orbit(10_000, 0.1), "N"),
    ],
)
def test_no_measure_stores_a_number_for_each_step(float64, model, measure, name):
    gradient = jax.jit(jax.grad(lambda model: measure(model)[name].sum()))
    memory = gradient.lower(model).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * 100_000
