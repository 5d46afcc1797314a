import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from popjax.numerics.perron import log_spectral_radius, perron, perron_by_squaring

pytestmark = pytest.mark.usefixtures("float64")

ROOTS = {
    "eigenvalues": jax.jit(lambda matrix: perron(matrix).root),
    "squaring": jax.jit(lambda matrix: perron_by_squaring(matrix)[0]),
    "gelfand": jax.jit(lambda matrix: jnp.exp(log_spectral_radius(matrix[None]))),
}


@pytest.mark.parametrize("method", ROOTS)
@given(matrix=arrays(float, (3, 3), elements=st.floats(0.01, 100)))
def test_the_root_is_the_spectral_radius(method, matrix):
    assert ROOTS[method](matrix) == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), 1e-10)


@pytest.mark.parametrize("method", ROOTS)
def test_an_imprimitive_matrix_has_its_root(method):
    semelparous = np.array([[0, 0, 50.0], [0.2, 0, 0], [0, 0.8, 0]])
    assert ROOTS[method](semelparous) == pytest.approx(2, 1e-10)


def test_squaring_gives_the_vector_and_the_derivative():
    matrix = jnp.array([[0.0, 8.0], [0.5, 0.0]])
    np.testing.assert_allclose(perron_by_squaring(matrix)[1], [0.8, 0.2], rtol=1e-12)
    slopes = jax.grad(ROOTS["squaring"])(matrix)
    np.testing.assert_allclose(slopes, [[0.5, 0.125], [2, 0.5]], rtol=1e-10)


def test_a_product_that_would_overflow_has_its_growth_rate():
    seasons = np.array([[[0.1, 3.0], [0.5, 0.2]], [[0.9, 0.0], [0.3, 1.1]]])
    expected = np.log(np.abs(np.linalg.eigvals(seasons[1] @ seasons[0])).max()) / 2
    found = log_spectral_radius(jnp.asarray(1e200 * seasons))
    assert found == pytest.approx(expected + np.log(1e200), 1e-12)
