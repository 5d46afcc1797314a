import jax.numpy as jnp
import numpy as np
import pytest

from popjax.numerics.quadrature import gauss_legendre, gauss_lobatto

pytestmark = pytest.mark.usefixtures("float64")

RULES = [(gauss_legendre(n), 2 * n) for n in (1, 2, 5)] + [
    (gauss_lobatto(n), 2 * n - 2) for n in (2, 3, 6)
]


@pytest.mark.parametrize(("rule", "order"), RULES)
def test_a_rule_is_exact_below_its_order_and_no_further(rule, order):
    errors = [abs(rule.weights @ rule.nodes**k - 1 / (k + 1)) for k in range(order + 1)]
    assert max(errors[:-1]) < 1e-14
    assert errors[-1] > 1e-7


@pytest.mark.parametrize("rule", [gauss_legendre(12), gauss_lobatto(16)])
def test_partial_integrals_and_interpolation_of_a_smooth_function(rule):
    values = np.exp(rule.nodes)
    np.testing.assert_allclose(rule.integrals() @ values, values - 1, atol=1e-14)
    np.testing.assert_allclose(rule.interpolate(jnp.asarray(values), 0.3), np.exp(0.3), rtol=1e-13)
    assert np.abs(rule.coefficients()[-2:] @ values).max() < 1e-11
    assert np.abs(rule.coefficients()[-2:] @ np.abs(rule.nodes - 0.4)).max() > 1e-3


def test_a_composite_rule_converges_at_the_order_of_its_panels():
    def error(panels):
        nodes, weights = gauss_legendre(2).composite(panels)
        return weights @ np.exp(nodes) - np.expm1(1)

    assert error(4) / error(8) == pytest.approx(16, rel=0.01)
