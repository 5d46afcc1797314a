import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy.optimize import brentq, minimize_scalar

import popjax as pj
from popjax.kernels import Cauchy, Custom, Empirical, Gaussian, Laplace
from popjax.models import LPA, Leslie, Ricker

slow = pytest.mark.slow


def least_speed(log_growth, steepest=20.0):
    bounds, options = (1e-3, steepest), {"xatol": 1e-10}
    return minimize_scalar(lambda s: log_growth(s) / s, bounds=bounds, options=options).fun


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def spread(model, over=None, *window):
    return pj.sweep(model, over or {}, pj.Spread(*window))


@pytest.mark.slow
def test_speeds_across_a_wide_sweep_with_no_domain_given():
    model = pj.Dispersal(Ricker(), Gaussian())
    result = spread(model, {"local.r": [0.5, 2, 5, 17, 60], "kernel.D": [1e-3, 0.1, 10]})
    expected = 2 * np.sqrt(np.maximum(np.log(result["local.r"]), 0) * result["kernel.D"])
    assert not result["status"].any() and not result["accelerating"].any()
    np.testing.assert_allclose(result["speed"], expected, rtol=0.01)
    np.testing.assert_allclose(result["linear_speed"], expected, rtol=1e-12)
    reference = result.sel({"local.r": 5, "kernel.D": 0.1})
    assert reference["speed"] == pytest.approx(0.802356, rel=0.01)
    assert reference["linear_speed"] == pytest.approx(0.802356, abs=1e-6)
    assert reference["front_position"] == pytest.approx(159.02, abs=0.01)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])
@pytest.mark.slow
def test_the_gradient_of_the_speed_agrees_with_the_closed_form(dtype):
    model = pj.Dispersal(Ricker(r=17), Gaussian(D=0.1))

    @jax.jit
    def slopes(r):
        return jax.grad(lambda model: pj.Spread()(model)["speed"])(model.replace(r=r))

    for r in (5.0, 17.0):
        with pj.precision(dtype):
            gradient = slopes(r)
        assert gradient.local.r == pytest.approx(np.sqrt(0.1 / np.log(r)) / r, rel=0.01)
        assert pytest.approx(np.sqrt(np.log(r) / 0.1), rel=0.01) == gradient.kernel.D


@slow
def test_the_linear_speed_has_exact_derivatives_in_a_model_built_from_tracers(float64):
    def speed(D):
        return pj.Spread(2, 2)(pj.Dispersal(Ricker(r=5), Gaussian(D=D)))["linear_speed"]

    first, second = jax.jit(lambda D: jax.jvp(jax.grad(speed), (D,), (1.0,)))(3.0)
    assert first == pytest.approx(np.sqrt(np.log(5) / 3), rel=1e-9)
    assert second == pytest.approx(-np.sqrt(np.log(5) / 27) / 2, rel=1e-6)


@pytest.mark.slow
def test_lpa_with_only_adults_moving():
    lpa = LPA()

    def log_growth(s):
        moves = np.exp(0.1 * s**2)
        matrix = [[0, 0, lpa.b], [1 - lpa.mu_l, 0, 0], [0, moves, moves * (1 - lpa.mu_a)]]
        return np.log(radius(matrix))

    result = spread(pj.Dispersal(lpa, {"A": Gaussian(D=0.1)}))
    assert result["linear_speed"] == pytest.approx(least_speed(log_growth), rel=1e-9)
    assert result["speed"] == pytest.approx(least_speed(log_growth), rel=0.01)


@slow
def test_the_linear_speed_of_an_imprimitive_matrix():
    model = pj.Dispersal(Leslie([0, 0, 12], [0.5, 0.5]), {"N1": Gaussian(D=0.1)})
    expected = 2 * np.sqrt(0.1 * np.log(3)) / 3
    assert spread(model, {}, 3, 9)["linear_speed"] == pytest.approx(expected, rel=1e-9)


MOVES = np.array([0.1, 0.25, 0.3, 0.7, 1.1, 1.9])


@slow
@pytest.mark.parametrize(
    ("kernel", "mgf"),
    [
        (Laplace(scale=0.5), lambda s: 1 / (1 - s**2 / 4)),
        (Custom(lambda d, a: jnp.exp(-d / a), a=0.5), lambda s: 1 / (1 - s**2 / 4)),
        (Empirical(MOVES), lambda s: np.cosh(s * MOVES).mean()),
    ],
)
def test_other_thin_kernels(kernel, mgf):
    result = spread(pj.Dispersal(Ricker(r=3), kernel))
    expected = least_speed(lambda s: np.log(3 * mgf(s)), 1.999)
    assert result["linear_speed"] == pytest.approx(expected, rel=1e-6)
    assert result["speed"] == pytest.approx(expected, rel=0.01)
    assert not result["accelerating"]


@slow
def test_a_circular_front():
    result = spread(pj.Dispersal(Ricker(r=5), Gaussian(D=0.1), dimensions=2), {}, 20, 20)
    # Curvature and the usual lag take 2 / (s t) off the speed, where s = 4.01 is the front's slope.
    assert result["speed"] == pytest.approx(0.802356 - 2 / (4.01 * 30), rel=3e-3)


@pytest.mark.slow
def test_a_fat_tail_is_reported_as_accelerating_even_once_it_has_left_the_domain():
    model = pj.Dispersal(Ricker(), Cauchy(scale=1.0), domain=1000, points=1000)
    result = spread(model, {"r": [0.5, 2, 9]}, 2, 6)
    assert result["accelerating"].values.tolist() == [False, True, True]
    assert result["status"][1:].values.tolist() == [0, pj.Status.REACHED_EDGE]
    assert np.isnan(result["linear_speed"][1]) and np.isnan(result["speed"][2])


@slow
def test_a_front_under_an_exponential_root_tail_moves_as_the_square_of_time():
    model = pj.Dispersal(Ricker(r=2), Custom(lambda d: jnp.exp(-jnp.sqrt(d))))
    front = pj.simulate(model, 80, dtype="float32", observables="front")["front"].values
    assert (np.sqrt(front[80]) - np.sqrt(front[60])) / 20 == pytest.approx(np.log(2), rel=0.03)


class Allee(pj.Map):
    """Nearly all or nothing, so a front advances by a quantile of the kernel in each step."""

    critical: float = 0.2

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        def rise(density):
            return jax.nn.sigmoid((density - self.critical) / 0.02)

        return {"N": rise(state["N"]) - rise(0.0)}


@slow
def test_pushed_fronts_advance_and_retreat():
    model = pj.Dispersal(Allee(), Gaussian(D=0.5), domain=200, points=2000, radius=40.0)
    result = spread(model, {"critical": [0.25, 0.7]}, 10, 30)
    expected = scipy.stats.norm.isf([0.25, 0.7])
    np.testing.assert_allclose(result["speed"], expected, rtol=0.02)
    np.testing.assert_array_equal(result["linear_speed"], 0)
    assert not result["accelerating"].any()


class Seasonal(pj.Map):
    good: float = 8.0

    def initial_state(self):
        return {"N": 0.1}

    def step(self, state, t):
        return {"N": jnp.where(t % 2, 0.5, self.good) * state["N"] / (1 + 30 * state["N"])}


@slow
def test_seasonal_rates_at_densities_below_the_usual_threshold():
    result = spread(pj.Dispersal(Seasonal(), Gaussian(D=0.1)))
    assert result["linear_speed"] == pytest.approx(2 * np.sqrt(0.1 * np.log(2)))
    assert result["speed"] == pytest.approx(2 * np.sqrt(0.1 * np.log(2)), rel=0.01)


class Competitors(pj.Map):
    def initial_state(self):
        return {"native": 0.3, "invader": 0.5}

    def step(self, state, t):
        native, invader = state["native"], state["invader"]
        return {
            "native": 2 * native / (1 + native + invader),
            "invader": 6 * invader / (1 + invader + 0.5 * native),
        }


@slow
def test_an_invader_meets_the_resident_at_its_equilibrium():
    result = spread(pj.Dispersal(Competitors(), Gaussian(D=0.1), resident="native"))
    assert result["linear_speed"] == pytest.approx(2 * np.sqrt(0.1 * np.log(4)))
    assert result["speed"] == pytest.approx(2 * np.sqrt(0.1 * np.log(4)), rel=0.01)


@slow
def test_no_speed_is_given_for_a_front_at_a_real_edge_or_one_that_is_never_seen():
    model = pj.Dispersal(Ricker(), Gaussian(), domain=40, edges="reflecting", threshold=0.5)
    result = spread(model, {"r": [1.2, 2, 9]}, 10, 15)
    expected = [pj.Status.NOT_CONVERGED, 0, pj.Status.REACHED_EDGE]
    assert result["status"].values.tolist() == expected


@pytest.mark.slow
def test_the_critical_patch_of_a_laplace_kernel_and_its_derivative(float64):
    model = pj.Dispersal(Ricker(), Laplace(scale=0.5), domain=10)

    def exact(r):
        return np.arctan(1 / np.sqrt(r - 1)) / np.sqrt(r - 1)

    length = jax.jit(
        jax.value_and_grad(lambda r: pj.CriticalPatch()(model.replace(r=r))["critical_length"])
    )
    for r in (1.1, 2.0, 30.0):
        value, slope = length(r)
        assert value == pytest.approx(exact(r), rel=3e-4)
        assert slope == pytest.approx((exact(r + 1e-6) - exact(r - 1e-6)) / 2e-6, rel=1e-3)
    assert length(0.9)[0] == np.inf


def gaussian_retention(length):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    gaps = (nodes[:, None] - nodes) * length / 2
    return np.exp(-(gaps**2) / 0.4) / np.sqrt(0.4 * np.pi) * weights * length / 2


@slow
def test_the_critical_patch_of_a_structured_population():
    def excess(length):
        kept, stay = gaussian_retention(length), np.eye(40)
        return radius(np.block([[0 * stay, 2 * kept], [0.4 * stay, 0.5 * stay]])) - 1

    model = pj.Dispersal(Leslie([0, 2], [0.4, 0.5]), {"N1": Gaussian(D=0.1)})
    result = pj.sweep(model, {"survival[1]": [0.5, 1.0]}, pj.CriticalPatch())
    np.testing.assert_allclose(result["critical_length"], [brentq(excess, 0.1, 5), 0], rtol=1e-4)


@slow
def test_the_critical_patch_of_a_seasonal_population_needs_its_period():
    model = pj.Dispersal(Seasonal(), Gaussian(D=0.1))
    expected = brentq(lambda length: 2 * radius(gaussian_retention(length)) - 1, 0.1, 5)
    result = pj.sweep(model, {}, pj.CriticalPatch(period=2))
    assert result["critical_length"] == pytest.approx(expected, rel=1e-4)
    assert pj.sweep(model, {}, pj.CriticalPatch())["status"] == pj.Status.INVALID_PARAMETERS


@pytest.mark.parametrize("measure", [pj.Spread(), pj.CriticalPatch()])
def test_a_model_without_space_is_refused(measure):
    with pytest.raises(pj.PopjaxError, match="needs a model in space"):
        measure(Ricker())


@pytest.mark.slow
def test_a_noisy_invasion_keeps_its_space():
    skeleton = pj.Dispersal(pj.models.Ricker(r=5), pj.kernels.Gaussian(D=0.1))
    model = pj.Noisy(skeleton, environmental=0.1)
    assert model.capabilities().space.dimensions == 1
    result = pj.sweep(model, {"environmental": [0, 0.1]}, pj.Spread(40, 40))
    linear = 2 * np.sqrt(0.1 * np.log(5))
    np.testing.assert_allclose(result.linear_speed, linear, rtol=1e-6)
    np.testing.assert_allclose(result.speed, linear, rtol=0.02)
    assert result.speed[0] != result.speed[1]
