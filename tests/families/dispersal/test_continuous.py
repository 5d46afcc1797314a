import numpy as np
import pytest
from scipy.integrate import solve_ivp

import popjax as pj
from popjax.kernels import Gaussian, ShortRange
from popjax.models import FisherKPP, NonlocalLogistic


def test_fishers_speed():
    result = pj.sweep(FisherKPP(), {"r": [0.5, 1.0], "D": [0.01, 3.0]}, pj.Spread())
    expected = 2 * np.sqrt(result["r"] * result["D"])
    np.testing.assert_allclose(result["speed"], expected, rtol=0.02)
    np.testing.assert_allclose(result["linear_speed"], expected)
    assert not result["accelerating"].any()


@pytest.mark.slow
def test_fishers_equation_carries_its_exact_wave_to_second_order():
    def wave(x, t=0):
        return (1 + np.exp((x - 5 * t / 6**0.5) / 6**0.5)) ** -2.0

    errors = []
    for step in (0.2, 0.1):
        model = FisherKPP(domain=80, points=200, edges="reflecting", density=wave, time_step=step)
        run = pj.simulate(model, 4, every=4)
        errors.append(np.abs(run["density"][-1] - wave(model.x, 4)).max())
    assert errors[1] < 2e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_an_absorbing_edge_holds_fishers_density_at_zero():
    def mode(x):
        return 1e-9 * np.cos(np.pi * x / 4)

    model = FisherKPP(domain=4, points=16, edges="absorbing", density=mode)
    totals = pj.simulate(model, 2.05)["N"]
    assert totals[-1] / totals[0] == pytest.approx(np.exp(2.05 * (1 - np.pi**2 / 16)), rel=1e-7)
    assert pj.CriticalPatch()(FisherKPP(r=4.0))["critical_length"] == pytest.approx(np.pi / 2)


@pytest.mark.parametrize("kernel", [Gaussian(D=0.6), ShortRange(D=0.2)], ids=["eq45", "eq46"])
def test_the_integro_differential_model_matches_an_ode_solver(kernel, float64):
    model = NonlocalLogistic(r=0.8, K=3.0, kernel=kernel, domain=60, points=60)
    density = pj.simulate(model, 5)["density"].values
    shares = np.asarray(kernel.weights(1.0, 15))

    def rates(t, N):
        return np.convolve(0.8 * N * (1 - N / 3), shares, "same")

    expected = solve_ivp(rates, (0, 5), density[0], rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(density[-1], expected, atol=2e-6)


@pytest.mark.slow
def test_the_speed_of_the_integro_differential_model():
    result = pj.sweep(NonlocalLogistic(kernel=Gaussian(D=0.1)), {}, pj.Spread())
    assert result["linear_speed"] == pytest.approx(np.sqrt(0.2 * np.e))
    assert result["speed"] == pytest.approx(np.sqrt(0.2 * np.e), rel=0.01)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: NonlocalLogistic(kernel=ShortRange(0.1), domain=20, points=40),
            "ill-posed.*0.6325",
        ),
        (lambda: FisherKPP(D=0.001, domain=100, points=100), "narrower than the grid spacing"),
        (lambda: FisherKPP(r=10, time_step=0.1), "too long"),
        (lambda: FisherKPP(D=-1), "out of bounds"),
        (lambda: pj.Dispersal(FisherKPP(), Gaussian()), "must be a map"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(pj.PopjaxError, match=message):
        build()
