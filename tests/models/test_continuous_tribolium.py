"""cLPA and cELPA against Henson (1999) and against values computed apart from popjax."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.models import LPA, ContinuousELPA, ContinuousLPA


@pytest.mark.parametrize(("v_a", "adults"), [(0.06, 550.653), (0.3, 127.273)])
def test_reference_trajectories(v_a, adults):
    run = pj.simulate(ContinuousLPA(v_a=v_a), 100)
    assert [float(run[name][0]) for name in "LPA"] == pytest.approx([0, 0, 100])
    assert float(run["A"].sel(time=100)) == pytest.approx(adults, rel=3e-4)


@pytest.mark.slow
def test_reference_cycles():
    found = pj.sweep(ContinuousLPA(), {"v_a": [0.06, 0.3]}, pj.Attractor(3000, 600))
    assert (found["regime"] == pj.Regime.PERIODIC).all()
    np.testing.assert_allclose(found["period"], [64.45, 20.27], rtol=3e-4)
    np.testing.assert_allclose(found["A_min"], [199.13, 118.69], rtol=3e-4)
    np.testing.assert_allclose(found["A_max"], [518.25, 358.66], rtol=3e-4)


def hopf_curve(phi, c_pa, c_ea=0.0025, v_l=0.022):
    """Henson's eqs. 31 and 24: v_a and beta at which i phi is a root."""
    adults = (np.cos(28 * phi) - 1) / (4 * c_ea * np.cos(28 * phi) + c_pa * np.sin(14 * phi) / phi)
    v_a = -phi / (
        np.sin(28 * phi) * (1 - 4 * c_ea * adults) + c_pa * adults * (np.cos(14 * phi) - 1) / phi
    )
    return v_a, v_a * np.exp(14 * v_l + adults * (4 * c_ea + 14 * c_pa))


def test_reference_equilibria_and_roots():
    phi = np.array([0.075, 0.085, 0.32, 0.325])
    v_a, beta = hopf_curve(phi, 0.00029)
    points = {"v_a": [0.06, 0.3, 0.06, *v_a], "beta": [10, 10, 0.08, *beta]}
    found = pj.sweep(ContinuousLPA(), pj.Points(points), pj.Equilibrium())
    cycling, dying, critical = (found.isel(point=i) for i in (slice(2), 2, slice(3, None)))
    np.testing.assert_allclose(cycling["L"], [1348.38993, 2817.98937], rtol=2e-8)
    np.testing.assert_allclose(cycling["P"], [622.40808, 1570.75764], rtol=2e-8)
    np.testing.assert_allclose(cycling["A"], [341.96272, 227.49345], rtol=2e-8)
    np.testing.assert_allclose(cycling["growth_rate"], [0.00341438, 0.00461697], atol=1e-8)
    np.testing.assert_allclose(cycling["frequency"], [0.09808284, 0.31047035], atol=1e-8)
    assert not cycling["stable"].any() and dying["status"] == pj.Status.NO_EQUILIBRIUM
    np.testing.assert_allclose(critical["growth_rate"], 0, atol=1e-12)
    np.testing.assert_allclose(critical["frequency"], phi, rtol=1e-10)


@pytest.mark.parametrize(
    ("beta", "c_pa", "values", "frequencies"),
    [
        (10, 0.00029, [0.03312545, 0.47980963], [0.08765299, 0.31899188]),
        (40, 0.0015, [0.14709830, 0.40290981], [0.29474870, 0.32742668]),
    ],
)
@pytest.mark.slow
def test_reference_hopf_points(beta, c_pa, values, frequencies):
    branch = pj.continuation(ContinuousLPA(beta=beta, c_pa=c_pa), "v_a", (0.01, 0.6))
    assert set(branch["bifurcation_kind"].values) == {"hopf"}
    found, phi = branch["bifurcation_value"].values, branch["bifurcation_frequency"].values
    np.testing.assert_allclose(found[[0, -1]], values, atol=1e-8)
    np.testing.assert_allclose(phi[[0, -1]], frequencies, atol=1e-8)
    np.testing.assert_allclose(hopf_curve(phi, c_pa), [found, np.full(len(phi), beta)], rtol=1e-7)


@pytest.mark.slow
def test_hopf_curves_are_those_of_eq_31():
    over = {"v_a": (0.01, 0.7), "beta": (1, 60)}
    curves = pj.boundary(ContinuousLPA(), over, kind="hopf", lines=2)
    phi = curves["frequency"].values
    assert phi.min() < 0.1 and phi.max() > 0.3
    np.testing.assert_allclose(hopf_curve(phi, 0.00029), [curves["v_a"], curves["beta"]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ContinuousLPA, ContinuousELPA])
def test_simulation_confirms_hopf_points_with_cannibal_larvae(model):
    branch = pj.continuation(model(), "c_el", (0, 0.001))
    assert set(branch["bifurcation_kind"].values) == {"hopf"}
    for critical in branch["bifurcation_value"].values:
        over = {"c_el": critical * np.array([0.8, 1.25])}
        steady = pj.sweep(model(), over, pj.Equilibrium())
        run = pj.sweep(model(), over, pj.Orbit(30_000, 200, every=0.5, observables="L"))
        distance = abs(run["L"] / steady["L"] - 1).max("time")
        assert steady["stable"].sum() == 1
        assert (distance.where(steady["stable"], 0) < 1e-3).all()
        assert (distance.where(~steady["stable"], 1) > 3e-2).all()


@pytest.mark.slow
def test_the_egg_stage_shrinks_to_clpa_at_first_order():
    orbit, eps = pj.Orbit(0, 100, every=1, observables="A"), np.array([0.8, 0.4, 0.2])
    limit = pj.simulate(ContinuousLPA(c_el=0.0002), 100, every=1)["A"]
    runs = pj.sweep(ContinuousELPA(c_el=0.0002, eps=4), {"eps": eps}, orbit)["A"]
    errors = (abs(runs - limit).max("time") / limit.max()).values
    assert errors[-1] < 0.02
    np.testing.assert_allclose(errors[:-1] / errors[1:], 2, rtol=0.1)


def test_conversion_follows_section_2_2():
    lpa = LPA()
    model = ContinuousLPA.from_lpa(lpa, a_L=5, a_P=12)
    assert [model.beta, 5 * model.c_el, 5 * model.c_ea, 16 * model.c_pa] == pytest.approx(
        [lpa.b, lpa.c_el, lpa.c_ea, lpa.c_pa]
    )
    assert np.exp([-12 * model.v_l, -14 * model.v_a]) == pytest.approx([1 - lpa.mu_l, 1 - lpa.mu_a])
    assert ContinuousLPA.from_lpa(lpa, rescale_births=True).beta == pytest.approx(lpa.b / 14)
    with pytest.raises(pj.PopjaxError, match="below 1"):
        ContinuousLPA.from_lpa(LPA(mu_a=1))


@given(st.floats(0.1, 30), st.floats(0, 0.99), st.floats(0, 0.99), st.booleans())
def test_conversion_round_trip(b, mu_l, mu_a, rescale):
    lpa = LPA(b=b, mu_l=mu_l, mu_a=mu_a)
    back = ContinuousLPA.from_lpa(lpa, rescale_births=rescale).to_lpa(rescale_births=rescale)
    assert pj.parameters(back) == pytest.approx(pj.parameters(lpa))


def test_ordinary_parameters_share_one_discretisation():
    models = [ContinuousLPA(v_a=v_a, beta=beta) for v_a in (0.01, 0.6) for beta in (2, 60)]
    assert all(model._grid == models[0]._grid and model.dt == 1 / 16 for model in models)
    assert dataclasses.replace(models[0], dt=0.1).replace(v_a=5).dt == 0.1
    assert models[0].replace(v_a=5).dt == ContinuousLPA(v_a=5, beta=2).dt < 1 / 16
