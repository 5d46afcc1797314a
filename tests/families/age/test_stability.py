"""Equilibria and rightmost roots against methods that share nothing with popjax's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve
from scipy.special import lambertw

import popjax as pj
from popjax.models import ContinuousELPA, ContinuousLPA
from popjax.numerics.linear import determinant


class Blowflies(pj.AgeStructured):
    P: float = pj.param(8.0, low=0)
    N0: float = pj.param(600.0, low=0, exclusive=True)
    delta: float = pj.param(0.17, low=0, exclusive=True)
    tau: float = pj.param(15.0, low=0, exclusive=True)

    def stages(self):
        return {"_young": 0, "N": self.tau}

    def mortality(self, age, t, totals):
        return {"N": self.delta}

    def fertility(self, age, t, totals):
        return {"N": self.P * jnp.exp(-totals["N"] / self.N0)}


def blowfly_root(P, delta, tau):
    gain = delta * (1 - np.log(P / delta))
    return lambertw(gain * tau * np.exp(delta * tau)) / tau - delta


@pytest.mark.slow
def test_blowflies_against_lambert_w():
    delta, tau, ratio = (
        10 ** np.random.default_rng(0).uniform([-2, 0, 0.01], [0, 1.7, 4], (200, 3)).T
    )
    points = pj.Points({"P": ratio * delta, "delta": delta, "tau": tau})
    found, root = (
        pj.sweep(Blowflies(), points, pj.Equilibrium()),
        blowfly_root(ratio * delta, delta, tau),
    )
    np.testing.assert_allclose(found["N"], 600 * np.log(ratio), rtol=1e-9)
    np.testing.assert_allclose(found["growth_rate"], root.real, atol=1e-9)
    np.testing.assert_allclose(found["frequency"], np.abs(root.imag), atol=1e-9)


@pytest.mark.slow
def test_gradients_of_the_root_by_a_stage_age(float64):
    slopes = jax.jit(jax.grad(lambda model: pj.Equilibrium()(model)["growth_rate"]))(Blowflies())
    for name, nudge in zip(("P", "delta", "tau"), 1e-6 * np.eye(3), strict=True):
        up, down = (blowfly_root(*([8, 0.17, 15] + sign * nudge)).real for sign in (1, -1))
        assert getattr(slopes, name) == pytest.approx((up - down) / 2e-6, rel=1e-6)


def chebyshev(length, size):
    """Ages on [0, length], the matrix that differentiates there, and quadrature weights."""
    basis = np.polynomial.chebyshev
    x = -np.cos(np.pi * np.arange(size) / (size - 1))
    coefficients = np.linalg.inv(basis.chebvander(x, size - 1))
    slopes = basis.chebval(x, basis.chebder(coefficients)).T
    weights = basis.chebval(1, basis.chebint(coefficients, lbnd=-1))
    return (x + 1) * length / 2, slopes * 2 / length, weights * length / 2


def rightmost_eigenvalue(change, guess):
    """The equilibrium of x' = change(x), and the rightmost eigenvalue there."""

    def jacobian(x):
        return np.array([change(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(x))]).T

    x = fsolve(change, guess, fprime=jacobian, xtol=1e-11)
    values = np.linalg.eigvals(jacobian(x))
    return x, values[np.argmax(values.real)]


def elpa_by_collocation(cell, size=40):
    grids = [chebyshev(length, size) for length in (4, 10, 14)]

    def change(x):
        adults, inflow, changes = x[-1], cell["beta"] * x[-1], []
        densities = []
        for inner in x[:-1].reshape(3, -1):
            densities.append(np.append(inflow, inner))
            inflow = inner[-1]
        eaten = cell["c_el"] * grids[1][2] @ densities[1] + 0.0025 * adults
        for grid, n, rate in zip(grids, densities, (eaten, 0.022, 0.00029 * adults), strict=True):
            changes.append(-(grid[1] @ n + rate * n)[1:])
        return np.append(changes, inflow - cell["v_a"] * adults)

    guess = np.geomspace(cell["beta"] * cell["A"], cell["v_a"] * cell["A"], 3 * size - 3)
    x, value = rightmost_eigenvalue(change, np.append(guess, cell["A"]))
    return x[-1], value


@pytest.mark.slow
def test_the_egg_stage_model_against_collocation():
    over = {"v_a": [0.01, 0.06, 0.5], "c_el": [0, 0.0002, 0.003], "beta": [3, 40]}
    found = pj.sweep(ContinuousELPA(), over, pj.Equilibrium())
    for cell in found.to_dataframe().reset_index().to_dict("records"):
        adults, value = elpa_by_collocation(cell)
        assert cell["A"] == pytest.approx(adults, rel=1e-8)
        assert [cell["growth_rate"], cell["frequency"]] == pytest.approx(
            [value.real, abs(value.imag)], abs=1e-7
        )


class Crowded(pj.AgeStructured):
    b: float = pj.param(5.0, low=0)

    def weights(self, age, t):
        return {"mass": age**2 / (9 + age**2)}

    def mortality(self, age, t, totals):
        return 0.05 + 0.002 * age**2 + 0.01 * totals["mass"] * jnp.exp(-age)

    def fertility(self, age, t, totals):
        return self.b * jnp.exp(-((age - 8) ** 2) / 4 - 0.01 * totals["N"])


@pytest.mark.slow
def test_rates_that_depend_on_age_against_collocation():
    ages, slopes, weights = chebyshev(48, 120)
    found = pj.sweep(Crowded(), {"b": [0.8, 5, 200]}, pj.Equilibrium())
    assert not found["status"].any()
    for cell in found.to_dataframe().reset_index().to_dict("records"):

        def density(x, b=cell["b"]):
            newborn = x[0]
            for _ in range(30):  # the newborn count among those who crowd their parents
                n = np.append(newborn, x)
                newborn = (
                    b * weights @ (np.exp(-((ages - 8) ** 2) / 4) * n) * np.exp(-0.01 * weights @ n)
                )
            return n

        def change(x):
            n = density(x)
            mass = weights @ (ages**2 / (9 + ages**2) * n)
            return -(slopes @ n + (0.05 + 0.002 * ages**2 + 0.01 * mass * np.exp(-ages)) * n)[1:]

        guess = np.exp(
            -0.05 * ages - 0.002 * ages**3 / 3 - 0.01 * cell["mass"] * (1 - np.exp(-ages))
        )
        x, value = rightmost_eigenvalue(change, (guess * cell["N"] / (weights @ guess))[1:])
        assert cell["N"] == pytest.approx(weights @ density(x), rel=1e-7)
        assert [cell["growth_rate"], cell["frequency"]] == pytest.approx(
            [value.real, abs(value.imag)], abs=1e-6
        )


@pytest.mark.slow
def test_quadrature_agrees_with_the_closed_forms():
    over = {"v_a": [0.02, 0.3], "c_el": [0, 0.001]}
    fast, general = (
        pj.sweep(ContinuousLPA(fast_path=x), over, pj.Equilibrium()) for x in (True, False)
    )
    for name in ("L", "P", "A", "growth_rate", "frequency"):
        np.testing.assert_allclose(general[name], fast[name], rtol=1e-7, equal_nan=False)


class Semelparous(pj.AgeStructured):
    """Births at age 1, thinned by the young: its modes crowd towards the imaginary axis."""

    b: float = pj.param(3.0, low=0)

    def stages(self):
        return {"young": 0, "old": 1.0}

    def mortality(self, age, t, totals):
        return {"young": 0.2, "old": 1.0}

    def fertility(self, age, t, totals):
        return 0.0

    def entry_births(self, t, totals):
        return {"old": self.b}

    def entry_survival(self, t, totals):
        return {"young": jnp.exp(-totals["old"]), "old": 0.5}


@pytest.mark.slow
def test_births_at_a_fixed_age_alone_are_never_called_stable():
    found = pj.sweep(Semelparous(), {"b": [1.5, 3, 50]}, pj.Equilibrium())
    old = np.log(found["b"].values) - 0.2
    np.testing.assert_allclose(found["old"], old, rtol=1e-9)
    assert not found["stable"].any() and (found["growth_rate"] >= 0).all()
    z = (found["growth_rate"] + 1j * found["frequency"]).values
    is_root = np.abs((z + 1) * (1 - np.exp(-z)) + old * np.exp(-z)) < 1e-8
    assert is_root[-1] and (is_root | (z == 0)).all()


@pytest.mark.slow
def test_seasonal_rates_have_no_equilibrium():
    class Seasonal(Blowflies):
        def mortality(self, age, t, totals):
            return {"N": self.delta * (1 + 0.1 * jnp.sin(t))}

    problem = Seasonal().capabilities().equilibrium()
    assert jax.jit(lambda: problem.status(problem.start()))() == pj.Status.NO_EQUILIBRIUM


@pytest.mark.parametrize("size", [3, 6])
def test_determinants(size, float64):
    matrix = np.random.default_rng(size).normal(size=(size, size, 2)) @ [1, 1j]
    matrix[0, 0] = 0
    found = jax.jit(lambda m: determinant([[None, *m[0, 1:]], *map(list, m[1:])]))(matrix)
    assert complex(found) == pytest.approx(np.linalg.det(matrix))


@pytest.mark.slow
def test_fit_to_nicholsons_counts(shared_data):
    import pandas as pd

    counts = pd.read_csv(shared_data / "blowflies.csv", sep=";").query("set == 1 and day <= 200")
    census = pj.read_census(counts[["day", "count"]], time="day", columns={"N": "count"})
    fit = pj.fit(Blowflies(dt=0.25), census, scale="sqrt", starts=8)
    spectrum = np.abs(np.fft.rfft(counts["count"] - counts["count"].mean(), 4096))
    period = 4096 * np.diff(counts["day"]).mean() / spectrum.argmax()
    run = pj.simulate(fit.model, 1024, every=1)["N"].values[512:]
    assert 4096 / np.abs(np.fft.rfft(run - run.mean(), 4096)).argmax() == pytest.approx(
        period, rel=0.1
    )
    assert 10 < fit.model.tau < 20
