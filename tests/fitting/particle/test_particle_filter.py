"""The filter against exact likelihoods: a Kalman filter, and a sum over all states."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import popjax as pj
from popjax.fitting.particle import maximise, with_noise
from popjax.fitting.particle.counting import log_density


class Linear(pj.Map):
    a: float = pj.param(0.7, low=0, high=1)
    inflow: float = pj.param(6.0)

    def initial_state(self):
        return {"N": 20.0}

    def step(self, state, t):
        return {"N": self.a * state["N"] + self.inflow}


class Gompertz(Linear):
    """`Linear` on the log scale."""

    def step(self, state, t):
        return {"N": state["N"] ** self.a * jnp.exp(self.inflow)}


def simulated(length=40, inflows=(6, 6)):
    random, rows = np.random.default_rng(1), []
    for label, inflow in enumerate(inflows):
        x = 20.0
        for t in range(length):
            rows.append((t, label, x + random.normal(0, 0.8)))
            x = 0.7 * x + inflow + random.normal(0, 1.2)
    table = pd.DataFrame(rows, columns=["step", "treatment", "N"])
    table.loc[5, "N"] = np.nan
    return table.drop([11, 12])


def kalman(table, a, inflow, process, counting, start=None):
    total = 0.0
    for label, rows in table.dropna().groupby("treatment"):
        counts = dict(zip(rows.step, rows.N, strict=True))
        mean, variance = (counts.pop(0), counting**2) if start is None else (start, 0.0)
        for t in range(rows.step.max() + 1):
            if t:
                mean = a * mean + np.broadcast_to(inflow, 2)[label]
                variance = a * a * variance + process**2
            if t in counts:
                spread, miss = variance + counting**2, counts[t] - mean
                total -= (np.log(2 * np.pi * spread) + miss**2 / spread) / 2
                mean, variance = mean + variance / spread * miss, variance * counting**2 / spread
    return total


TABLE = simulated()
MODEL = pj.Noisy(Linear(), 1.2, scale="raw", observation=0.8)


def averaged(result):
    values = result.log_likelihood.transpose("replicate", ...).values
    return np.logaddexp.reduce(values) - np.log(len(values))


@pytest.mark.slow
def test_a_swept_likelihood_agrees_with_the_kalman_filter():
    over = {"a": [0.68, 0.7], "observation": [0.8, 1.5], "replicate": range(12)}
    result = pj.sweep(MODEL, over, pj.ParticleFilter(TABLE, errors="normal", particles=2000))
    exact = [[kalman(TABLE, a, 6, 1.2, size) for size in over["observation"]] for a in over["a"]]
    np.testing.assert_allclose(averaged(result), exact, atol=0.3)
    assert (result.log_likelihood.std("replicate") > 0.02).all()
    assert (result.effective_particles > 10).all()


@pytest.mark.slow
def test_lognormal_errors_from_a_known_start_in_float32():
    model = pj.Noisy(Gompertz(0.7, 0.6), 0.12, observation=0.08, initial={"N": np.exp(2)})
    measure = pj.ParticleFilter(TABLE.assign(N=np.exp(TABLE.N / 10)), initial="model")
    result = pj.sweep(model, {"replicate": range(24)}, measure, dtype="float32")
    logs = TABLE.assign(N=TABLE.N / 10)
    exact = kalman(logs, 0.7, 0.6, 0.12, 0.08, start=2.0) - logs.N.sum()
    assert averaged(result) == pytest.approx(exact, abs=0.3)


@pytest.mark.slow
def test_demographic_noise_and_poisson_counts_agree_with_a_sum_over_states():
    counts, states = [5, 9, 3, 0, 7, 12, 4], np.arange(80)
    moves = stats.poisson.pmf(states, (4 * states * np.exp(-0.2 * states))[:, None])
    chances = stats.poisson.pmf(states, counts[0] + 0.5)
    for count in counts[1:]:
        chances = chances @ moves * stats.poisson.pmf(count, states)
    model = pj.Noisy(pj.models.Ricker(4, 0.2), demographic=1)
    measure = pj.ParticleFilter({"t": range(7), "N": counts}, errors="poisson")
    result = pj.sweep(model, {"replicate": range(40)}, measure)
    assert averaged(result) == pytest.approx(np.log(chances.sum()), abs=0.06)


def test_the_other_densities(float64):
    truth = np.array([0.0, 2.5, 40.0])
    density = jax.jit(log_density, static_argnums=0)
    for count in (0.0, 7.0):
        exact = stats.nbinom.logpmf(count, 4, 4 / (4 + truth))
        np.testing.assert_allclose(density("negative-binomial", count, truth, 0.5), exact)
    exact = stats.norm.logpdf(3, np.sqrt(truth), 0.5) - np.log(6)
    np.testing.assert_allclose(density("sqrt", 9.0, truth, 0.5), exact)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_kalman_filter():
    table = TABLE[TABLE.step < 8]
    measure = pj.ParticleFilter(table, errors="normal", particles=4000)

    def slopes(model):
        gradient = jax.grad(lambda model: measure(model)["log_likelihood"])(model)
        return {"slopes": jnp.array([gradient.skeleton.inflow, gradient.environmental])}

    found = pj.sweep(MODEL.replace(inflow=5.0), {"replicate": range(16)}, slopes).slopes
    exact = optimize.approx_fprime([5.0, 1.2], lambda x: kalman(table, 0.7, *x, 0.8))
    np.testing.assert_allclose(found.mean("replicate"), exact, atol=0.4)


def exact_fit(negative, start):
    best = optimize.minimize(negative, start, method="BFGS")
    slope = lambda x: optimize.approx_fprime(x, negative, 1e-6)  # noqa: E731
    errors = np.sqrt(np.diag(np.linalg.inv(optimize.approx_fprime(best.x, slope, 1e-4))))
    return best.x, errors, -best.fun


@pytest.mark.slow
def test_the_maximum_is_the_kalman_filters():
    observations = pj.read_census(TABLE).match(["N"])
    start = MODEL.replace(inflow=9.0, environmental=4.0)
    free = ["inflow", "environmental", "replicate"]
    found = maximise(start, observations, free, errors="normal", particles=250)
    values, errors, peak = exact_fit(lambda x: -kalman(TABLE, 0.7, *x, 0.8), [6, 1])
    assert found.converged
    assert not found.on_bound.any()
    assert found.num_observations == 75
    assert (np.abs(found.values - values) < 0.3 * errors).all()
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), errors, rtol=0.2)
    assert found.log_likelihood == pytest.approx(peak, abs=0.6)
    assert found.model.skeleton.inflow == found.values[0]


@pytest.mark.slow
def test_both_noises_and_a_value_for_each_treatment():
    table = simulated(50, (6, 8))
    observations = pj.read_census(table).match(["N"])
    start = with_noise(pj.Noisy(Linear(0.5, 10.0), scale="raw"), observations, "normal")
    free = ["a", "inflow", "environmental", "observation"]
    found = maximise(
        start, observations, free, per_treatment=["inflow"], errors="normal", particles=400
    )
    values, errors, _ = exact_fit(lambda x: -kalman(table, x[0], x[1:3], *x[3:]), [0.7, 6, 8, 1, 1])
    assert found.unknowns[1:3] == [("inflow", "0"), ("inflow", "1")]
    assert found.converged
    assert (np.abs(found.values - values) < 0.6 * errors).all()


class Sampled(Linear):
    def observe(self, state):
        return {"N": state["N"] / 10}


@pytest.mark.parametrize(
    ("model", "counts", "errors", "message"),
    [
        (Linear(), [1, 2], "normal", "no process noise"),
        (pj.Noisy(Linear(), 1), [1, 2], "normal", "observation=0.1"),
        (
            MODEL,
            [1, 0],
            "lognormal",
            "0 of N at time 1 in replicate 1 has no logarithm. Use .*sqrt",
        ),
        (MODEL, [1, 2.5], "poisson", "not a whole number"),
        (MODEL, [1, 2], "lognromal", "Did you mean 'lognormal'"),
        (pj.Noisy(Sampled(), 1, observation=1), [1, 2], "normal", "initial='model'"),
    ],
)
def test_refusals(model, counts, errors, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.ParticleFilter({"t": [0, 1], "N": counts}, errors=errors)(model)


@pytest.mark.slow
def test_counts_that_no_particle_can_give_are_a_failure():
    measure = pj.ParticleFilter({"t": [0, 1], "N": [3, 4]}, errors="poisson", particles=10)
    result = pj.sweep(pj.Noisy(pj.models.Ricker(), 0.1), {"r": [0, 5]}, measure)
    assert list(result.status) == [pj.Status.NOT_CONVERGED, 0]
