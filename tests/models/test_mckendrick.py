"""The linear models against Dilão (2004) and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import popjax as pj
from popjax.models import McKendrick, Mitosis


def demography(model):
    return pj.sweep(model, {}, pj.Demography())


@pytest.fixture(scope="module")
def figure_20():
    return pj.simulate(McKendrick(), 100, every=5, observables=["N", "density"])


def test_reference_totals(figure_20):
    np.testing.assert_allclose(
        figure_20["N"].sel(time=[0, 30, 100]), [200, 110.749, 70.953], rtol=1e-5
    )


def test_theorem_3_holds_with_its_jumps_intact(figure_20):
    t, a = np.meshgrid(figure_20["time"], figure_20["age"], indexing="ij")
    generations = np.where(t < a, 0, np.floor((t - a) / 25 + 1))
    exact = np.exp(1.25 * generations - 0.05 * t) * 2 * (25 * generations + a - t <= 100)
    np.testing.assert_allclose(figure_20["density"], exact, rtol=1e-5, atol=1e-12)


def test_pictures_of_the_age_distribution(figure_20):
    assert pj.plot(figure_20).get_ylabel() == "age"
    (line,) = pj.plot(figure_20, ages=35).lines
    assert line.get_ydata()[1] == pytest.approx(2 * np.exp(-0.25))
    assert [line.get_label() for line in pj.plot(figure_20, times=[30, 100]).lines] == [
        "time 30",
        "time 100",
    ]
    with pytest.raises(pj.PopjaxError, match="between 0 and 100"):
        pj.plot(figure_20, times=120)


@pytest.mark.parametrize(
    ("division", "offspring"),
    [("certain", 2), ("hazard", 2 * (1 - 1 / np.e)), ("half-delta", 2 * np.exp(-1 / 2))],
)
def test_reference_mitosis(division, offspring):
    found = demography(Mitosis(mu=0.1, alpha=1.5, division=division))
    assert float(found["R0"]) == pytest.approx(offspring * np.exp(-0.15), rel=1e-12)
    assert float(found["growth_rate"]) == pytest.approx(np.log(offspring) / 1.5 - 0.1, rel=1e-10)
    assert float(found["generation_time"]) == pytest.approx(1.5)


@pytest.mark.slow
def test_cells_double_and_a_narrow_hazard_is_the_limit_of_wide_ones():
    np.testing.assert_allclose(pj.simulate(Mitosis(), 3, every=0.5)["N"], [1, 1.5, 2, 3, 4, 6, 8])
    assert float(demography(Mitosis())["R0"]) == pytest.approx(2)
    wide = Mitosis(
        division_rate=lambda a: jnp.where((a > 1) & (a < 1.1), 10.0, 0.0), breaks=[1, 1.1]
    )
    assert float(demography(wide)["R0"]) == pytest.approx(2 * (1 - 1 / np.e), rel=1e-10)


@pytest.mark.slow
def test_births_at_several_ages():
    model = McKendrick(mu=0.02, b=[0.8, 1.1], a1=[20.3, 31.7])
    r = brentq(
        lambda r: 0.8 * np.exp(-(r + 0.02) * 20.3) + 1.1 * np.exp(-(r + 0.02) * 31.7) - 1, -1, 1
    )
    assert float(demography(model)["growth_rate"]) == pytest.approx(r, rel=1e-10)
    # Before any newborn breeds, founders pass each age at a known rate.
    total = np.exp(-0.02 * 20) * (200 + 2 * 1.9 * 20)
    assert float(pj.simulate(model, 20)["N"][-1]) == pytest.approx(total, rel=1e-6)
    assert np.log(
        np.abs(np.linalg.eigvals(matrix(pj.to_leslie(model, 0.5)))).max()
    ) / 0.5 == pytest.approx(r, rel=1e-3)


def medfly():
    return McKendrick(
        death_rate=lambda a: 0.00095 * jnp.exp(0.0581 * a),
        birth_rate=lambda a: jnp.where(a >= 11, 47 * jnp.exp(-0.04 * (a - 11)), 0),
        breaks=[11],
    )


def matrix(leslie):
    projection = np.diag(leslie.survival[:-1], -1)
    projection[0], projection[-1, -1] = leslie.fertility, leslie.survival[-1]
    return projection


@pytest.mark.slow
def test_rates_that_depend_on_age():
    def births(a, r):
        return 47 * np.exp(-0.04 * (a - 11) - 0.00095 / 0.0581 * np.expm1(0.0581 * a) - r * a)

    found, r = demography(medfly()), 0.41905662
    assert float(found["growth_rate"]) == pytest.approx(r, abs=1e-8)
    assert float(found["R0"]) == pytest.approx(quad(births, 11, 200, args=(0,))[0], rel=1e-9)
    assert float(found["stable_structure"].integrate("age")) == pytest.approx(1, rel=1e-2)
    value = 47 * np.exp(-0.04 * 9) * quad(births, 20, 200, args=(r,))[0] / births(20, r)
    assert float(found["reproductive_value"].sel(age=20)) == pytest.approx(value, rel=1e-4)


@pytest.mark.slow
def test_the_leslie_matrix_converges_at_second_order():
    def error(model, r, step):
        return np.log(np.abs(np.linalg.eigvals(matrix(pj.to_leslie(model, step)))).max()) / step - r

    for model, r in [(medfly(), 0.41905662), (McKendrick(mu=0.3, birth_rate=lambda a: 0.5), 0.2)]:
        assert error(model, r, 0.5) / error(model, r, 0.25) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: McKendrick(b=[1, 2], a1=[30, 20]), "out of order"),
        (lambda: McKendrick(b=[1, 2, 3], a1=[20, 30]), "one for each age"),
        (lambda: McKendrick(mu=0.2, death_rate=lambda a: 0.1), "takes the place of mu"),
        (lambda: McKendrick(death_rate=0.1), "function of age"),
        (lambda: McKendrick(birth_rate=lambda a: jnp.where(a > 11, 1.0, 0.0)), "jumps near age 11"),
        (lambda: Mitosis(division="delta"), "half-delta"),
        (lambda: pj.to_leslie(pj.models.LPA()), "not a pj.AgeStructured"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(pj.PopjaxError, match=message):
        make()
