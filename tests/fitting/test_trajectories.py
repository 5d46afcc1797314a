from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import popjax as pj
from popjax.core.capabilities import Capabilities, StateSpace, TimeAxis
from popjax.models import Logistic, Ricker


def orbit(r, c, start, censuses):
    counts = [start]
    for _ in range(censuses - 1):
        counts.append(r * counts[-1] * np.exp(-c * counts[-1]))
    return np.array(counts)


@pytest.mark.parametrize("errors", ["poisson", "negative-binomial"])
@pytest.mark.slow
def test_count_likelihoods_agree_with_scipy(as_table, errors):
    rng = np.random.default_rng(1)
    means = np.array([orbit(1.6, 0.002, start, 21) for start in (1.0, 3.0, 8.0)])
    counts = rng.poisson(means if errors == "poisson" else rng.gamma(10, means / 10)).astype(float)
    counts[0, 0], counts[1, 7] = 0, np.nan

    def density(x):
        mean = np.array([orbit(x[0], x[1], start, 21) for start in x[2:5]])
        if errors == "poisson":
            return np.nansum(stats.poisson.logpmf(counts, mean))
        return np.nansum(stats.nbinom.logpmf(counts, 1 / x[5], 1 / (1 + x[5] * mean)))

    fit = pj.fit(Ricker(), as_table(counts), "trajectory", errors=errors)
    x = np.array(list(fit.estimates.values()))
    assert fit.log_likelihood == pytest.approx(density(x), abs=1e-8)
    assert (
        -optimize.minimize(lambda u: -density(x * np.exp(u)), 0 * x).fun < fit.log_likelihood + 1e-6
    )
    assert fit.model.r == pytest.approx(1.6, rel=0.1)
    spread = fit.bootstrap(300)["estimate"].std("draw").values[:2]
    assert spread == pytest.approx(list(fit.standard_errors.values())[:2], rel=0.2)
    if errors == "poisson":
        with pytest.warns(pj.PopjaxWarning, match="as much as Poisson"):
            pj.fit(Ricker(), as_table(10 * counts), "trajectory", errors=errors)


@pytest.mark.slow
def test_multiple_shooting_fits_chaos(as_table):
    counts = orbit(17, 0.01, 80.0, 90) * np.random.default_rng(0).lognormal(0, 0.05, 90)
    fit = pj.fit(Ricker(), as_table([counts]), "multiple-shooting")
    assert abs(fit.model.r - 17) < 3 * fit.standard_errors["r"] < 1
    assert abs(fit.model.c - 0.01) < 3 * fit.standard_errors["c"]
    assert len(fit.estimates) == 2 + 15
    last = orbit(fit.model.r, fit.model.c, fit.estimates["initial.N (time 84)"], 7)
    np.testing.assert_allclose(fit.predict()["predicted"][0, 84:, 0], last[:6])
    assert fit.forecast(1)["forecast_median"].item() == pytest.approx(last[6], rel=0.03)


class Delayed(pj.Map):
    """Juveniles J are never counted."""

    r: float = pj.param(3.0, low=0)
    c: float = pj.param(0.02, low=0)

    def initial_state(self):
        return {"J": 30.0, "N": 30.0}

    def step(self, state, t):
        born = self.r * state["N"] * jnp.exp(-self.c * state["N"])
        return {"J": born, "N": state["J"] + 0.3 * state["N"]}

    def observe(self, state):
        return {"N": state["N"]}


class DelayedWithHistory(Delayed):
    """The juveniles are an array, which a fit cannot set."""

    def initial_state(self):
        return {"J": jnp.array([12.0]), "N": 30.0}

    def step(self, state, t):
        after = super().step({"J": state["J"][0], "N": state["N"]}, t)
        return after | {"J": after["J"][None]}


def delayed_counts(juveniles, adults):
    counts = []
    for _ in range(18):
        counts.append(adults)
        juveniles, adults = 6 * adults * np.exp(-0.01 * adults), juveniles + 0.3 * adults
    return counts


def test_an_uncounted_stage_is_estimated(as_table):
    fit = pj.fit(Delayed(), as_table([delayed_counts(12, 20), delayed_counts(70, 5)]))
    assert fit.method == "trajectory"
    starts = {"initial.N (A)": 20, "initial.J (A)": 12, "initial.N (B)": 5, "initial.J (B)": 70}
    assert fit.estimates == pytest.approx({"r": 6, "c": 0.01, **starts}, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("initial", "extra", "counts"),
    [
        ("shared", {"initial.N": 20, "initial.J": 12}, 36),
        ("observed", {"initial.J (A)": 12, "initial.J (B)": 12}, 34),
        ({"J": 12, "N": 20}, {}, 36),
    ],
)
def test_rules_for_initial_states(as_table, initial, extra, counts):
    fit = pj.fit(Delayed(), as_table([delayed_counts(12, 20)] * 2), initial=initial)
    assert fit.estimates == pytest.approx({"r": 6, "c": 0.01, **extra}, rel=1e-7)
    assert f"({counts} counts" in fit.summary()
    np.testing.assert_allclose(fit.cross_validate()["r_squared"], 1)


def test_multiple_shooting_carries_what_it_cannot_set(as_table):
    table = as_table([delayed_counts(12, 20), delayed_counts(12, 5)[:13]])
    fit = pj.fit(DelayedWithHistory(), table, "multiple-shooting")
    assert (fit.model.r, fit.model.c) == pytest.approx((6, 0.01), rel=1e-7)
    assert fit.estimates["initial.N (A, time 12)"] == pytest.approx(delayed_counts(12, 20)[12])


class Seasonal(pj.Model):
    """dN/dt = (r + a cos t) N in days, by exact steps that the censuses do not fall on."""

    r: float = 0.0
    a: float = 0.1
    dt: ClassVar[float] = 0.07

    def capabilities(self):
        return Capabilities(TimeAxis(continuous=True, unit="day"), StateSpace(self._status))

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        growth = self.r * self.dt + self.a * (jnp.sin(t + self.dt) - jnp.sin(t))
        return {"N": state["N"] * jnp.exp(growth)}

    def _status(self, state):
        return jnp.where(self.a < 0, jnp.int8(pj.Status.INVALID_PARAMETERS), jnp.int8(0))


def seasonal_table(as_table, a=0.8):
    weeks = np.append(0, np.sort(np.random.default_rng(0).uniform(0, 2, 14))).round(3)
    counts = 5 * np.exp(0.1 * 7 * weeks + a * np.sin(7 * weeks))
    table = as_table([counts, 2 * counts], times=weeks).rename(columns={"time": "week"})
    return table.drop(index=[15, 16])  # the second replicate begins late


@pytest.mark.parametrize("method", ["one-step", pytest.param("trajectory", marks=pytest.mark.slow)])
def test_times_between_steps_in_another_unit(as_table, method):
    fit = pj.fit(Seasonal(), seasonal_table(as_table), method)
    assert (fit.model.r, fit.model.a) == pytest.approx((0.1, 0.8), rel=1e-5)


def test_a_failed_status_is_never_an_estimate(as_table):
    with pytest.warns(pj.PopjaxWarning, match="did not converge"):
        assert pj.fit(Seasonal(), seasonal_table(as_table, a=-0.8), "one-step").model.a >= 0
    with pytest.raises(pj.PopjaxError, match="status 'invalid-parameters'"):
        pj.fit(Seasonal(a=-1), seasonal_table(as_table), "one-step", starts=1)


@pytest.mark.slow
def test_a_flow_at_irregular_times_agrees_with_its_closed_form(as_table):
    rng = np.random.default_rng(0)
    times = np.append(0, np.sort(rng.uniform(0, 60, 24))).round(2)

    def logs(t, r, K, start):
        return np.log(K / (1 + (K / start - 1) * np.exp(-r * t)))

    y = logs(times, 0.3, 5000, 20) + rng.normal(0, 0.1, 25)
    best = optimize.curve_fit(logs, times, y, [0.3, 5000, 20], xtol=1e-13, ftol=1e-14)[0]
    table = as_table([np.exp(y)], times=times)
    fit = pj.fit(Logistic(solver="tsit5"), table, "multiple-shooting", segment=25)
    assert list(fit.estimates.values()) == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
def test_an_age_structured_model_is_recovered(as_table):
    start = {"L": 70.0, "P": 35.0, "A": 64.0}
    run = pj.simulate(pj.models.ContinuousLPA(beta=14, v_a=0.04), 168, start, every=14)
    counts = np.transpose([run[name] for name in "LPA"])
    table = as_table([counts], "LPA", 2 * np.arange(13)).rename(columns={"time": "week"})
    fit = pj.fit(pj.models.ContinuousLPA(), table, free=["beta", "v_a"], starts=4)
    assert (fit.model.beta, fit.model.v_a) == pytest.approx((14, 0.04), rel=2e-3)


@pytest.mark.slow
def test_the_particle_filter_through_fit(as_table, ricker_series, tmp_path):
    table = as_table(ricker_series() * np.random.default_rng(5).lognormal(0, 0.1, (3, 21)))
    fit = pj.fit(
        Ricker(c=0.01), table, "particle", fixed={"observation": 0.1}, free="r", particles=300
    )
    assert list(fit.estimates) == ["r", "environmental"]
    assert abs(fit.estimates["r"] - 5) < 3 * fit.standard_errors["r"] < 1
    assert abs(fit.model.environmental - 0.2) < 0.08
    assert fit.regimes(50)["probability"].sel(regime="equilibrium") == 1
    fit.save(tmp_path / "fit.json")
    assert pj.load_fit(tmp_path / "fit.json").summary() == fit.summary()
