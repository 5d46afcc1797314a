"""What orbits do, against SciPy and closed forms, in units large, small and mixed."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popjax as pj
from tests.textbook import models as m
from tests.textbook.book import (
    each,
    exact,
    flat,
    found,
    function,
    growth_rate,
    rescaled,
    units,
)

pytestmark = pytest.mark.slow

UNITS = pj.Points({"unit": [1, 1e-9, 1e8, 1], "skew": [1, 1, 1, 1e-5]})


def in_all_units(entry, measure, **values):
    result = pj.sweep(rescaled(entry.model)(**values), UNITS, measure)
    return result, units(entry.model, result["unit"], result["skew"])


def assert_in_all_units(actual, expected, **tolerances):
    np.testing.assert_allclose(actual, np.broadcast_to(expected, np.shape(actual)), **tolerances)


def reference_orbit(model, times):
    first, change = flat(model.initial_state()), function(model)
    if isinstance(model, pj.Flow):
        options = {"method": "LSODA", "t_eval": times, "rtol": 1e-11, "atol": 1e-20}
        return solve_ivp(lambda t, x: change(x), (0, times[-1]), first, **options).y.T
    states = [first]
    for _ in range(int(times[-1])):
        states.append(change(states[-1]))
    return np.array(states)[times.astype(int)]


@each(m.Virus, m.Chemostat, m.Plankton, m.ClumpedAttacks, m.FishedStages, m.SourceSink)
def test_the_orbit_is_scipys_and_settles_at_the_rate_of_the_leading_mode(entry):
    value = getattr(entry.model(), entry.parameter)
    rate = growth_rate(entry, value)
    long = float(np.ceil(40 / -rate))
    measures = [
        pj.Orbit(transient=0, duration=20, every=2),
        pj.Attractor(transient=long, duration=long),
        pj.Lyapunov(transient=long, duration=long),
    ]
    result, factors = in_all_units(entry, measures)
    assert not result.status.any()
    expected = reference_orbit(entry.model(), result.time.values)
    assert_in_all_units(found(entry, result, factors), expected, rtol=1e-5)
    assert_in_all_units(result.regime, pj.Regime.EQUILIBRIUM)
    assert_in_all_units(found(entry, result, factors, "_mean"), exact(entry, value), rtol=1e-6)
    assert_in_all_units(result.lyapunov, 0 if entry.conserved else rate, atol=-0.1 * rate)


@each(m.HollingTanner)
def test_a_limit_cycle_has_scipys_period_and_peaks(entry):
    model = entry.model(s=0.1)
    change = function(model)

    def peak(t, x):
        return change(x)[0]

    peak.direction = -1
    orbit = solve_ivp(lambda t, x: change(x), (0, 800), [0.5, 0.2], events=peak, rtol=1e-9, atol=0)
    measures = [pj.Attractor(transient=600, duration=300), pj.Extrema(600, 300, num=2)]
    result, factors = in_all_units(entry, measures, s=0.1)
    assert_in_all_units(result.regime, pj.Regime.PERIODIC)
    assert_in_all_units(result.period, np.diff(orbit.t_events[0])[-1], rtol=1e-4)
    assert_in_all_units(result.x_maxima / factors["x"], orbit.y_events[0][-1, 0], rtol=1e-4)


@each(m.Hassell)
def test_a_two_cycle_is_the_one_that_iteration_reaches(entry):
    result, factors = in_all_units(entry, pj.Cycle(2), R=20.0)
    expected = reference_orbit(entry.model(R=20.0), np.array([1000, 1001]))[:, 0]
    assert_in_all_units(result.N / factors["N"], np.sort(expected)[::-1], rtol=1e-10)
    assert result.stable.all()


@each(m.WeeklySIS)
def test_a_two_cycle_keeps_the_conserved_total(entry):
    result, factors = in_all_units(entry, pj.Cycle(2), beta=2.9, recovery=0.8)
    # The share infected follows the logistic map.
    a = 1 + 2.9 - 0.8
    shares = (a + 1 + np.array([-1, 1]) * np.sqrt((a - 3) * (a + 1))) / (2 * 2.9)
    assert_in_all_units(np.sort(result.I / factors["I"]), 500 * shares, rtol=1e-10)
    assert_in_all_units(result.multiplier_real, 4 + 2 * a - a * a, rtol=1e-8)


@each(m.Chemostat)
def test_elasticities_are_those_of_the_closed_form(entry):
    value = getattr(entry.model(), entry.parameter)
    measure = pj.Sensitivity(pj.Equilibrium(stability=False), wrt=[entry.parameter])
    result = in_all_units(entry, measure)[0].isel(wrt=0)
    expected = np.log(exact(entry, value * (1 + 1e-6)) / exact(entry, value * (1 - 1e-6))) / 2e-6
    assert_in_all_units(found(entry, result, suffix="_elasticity"), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "options", "R0"),
    [
        (m.SEIR, {"population": ["E", "I"], "fertility": "beta"}, 0.5 * 0.2 / (0.21 * 0.11)),
        (m.Virus, {"population": ["I", "V"], "fertility": "beta"}, 96 / 23),
        (m.RossMacdonald, {"fertility": "ratio"}, 0.045 / 0.006),
        (m.Chemostat, {"population": ["X"], "fertility": "most"}, 1 / (1.02 * 0.3)),
        (m.Levins, {"fertility": "c"}, 4.0),
        (m.FishedStages, {"fertility": "fecundity"}, -1 / np.expm1(-0.4)),
        (m.DailySEIR, {"population": ["E", "I"], "fertility": "beta"}, 0.08 / (0.201 * 0.101)),
    ],
)
def test_the_basic_reproduction_number(model, options, R0):
    result = pj.sweep(rescaled(model)(), UNITS, pj.Demography(**options))
    assert_in_all_units(result.R0, R0, rtol=1e-7)


def test_an_overfished_stock_is_gone_when_the_closed_form_says():
    over = {"unit": [1e-9, 1, 1e8], "catch": [3000.0, 6000.0]}
    result = pj.sweep(rescaled(m.Quota)(), over, pj.Extinction(100))
    width = np.sqrt(6000 * 5e4 / 0.4 - 2.5e4**2)
    time = 5e4 / (0.4 * width) * (np.arctan(5e3 / width) + np.arctan(2.5e4 / width))
    assert_in_all_units(result.extinct, [0, 1])
    assert_in_all_units(result.extinction_time[:, 1], time, atol=m.Quota().dt)
