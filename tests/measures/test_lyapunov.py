import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.models import LPA, LogisticMap, Matrix, Ricker


def test_ricker_matches_the_reference():
    result = pj.sweep(Ricker(), {"r": [5, 17]}, pj.Lyapunov(1000, 20000)).lyapunov
    assert result[0] == pytest.approx(math.log(math.log(5) - 1), abs=1e-12)
    assert result[1] == pytest.approx(0.346, abs=0.005)


def test_lpa_matches_the_reference():
    points = {"mu_a": [0.007629] + [0.96] * 4, "c_pa": [0.0047, 0.05, 0.1, 0.35, 1]}
    result = pj.sweep(LPA(), pj.Points(points), pj.Lyapunov(2000, 20000)).lyapunov
    np.testing.assert_allclose(result[[0, 1, 2]], [-0.0448, -0.0257, 0], atol=2e-4)
    assert result[3] == pytest.approx(0.103, abs=0.005)
    assert result[4] == pytest.approx(-0.187, abs=5e-4)


@given(st.floats(0.5, 20))
def test_it_is_the_mean_log_slope_over_exactly_the_window(r):
    result = pj.sweep(Ricker(), {"r": [r]}, [pj.Lyapunov(19, 13), pj.Orbit(19, 13)])
    n = result.N.values[0, :-1]
    expected = np.mean(np.log(np.abs(r * (1 - n) * np.exp(-n))))
    if np.abs(1 - n).min() > 1e-5:  # closer to the critical point the slope is all rounding
        assert result.lyapunov[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_superstable_points_and_extinction_give_numbers(dtype):
    over = {"a": [0, 2, 0.5, 4], "initial.N": [0.5]}
    for spectrum in (False, True):
        result = pj.sweep(LogisticMap(), over, pj.Lyapunov(spectrum=spectrum), dtype=dtype)
        exponents = result.lyapunov.values.ravel()
        assert not result.status.any() and (exponents[:2] < -20).all()
        # At a = 4 the orbit passes the critical point, which kills the tangent, and stays at 0.
        np.testing.assert_allclose(exponents[2:], np.log([0.5, 4]), rtol=1e-4)


@pytest.mark.parametrize("size", [3, 9])
def test_the_spectrum_of_a_linear_map_is_its_eigenvalues(size):
    rates = np.geomspace(1.01, 0.05, size)
    matrix = np.diag(rates) + np.diag(np.full(size - 1, 0.3), -1)
    result = pj.sweep(Matrix(matrix), {}, pj.Lyapunov(2000, 100, spectrum=True))
    np.testing.assert_allclose(result.lyapunov_spectrum, np.log(rates), atol=1e-8)
    assert result.lyapunov == result.lyapunov_spectrum[0]


def test_the_spectrum_sums_to_the_mean_log_determinant():
    model = LPA(mu_a=0.96, c_pa=0.05)
    result = pj.sweep(model, {}, [pj.Lyapunov(4000, 400, spectrum=True), pj.Orbit(4000, 399)])
    L, P, A = (result[name].values for name in "LPA")
    eggs, spared = model.b * np.exp(-model.c_el * L - model.c_ea * A), np.exp(-model.c_pa * A)
    determinant = (1 - model.mu_l) * spared * eggs * (1 - model.c_ea * A)
    assert P.min() > 0
    assert result.lyapunov_spectrum.sum() == pytest.approx(np.log(np.abs(determinant)).mean())
