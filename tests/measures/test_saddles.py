"""Rare variables decide a verdict: a heteroclinic cycle is no equilibrium, cycle or chaos."""

import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from popjax import Regime


def per_capita(x, weak, strong):
    """May and Leonard's competitors, which form a heteroclinic cycle if weak + strong > 2."""
    return 1 - x - weak * jnp.roll(x, -1) - strong * jnp.roll(x, 1)


class Generations(pj.Map):
    weak: float = 0.8
    strong: float = 1.3
    season: float = 0.0

    def initial_state(self):
        return {"N": jnp.array([0.6, 0.3, 0.1])}

    def step(self, state, t):
        rates = per_capita(state["N"], self.weak, self.strong) + self.season * (t % 3 - 1)
        return {"N": state["N"] * jnp.exp(0.5 * rates)}


class Overlapping(pj.Flow):
    weak: float = 0.8
    strong: float = 1.3

    def initial_state(self):
        return {"N": jnp.array([0.6, 0.3, 0.1])}

    def rates(self, state, t):
        return {"N": state["N"] * per_capita(state["N"], self.weak, self.strong)}


def heteroclinic(count):
    generator = np.random.default_rng(0)
    weak = generator.uniform(0.2, 0.95, count)
    return {"weak": weak, "strong": 2 - weak + np.geomspace(0.005, 2, count)}


@pytest.mark.parametrize("run", [(1000, 1000), (0, 2000), (4000, 600)])
def test_a_heteroclinic_cycle_of_a_map_is_unresolved(run):
    points = heteroclinic(1000) | {"season": np.tile([0, 0.3], 500)}
    result = pj.sweep(Generations(), pj.Points(points), pj.Attractor(*run))
    assert (result.regime == Regime.UNRESOLVED).all()


@pytest.mark.slow
def test_a_heteroclinic_cycle_of_a_flow_is_unresolved():
    model = Overlapping(dt=0.5, solver="tsit5", rtol=1e-6)
    result = pj.sweep(model, pj.Points(heteroclinic(1536)), pj.Attractor(1000, 500))
    assert (result.regime == Regime.UNRESOLVED).all()


def test_coexistence_and_exclusion_are_still_equilibria():
    points = {"weak": [0.8, 1.5, 1.05], "strong": [1.0, 1.5, 1.05]}
    result = pj.sweep(Generations(), pj.Points(points), pj.Attractor())
    assert (result.regime == Regime.EQUILIBRIUM).all()


class Bystander(pj.Map):
    """Two Ricker populations that never meet. The second is counted in tiny units."""

    first: float = 1.0
    second: float = 1.0

    def initial_state(self):
        return {"common": 0.5, "rare": 0.5e-11}

    def step(self, state, t):
        return {
            "common": state["common"] * jnp.exp(self.first - state["common"]),
            "rare": state["rare"] * jnp.exp(self.second - 1e11 * state["rare"]),
        }


def test_a_rare_variable_counts_unless_it_is_dying_out():
    points = {"first": [1, 1, 2.2, 2.2, 4.5, 4.5], "second": [1, 2.2, 2.6, -0.01, -0.1, -2]}
    result = pj.sweep(Bystander(), pj.Points(points), pj.Attractor())
    np.testing.assert_array_equal(result.period, [np.nan, 2, 4, 2, np.nan, np.nan])
    assert list(result.regime[[0, 4, 5]]) == [Regime.EQUILIBRIUM, *[Regime.CHAOTIC] * 2]
