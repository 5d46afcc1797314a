"""Newton's method and its two globalisations, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

from popjax.core.precision import precision
from popjax.numerics.newton import newton, pseudo_transient, trust_region_newton


@pytest.fixture(autouse=True)
def in_double_precision():
    with precision():
        yield


def circle_and_line(x):
    return jnp.stack([x[0] ** 2 + x[1] ** 2 - 25, 3 * x[0] - 4 * x[1]])


def test_the_error_is_squared_at_each_step():
    errors = [
        abs(newton(circle_and_line, jnp.array([4.4, 3.3]), max_steps=k).x[0] - 4) for k in (1, 2, 3)
    ]
    np.testing.assert_allclose(np.array(errors[1:]) / np.square(errors[:2]), 1 / 8, rtol=0.01)


def test_an_equation_without_a_root_does_not_converge():
    assert not newton(lambda x: x**2 + 1, jnp.array([0.3])).converged


def test_a_positive_unknown_does_not_overshoot_zero():
    root = newton(jnp.log, jnp.array([50.0]), positive=True)
    assert root.converged and root.x[0] == pytest.approx(1, rel=1e-14)


def test_a_line_of_roots_is_reached():
    root = newton(
        lambda x: jnp.stack([x[0] - x[1], 0 * x[1]]), jnp.array([1.0, 3.0]), singular=True
    )
    assert root.converged
    np.testing.assert_allclose(root.x, 3)


def test_the_trust_region_converges_where_full_steps_diverge():
    def residual(x):
        return jnp.arctan(x - 1)

    assert not newton(residual, jnp.array([4.0])).converged
    end = trust_region_newton(residual, jnp.array([4.0]), logged=False, scales=1, tolerance=1e-8)
    assert end.x[0] == pytest.approx(1, rel=1e-14)


def test_pseudo_transient_continuation_leaves_the_unstable_root():
    def rates(x):
        return jnp.stack([x[0] * (1 - x[0] / 700), 0 * x[1]])

    start = jnp.array([1e-3, 5.0])
    root = pseudo_transient(rates, start, first_span=0.01, last_span=1e12, tolerance=1e-10)
    assert root.converged
    np.testing.assert_allclose(root.x, [700, 5], rtol=1e-12)


def test_deflation_leads_from_beside_each_root_to_the_next():
    known, guess = np.full((3, 1), np.nan), jnp.array([0.9])
    for row in known:
        end = trust_region_newton(
            lambda x: (x - 1) * (x - 3) * (x - 7),
            guess,
            logged=True,
            scales=1,
            tolerance=1e-9,
            deflated=jnp.array(known),
        )
        row[:], guess = end.x, 1.2 * end.x
    np.testing.assert_allclose(np.sort(known[:, 0]), [1, 3, 7], rtol=1e-12)


def test_damped_steps_cross_a_plateau():
    def residual(x):
        return (1 - x) / (1 + x)

    def end(damped):
        options = {"logged": True, "scales": 1, "tolerance": 1e-9, "damped": jnp.bool_(damped)}
        return trust_region_newton(residual, jnp.array([1e15]), **options)

    assert end(False).length > 1 and end(True).x[0] == pytest.approx(1, rel=1e-12)
