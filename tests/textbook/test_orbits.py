"""Cycles and collapse, against SciPy and closed forms, in units large, small and mixed."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popjax as pj
from tests.textbook import models as m
from tests.textbook.book import (
    UNITS,
    assert_in_all_units,
    each,
    function,
    reference_orbit,
    rescaled,
    units,
)

pytestmark = pytest.mark.slow


def in_all_units(entry, measure, **values):
    result = pj.sweep(rescaled(entry.model)(**values), UNITS, measure)
    return result, units(entry.model, result["unit"], result["skew"])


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


def test_an_overfished_stock_is_gone_when_the_closed_form_says():
    over = {"unit": [1e-9, 1, 1e8], "catch": [3000.0, 6000.0]}
    result = pj.sweep(rescaled(m.Quota)(), over, pj.Extinction(100))
    width = np.sqrt(6000 * 5e4 / 0.4 - 2.5e4**2)
    time = 5e4 / (0.4 * width) * (np.arctan(5e3 / width) + np.arctan(2.5e4 / width))
    assert_in_all_units(result.extinct, [0, 1])
    assert_in_all_units(result.extinction_time[:, 1], time, atol=m.Quota().dt)


@each(m.SIRS)
def test_rounding_in_a_conserved_total_does_not_make_a_state_of_rest_repel(entry):
    over = {"beta": np.linspace(0.1, 0.16, 13), "units": UNITS}
    result = pj.sweep(rescaled(entry.model)(), over, pj.Attractor(1000, 1000))
    assert_in_all_units(result.regime, pj.Regime.EQUILIBRIUM)
