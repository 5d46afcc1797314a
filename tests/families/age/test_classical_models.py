"""Models from the textbooks whose rates depend on age, against the ODEs that they reduce to."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, newton

import popjax as pj


class GurtinMacCamy(pj.AgeStructured):
    b: float = pj.param(30.0, low=0)
    c: float = pj.param(1.0, low=0)
    mu: float = pj.param(0.3, low=0)
    k: float = pj.param(0.02, low=0)

    def mortality(self, age, t, totals):
        return self.mu + self.k * totals["N"]

    def fertility(self, age, t, totals):
        return self.b * age * jnp.exp(-age - self.c * totals["N"])

    def initial_density(self, age):
        return jnp.exp(-age)


def moments(y, b, c, mu, k):
    """The rates of change of the sums of 1, exp(-age) and age exp(-age)."""
    births, deaths = b * np.exp(-c * y[0]) * y[2], mu + k * y[0]
    return np.array(
        [births - y[0] * deaths, births - y[1] - y[1] * deaths, y[1] - y[2] - y[2] * deaths]
    )


def exact_equilibrium(b, c, mu, k):
    N = brentq(lambda N: np.log(b) - c * N - 2 * np.log(1 + mu + k * N), 0, 1e5, xtol=1e-13)
    deaths = mu + k * N
    y = N * np.array([1, deaths / (deaths + 1), deaths / (deaths + 1) ** 2])
    jacobian = np.array([moments(y + 1e-30j * unit, b, c, mu, k).imag for unit in np.eye(3)]).T
    return N, max(np.linalg.eigvals(1e30 * jacobian), key=lambda z: (z.real, z.imag))


def test_widely_spread_births_need_few_cohorts():
    model = GurtinMacCamy()
    run = pj.simulate(model, 8, every=0.5)
    exact = solve_ivp(
        lambda _, y: moments(y, 30, 1, 0.3, 0.02),
        (0, 8),
        [1, 0.5, 0.25],
        t_eval=run.time,
        rtol=1e-9,
    )
    np.testing.assert_allclose(run["N"], exact.y[0], rtol=1e-4)
    assert model.dt == 1 / 256


@pytest.mark.slow
def test_a_strongly_damped_mode_is_right_or_else_nan():
    over = {"b": [10, 97, 300], "c": [0.01, 1], "mu": [0.01, 0.3, 2], "k": [0, 0.02, 1]}
    found = pj.sweep(GurtinMacCamy(dt=1 / 64), over, pj.Equilibrium())
    sizes, modes = np.array([exact_equilibrium(*x) for x in itertools.product(*over.values())]).T
    assert found["stable"].all() and not found["status"].any()
    np.testing.assert_allclose(found["N"].values.ravel(), sizes.real, rtol=1e-8)
    ours = (found["growth_rate"] + 1j * found["frequency"]).values.ravel()
    known = ~np.isnan(ours)
    np.testing.assert_allclose(ours[known], modes[known], rtol=1e-5)
    deaths = (found["mu"] + found["k"] * found["N"]).transpose(*over).values.ravel()
    assert (modes.real < -deaths - 0.5)[~known].all()


class BoundedLife(pj.AgeStructured):
    """Survival falls in a straight line to nothing at age 10."""

    def stages(self):
        return {"N": 0, "_dead": 10}

    def entry_survival(self, t, totals):
        return {"_dead": 0}

    def mortality(self, age, t, totals):
        return {"N": 1 / (10 - age)}

    def fertility(self, age, t, totals):
        return {"N": 0.3 * age * jnp.exp(-totals["N"] / 100)}


@pytest.mark.slow
def test_the_dead_are_neither_the_initial_population_nor_a_neutral_mode():
    def characteristic(z):
        def discounted(age):
            return (0.06 * age - np.log(5) / 5) * (1 - age / 10) * np.exp(-z * age)

        return 1 - quad(discounted, 0, 10, complex_func=True)[0]

    found = pj.sweep(BoundedLife(), {}, pj.Equilibrium())
    mode = complex(found["growth_rate"] + 1j * found["frequency"])
    assert mode == pytest.approx(newton(characteristic, -0.3 + 0.8j), rel=1e-5)
    settled = pj.simulate(BoundedLife(), 64, every=64)["N"][-1]
    assert float(settled) == pytest.approx(100 * np.log(5), rel=1e-4)


def test_rates_are_not_read_beyond_max_age():
    model = pj.models.McKendrick(mu=0.2, birth_rate=lambda age: 0.1 * age * (10 - age), max_age=10)
    R0 = quad(lambda age: 0.1 * age * (10 - age) * np.exp(-0.2 * age), 0, 10)[0]
    assert float(pj.sweep(model, {}, pj.Demography())["R0"]) == pytest.approx(R0, rel=1e-9)
