"""Particle fits of a Gompertz model, which is linear in log N, against the Kalman filter."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import popjax as pj

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(on a bound|Monte Carlo error)"),
]
YEARS = 30


class Gompertz(pj.Map):
    """For counts in thousands, a and b lie on a narrow ridge."""

    a: float = pj.param(1.0)
    b: float = pj.param(0.5)

    def initial_state(self):
        return {"N": 100.0}

    def step(self, state, t):
        return {"N": jnp.exp(self.a + self.b * jnp.log(state["N"]))}


class Weathered(Gompertz):
    g: float = pj.param(0.0)
    rain: pj.Environment = pj.environments.Observed()

    def step(self, state, t):
        return {"N": super().step(state, t)["N"] * jnp.exp(self.g * self.rain(t))}


def simulated(seed, b, process, counting, drive=None):
    rng, x = np.random.default_rng(seed), [7.0]
    for t in range(YEARS - 1):
        x.append(
            9 * (1 - b) + b * x[-1] + rng.normal(0, process) + (drive is not None and drive[t])
        )
    logs = x + rng.normal(0, counting, YEARS)
    logs[rng.choice(np.arange(1, YEARS - 1), 4)] = np.nan
    return logs


def kalman(logs, a, b, process, counting, drive=None):
    """The log-likelihood; and at each time the predicted mean, the filtered one and variance."""
    mean, variance, total = logs[0], counting**2, 0.0
    path = [(np.nan, mean, variance)]
    for t, count in enumerate(logs[1:]):
        mean = predicted = a + b * mean + (drive is not None and drive[t])
        variance = b * b * variance + process**2
        if not np.isnan(count):
            spread = variance + counting**2
            total -= (np.log(2 * np.pi * spread) + (count - mean) ** 2 / spread) / 2 + count
            mean, variance = (
                mean + variance / spread * (count - mean),
                variance * counting**2 / spread,
            )
        path.append((predicted, mean, variance))
    return total, np.array(path)


def greatest(log_likelihood, *starts):
    return -min(optimize.minimize(lambda x: -log_likelihood(*x), start).fun for start in starts)


@pytest.mark.parametrize("seed", range(20))
def test_the_search_reaches_the_kalman_maximum(seed):
    b = (0.5, 0.8, 0.93)[seed % 3]
    process, counting = [(0.15, 0.15), (0.2, 0), (0, 0.2), (0.05, 0.15), (0.3, 0.1)][seed % 5]
    logs = simulated(seed, b, process, counting)
    fit = pj.fit(Gompertz(), {"year": range(YEARS), "N": np.exp(logs)}, "particle", seed=seed)
    starts = [(9 * (1 - b), b, *noise) for noise in ((0.2, 0.02), (0.02, 0.2), (0.1, 0.1))]
    peak = greatest(lambda *x: kalman(logs, *x)[0], *starts)
    found = [fit.estimates[name] for name in ("a", "b", "environmental", "observation")]
    assert fit.converged
    assert kalman(logs, *found)[0] > peak - 1


def test_with_a_covariate_from_the_fit_to_a_forecast():
    rain = np.random.default_rng(1).normal(0, 1, YEARS + 1)
    logs = simulated(0, 0.7, 0.15, 0.15, 0.2 * rain)
    table = {"year": range(YEARS), "N": np.exp(logs), "rain": rain[:-1]}
    fit = pj.fit(Weathered(), table, "particle")

    def exact(a, b, g, process, counting):
        return kalman(np.append(logs, [np.nan] * 2), a, b, process, counting, g * rain)

    found = [fit.estimates[name] for name in ("a", "b", "g", "environmental", "observation")]
    value, path = exact(*found)
    assert value > greatest(lambda *x: exact(*x)[0], [2.7, 0.7, 0.2, 0.15, 0.15]) - 0.5
    assert fit.log_likelihood == pytest.approx(value, abs=0.3)
    result, counted = fit.predict().squeeze(), np.flatnonzero(~np.isnan(logs))
    np.testing.assert_allclose(np.log(result["predicted"]), path[counted, 0], atol=0.02)
    np.testing.assert_allclose(np.log(result["filtered"]), path[counted, 1], atol=0.02)

    future = fit.forecast(2, covariates={"rain": rain[-1:]}, num=400).squeeze()
    np.testing.assert_allclose(np.log(future["forecast_median"]), path[-2:, 0], atol=0.05)
    # The uncertainty of the parameters widens the band a little.
    band = 2 * 1.96 * np.sqrt(path[-2:, 2] + found[-1] ** 2)
    ratio = np.log(future["forecast_upper"] / future["forecast_lower"]) / band
    assert ((ratio > 0.9) & (ratio < 1.4)).all()
    assert len(pj.plot(fit).lines) > 1

    ranked = pj.compare_fits([Gompertz(), Weathered()], table, method="particle")
    assert list(ranked["model"]) == ["Weathered", "Gompertz"] and ranked["weight"][0] > 0.99


class Outbreak(pj.Map):
    rate: float = pj.param(10.0, low=0)

    def initial_state(self):
        return {"new": 0.0, "total": 0.0}

    def step(self, state, t):
        return {"new": self.rate, "total": state["total"] + state["new"]}


def test_events_that_are_partly_detected():
    cases = np.random.default_rng(0).poisson(0.25 * 40, 25)
    model = pj.Noisy(Outbreak(), {"new": 1e-3}, initial={"new": 40.0})
    options = {"errors": "poisson", "initial": "model", "free": "rate", "particles": 50}
    table = {"week": range(25), "total": cases}
    fit = pj.fit(model, table, events="total", detection=0.25, **options)
    # The first count has no week before it, and the second is of the initial cases.
    assert fit.estimates["rate"] == pytest.approx(4 * cases[2:].mean(), rel=0.02)
    assert fit.standard_errors["rate"] == pytest.approx(4 * (cases[2:].mean() / 23) ** 0.5, rel=0.1)
