import math

import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from popjax import Regime
from popjax.models import LPA, LogisticMap, Matrix, ResourceLeslie, Ricker

DENNIS_1995 = {"b": 11.68, "c_el": 0.009264, "c_ea": 0.01097, "c_pa": 0.01779, "mu_l": 0.5129}


def regimes(result):
    return [Regime(code).name.lower() for code in result.regime.values.ravel()]


def test_lpa_matches_the_reference():
    default = pj.parameters(LPA())
    points = [default, default | DENNIS_1995 | {"mu_a": 0.1108}]
    points += [default | {"mu_a": 0.96, "c_pa": c_pa} for c_pa in (0.05, 0.1, 0.35, 1)]
    result = pj.sweep(LPA(), points, pj.Attractor())
    expected = ["equilibrium", "periodic", "periodic", "quasi_periodic", "chaotic", "periodic"]
    assert regimes(result) == expected
    np.testing.assert_array_equal(result.period, [np.nan, 2, 8, np.nan, np.nan, 3])
    means = [result[f"{stage}_mean"][0] for stage in "LPA"]
    np.testing.assert_allclose(means, [22.608088, 17.962126, 385.180984], atol=1e-6)


def test_resource_leslie_matches_the_reference():
    result = pj.sweep(ResourceLeslie(), {"e2": [0.11, 0.2, 0.24, 1.04, 1.3]}, pj.Attractor())
    assert regimes(result) == ["extinct"] * 2 + ["equilibrium"] * 2 + ["quasi_periodic"]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_slow_transient_is_never_taken_for_a_cycle(dtype):
    flips = np.array([math.e**2, 12.5092419, 14.2442493])
    r = np.concatenate([(flips[:, None] + np.linspace(-0.1, 0.1, 401)).ravel(), flips])
    result = pj.sweep(Ricker(), {"r": r}, pj.Attractor(), dtype=dtype)
    resolved = result.regime.values != Regime.UNRESOLVED
    found = np.where(result.regime == Regime.EQUILIBRIUM, 1, result.period)
    np.testing.assert_array_equal(found[resolved], 2 ** np.searchsorted(flips, r[resolved]))
    assert not resolved[-3:].any() and resolved.mean() > 0.3


def test_logistic_map_from_extinction_to_divergence():
    result = pj.sweep(LogisticMap(), {"a": [0.9, 1, 2, 3, 3.83, 4, 4.5]}, pj.Attractor())
    expected = ["extinct", "unresolved", "equilibrium", "unresolved", "periodic", "chaotic"]
    assert regimes(result) == [*expected, "diverged"]
    assert result.period[4] == 3
    assert list(result.status) == [0] * 6 + [pj.Status.OVERFLOW] and np.isnan(result.N_max[-1])


@pytest.mark.slow
def test_linear_growth_is_not_chaos_and_units_do_not_matter():
    over = {"matrix[0, 1]": [1, 2, 2.01, 2.2]}
    result = pj.sweep(Matrix([[0, 2], [0.5, 0]], initial={"N1": 5}), over, pj.Attractor())
    assert regimes(result) == ["extinct", "periodic", "unresolved", "diverged"]
    points = {"c": [1e-12, 1e12] * 2, "initial.N": [1, 1e-11] * 2, "r": [10, 10, 17, 17]}
    result = pj.sweep(Ricker(), pj.Points(points), pj.Attractor())
    assert regimes(result) == ["periodic"] * 2 + ["chaotic"] * 2


def test_the_passage_by_a_saddle_is_unresolved():
    class Invasion(pj.Map):
        r: float = 1.0

        def initial_state(self):
            return {"resident": 0.5, "invader": 1e-200}

        def step(self, state, t):
            crowding = jnp.exp(-state["resident"] - state["invader"])
            return {
                "resident": self.r * state["resident"] * crowding,
                "invader": 1.02 * self.r * state["invader"] * crowding,
            }

    assert regimes(pj.sweep(Invasion(), {"r": [3, 10]}, pj.Attractor())) == ["unresolved"] * 2


def test_seasonal_forcing_gives_its_period_and_exact_statistics():
    class Seasonal(pj.Map):
        def initial_state(self):
            return {"N": 1.0}

        def step(self, state, t):
            return {"N": (3 + jnp.sin(2 * jnp.pi * t / 12)) * state["N"] * jnp.exp(-state["N"])}

    result = pj.sweep(Seasonal(), {}, [pj.Attractor(100, 123), pj.Orbit(100, 123)])
    assert regimes(result) == ["periodic"] and result.period == 12
    window = result.N[1:]
    found = [result.N_min, result.N_max, result.N_mean]
    np.testing.assert_allclose(found, [window.min(), window.max(), window.mean()], rtol=1e-13)
