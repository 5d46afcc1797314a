import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popjax as pj
from popjax.numerics.fisher_scoring import Box, Evaluation, minimise


@pytest.fixture(scope="module")
def line(ricker_series):
    series = ricker_series()
    return stats.linregress(series[:, :-1].ravel(), np.diff(np.log(series)).ravel())


def test_profiles_agree_with_the_closed_form(ricker_fit, line):
    t = stats.t.ppf(0.95, 58)
    reach = np.sqrt(58 * np.expm1(t**2 / 58)) * np.array([-1, 1])
    profile = ricker_fit.profile(level=0.9)
    limits = np.transpose([profile["lower"], profile["upper"]])
    np.testing.assert_allclose(
        limits[0], np.exp(line.intercept + reach * line.intercept_stderr), 3e-4
    )
    np.testing.assert_allclose(limits[1], -line.slope + reach * line.stderr, 3e-4)
    c = profile.sel(parameter="c")
    f_ratio = ((c["value"] + line.slope) / line.stderr) ** 2
    np.testing.assert_allclose(c["deviance"], 58 * np.log1p(f_ratio / 58), atol=1e-3)


def test_the_bootstrap_has_the_sampling_distribution(ricker_fit, line):
    refits = ricker_fit.bootstrap(2000, seed=3)
    assert refits["converged"].all()
    c = refits["estimate"].sel(parameter="c").values
    assert stats.kstest(c, stats.norm(-line.slope, line.stderr).cdf).pvalue > 0.01
    assert ricker_fit.bootstrap(2000, seed=3).identical(refits)
    assert not ricker_fit.bootstrap(2000, seed=4).equals(refits)


def test_intervals_cover_the_truth(as_table, ricker_series):
    held = []
    for seed in range(40):
        fit = pj.fit(
            pj.models.Ricker(5, 0.01), as_table(ricker_series(seed=seed)), "one-step", starts=1
        )
        limits = fit.intervals("wald", level=0.8)
        held.append((limits["lower"].values < [5, 0.01]) & (limits["upper"].values > [5, 0.01]))
    assert 0.65 < np.mean(held) < 0.95


def test_a_failed_search_does_not_lose_the_others():
    def bowl(x, rows):
        value = np.where(rows == 1, np.inf, ((x - [2, -1]) ** 2).sum(axis=1))
        return Evaluation(value, 2 * (x - [2, -1]), np.tile(2 * np.eye(2), (len(x), 1, 1)))

    box = Box(np.zeros(2), np.full(2, np.inf), np.ones(2))
    found = minimise(bowl, np.array([[0.0, 5], [1, 1], [9, 0]]), box)
    assert found.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(found.x[[0, 2]], [[2, 0], [2, 0]], atol=1e-4)


def test_each_replicate_is_predicted_by_the_others(ricker_fit, ricker_series, as_table):
    series = ricker_series()
    others = stats.linregress(series[1:, :-1].ravel(), np.diff(np.log(series[1:])).ravel())
    expected = series[0, :-1] * np.exp(others.intercept + others.slope * series[0, :-1])
    held_out = ricker_fit.cross_validate()
    np.testing.assert_allclose(held_out["predicted"].sel(replicate="A")[1:, 0], expected, 1e-5)
    assert held_out["r_squared"] < ricker_fit.predict()["r_squared"]

    fresh, model = ricker_series(seed=9), ricker_fit.model
    expected = model.r * fresh[:, :-1] * np.exp(-model.c * fresh[:, :-1])
    np.testing.assert_allclose(ricker_fit.predict(as_table(fresh))["predicted"][:, 1:, 0], expected)


def test_forecast_bands_agree_with_a_plain_simulation(ricker_fit, ricker_series, line):
    rng, num = np.random.default_rng(0), 100_000
    mean = np.array([line.intercept, -line.slope])
    units = np.array([ricker_fit.model.r, 1])
    log_r, c = rng.multivariate_normal(
        mean, ricker_fit.covariance.values / np.outer(units, units), num
    ).T
    sigma, n = np.sqrt(ricker_fit.error_covariance.item() * 60 / 58), ricker_series()[1, -1]
    for _ in range(3):
        n = n * np.exp(log_r - c * n + rng.normal(0, sigma, num))
    found = ricker_fit.forecast(3, level=0.8, num=4000).sel(replicate="B", ahead=3, observable="N")
    band = [found[f"forecast_{name}"].item() for name in ("lower", "median", "upper")]
    assert band == pytest.approx(np.quantile(n, [0.1, 0.5, 0.9]), rel=0.025)
    assert found["forecast_time"] == 23


def test_regime_probabilities_follow_the_flip_at_e_squared(as_table, ricker_series):
    fit = pj.fit(pj.models.Ricker(), as_table(ricker_series(r=7.4)))
    beyond = (fit.sample(400).columns["r"] > np.exp(2)).mean()
    shares = fit.regimes(400)["probability"].to_series()
    assert 0.1 < beyond < 0.9
    assert shares.sum() == pytest.approx(1)
    assert shares["periodic"] <= beyond <= shares["periodic"] + shares["unresolved"] + 1e-12
    assert shares["unresolved"] < 0.25
    assert fit.regimes(400, changes={"r": 17})["probability"].sel(regime="chaotic") == 1


def test_blackjax_samples_the_known_posterior(ricker_fit, line, float64):
    blackjax = pytest.importorskip("blackjax")
    # Flat in ln r and c, the posterior of c is Student's t about the regression's slope.
    density = ricker_fit.log_density(prior=lambda values: -jax.numpy.log(values["r"]))
    at_estimate = jax.jit(density.log_likelihood)(ricker_fit.estimates)
    assert at_estimate == pytest.approx(ricker_fit.log_likelihood)
    sampler = blackjax.hmc(density, 0.2, np.ones(2), 12)

    def draw(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    @jax.jit
    def chain(key):
        positions = jax.lax.scan(draw, sampler.init(density.start), jax.random.split(key, 4000))[1]
        return density.parameters(positions)["c"]

    c = np.asarray(chain(jax.random.key(0)))
    assert c.mean() == pytest.approx(-line.slope, abs=0.1 * line.stderr)
    assert c.std() == pytest.approx(line.stderr * np.sqrt(58 / 56), rel=0.1)


def test_models_are_ranked_on_the_same_counts(as_table, ricker_series, ricker_fit, tmp_path):
    table, ricker = as_table(ricker_series()), pj.models.Ricker()
    rivals = {"no limit": {"model": ricker, "fixed": {"c": 0}}, "Ricker": ricker}
    ranked = pj.compare_fits(rivals, table, method="one-step")
    assert ranked["model"].values.tolist() == ["Ricker", "no limit"]
    assert ranked["aic"][0] == pytest.approx(ricker_fit.aic)
    assert ranked["num_parameters"].values.tolist() == [3, 2]
    assert ranked["weight"].sum() == pytest.approx(1)
    assert np.isnan(ranked["estimate"].sel(model="no limit", parameter="c"))
    pj.save(ranked, tmp_path / "ranked.zarr")
    stored = pj.load(tmp_path / "ranked.zarr")
    assert [text.get_text() for text in pj.plot(stored).get_yticklabels()] == ["Ricker", "no limit"]
    assert len(pj.plot(stored, "predictions")[0].lines) == 3
    with pytest.raises(pj.PopjaxError, match="different counts"):
        unlike = {"a": {"model": ricker, "method": "one-step"}, "b": ricker}
        pj.compare_fits(
            unlike,
            as_table(ricker_series(r=1.5, noise=0.01)),
            starts=1,
            free="r",
            fixed={"c": 0.01},
        )


class Voles(pj.Map):
    f: float = pj.param(20.0, low=0)
    c: float = pj.param(0.01, low=0)
    sj: float = pj.param(0.6, low=0, high=1)
    sa: float = pj.param(0.1, low=0, high=1)

    def initial_state(self):
        return {"J": 100.0, "A": 50.0}

    def step(self, state, t):
        born = self.f * state["A"] * jnp.exp(-self.c * state["A"])
        return {"J": born, "A": self.sj * state["J"] + self.sa * state["A"]}


@pytest.mark.slow
def test_a_ridge_through_a_rough_likelihood_is_followed_to_its_ends():
    generator, rows = np.random.default_rng(1), []
    for pen in "xyz":
        young, adults = generator.uniform(100, 400), generator.uniform(50, 200)
        for time in range(25):
            rows.append((pen, time, round(adults)))
            errors = np.exp(0.1 * generator.normal(size=2))
            born = 35 * adults * np.exp(-0.01 * adults)
            young, adults = errors * [born, 0.6 * young + 0.1 * adults]
    with pytest.warns(pj.PopjaxWarning, match="cannot be told apart"):
        fit = pj.fit(Voles(), pd.DataFrame(rows, columns=["replicate", "time", "A"]))
    # Adults show only the product of f and sj, and sj is at most 1.
    found = fit.intervals(parameters=["f", "sj"])
    product = fit.estimates["f"] * fit.estimates["sj"]
    assert 0.8 * product < found.lower[0] < product
    assert [*found.upper.values, found.lower[1]] == [np.inf, 1, 0]


@pytest.mark.slow
def test_a_chaotic_trajectory_fit_says_so():
    truth = pj.models.Ricker(r=20.0)
    counts = pj.simulate(truth, 20)["N"] * np.random.default_rng(0).lognormal(0, 0.01, 21)
    table = pd.DataFrame({"time": np.arange(21), "N": counts})
    with pytest.warns(pj.PopjaxWarning, match="depends sharply on its start"):
        pj.fit(truth, table, "trajectory", fixed=["c"], starts=4)
