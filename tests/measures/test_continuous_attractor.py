"""Continuous-time classification, on models whose steps are exact solutions."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from popjax import Regime
from popjax.core.capabilities import Capabilities, TimeAxis


class Hopf(pj.Model):
    """The Hopf normal form about (3, 3), with a second rotation and a subharmonic on top."""

    mu: float = 1.0
    omega: float = 1.3
    second: float = 0.0
    ratio: float = 0.5
    dt: ClassVar[float] = 0.125

    def capabilities(self):
        return Capabilities(TimeAxis(continuous=True))

    def initial_state(self):
        return {"x": 0.3, "y": 0.0}

    def step(self, state, t):
        x, y, turn = state["x"], state["y"], self.omega * self.dt
        growth = jnp.exp(2 * self.mu * self.dt)
        scale = jnp.sqrt(growth / (1 + (x * x + y * y) * (growth - 1) / self.mu))
        return {
            "x": scale * (x * jnp.cos(turn) - y * jnp.sin(turn)),
            "y": scale * (x * jnp.sin(turn) + y * jnp.cos(turn)),
        }

    def observe(self, state):
        return {"x": 3 + state["x"], "y": 3 + state["y"]}


class Forced(Hopf):
    def initial_state(self):
        return super().initial_state() | {"z": 0.0}

    def step(self, state, t):
        forcing = self.second * jnp.sin(self.ratio * self.omega * t)
        return super().step(state, t) | {"z": 0.5 * state["z"] + forcing}

    def observe(self, state):
        return super().observe(state) | {"z": state["z"]}


CASES = {
    "cycle": ({"mu": 1}, Regime.PERIODIC),
    "rest": ({"mu": -0.2}, Regime.EQUILIBRIUM),
    "slow spiral": ({"mu": -0.002}, Regime.UNRESOLVED),
    "critical": ({"mu": 1e-6}, Regime.UNRESOLVED),
    "doubled": ({"second": 1}, Regime.PERIODIC),
    "torus": ({"second": 1, "ratio": 0.618034}, Regime.QUASI_PERIODIC),
    "driven": ({"mu": -1, "second": 1}, Regime.PERIODIC),
}


@pytest.fixture(scope="module")
def result():
    points = [{"mu": 1, "second": 0, "ratio": 0.5} | case for case, _ in CASES.values()]
    measures = [pj.Attractor(200, 400), pj.Extrema(200, 400, num=4, observables="x")]
    return pj.sweep(Forced(), points, measures).assign_coords(point=list(CASES))


@pytest.mark.parametrize("name", CASES)
def test_regime(result, name):
    assert Regime(int(result.regime.sel(point=name))) == CASES[name][1]


def test_periods_are_in_model_time(result):
    periods = result.period.sel(point=["cycle", "doubled", "driven"])
    np.testing.assert_allclose(periods, np.array([1, 2, 2]) * 2 * np.pi / 1.3, rtol=1e-6)
    assert result.period.sel(point=["rest", "torus"]).isnull().all()


def test_extremes_are_found_between_steps(result):
    cycle = result.sel(point="cycle")
    np.testing.assert_allclose([cycle.x_min, cycle.x_max], [2, 4], atol=2e-5)
    np.testing.assert_allclose(cycle.x_maxima, 4, atol=2e-5)
    np.testing.assert_allclose(cycle.x_minima, 2, atol=2e-5)
    assert result.x_maxima.sel(point="rest")[0] == pytest.approx(3)


@pytest.mark.slow
def test_the_period_has_a_gradient(float64):
    slopes = jax.jit(jax.grad(lambda model: pj.Attractor(20, 100)(model)["period"]))(Hopf())
    np.testing.assert_allclose([slopes.omega, slopes.mu], [-2 * np.pi / 1.3**2, 0], atol=2e-3)


class Spinning(pj.Flow):
    lap: float = pj.param(1.0)
    solver: str = "tsit5"

    def initial_state(self):
        return {"x": 3.0, "y": 2.0}

    def rates(self, state, t):
        x, y, turn = state["x"] - 2, state["y"] - 2, 2 * np.pi / self.lap
        inwards = 1 - x**2 - y**2
        return {"x": inwards * x - turn * y, "y": inwards * y + turn * x}


@pytest.mark.slow
def test_a_cycle_that_is_faster_than_the_step_is_flagged_not_aliased():
    found = pj.sweep(Spinning(), {"lap": [3.0, 0.103, 0.1, 0.024]}, pj.Attractor(20, 100))
    assert list(found.status) == [0, *[pj.Status.STEP_TOO_COARSE] * 3]
    assert float(found.period[0]) == pytest.approx(3, rel=1e-4)
