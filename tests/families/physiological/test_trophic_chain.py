"""The reference values, and equilibria and their modes against simulation."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq, curve_fit, fsolve

import popjax as pj
from popjax.models import Medfly, TrophicChain

CONSUMER_INVADES, PREDATOR_INVADES, FOLD = 8.856903e-6, 2.536022e-4, 8.847567e-5


def equilibrium(Rmax):
    """One cell at a time, so that every call shares one compilation."""
    return pj.sweep(TrophicChain(), {"Rmax": [Rmax]}, pj.Equilibrium()).squeeze()


@jax.jit
def run(state, first, last):
    """The state after 4,000 days in which Rmax moves steadily, and the predator on the way."""

    def step(state, Rmax):
        state = TrophicChain(Rmax=Rmax).step(state, 0.0)
        return state, state.env["P"]

    return jax.lax.scan(step, state, jax.numpy.linspace(first, last, 4000))


start = jax.jit(lambda model: model.initial_state())
observe = jax.jit(
    lambda model, state: model.observe(state) | {"status": model.capabilities().state.status(state)}
)


def test_medfly_growth_rate():
    result = pj.sweep(Medfly(), {"aj": [11.0]}, pj.Demography()).squeeze()
    assert result["growth_rate"] == pytest.approx(0.41905662, abs=1e-8)
    assert result["generation_time"] == pytest.approx(np.log(result["R0"].item()) / 0.41905662)
    assert result["stable_structure"].sum() == pytest.approx(1)
    # Maturing multiplies reproductive value by the discount and the deaths that it has outlasted.
    hazard = 0.00095 / 0.0581 * np.expm1(0.0581 * 11)
    assert result["reproductive_value"].values == pytest.approx(
        [1, np.exp(11 * 0.41905662 + hazard)]
    )


def test_three_thresholds(float64):
    compiled = jax.jit(
        lambda x, Rmax: TrophicChain(Rmax=Rmax).capabilities().equilibrium().residual(x)
    )

    def residual(R, P, B, births, Rmax):
        return np.asarray(compiled(np.array([R, P, B, births]), np.float64(Rmax)))

    R = brentq(lambda R: residual(R, 0, 0, 1, R)[3], 8.7e-6, 1e-5, xtol=1e-18)
    assert pytest.approx(CONSUMER_INVADES, rel=1e-6) == R

    prey = 0.01 / (5000 * (0.5 - 0.01 * 0.1))
    minus_intake, _, prey_per_birth, _ = residual(R, 0, 0, 1, R)
    assert R - minus_intake * prey / prey_per_birth / 0.1 == pytest.approx(PREDATOR_INVADES, 1e-6)

    def supply(R):
        P = fsolve(lambda P: residual(R, P[0] * 1e-5, prey, 1, R)[3], 4.0, xtol=1e-9)[0] * 1e-5
        minus_intake, _, excess, _ = residual(R, P, prey, 1, R)
        return R - minus_intake * prey / (excess + prey) / 0.1

    assert min(map(supply, np.linspace(1.25e-5, 1.4e-5, 61))) == pytest.approx(FOLD, rel=1e-5)


@pytest.mark.parametrize("Rmax", [1.0e-4, 1.5e-4])
@pytest.mark.slow
def test_simulation_settles_on_the_stable_equilibrium(Rmax, float64):
    model, found = TrophicChain(Rmax=Rmax), equilibrium(Rmax)
    end = observe(model, run(start(model), Rmax, Rmax)[0])
    assert found["stable"] and end["status"] == 0
    for name in ("R", "P"):
        assert end[name].item() == pytest.approx(found[name].item(), rel=1e-4)
    for name in ("juvenile", "adult", "B", "biomass", "intake"):
        assert end[name].item() == pytest.approx(found[name].item(), rel=2e-3)
    # Counting cohorts is the midpoint rule, whose error is known where nearly all die young.
    error = (0.01 + 5000 * found["P"].item() / (1 + 500 * found["B"].item())) ** 2 / 24
    assert end["N"].item() == pytest.approx(found["N"].item() / (1 + error), rel=3e-3)


@pytest.mark.slow
def test_no_positive_equilibrium_below_the_fold():
    assert equilibrium(0.99 * FOLD)["status"] == pj.Status.NO_EQUILIBRIUM
    assert equilibrium(1.01 * FOLD)["status"] == pj.Status.OK


@pytest.mark.parametrize(("Rmax", "stable"), [(2.8e-4, True), (3.3e-4, False)])
@pytest.mark.slow
def test_simulation_confirms_the_hopf_point(Rmax, stable):
    found = equilibrium(Rmax)
    assert found["stable"] == stable
    with pj.precision():
        # Come slowly from a well damped equilibrium, so that the cycles are small.
        state = start(TrophicChain(Rmax=2e-4))
        for first, last in ((2e-4, 2e-4), (2e-4, Rmax), (Rmax, Rmax)):
            state, predators = run(state, first, last)
    rate, frequency = found["growth_rate"].item(), found["frequency"].item()

    def wave(t, a, b, c, rate, frequency):
        return c + np.exp(rate * t) * (a * np.cos(frequency * t) + b * np.sin(frequency * t))

    deviation = np.asarray(predators)[1000:] / found["P"].item() - 1
    time = 1.0 * np.arange(len(deviation))
    fitted = curve_fit(wave, time, deviation, [0.01, 0.01, 0, rate, frequency])[0]
    assert fitted[3] == pytest.approx(rate, rel=0.1)
    assert fitted[4] == pytest.approx(frequency, rel=2e-3)


@pytest.mark.slow
def test_continuation_finds_the_thresholds():
    diagram = pj.continuation(TrophicChain(), "Rmax", (1e-6, 4e-4), num=30)
    kinds, values = diagram["bifurcation_kind"].values, diagram["bifurcation_value"].values
    assert values[kinds == "branch"] == pytest.approx([CONSUMER_INVADES, PREDATOR_INVADES], 1e-6)
    assert values[kinds == "fold"] == pytest.approx([FOLD], rel=1e-6)
    assert 2.8e-4 < values[kinds == "hopf"].max() < 3.3e-4
    assert not diagram["status"].any()
