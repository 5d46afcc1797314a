import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import popjax as pj
from popjax.kernels import Gaussian, Laplace, ShortRange
from popjax.models import LPA, Matrix, ResourceLeslie, Ricker

FRONTS = {10: 7.62, 40: 31.20, 100: 79.03, 200: 159.02}


@functools.cache
def invasion(dtype="float64"):
    return pj.simulate(pj.Dispersal(Ricker(r=5), Gaussian(D=0.1)), 200, dtype=dtype)


def gaussian(D, spacing, reach=70):
    shares = np.exp(-((spacing * np.arange(-reach, reach + 1)) ** 2) / (4 * D))
    return shares / shares.sum()


def test_totals_after_four_generations():
    model = pj.models.Dispersal(Ricker(), Gaussian(D=0.1))
    totals = pj.sweep(model, {"local.r": [5, 17]}, pj.Orbit(0, 4))["N"]
    np.testing.assert_allclose(totals.sel(time=0), 4, rtol=1e-12)
    np.testing.assert_allclose(totals.sel(time=4), [9.5392, 21.392], rtol=2e-3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_round_off_seeds_nothing_ahead_of_the_front(dtype):
    run = invasion(dtype)
    assert run["status"] == 0
    np.testing.assert_allclose(run["front"][list(FRONTS)], list(FRONTS.values()), atol=0.015)
    assert run["density"].sel(time=25, x=slice(60, None)).max().item() < 1e-80
    assert run["density"].min() >= 0


def test_two_hundred_generations_match_direct_convolution():
    run = invasion()
    density = np.where(np.abs(run["x"]) <= 1, 2.0, 0.0)
    np.testing.assert_array_equal(run["density"][0], density)
    for _ in range(200):
        density = np.convolve(5 * density * np.exp(-density), gaussian(0.1, 0.08), "same")
    np.testing.assert_allclose(run["density"][-1], density, rtol=1e-9, atol=1e-40)
    np.testing.assert_array_equal(run["probe"], run["density"].sel(x=0))


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_a_fine_grid_whose_cells_the_release_cuts_is_convolved_by_fft(dtype):
    model = pj.Dispersal(Ricker(r=5), Gaussian(D=0.1), domain=(-171, 171), points=12001)
    assert model._layout.plans[0].shells[0]
    run = pj.simulate(model, 200, dtype=dtype, observables=["N", "front"])
    assert run["N"][4] == pytest.approx(9.5392, rel=2e-4)
    np.testing.assert_allclose(run["front"][list(FRONTS)], list(FRONTS.values()), atol=0.015)


@pytest.mark.slow
def test_the_default_domain_grows_with_the_run():
    run = pj.simulate(pj.Dispersal(Ricker(r=5), Gaussian(D=0.1)), 600, observables="front")
    assert run["status"] == 0
    assert (run["front"][600] - run["front"][400]) / 200 == pytest.approx(0.802356, rel=1.5e-3)


def test_a_front_at_an_open_edge_sets_the_status_and_nothing_wraps_round():
    model = pj.Dispersal(Ricker(), Gaussian(D=0.5), domain=(-4, 156), points=320)
    with pytest.warns(pj.PopjaxWarning, match="reached-edge"):
        run = pj.simulate(model, 6)
    assert run["status"] == pj.Status.REACHED_EDGE
    assert run["density"][-1, 0] > 0.5
    assert run["density"][-1, -1] == 0


@pytest.mark.slow
def test_stages_move_by_their_own_kernels_in_a_habitat_that_varies():
    kernels = {"A": Gaussian(D=0.5), "L": Gaussian(D=0.125)}
    model = pj.Dispersal(
        LPA(), kernels, domain=(-10, 10), points=40, edges="reflecting",
        habitat={"b": lambda x: np.where(x > 2, 0.25, 1)},
    )  # fmt: skip
    run = pj.simulate(model, 12, initial={"A": 50.0})
    x, lpa = run["x"].values, LPA()
    L, P, A = np.outer([250, 5, 25], np.abs(x) < 1)

    def moved(field, D):
        return np.convolve(np.pad(field, 70, "symmetric"), gaussian(D, 0.5), "valid")

    for _ in range(12):
        born = np.where(x > 2, 0.25, 1) * lpa.b * A * np.exp(-lpa.c_el * L - lpa.c_ea * A)
        adults = P * np.exp(-lpa.c_pa * A) + (1 - lpa.mu_a) * A
        L, P, A = moved(born, 0.125), (1 - lpa.mu_l) * L, moved(adults, 0.5)
    for name, field in {"L": L, "P": P, "A": A}.items():
        np.testing.assert_allclose(run[f"{name}_density"][-1], field, rtol=1e-10)
        assert run[name][-1] == pytest.approx(field.sum() / 2)
    np.testing.assert_allclose(run["density"][-1], L + P + A, rtol=1e-10)


def test_a_plane_with_a_map_of_the_habitat_and_a_given_start():
    survival = np.random.default_rng(0).uniform(size=(24, 16))
    model = pj.Dispersal(
        Ricker(), Gaussian(D=0.15), domain=[(0, 12), (0, 8)], edges="absorbing", probe=(3.25, 1.25),
        habitat=survival, density=lambda x, y: np.exp(-x - 2 * y),
    )  # fmt: skip
    run = pj.simulate(model, 5)
    density = np.exp(-model.x[:, None] - 2 * model.y)
    kernel = np.outer(*[gaussian(0.15, 0.5, 12)] * 2)
    for _ in range(5):
        density = scipy.signal.convolve2d(survival * 5 * density * np.exp(-density), kernel, "same")
    assert run["density"].dims == ("time", "x", "y")
    np.testing.assert_allclose(run["density"][-1], density, rtol=1e-10)
    assert run["probe"][-1] == pytest.approx(density[6, 2])


def test_a_disc_released_in_the_plane_grows_as_a_sharp_disc_would():
    run = pj.simulate(pj.Dispersal(Ricker(r=5), Gaussian(D=0.1), dimensions=2), 1)
    np.testing.assert_allclose(run["N"], [2 * np.pi, 10 * np.exp(-2) * np.pi], rtol=5e-3)


class TwoSexes(pj.Map):
    """Undefined at zero density, with a counter and a derived observable."""

    births: float = 3.0

    def initial_state(self):
        return {"F": 1.0, "M": 2.0, "year": 0}

    def step(self, state, t):
        F, M = state["F"], state["M"]
        young = self.births * F * M / (F + M) * (1 + 0.5 * (state["year"] % 2))
        return {"F": young, "M": young, "year": state["year"] + 1}

    def observe(self, state):
        return {"biomass": 2 * state["F"] + 3 * state["M"]}


def test_a_users_map_that_is_undefined_where_nobody_lives():
    model = pj.Dispersal(TwoSexes(), Gaussian(D=0.125), domain=80, points=160)
    run = pj.simulate(model, 3)
    np.testing.assert_allclose(run["biomass"], [16, 20, 45, 67.5])
    assert run["density"][-1, 0] == 0


@pytest.mark.slow
def test_a_resource_is_everywhere_and_stays_put():
    model = pj.Dispersal(ResourceLeslie(), Gaussian(D=0.125), domain=60, points=120)
    run = pj.simulate(model, 4)
    assert run["R_density"][-1, 0] == pytest.approx(100)
    np.testing.assert_allclose(run["density"], run["N_density"])


@pytest.mark.slow
def test_the_classes_of_a_long_vector_go_by_their_names():
    matrix = np.random.default_rng(0).uniform(0, 0.2, (10, 10))
    model = pj.Dispersal(Matrix(matrix), {"N10": Gaussian(D=0.125)}, domain=60, points=120)
    run = pj.simulate(model, 3, initial={"N": 5.0})
    assert run["N"][-1] == pytest.approx(np.linalg.matrix_power(matrix, 3).sum() / 2)


def test_the_short_range_expansion_is_a_stencil():
    model = pj.Dispersal(Ricker(), ShortRange(D=0.1), domain=20, points=40)
    density = pj.simulate(model, 1)["density"].values
    grown = 5 * density[0] * np.exp(-density[0])
    np.testing.assert_allclose(density[1], grown + 0.1 * np.diff(np.pad(grown, 1), 2) / 0.25)


@pytest.mark.slow
def test_cells_that_a_given_grid_cannot_resolve_fail_alone():
    model = pj.Dispersal(Ricker(), Gaussian(), domain=64, points=256)
    result = pj.sweep(model, {"kernel.D": [0.001, 0.1, 1.0]}, pj.Orbit(0, 3))
    assert result["status"].values.tolist() == [pj.Status.STEP_TOO_COARSE, 0, 0]


@pytest.mark.slow
def test_a_kernel_that_outgrows_its_plan_under_jit_fails_by_its_status():
    model = pj.Dispersal(Ricker(), Gaussian(D=0.1), domain=64, points=256)
    status = jax.jit(jax.vmap(lambda D: pj.Orbit(0, 2)(model.replace({"kernel.D": D}))["status"]))
    assert status(jnp.array([0.15, 1.0])).tolist() == [0, pj.Status.STEP_TOO_COARSE]


@pytest.mark.slow
def test_a_kernel_is_fitted_to_a_census(tmp_path):
    def build(r, scale):
        return pj.Dispersal(Ricker(r=r), Laplace(scale), domain=40, points=160, edges="absorbing")

    run = pj.simulate(build(4.0, 0.6), 10)
    noise = np.exp(np.random.default_rng(0).normal(0, 1e-3, 11) * (run["time"].values > 0))
    pd.DataFrame({"time": run["time"], "N": run["N"] * noise}).to_csv(
        tmp_path / "n.csv", index=False
    )
    census = pj.read_census(tmp_path / "n.csv")
    fit = pj.fit(build(5.0, 0.5), census, method="trajectory", scale="log", fixed=["local.c"])
    assert fit.model.kernel.scale == pytest.approx(0.6, rel=0.02)
    assert fit.model.local.r == pytest.approx(4.0, rel=0.02)


@pytest.mark.slow
def test_a_bounded_population_has_an_equilibrium_and_an_exponent():
    model = pj.Dispersal(Ricker(r=5), Gaussian(D=0.5), domain=6, points=8, edges="reflecting")
    result = pj.sweep(model, {}, [pj.Equilibrium(), pj.Lyapunov(100, 100)])
    assert result["N"] == pytest.approx(6 * np.log(5))
    assert result["lyapunov"] == pytest.approx(np.log(np.log(5) - 1), abs=1e-3)


@pytest.mark.parametrize("platform", ["tpu", pytest.param("cuda", marks=pytest.mark.slow)])
def test_it_lowers_for_accelerators(platform):
    model = pj.Dispersal(Ricker(), Laplace(), domain=100, points=1000)
    traced = jax.jit(lambda model: pj.Spread(2, 6)(model)).trace(model)
    assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domain": (5, -5)}, "impossible"),
        ({"domain": (0, np.inf)}, "impossible"),
        ({"domain": -3}, "impossible"),
        ({"domain": 100, "points": 64}, "narrower than the grid spacing.*at least 224 points"),
        ({"points": 2.5}, "whole number"),
        ({"edges": "periodc"}, "Did you mean 'periodic'"),
        ({"dimensions": 3}, "1 or 2"),
        ({"domain": 10, "probe": 8}, "not a point of the domain"),
        ({"density": np.ones(50)}, "needs the `domain`"),
        ({"domain": 10, "points": 40, "density": np.ones(50)}, "has shape"),
        ({"domain": 10, "density": lambda x: -x}, "out of bounds"),
        ({"domain": 10, "habitat": {"q": lambda x: x**2}}, "no parameter 'q'"),
        ({"kernel": {"A": Gaussian()}}, "no stage 'A'"),
        ({"kernel": np.exp}, "Custom"),
        ({"kernel": ShortRange(D=0.1), "domain": 10, "points": 100}, "ill-posed.*0.4472"),
        ({"local": Ricker}, "is a class"),
        ({"resident": "N"}, "nothing invades"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.Dispersal(**{"local": Ricker(), "kernel": Gaussian(D=0.1)} | options)
