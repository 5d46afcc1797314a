import jax
import jax.numpy as jnp
import numpy as np
import pytest

from popjax.numerics.implicit import implicit_root
from popjax.numerics.lapack import determinant_by_lu, qr, solve_by_lu
from popjax.numerics.linear import _on_host, eigenvalues, solve

pytestmark = pytest.mark.usefixtures("float64")


def gaps(found, expected):
    distances = np.abs(np.asarray(found)[:, :, None] - expected[:, None])
    return np.maximum(distances.min(axis=1), distances.min(axis=2)).max(axis=1)


@pytest.mark.parametrize("n", [1, 2, 4])
def test_eigenvalues_agree_with_lapack(n):
    matrices = np.random.default_rng(n).normal(size=(500, n, n))
    assert gaps(jax.jit(jax.vmap(eigenvalues))(matrices), np.linalg.eigvals(matrices)).max() < 1e-12


def test_three_by_three_eigenvalues_keep_their_digits_when_repeated_or_stiff():
    generator = np.random.default_rng(0)
    random = generator.normal(size=(500, 3, 3))
    turns = np.linalg.qr(random[:50])[0]
    spectra = ([1, 1, 0.3], [1, 1, 1], [0, 0, 0], [-1e6, -1e-3, -2e-3])
    hard = [turns @ np.diag(values) @ turns.transpose(0, 2, 1) for values in spectra]
    imprimitive, jordan = [[0, 0, 2], [0.5, 0, 0], [0, 1, 0]], np.eye(3) + np.eye(3, k=1)
    matrices = np.concatenate([random, *hard, [imprimitive, jordan, np.eye(3)]])
    found = jax.jit(jax.vmap(eigenvalues))(np.concatenate([matrices, np.full((1, 3, 3), np.inf)]))
    sizes = np.abs(matrices).max(axis=(1, 2))
    assert (gaps(found[:-1], np.linalg.eigvals(matrices)) <= 1e-13 * sizes).all()
    assert np.isnan(found[-1]).all()


def test_the_host_gives_a_tpu_its_eigenvalues():
    matrices = np.random.default_rng(0).normal(size=(3, 5, 5))
    assert gaps(jax.jit(jax.vmap(_on_host))(matrices), np.linalg.eigvals(matrices)).max() < 1e-12


@pytest.mark.parametrize("n", [3, 6])
def test_solve_pivots_and_gives_the_sign_of_the_determinant(n):
    generator = np.random.default_rng(n)
    matrices = generator.normal(size=(200, n, n)) * 10.0 ** generator.integers(-9, 9, (200, n, 1))
    matrices[:, 0, 0] = 0
    x = generator.normal(size=(200, n, 1))
    found, signs = jax.jit(jax.vmap(solve))(matrices, matrices @ x)
    np.testing.assert_allclose(found, x, atol=1e-10)
    np.testing.assert_array_equal(signs, np.sign(np.linalg.det(matrices)))


def test_an_implicit_root_has_derivatives_of_second_order():
    def cube_root(a):
        return implicit_root(lambda a, x: x**3 - a, a, jnp.array([2.0]))[0]

    slopes = jax.jit(lambda a: (jax.grad(cube_root)(a), jax.grad(jax.grad(cube_root))(a)))(8.0)
    np.testing.assert_allclose(slopes, [1 / 12, -1 / 144], rtol=1e-13)


@pytest.mark.slow
def test_library_calls_keep_their_values_and_derivatives_one_matrix_at_a_time(float64):
    matrices = np.random.default_rng(0).normal(size=(3, 6, 6))

    def slopes(solve, determinant):
        def value(matrix, x):
            shifted = matrix + x * np.eye(6)
            return solve(shifted, matrix[:, :2]).sum() + determinant(shifted + 1j * x).imag

        both = jax.value_and_grad(lambda matrix: jax.grad(value, 1)(matrix, 0.3) + value(matrix, 1))
        return jax.jit(jax.vmap(both))

    ours = slopes(lambda *system: solve_by_lu(*system)[0], determinant_by_lu)
    plain = slopes(jax.numpy.linalg.solve, jax.numpy.linalg.det)
    for found, expected in zip(ours(matrices), plain(matrices), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
    calls = [x for x in ours.lower(matrices).as_text().split("\n") if "@lapack_dgetrf" in x]
    assert calls and not any("<3x6x6x" in call for call in calls)


@pytest.mark.slow
def test_qr_has_the_first_and_second_derivatives_of_the_library_call(float64):
    matrices, weights = np.random.default_rng(0).normal(size=(2, 3, 7, 4))

    def slopes(factorise):
        def value(matrix, x):
            q, r = factorise(matrix + x * weights[0])
            return (q * weights[1]).sum() + (r * weights[2, :4]).sum()

        return jax.jit(jax.vmap(jax.value_and_grad(lambda a: jax.jacfwd(value, 1)(a, 0.3))))

    for found, expected in zip(
        slopes(qr)(matrices), slopes(jax.numpy.linalg.qr)(matrices), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_eigenvalues_do_not_depend_on_units(float64):
    generator = np.random.default_rng(1)
    matrices = generator.normal(size=(200, 3, 3))
    matrices[::2, 2, :2] = 0
    units = 10 ** generator.uniform(-6, 6, (200, 3, 1))
    found = jax.jit(jax.vmap(eigenvalues))(matrices * units / units.transpose(0, 2, 1))
    expected = np.linalg.eigvals(matrices)
    np.testing.assert_allclose(np.sort(found.real), np.sort(expected.real), atol=1e-9)
