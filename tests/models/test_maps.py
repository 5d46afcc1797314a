"""Each built-in map against its equations in plain NumPy."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import popjax as pj
from popjax import models


def classes(result, count):
    return np.column_stack([result[f"N{i + 1}"] for i in range(count)])


def iterate(step, start, steps):
    orbit = [np.array(start, float)]
    for _ in range(steps):
        orbit.append(step(orbit[-1]))
    return np.array(orbit)


def test_henson_maps_match_the_reference():
    ricker = pj.simulate(models.SeasonalRicker(), 4).N
    np.testing.assert_allclose(ricker, [2, 2.706706, 1.992521, 2.714803, 1.985328], atol=1e-6)
    last = pj.simulate(models.PostCensusLPA(), 5).sel(time=5)
    np.testing.assert_allclose([last.L, last.P, last.A], [23.65389, 14.03728, 304.17645], atol=1e-5)


@given(
    arrays(
        float, (3, 3), elements=st.floats(0, 3, allow_subnormal=False).map(lambda x: round(x, 3))
    )
)
def test_matrix_is_matrix_multiplication(matrix):
    result = pj.simulate(models.Matrix(matrix), 4, {"N1": 5})
    expected = iterate(lambda x: matrix @ x, [5, 1, 1], 4)
    np.testing.assert_allclose(classes(result, 3), expected, rtol=1e-13)
    np.testing.assert_allclose(result.N, expected.sum(axis=1), rtol=1e-13)


@pytest.mark.parametrize(("count", "open_ended"), [(1, True), (3, False), (12, True)])
def test_leslie_is_its_matrix(count, open_ended):
    generator = np.random.default_rng(count)
    fertility, survival = generator.random(count), generator.random(count - 1 + open_ended)
    matrix = np.diag(survival[: count - 1], -1)
    matrix[0] += fertility
    matrix[-1, -1] += survival[-1] * open_ended
    expected = iterate(lambda x: matrix @ x, np.full(count, 10 / count), 5)
    for model in (models.Leslie(fertility, survival), models.Matrix(matrix)):
        np.testing.assert_allclose(classes(pj.simulate(model, 5, {"N": 10}), count), expected)


def test_nonlinear_leslie_contains_the_post_census_lpa():
    lpa = models.PostCensusLPA()
    larval, adult = -math.log(1 - lpa.mu_l), -math.log(1 - lpa.mu_a)
    leslie = models.NonlinearLeslie(
        b=[0, 0, lpa.b],
        mu=[larval, 0, adult, adult],
        c=[lpa.c_pa, 0, 0],
        crowding=[lpa.c_el, 0, lpa.c_ea],
        p=lambda x: x[2],
    )
    result = pj.simulate(leslie, 5, {"N1": 250, "N2": 5, "N3": 100})
    np.testing.assert_allclose(classes(result, 3)[-1], [23.65389, 14.03728, 304.17645], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "fertility"),
    [
        ({}, [0, 1.3, 0.8]),
        ({"e3": None, "beta": math.inf}, [0, 1.3]),
        ({"older": [0.5] * 6, "gamma": np.linspace(1, 2, 8), "beta": 3}, [0, 1.3, 0.8] + [0.5] * 6),
    ],
)
def test_resource_leslie(options, fertility):
    model = models.ResourceLeslie(**options)

    def step(x):
        n, r, beta = x[:-1], x[-1], model.beta
        regrown = 100 if beta == math.inf else 100 * beta * r / (r * (beta - 1) + 100)
        survival = model.gamma * r / (model.gamma * r + 1)
        return np.r_[np.dot(fertility, n), survival * n[:-1], regrown * np.exp(-n.sum())]

    result = pj.simulate(model, 8)
    expected = iterate(step, [1] * len(fertility) + [100], 8)
    np.testing.assert_allclose(classes(result, len(fertility)), expected[:, :-1], rtol=1e-11)
    np.testing.assert_allclose(result.R, expected[:, -1], rtol=1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.Matrix([[1, 2, 3], [4, 5, 6]]), "square"),
        (lambda: models.Matrix([[1, -2], [3, 4]]), "out of bounds"),
        (lambda: models.Matrix([[1, 2], [3]]), "differ in length"),
        (lambda: models.Matrix([[1]], stages=["a", "b"]), "one for each class"),
        (lambda: models.Leslie([0, 1, 2], [0.5]), "2 or 3 values"),
        (lambda: models.NonlinearLeslie([0, 1], [0.1, 0.1]), "3 values"),
        (lambda: models.ResourceLeslie(gamma=[1, 1, 1]), "2 values"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pj.PopjaxError, match=message):
        call()
