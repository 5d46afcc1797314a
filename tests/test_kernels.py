import jax
import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from popjax.kernels import Cauchy, Custom, Empirical, Gaussian, Laplace, ShortRange, StudentT

pytestmark = pytest.mark.usefixtures("float64")

DISTANCES = np.random.default_rng(0).exponential(0.7, 2000)


def weights(kernel, spacing, reach, dimensions=1):
    return np.asarray(jax.jit(lambda k: k.weights(spacing, reach, dimensions=dimensions))(kernel))


@pytest.mark.parametrize(
    ("kernel", "dimensions", "variance", "tolerance"),
    [
        (Gaussian(D=0.1), 1, 0.2, 1e-12),
        (Gaussian(D=0.1), 2, 0.2, 1e-12),
        (Laplace(scale=0.4), 1, 2 * 0.16, 1e-4),
        (Laplace(scale=0.3), 2, 3 * 0.09, 1e-4),
        (Custom(lambda d, edge: d < edge, edge=1.03), 1, 1.03**2 / 3, 5e-3),
        (Empirical(DISTANCES), 1, np.mean(DISTANCES**2) + 0.01 / 6, 3e-4),
        (Empirical(DISTANCES, 0.5), 2, np.mean(DISTANCES**2) / 8 + 0.01 / 6, 3e-3),
        (ShortRange(D=0.001), 2, 0.002, 1e-12),
    ],
)
def test_weights_conserve_individuals_and_variance(kernel, dimensions, variance, tolerance):
    shares = weights(kernel, 0.1, 150, dimensions)
    along = shares.reshape(301, -1).sum(axis=1)
    assert shares.min() >= 0
    assert shares.sum() == pytest.approx(1, abs=1e-12)
    assert along @ (0.1 * np.arange(-150, 151)) ** 2 == pytest.approx(variance, rel=tolerance)


def test_a_fat_tail_keeps_its_true_share_beyond_the_grid():
    assert weights(Cauchy(1.0), 0.25, 40).sum() == pytest.approx(
        2 / np.pi * np.arctan(10.125), 1e-5
    )
    # The share within a square is the solid angle that it subtends from the height `scale`.
    square = 2 / np.pi * np.arcsin(10.125**2 / (1 + 10.125**2))
    assert weights(StudentT(1.0, df=1.0), 0.25, 40, 2).sum() == pytest.approx(square, rel=1e-4)


def test_a_users_tail_is_classed_as_fat_or_thin():
    class Stretched(pj.kernels.Kernel):
        power: float = pj.param(1.0, low=0)

        def density(self, distance):
            return jnp.exp(-(distance**self.power))

    is_fat = jax.jit(lambda kernel: kernel._extent(1).fat)
    assert [bool(is_fat(Stretched(p))) for p in (0.5, 0.8, 1, 2, 8)] == [True] * 2 + [False] * 3
    assert is_fat(Custom(lambda d: 1 / (1 + d**2)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gaussian(D=0), "out of bounds"),
        (lambda: Empirical([1.0, np.nan]), "Drop missing values"),
        (lambda: Empirical([-1.0, 2.0]), "absolute value"),
        (lambda: Custom([1.0, 2.0]), "use Empirical"),
        (lambda: pj.Dispersal(pj.models.Ricker(), Custom(lambda d: 1 / (1 + d))), "is finite"),
    ],
)
def test_bad_kernels_are_refused(build, message):
    with pytest.raises(pj.PopjaxError, match=message):
        build()
