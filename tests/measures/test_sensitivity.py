import jax
import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from popjax.models import LPA, Leslie, Ricker

NOT_DIFFERENTIABLE = pj.Status.NOT_DIFFERENTIABLE


def mean_adults(model):
    return {"mean": pj.Orbit(500, 480)(model)["A"][1:].mean()}


@pytest.mark.slow
def test_equilibrium_of_ricker_even_where_the_orbit_is_chaotic():
    r = np.array([0.5, 1.001, 5, 17])
    found = pj.sweep(Ricker(c=2), {"r": r}, pj.Sensitivity(pj.Equilibrium(), wrt=["r", "c"]))
    assert list(found.status) == [pj.Status.NO_EQUILIBRIUM, 0, 0, 0]
    assert found.N_sensitivity.dims == ("r", "wrt")
    assert found.N_sensitivity[0].isnull().all()
    np.testing.assert_allclose(found.N_sensitivity.sel(wrt="r")[1:], 1 / (2 * r[1:]), rtol=1e-9)
    np.testing.assert_allclose(found.N_elasticity.sel(wrt="c")[1:], -1, rtol=1e-9)
    bars = pj.plot(found.sel(r=5), variable="N").patches
    assert [bar.get_width() for bar in bars] == pytest.approx([1 / np.log(5), -1])


def test_a_users_function_agrees_with_central_differences_and_chaos_is_flagged():
    model = LPA(mu_a=0.96)
    found = pj.sweep(model, {"c_pa": [0.05, 0.35, 1.0]}, pj.Sensitivity(mean_adults))
    assert list(found.wrt) == list(pj.parameters(model))
    assert list(found.status) == [0, NOT_DIFFERENTIABLE, 0]
    assert found.mean_elasticity[1].isnull().all()

    at = pj.parameters(model.replace(c_pa=0.05))
    points = [at | {name: at[name] * (1 + h)} for name in at for h in (1e-6, -1e-6)]
    up, down = np.log(pj.sweep(model, points, mean_adults)["mean"].values).reshape(-1, 2).T
    np.testing.assert_allclose(found.mean_elasticity[0], (up - down) / 2e-6, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_lyapunov_from_the_peak_of_the_map():
    measure = pj.Sensitivity(pj.Lyapunov(), wrt="r")
    for start in (0.5, 1.0):
        found = pj.sweep(Ricker(), {"r": [5, 17, 20]}, measure, initial={"N": start})
        assert list(found.status) == [0, NOT_DIFFERENTIABLE, NOT_DIFFERENTIABLE]
        assert found.lyapunov_sensitivity[0, 0] == pytest.approx(1 / (5 * (np.log(5) - 1)))


@pytest.mark.slow
def test_steady_growth_arrays_and_initial_values():
    measure = pj.Sensitivity(pj.Orbit(0, 2000, every=1000), wrt=["fertility", "initial.N1"])
    found = pj.sweep(Leslie([0, 2.2], [0.5]), {}, measure)
    assert found.status == 0
    assert found.N1_elasticity.dims == ("time", "wrt")
    assert list(found.wrt) == ["fertility[0]", "fertility[1]", "initial.N1"]
    np.testing.assert_allclose(found.N1_elasticity.sel(time=2000), [0, 1000, 1])


def test_a_function_that_steps_the_model_itself():
    def last(model):
        step = lambda _, state: model.step(state, 0)  # noqa: E731
        return {"last": jax.lax.fori_loop(0, 40, step, model.initial_state())["N"]}

    found = pj.sweep(Ricker(), {"r": [3, 20]}, pj.Sensitivity(last, "r"))
    assert list(found.status) == [0, NOT_DIFFERENTIABLE]
    allowed = pj.Sensitivity(last, "r", max_amplification=np.inf)
    assert list(pj.sweep(Ricker(), {"r": [3, 20]}, allowed).status) == [0, 0]


@pytest.mark.slow
def test_attractor():
    measure = pj.Sensitivity(pj.Attractor(), wrt="r")
    found = pj.sweep(Ricker(), {"r": [5, 10, 17]}, measure)
    assert list(found.status) == [0, 0, NOT_DIFFERENTIABLE]
    # The mean over any cycle is ln r.
    np.testing.assert_allclose(found.N_mean_sensitivity[:2, 0], [1 / 5, 1 / 10])


@pytest.mark.slow
def test_second_derivatives_and_reverse_mode(float64):
    first = pj.Sensitivity(pj.Equilibrium(), "r")
    second = jax.jit(pj.Sensitivity(first, "r").__call__)(Ricker(r=4))
    assert second["N_sensitivity_sensitivity"][0, 0] == pytest.approx(-1 / 16)
    slope = jax.jit(jax.grad(lambda model: first(model)["N_sensitivity"][0]))(Ricker(r=4))
    assert slope.r == pytest.approx(-1 / 16)


@pytest.mark.parametrize(
    ("measure", "wrt", "message"),
    [
        (mean_adults, ["c_ap"], "Did you mean"),
        (mean_adults, ["b", "b"], "same number"),
        (mean_adults, [], "list of names"),
        (pj.Lyapunov, ["b"], "is a class"),
        (lambda model: {"count": jnp.int32(1)}, ["b"], "no derivative"),
    ],
)
def test_bad_input(measure, wrt, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.sweep(LPA(), {}, pj.Sensitivity(measure, wrt))
