"""The root finder against Lambert's W, whose branches are the roots of z + a = b exp(-z tau)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import popjax as pj
from popjax.numerics.characteristic_roots import rightmost_roots


def hayes(z, a, b, tau):
    return z + a - b * jnp.exp(-z * tau)


def hayes_roots(a, b, tau):
    roots = lambertw(b * tau * np.exp(a * tau), np.arange(-12, 13)) / tau - a
    roots = roots[roots.imag > -1e-12]
    return roots[np.argsort(-roots.real)]


def random_equations(seed, size):
    generator = np.random.default_rng(seed)
    tau = 10 ** generator.uniform(-2, 2, size)
    a = generator.uniform(-1, 12, size) / tau
    b = generator.choice([-1, 1], size) * 10 ** generator.uniform(-2, 1.7, size) / tau
    return a, b, tau


@pytest.mark.parametrize(
    ("dtype", "count", "tolerance"), [("float64", 3, 1e-10), ("float32", 1, 1e-3)]
)
def test_finds_the_rightmost_branches_of_lambert_w(dtype, count, tolerance):
    def find(a, b, tau):
        return rightmost_roots(lambda z: hayes(z, a, b, tau), tau, count=count, asymptote=[-a])

    equations = random_equations(0, 300)
    with pj.precision(dtype):
        found = jax.jit(jax.vmap(find))(*equations)
    expected = np.array([hayes_roots(*row)[:count] for row in zip(*equations, strict=True)])
    assert found.converged.all() and found.complete.all()
    tau = equations[2][:, None]
    np.testing.assert_allclose(np.asarray(found.roots) * tau, expected * tau, atol=tolerance)


def test_does_not_miss_a_fast_mode_that_is_barely_ahead(float64):
    # A resonance at a high frequency, multiplied into an equation with its own slow roots.
    def find(lead, frequency):
        def function(z):
            return hayes(z, 0.1, -0.3, 10.0) * ((z - lead) ** 2 + frequency**2)

        return rightmost_roots(function, 10.0, asymptote=[-0.1, 0.0, 0.0]).roots[0]

    slow = hayes_roots(0.1, -0.3, 10.0)[0]
    gaps = np.array([1e-6, -1e-6, 1e-2, -1e-2, 3.0])
    lead, frequency = (x.ravel() for x in np.meshgrid(slow.real + gaps, [0.21, 3.0, 40.0]))
    expected = np.where(lead > slow.real, lead + 1j * frequency, slow)
    np.testing.assert_allclose(jax.jit(jax.vmap(find))(lead, frequency), expected, atol=1e-10)


@pytest.mark.slow
def test_degenerate_equations(float64):
    def find(a, b):
        return rightmost_roots(lambda z: hayes(z, a, b, 1.0), 1.0, count=2, asymptote=[-a])

    a, b = np.array([[0, -1 / np.e], [3, 0], [1, 1], [0, -np.pi / 2], [1, np.nan]]).T
    found = jax.jit(jax.vmap(find))(a, b)
    double, lonely, zero, hopf, broken = np.asarray(found.roots)
    np.testing.assert_allclose(double, [-1, -1], atol=1e-6)
    np.testing.assert_allclose([lonely[0], zero[0], hopf[0]], [-3, 0, 0.5j * np.pi], atol=1e-12)
    assert np.isnan(lonely[1]) and np.isnan(broken).all()
    assert list(found.converged) == [True, True, True, True, False]


def test_says_when_high_frequencies_were_left_out(float64):
    def find(highest):
        return rightmost_roots(
            lambda z: hayes(z, 100.0, -110.0, 1.0), 1.0, asymptote=[-100.0], highest=highest
        )

    found = jax.jit(jax.vmap(find))(np.array([30.0, 3000.0]))
    np.testing.assert_allclose(found.roots[:, 0], hayes_roots(100.0, -110.0, 1.0)[0], atol=1e-10)
    assert list(found.complete) == [False, True]
