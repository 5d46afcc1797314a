"""A forced model's period is the least whole number of forcing periods after which it repeats."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import popjax as pj
from popjax import Regime
from popjax.core.capabilities import Capabilities, TimeAxis
from popjax.core.fields import as_arrays
from popjax.measures.forcing import find_forcing


class Tracker(pj.Flow):
    """Follows a target made of a wave, a second wave, and two unequal terms in each period."""

    length: float = 1.0
    wave: float = 0.0
    second: float = 0.0
    ratio: float = 0.5
    terms: float = 0.0
    solver: str = "tsit5"

    def initial_state(self):
        return {"N": 2.0}

    def rates(self, state, t):
        turns = t / self.length
        phase = turns % 1
        in_term = (phase < 0.3) | ((phase > 0.5) & (phase < 0.78))
        target = 2 + self.wave * jnp.cos(2 * jnp.pi * turns) + self.terms * in_term
        target += self.second * jnp.sin(2 * jnp.pi * self.ratio * turns)
        return {"N": target - state["N"]}


@jax.jit
def forcing_of(model):
    return find_forcing(as_arrays(model), {"N": jnp.asarray(2.0)}, 10_000, 4000, 1e-6)


@given(st.floats(0.02, 100), st.sampled_from(["wave", "terms"]))
def test_the_forcing_period_is_found_to_rounding_error_whatever_the_step(length, shape):
    with pj.precision("float64"):
        found = forcing_of(Tracker(length=length, **{shape: 1.0}))
        assert found.varies and float(found.period) == pytest.approx(length, rel=1e-9)


def test_forcing_that_is_absent_or_never_repeats_has_no_period(float64):
    absent, irregular = forcing_of(Tracker()), forcing_of(Tracker(wave=1, second=1, ratio=2**0.5))
    assert not absent.varies and irregular.varies
    assert np.isnan([absent.period, irregular.period]).all()


FORCED = [
    ({"wave": 1}, Regime.PERIODIC, 1),
    ({"wave": 1, "length": 0.37}, Regime.PERIODIC, 0.37),
    ({"wave": 1, "length": 2 * np.pi}, Regime.PERIODIC, 2 * np.pi),
    ({"wave": 1, "second": 1e-4}, Regime.PERIODIC, 2),
    ({"wave": 1, "second": 0.5, "ratio": 2 / 3}, Regime.PERIODIC, 3),
    ({"terms": 1, "length": 3.3}, Regime.PERIODIC, 3.3),
    ({"wave": 1, "second": 1e-4, "ratio": 2**0.5}, Regime.UNRESOLVED, np.nan),
    ({}, Regime.EQUILIBRIUM, np.nan),
    ({"wave": 1, "length": 0.1}, Regime.UNRESOLVED, np.nan),
]


def test_the_response_to_forcing_has_its_period():
    points = [pj.parameters(Tracker()) | changes for changes, _, _ in FORCED]
    result = pj.sweep(Tracker(), points, pj.Attractor(30, 60))
    assert list(result.regime.values) == [regime for _, regime, _ in FORCED]
    np.testing.assert_allclose(result.period, [period for _, _, period in FORCED], rtol=1e-9)
    assert list(result.status) == [0] * 8 + [pj.Status.STEP_TOO_COARSE]


@pytest.mark.slow
def test_the_period_holds_in_single_precision_and_has_a_gradient(float64):
    lengths = [1.0, 2.7, 12.0]
    result = pj.sweep(Tracker(wave=1), {"length": lengths}, pj.Attractor(300, 300), dtype="float32")
    np.testing.assert_allclose(result.period, lengths, rtol=1e-4)
    slopes = jax.jit(jax.grad(lambda model: pj.Attractor(30, 30)(model)["period"]))(
        Tracker(wave=1.0, second=0.3, length=1.3)
    )
    np.testing.assert_allclose([slopes.length, slopes.wave], [2, 0], atol=1e-6)


class Measles(pj.Flow):
    """An SIR model in days, whose troughs fall below one case in 10^20."""

    seasonality: float = 0.1
    solver: str = "tsit5"

    def initial_state(self):
        return {"S": 0.06, "I": 0.001}

    def rates(self, state, t):
        contact = 1250 / 365 * (1 + self.seasonality * jnp.cos(2 * jnp.pi * t / 365))
        new, turnover = contact * state["S"] * state["I"], 0.02 / 365
        return {"S": turnover * (1 - state["S"]) - new, "I": new - (0.2 + turnover) * state["I"]}


def yearly_measles(seasonality, start):
    def rates(t, y):
        contact = 1250 * (1 + seasonality * np.cos(2 * np.pi * t))
        cases = np.exp(min(y[1], 0))
        return 0.02 * (1 - y[0]) - contact * y[0] * cases, contact * y[0] - 73.02

    years = np.arange(201)
    return solve_ivp(rates, (0, 200), start, "DOP853", t_eval=years, rtol=1e-10, atol=1e-12).y


@pytest.mark.slow
@pytest.mark.parametrize("dt", [3.0, 30.0])
def test_epidemics_with_deep_troughs_repeat_after_the_least_number_of_years(dt):
    points, years = [], []
    for seasonality, start in [
        (0.02, [0.06, -8]),
        (0.075, [0.06, -8]),
        (0.23, [0.057032, -52.7492]),
    ]:
        susceptible, logs = yearly_measles(seasonality, start)
        years.append(next(k for k in range(1, 17) if np.ptp(logs[-33::k]) < 1e-3))
        last = {"initial.S": susceptible[-1], "initial.I": np.exp(logs[-1])}
        points.append({"seasonality": seasonality} | last)
    assert len(set(years)) == 3
    result = pj.sweep(Measles(dt=dt), points, pj.Attractor(40 * 365, 80 * 365))
    np.testing.assert_allclose(result.period / 365, years, rtol=1e-9)


class Stepped(pj.Model):
    """A continuous model with a step but no equations, whose alternate peaks hardly differ."""

    length: float = 3.0
    dt: ClassVar[float] = 0.07

    def capabilities(self):
        return Capabilities(TimeAxis(continuous=True))

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        angle = 2 * jnp.pi * t / self.length
        return {"N": 0.5 * state["N"] + 2 + jnp.sin(2 * angle) + 1e-4 * jnp.sin(angle)}


def test_a_family_without_equations_keeps_the_phase_too():
    result = pj.sweep(Stepped(), {"length": [3, 2 * np.pi]}, pj.Attractor(10, 60))
    np.testing.assert_allclose(result.period, result.length, rtol=1e-9)


class Seasons(pj.Map):
    """Follows a wave, and gets immigrants in one month of the year."""

    wave: float = 0.0
    immigrants: float = 0.0
    months: float = 12.0

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        arrivals = self.immigrants * (t % 12 == 6)
        return {"N": 2 + self.wave * jnp.sin(2 * jnp.pi * (t + 1) / self.months) + arrivals}


def test_a_seasonal_map_that_revisits_a_state_within_the_year_has_the_year_as_its_period():
    points = {"wave": [1, 0, 1, 1, 0], "immigrants": [0, 1, 0, 0, 0]}
    points["months"] = [12, 12, 2.5, 2 * np.pi, 12]
    result = pj.sweep(Seasons(), pj.Points(points), pj.Attractor(120, 240))
    np.testing.assert_array_equal(result.period, [12, 12, 5, np.nan, np.nan])
    assert list(result.regime[-2:]) == [Regime.UNRESOLVED, Regime.EQUILIBRIUM]
