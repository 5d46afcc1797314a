"""Structural zeros, sums of stages, events, detection, and values for each replicate."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import popjax as pj
from popjax.cli.building import build_model


class Rivals(pj.Map):
    a: float = pj.param(1.0)
    b: float = pj.param(1.0)

    def initial_state(self):
        return {"X": 1.0, "Y": 1.0}

    def step(self, state, t):
        crowding = (state["X"] + state["Y"]) / 100
        return {
            "X": state["X"] * jnp.exp(self.a - crowding),
            "Y": state["Y"] * jnp.exp(self.b - crowding),
        }


class Immigration(pj.models.Ricker):
    m: float = pj.param(0.0, low=0)

    def step(self, state, t):
        return {"N": super().step(state, t)["N"] + self.m}


class Stages(pj.Map):
    f: float = pj.param(1.0, low=0)
    seen: float = pj.param(0.5, low=0, high=1)

    def initial_state(self):
        return {"J": 50.0, "A": 100.0, "born": 0.0}

    def step(self, state, t):
        births = self.f * state["A"]
        return {
            "J": births,
            "A": 0.4 * state["J"] + 0.5 * state["A"],
            "born": state["born"] + births,
        }


@pytest.mark.parametrize(
    "method", ["one-step", "least-squares", pytest.param("trajectory", marks=pytest.mark.slow)]
)
def test_empty_jars_change_nothing(as_table, ricker_series, method):
    live = ricker_series(replicates=1, censuses=12)
    alone, beside = (
        pj.fit(pj.models.Ricker(), as_table(series), method, starts=2)
        for series in (live, [*live, np.zeros(12), np.zeros(12)])
    )
    for found, expected in [
        (beside.estimates, alone.estimates),
        (beside.standard_errors, alone.standard_errors),
    ]:
        assert list(found.values()) == pytest.approx(list(expected.values()), rel=1e-3)
    assert beside.aic == pytest.approx(alone.aic)
    assert "Zeros left out" in beside.summary()
    assert not beside.forecast(2, num=20, sampling="normal")["forecast_upper"][1:].any()


@pytest.mark.filterwarnings("ignore::popjax.core.errors.PopjaxWarning")
@pytest.mark.parametrize(
    ("model", "method", "errors", "used"),
    [
        (pj.models.Ricker(0.5), "one-step", None, 5),
        (pj.models.Ricker(0.5), "trajectory", None, 6),
        pytest.param(pj.models.Ricker(0.5), "trajectory", "poisson", 10, marks=pytest.mark.slow),
        pytest.param(Immigration(0.5), "one-step", None, 9, marks=pytest.mark.slow),
    ],
)
def test_only_zeros_that_must_follow_are_left_out(as_table, model, method, errors, used):
    table = as_table([[60, 31, 12, 5, 1, 0, 0, 0, 0, 0]])
    scale = None if errors else "sqrt"
    fit = pj.fit(model, table, method, scale, {"c": 0.001}, errors=errors, starts=1)
    assert f"({used} counts" in fit.summary()


def test_monocultures_beside_mixtures_have_the_exact_likelihood(as_table):
    rng, series = np.random.default_rng(0), []
    for start in ([20, 20], [10, 30], [20, 0], [0, 20]):
        counts = [np.array(start, float)]
        for shock in rng.multivariate_normal([0, 0], [[0.04, 0.02], [0.02, 0.03]], 8):
            counts.append(counts[-1] * np.exp([0.8, 0.7] - counts[-1].sum() / 100 + shock))
        series.append(counts)
    fit = pj.fit(Rivals(), as_table(series, "XY"))

    before, after = (
        np.array(series)[:, part].reshape(-1, 2) for part in (slice(-1), slice(1, None))
    )
    with np.errstate(all="ignore"):
        growth = np.log(after / before) + before.sum(axis=1, keepdims=True) / 100

    def negative(x):
        root = np.array([[x[2], 0], [x[3], x[4]]])
        covariance = root @ root.T
        total = stats.multivariate_normal.logpdf(growth[:16], x[:2], covariance).sum()
        total += stats.norm.logpdf(growth[16:24, 0], x[0], covariance[0, 0] ** 0.5).sum()
        total += stats.norm.logpdf(growth[24:, 1], x[1], covariance[1, 1] ** 0.5).sum()
        return np.log(after[after > 0]).sum() - total

    best = optimize.minimize(negative, [0.8, 0.7, 0.2, 0.1, 0.1])
    np.testing.assert_allclose(list(fit.estimates.values()), best.x[:2], 1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert fit.error_covariance[0, 1] == pytest.approx(best.x[2] * best.x[3], rel=1e-3)


def test_sums_events_and_detection_agree_with_a_direct_likelihood():
    def expected(f, seen, length=10):
        j, a, rows = 50.0, 100.0, [(150.0, np.nan)]
        for _ in range(length - 1):
            j, a = f * a, 0.4 * j + 0.5 * a
            rows.append((j + a, seen * j))
        return np.array(rows)

    counts = (
        np.random.default_rng(0).poisson(np.nan_to_num(expected(1.4, 0.3), nan=7)).astype(float)
    )
    table = pd.DataFrame({"year": range(10), "all": counts[:, 0], "nests": counts[:, 1]}).drop(4)
    options = {"errors": "poisson", "initial": "model", "starts": 2}
    columns = {"J + A": "all", "born": "nests"}
    fit = pj.fit(
        Stages(), table, columns=columns, events="born", detection={"born": "seen"}, **options
    )

    # Neither the first count of events nor the one after the skipped year has a known span.
    counts[4], counts[[0, 5], 1] = np.nan, np.nan
    best = optimize.minimize(
        lambda x: -np.nansum(stats.poisson.logpmf(counts, expected(*x))),
        [1.4, 0.3],
        method="Nelder-Mead",
        tol=1e-9,
    )
    np.testing.assert_allclose(list(fit.estimates.values()), best.x, 1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun)
    future = fit.forecast(2, num=400)["forecast_median"].sel(observable=["J + A", "born"])
    np.testing.assert_allclose(future[0], expected(*best.x, 12)[10:], 0.05)


def test_each_replicate_may_have_its_own_value(as_table, ricker_series, tmp_path):
    series = [ricker_series(r, replicates=1, seed=r)[0] for r in (2, 30)]
    fit = pj.fit(
        pj.models.Ricker(),
        as_table(series),
        per_replicate="r",
        fixed={"c": {"A": 0.01, "B": 0.011}},
    )
    for (label, c), counts in zip({"A": 0.01, "B": 0.011}.items(), series, strict=True):
        r = np.exp(np.mean(np.log(counts[1:] / counts[:-1]) + c * counts[:-1]))
        assert (fit.models[label].r, fit.models[label].c) == pytest.approx((r, c))

    regimes = fit.regimes(50, sampling="normal")
    assert list(regimes["probability"].sel(regime="equilibrium")) == [1, 0]
    assert [axis.get_title() for axis in pj.plot(regimes)] == ["A", "B"]
    fit.save(tmp_path / "fit.json")
    assert build_model({"name": "fit.json", "treatment": "B"}, tmp_path).r == fit.models["B"].r


def test_the_options_that_messages_offer_work_on_fit(ricker_series, ricker_fit):
    counts = ricker_series()
    table = pd.DataFrame({"year": np.tile(range(21), 3), "jar": np.repeat([1, 2, 3], 21)})
    table = table.assign(beetles=counts.ravel(), mites=7)
    with pytest.raises(pj.PopjaxError, match=r"columns=.'N': 'beetles'"):
        pj.fit(pj.models.Ricker(), table)
    for census in (table, pj.read_census(table)):
        fit = pj.fit(pj.models.Ricker(), census, columns={"N": "beetles"})
        assert fit.estimates == pytest.approx(ricker_fit.estimates)
    with pytest.raises(pj.PopjaxError, match="Give interval= to read_census"):
        pj.fit(pj.models.Ricker(), census, interval=2)
    with pytest.raises(TypeError, match="Did you mean 'columns'"):
        pj.fit(pj.models.Ricker(), table, colums={})
