"""A front with a sharp Allee threshold does not lock to the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.signal import fftconvolve
from scipy.stats import norm

import popjax as pj
from popjax.families.dispersal.subcells import cell_average
from popjax.kernels import Gaussian, Laplace


class Switch(pj.Map):
    """Full above a threshold and empty below it, so the front's speed has a closed form."""

    threshold_share: float = 0.3
    capacity: float = 1.0

    def initial_state(self):
        return {"N": self.capacity}

    def step(self, state, t):
        return {"N": self.capacity * (state["N"] > self.threshold_share * self.capacity)}


class Ramp(pj.Map):
    foot: float = 0.3

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        return {"N": jnp.clip(8 * (state["N"] - self.foot), 0, 1)}


def test_a_jump_in_growth_gives_the_closed_form_speed_or_a_status():
    shares = np.array([0.1, 0.4, 0.47, 0.55, 0.499])
    model = pj.Dispersal(Switch(capacity=300.0), Gaussian(D=2.0), radius=20)
    result = pj.sweep(model, {"threshold_share": shares}, pj.Spread(10, 30))
    np.testing.assert_allclose(result.speed[:-1], norm.isf(shares[:-1], scale=2), atol=0.004)
    assert list(result.status) == [0, 0, 0, 0, pj.Status.STEP_TOO_COARSE]


@pytest.mark.slow
def test_growth_with_kinks_matches_convolution_on_a_fine_grid():
    def direct(foot):
        x, weights = np.arange(-60, 60, 0.005), np.exp(-np.abs(np.arange(-4000, 4001)) * 0.005)
        density, totals = 1.0 * (np.abs(x) < 10), []
        for _ in range(40):
            grown = np.clip(8 * (density - foot), 0, 1)
            density = fftconvolve(grown, weights / weights.sum(), "same")
            totals.append(density.sum() * 0.005)
        return (totals[-1] - totals[-21]) / 40

    feet = [0.2, 0.33, 0.42, 0.46]
    model = pj.Dispersal(Ramp(), Laplace(scale=1.0), radius=10)
    result = pj.sweep(model, {"foot": feet}, pj.Spread(20, 20))
    np.testing.assert_allclose(result.speed, [direct(foot) for foot in feet], atol=0.002)


@pytest.mark.slow
def test_a_disc_in_the_plane_grows_at_the_speed_that_its_curvature_allows():
    model = pj.Dispersal(Switch(0.4), Gaussian(D=0.5), radius=8, domain=[(-16, 16)] * 2)
    radii = np.sqrt(pj.simulate(model, 10).N.values / np.pi)
    expected = norm.isf(0.4) - 0.5 / radii[2:].mean()
    assert (radii[-1] - radii[2]) / 8 == pytest.approx(expected, rel=0.03)


def test_maps_without_a_sharp_threshold_are_read_once_in_each_cell():
    class MateFinding(Ramp):
        def step(self, state, t):
            return {"N": state["N"] ** 2 / (self.foot**2 + state["N"] ** 2)}

    for local in (pj.models.Ricker(r=17), MateFinding()):
        assert pj.Dispersal(local, Gaussian())._subcells == 1


averaged = jax.jit(
    lambda fields, periodic: cell_average(jnp.abs, fields, 16, periodic), static_argnums=1
)


@given(arrays(float, (2, 5, 4), elements=st.floats(0, 1e3)), st.booleans())
def test_averaging_within_cells_conserves_individuals(fields, periodic):
    with pj.precision("float64"):
        line = averaged(fields[..., 0], periodic)
        plane = averaged(fields, periodic)
    np.testing.assert_allclose(line, fields[..., 0], rtol=1e-12, atol=1e-100)
    np.testing.assert_allclose(plane, fields, rtol=1e-12, atol=1e-100)


@pytest.mark.slow
def test_convergence_gives_the_error_of_a_grid_and_of_a_time_step():
    model = pj.Dispersal(pj.models.Ricker(r=5), Laplace(scale=0.5), domain=40, edges="absorbing")
    study = pj.convergence(model, values=[0.2, 0.1], duration=4)
    coarse, fine = (
        pj.simulate(pj.Dispersal(model.local, model.kernel, domain=40, points=n), 4)
        for n in (200, 6400)
    )
    true = max(abs(coarse[k] - fine[k]).max() / fine[k].max() for k in ("N", "front", "probe"))
    assert float(study.error[0]) == pytest.approx(float(true), rel=0.2)
    in_time = pj.convergence(pj.models.FisherKPP(domain=20, edges="reflecting"), values=[0.2, 0.1])
    assert in_time.error.dims == ("dt",) and in_time.error[1] < in_time.error[0] / 2


def test_convergence_refuses_a_grid_that_an_array_fixes():
    model = pj.Dispersal(pj.models.Ricker(), Gaussian(), domain=10, habitat=np.ones(64))
    with pytest.raises(pj.PopjaxError, match="functions of position"):
        pj.convergence(model)
