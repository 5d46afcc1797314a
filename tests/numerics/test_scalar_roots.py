import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from popjax.numerics.bisection import geometric_bisection
from popjax.numerics.elementary import complex_exp, exprel
from popjax.numerics.euler_lotka import euler_lotka_root, rough_growth_rate

pytestmark = pytest.mark.usefixtures("float64")


@jax.jit
def adult_from(age, b, mu):
    """Births at the rate b from `age` on, with mortality mu throughout."""

    def log_offspring(r):
        return jnp.where(r + mu > 0, jnp.log(b / (r + mu)) - (r + mu) * age, jnp.inf)

    return euler_lotka_root(log_offspring, pole=-mu), euler_lotka_root(log_offspring)


@given(age=st.floats(0.1, 50), b=st.floats(1e-3, 1e3), mu=st.floats(0.01, 2))
def test_lotkas_r_is_found_whether_or_not_the_pole_is_known(age, b, mu):
    discount = special.lambertw(b * age).real / age
    for root in adult_from(age, b, mu):
        assert root.found
        assert root.rate == pytest.approx(discount - mu, abs=1e-11)
        assert root.mean_age == pytest.approx(age + 1 / discount, rel=1e-6)


def test_without_births_there_is_no_root():
    assert not any(root.found for root in adult_from(1.0, 0.0, 0.1))


def test_the_rough_growth_rate():
    ages = np.array([1.0, 2.0])
    assert rough_growth_rate(ages, np.ones(2)) == pytest.approx(np.log(1.618034), abs=1e-3)
    assert rough_growth_rate(ages, np.full(2, 0.1)) == 0


def test_bisection_brackets_a_threshold_of_any_size():
    low, high = geometric_bisection(lambda x: x**2 > 2e-10, 1e-9, 1e9)
    assert low < 2e-10**0.5 < high < low * (1 + 1e-11)


def test_exprel_is_smooth_through_zero():
    x = np.array([-700, -1, -0.012, -0.01, 0, 1e-9, 0.01, 0.012, 30])
    np.testing.assert_allclose(exprel(jnp.asarray(x)), special.exprel(x), rtol=1e-13)
    assert jax.grad(exprel)(0.0) == 0.5
    z = jnp.asarray(-0.3 + 2j)
    assert exprel(z, complex_exp(z)) == pytest.approx(np.expm1(-0.3 + 2j) / (-0.3 + 2j))
