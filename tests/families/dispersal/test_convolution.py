"""Both methods of convolution against sums written out in NumPy, point by point."""

import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.families.dispersal.convolution import Plan, disperse
from popjax.kernels import Cauchy, Gaussian, Laplace

pytestmark = pytest.mark.usefixtures("float64")

PADDING = {"absorbing": "constant", "periodic": "wrap", "reflecting": "symmetric"}
DIRECT = ((), ())
moved = jax.jit(disperse, static_argnums=(2, 3, 4))


def weights(kernel, spacing, reach, dimensions=1):
    return np.asarray(jax.jit(lambda k: k.weights(spacing, reach, dimensions=dimensions))(kernel))


def summed(field, kernel, edges):
    padded = np.pad(field, len(kernel) // 2, PADDING[edges])
    return scipy.signal.convolve(padded, kernel, "valid", method="direct")


@pytest.mark.parametrize("edges", PADDING)
@pytest.mark.parametrize("shells", [DIRECT, (((20, 4),),) * 2], ids=["direct", "blocks"])
def test_matches_a_direct_sum_over_two_hundred_orders_of_magnitude(edges, shells):
    field = np.exp(-2.3 * np.arange(203.0)) * np.random.default_rng(0).uniform(1, 2, 203)
    result = moved(field[None], Gaussian(D=2.0), (1.0,), Plan((20,), False, 0, shells), edges)[0]
    expected = summed(field, weights(Gaussian(D=2.0), 1.0, 20), edges)
    # Just beyond the kernel's reach from a dense edge, only noise is left of its contribution.
    ahead = slice(None, 170 if edges == "periodic" else None)
    np.testing.assert_allclose(result[ahead], expected[ahead], rtol=1e-9)
    np.testing.assert_allclose(result, expected, atol=1e-15)
    assert result.min() >= 0


@pytest.mark.parametrize("edges", ["periodic", "reflecting"])
def test_a_kernel_wider_than_a_closed_domain_goes_round_it_several_times(edges):
    field = np.random.default_rng(1).uniform(size=7)
    result = moved(field[None], Gaussian(D=2.0), (1.0,), Plan((20,), False, 0), edges)[0]
    np.testing.assert_allclose(result, summed(field, weights(Gaussian(D=2.0), 1.0, 20), edges))


@pytest.mark.parametrize(
    ("kernel", "shells", "edges"),
    [
        (Gaussian(D=0.5), DIRECT, "reflecting"),
        (Laplace(scale=1.0), (((9, 4),),) * 2, "absorbing"),
        pytest.param(Gaussian(D=0.5), (((9, 2),),) * 2, "periodic", marks=pytest.mark.slow),
        pytest.param(Cauchy(1.0), (((3, 2), (9, 8)),) * 2, "absorbing", marks=pytest.mark.slow),
    ],
)
def test_two_dimensions(kernel, shells, edges):
    field = np.random.default_rng(2).uniform(size=(21, 14)) ** 8
    result = moved(field[None], kernel, (1.0, 1.0), Plan((9, 9), False, 0, shells), edges)[0]
    np.testing.assert_allclose(result, summed(field, weights(kernel, 1.0, 9, 2), edges), rtol=1e-11)


@given(st.floats(0.5, 3), st.integers(0, 63), st.sampled_from(["periodic", "reflecting"]))
def test_a_closed_domain_conserves_individuals_even_under_a_fat_tail(scale, place, edges):
    field = np.eye(64)[place]
    plan = Plan((128,), True, 0, (((128, 64),),) * 2)
    result = np.asarray(moved(field[None], Cauchy(scale), (0.5,), plan, edges))
    assert result.sum() == pytest.approx(1, abs=1e-13)
    assert result.min() > 0


def test_a_periodic_domain_wraps_the_whole_of_a_fat_tail():
    plan = Plan((128,), True, 0, (((128, 64),),) * 2)
    result = moved(np.eye(64)[:1], Cauchy(2.0), (0.5,), plan, "periodic")[0]
    a, angle = 2 * np.pi * 2.0 / 32, 2 * np.pi * np.arange(64) / 64
    np.testing.assert_allclose(result, np.sinh(a) / (np.cosh(a) - np.cos(angle)) / 64, rtol=5e-3)


def test_the_derivative_of_a_direct_sum_is_that_of_the_sum():
    field, probe = np.random.default_rng(3).uniform(size=(2, 1, 45, 6))
    plan = Plan((12, 12), False, 0)

    @jax.jit
    def seen(field, D):
        return (disperse(field, Gaussian(D=D), (1.0, 1.0), plan, "reflecting") * probe).sum()

    by_field, by_D = jax.jit(jax.grad(seen, (0, 1)))(field, 1.0)
    difference = float(seen(field, 1 + 1e-5) - seen(field, 1 - 1e-5)) / 2e-5
    assert by_D == pytest.approx(difference, rel=1e-6)
    assert (by_field * field).sum() == pytest.approx(float(seen(field, 1.0)), rel=1e-12)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_true_tail_of_a_fat_kernel_survives(dtype):
    kernel = pj.kernels.StudentT(scale=1.0, df=5.0)
    model = pj.Dispersal(pj.models.Ricker(), kernel, domain=2048, points=4096, edges="absorbing")
    run = pj.simulate(model, 10, dtype=dtype)
    expected, shares = run["density"].values[0].astype(float), weights(kernel, 0.5, 4095)
    for _ in range(10):
        expected = np.convolve(5 * expected * np.exp(-expected), shares, "valid")
    assert expected[0] < 1e-9
    np.testing.assert_allclose(
        run["density"][-1], expected, rtol={"float32": 1e-3}.get(dtype, 1e-9)
    )
