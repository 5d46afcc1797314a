import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import popjax as pj
from popjax.models import LPA, LotkaVolterra, Ricker

NAMES = ["b", "c_el", "c_ea", "c_pa", "mu_l", "mu_a"]


def regression(series):
    """On the log scale the Ricker map is the straight line ln(N'/N) = ln r - c N."""
    before, after = series[:, :-1].ravel(), series[:, 1:].ravel()
    kept = ~np.isnan(before + after)
    return stats.linregress(before[kept], np.log(after / before)[kept])


@pytest.fixture(scope="module")
def beetles(shared_data):
    return pj.fit(LPA(), shared_data / "tribolium_desharnais.csv", method="one-step", scale="log")


def test_reference_maximum_likelihood(beetles):
    expected = [10.37264, 0.008959, 0.009975, 0.018333, 0.526179, 0.106271]
    assert [getattr(beetles.model, name) for name in NAMES] == pytest.approx(expected, rel=1e-4)
    assert beetles.log_likelihood == pytest.approx(-1002.7699, abs=1e-4)
    assert np.diag(beetles.error_covariance) == pytest.approx([0.2597, 0.4037, 0.0122], abs=5e-5)
    assert beetles.aic == pytest.approx(2 * 1002.7699 + 2 * 12, abs=1e-3)


def test_reference_least_squares_has_errors_that_allow_for_unequal_stages(shared_data):
    fit = pj.fit(LPA(), shared_data / "tribolium_desharnais.csv", "least-squares", "log")
    expected = [9.487968, 0.009120, 0.008800, 0.018634, 0.526221, 0.103031]
    assert list(fit.estimates.values()) == pytest.approx(expected, rel=1e-4)
    spread = fit.bootstrap(1000)["estimate"].std("draw").values
    assert list(fit.standard_errors.values())[1:] == pytest.approx(spread[1:], rel=0.1)
    limits = fit.intervals("profile", parameters="mu_a")
    assert (limits["upper"] - limits["lower"]).item() == pytest.approx(3.94 * spread[5], rel=0.1)


def test_the_blowfly_file_fits_once_its_zeros_are_allowed_for(shared_data):
    path = shared_data / "blowflies.csv"
    with pytest.raises(pj.PopjaxError, match=r"time 131 of replicate 1 is zero.*sqrt.*poisson"):
        pj.fit(Ricker(), path)
    with pytest.warns(pj.PopjaxWarning, match="no use of replicates 2, 3 and 4"):
        assert pj.fit(Ricker(), path, scale="sqrt").converged


@pytest.mark.slow
@pytest.mark.parametrize("method", ["one-step", "multiple-shooting"])
def test_the_lynx_and_hare_fit_with_a_cycle_of_about_a_decade(shared_data, method):
    fit = pj.fit(LotkaVolterra(), shared_data / "lynx_hare.txt", method)
    assert fit.converged
    assert 9 < 2 * np.pi / np.sqrt(fit.model.r_x * fit.model.r_y) < 15


def test_ricker_agrees_with_linear_regression(ricker_fit, ricker_series):
    series = ricker_series()
    line = regression(series)
    r, c = np.exp(line.intercept), -line.slope
    assert ricker_fit.estimates == pytest.approx({"r": r, "c": c}, rel=1e-5)
    errors = {"r": r * line.intercept_stderr, "c": line.stderr}
    assert ricker_fit.standard_errors == pytest.approx(errors, rel=1e-4)
    median = r * series[:, :-1] * np.exp(-c * series[:, :-1])
    sigma = np.log(series[:, 1:] / median).std()
    density = stats.lognorm.logpdf(series[:, 1:], sigma, scale=median).sum()
    assert ricker_fit.log_likelihood == pytest.approx(density)
    assert ricker_fit.model.initial == {"N": series[0, 0]}


@settings(max_examples=5)
@given(st.floats(-4, 5), st.integers(0, 100))
def test_the_unit_of_abundance_does_not_matter(as_table, ricker_series, decades, seed):
    series = ricker_series(seed=seed) * 10**decades
    line = regression(series)
    found = pj.fit(Ricker(), as_table(series)).estimates
    assert found == pytest.approx({"r": np.exp(line.intercept), "c": -line.slope}, rel=1e-4)


def test_exact_counts_give_the_exact_parameters(as_table, ricker_series):
    fit = pj.fit(Ricker(), as_table(ricker_series(r=17, noise=0)))
    assert fit.estimates == pytest.approx({"r": 17, "c": 0.01}, rel=1e-9)
    assert "within rounding" in fit.summary()


def test_gaps_are_not_bridged(as_table, ricker_series):
    series = ricker_series(censuses=23)
    series[0, 5] = series[1, 9] = series[2, 14] = np.nan
    table = as_table(series)
    fit = pj.fit(Ricker(), table.drop(index=5).sample(frac=1, random_state=0))
    assert fit.model.c == pytest.approx(-regression(series).slope, rel=1e-5)
    assert "(60 counts" in fit.summary()


@pytest.mark.parametrize("scale", ["sqrt", "raw"])
def test_other_scales_give_densities_of_the_counts(as_table, ricker_series, scale):
    series = ricker_series()
    before, after = series[:, :-1].ravel(), series[:, 1:].ravel()
    move, slope = (np.sqrt, 0.5 / np.sqrt(after)) if scale == "sqrt" else (np.array, np.ones(60))

    def predicted(n, r, c):
        return move(r * n * np.exp(-c * n))

    best = optimize.curve_fit(predicted, before, move(after), [5, 0.01], xtol=1e-12, ftol=1e-14)[0]
    errors = move(after) - predicted(before, *best)
    fit = pj.fit(Ricker(), as_table(series), scale=scale)
    assert list(fit.estimates.values()) == pytest.approx(best, rel=1e-5)
    density = stats.norm.logpdf(errors, scale=np.sqrt(np.mean(errors**2))) + np.log(slope)
    assert fit.log_likelihood == pytest.approx(density.sum())


def test_parameters_by_treatment(as_table, ricker_series):
    series = np.concatenate(
        [ricker_series(r=3, replicates=2), ricker_series(7, seed=1, replicates=2)]
    )
    table = as_table(series, treatments=["cold", "cold", "warm", "warm"])
    warm = np.repeat([0, 1], 40)
    before, growth = series[:, :-1].ravel(), np.diff(np.log(series)).ravel()
    line = np.linalg.lstsq(np.transpose([1 - warm, warm, -before]), growth)[0]
    fit = pj.fit(Ricker(), table, per_treatment="r")
    expected = {"r (cold)": np.exp(line[0]), "r (warm)": np.exp(line[1]), "c": line[2]}
    assert fit.estimates == pytest.approx(expected, rel=1e-5)
    assert fit.models["warm"].r == fit.estimates["r (warm)"]
    with pytest.raises(pj.PopjaxError, match=r"fit.models\['cold'\]"):
        _ = fit.model
    assert fit.sample(200, treatment="cold").columns["r"].mean() == pytest.approx(3, rel=0.2)
    other = fit.predict(table[table["treatment"] == "warm"])["predicted"].values
    np.testing.assert_allclose(other, fit.predict()["predicted"].values[2:])

    held = pj.fit(Ricker(), table, fixed={"r": {"cold": 3, "warm": 7}})
    slope = (np.log(np.where(warm, 7, 3)) - growth) @ before / (before @ before)
    assert held.estimates == pytest.approx({"c": slope}, rel=1e-5)
    assert held.models["warm"].r == 7


def test_an_estimate_on_a_bound_is_exactly_there_and_warned_of(as_table):
    growth = np.linspace(0, 0.3, 20) + np.random.default_rng(0).normal(0, 0.05, (3, 20))
    series = 10 * np.exp(np.cumsum(np.pad(growth, ((0, 0), (1, 0))), axis=1))
    with pytest.warns(pj.PopjaxWarning, match="c is on its bound, 0"):
        fit = pj.fit(Ricker(), as_table(series))
    assert fit.estimates == {"r": pytest.approx(np.exp(growth.mean()), rel=1e-5), "c": 0}
    limits = fit.intervals("profile", parameters="c")
    assert limits["lower"].item() == 0 < limits["upper"].item() < 1e-3


class Redundant(pj.Map):
    eggs: float = pj.param(20.0, low=0)
    survival: float = pj.param(0.5, low=0, high=1)
    c: float = pj.param(0.02, low=0)
    unused: float = 1.0

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        return {"N": self.eggs * self.survival * state["N"] * jnp.exp(-self.c * state["N"])}


def test_parameters_that_the_counts_leave_open(as_table, ricker_series, ricker_fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pj.fit(Redundant(), as_table(ricker_series()))
    said = " ".join(str(warning.message) for warning in caught)
    assert "eggs and survival cannot be told apart" in said
    assert "do not depend on unused" in said
    assert fit.log_likelihood == pytest.approx(ricker_fit.log_likelihood)
    assert fit.standard_errors["eggs"] == np.inf
    assert fit.standard_errors["c"] == pytest.approx(ricker_fit.standard_errors["c"], rel=0.03)
    assert fit.intervals("profile", parameters="survival")["upper"].item() == 1
    with pytest.raises(pj.PopjaxError, match="do not determine eggs"):
        fit.regimes()


def test_a_search_that_is_cut_short_says_so(as_table, ricker_series, monkeypatch):
    from popjax.numerics.fisher_scoring import minimise

    monkeypatch.setitem(minimise.__wrapped__.__kwdefaults__, "iterations", 1)
    with pytest.warns(pj.PopjaxWarning, match="did not converge"):
        fit = pj.fit(Ricker(r=50, c=0.05), as_table(ricker_series()), starts=1)
    assert not fit.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "onestep"}, "Did you mean 'one-step'"),
        ({"scale": "logit"}, "Unknown scale"),
        ({"scale": "sqrt", "errors": "poisson"}, "contradicts"),
        ({"errors": "poisson"}, "whole numbers"),
        ({"fixed": {"rr": 2}}, "no parameter 'rr'"),
        ({"fixed": {"r": -1}}, "out of bounds"),
        ({"fixed": {"r": "high"}}, "at a number"),
        ({"fixed": ["r", "c"]}, "nothing to estimate"),
        ({"fixed": "r", "free": "r"}, "both as fixed"),
        ({"per_treatment": "r"}, "census has none"),
        ({"initial": "shared"}, "no initial state"),
        ({"segment": 4}, "multiple-shooting"),
        ({"starts": 0}, "at least 1"),
        ({"time_unit": "2 weeks"}, "does not say what unit"),
        ({"time_unit": -1}, "positive number"),
        ({"time_unit": 0.7}, "whole numbers of steps"),
    ],
)
def test_bad_options(as_table, ricker_series, options, message):
    with pytest.raises(pj.PopjaxError, match=message):
        pj.fit(Ricker(), as_table(ricker_series()), **options)


def test_too_few_counts(as_table):
    with pytest.raises(pj.PopjaxError, match="3 usable counts, too few"):
        pj.fit(Ricker(), as_table([[1.0, 2.0, 3.0, 2.5]]))


@pytest.mark.slow
def test_a_state_that_the_counts_do_not_fix_is_refused(as_table):
    counts = np.random.default_rng(0).uniform(1, 9, (1, 30, 3))
    with pytest.raises(pj.PopjaxError, match="includes P, which the census has no column for"):
        pj.fit(LPA(), as_table(counts[..., :2], "LA"), "one-step")
    with pytest.raises(pj.PopjaxError, match="holds more than the counts give"):
        pj.fit(pj.models.ContinuousLPA(), as_table(counts, "LPA"), "least-squares")
    with pytest.raises(pj.PopjaxError, match="is random"):
        pj.fit(pj.Noisy(LPA(), 0.1), as_table(counts, "LPA"), "one-step")
