"""Covariates: reading a record, filling one from a census, and forecasting with one."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.cli.building import build_model
from popjax.cli.main import main
from popjax.core.environment import read_record
from popjax.environments import Observed

DEER = """
import jax.numpy as jnp
import popjax as pj

class Deer(pj.Map):
    r: float = pj.param(0.3)
    g: float = pj.param(0.0)
    snow: pj.Environment = pj.environments.Observed()

    def initial_state(self):
        return {"N": 400.0}

    def step(self, state, t):
        return {"N": state["N"] * jnp.exp(self.r - state["N"] / 1000 - self.g * self.snow(t))}
"""


class Deer(pj.Map):
    r: float = pj.param(0.3)
    g: float = pj.param(0.0)
    snow: pj.Environment = Observed()

    def initial_state(self):
        return {"N": 400.0}

    def step(self, state, t):
        return {"N": state["N"] * jnp.exp(self.r - state["N"] / 1000 - self.g * self.snow(t))}


class Lagged(Deer):
    def step(self, state, t):
        return super().step(state, t - 1)


class Growth(pj.Flow):
    g: float = pj.param(0.5)
    heat: pj.Environment = Observed()

    def initial_state(self):
        return {"N": 1.0}

    def rates(self, state, t):
        return {"N": self.g * self.heat(t) * state["N"]}


def herds(sites=("east", "west"), years=15):
    rng, rows = np.random.default_rng(0), []
    for offset, site in enumerate(sites):
        n = 400.0
        for year in range(1990 + 2 * offset, 1990 + years):
            rows.append((year, site, n, snow := rng.normal(5, 10)))
            n *= np.exp(0.5 - n / 1000 - 0.01 * snow + rng.normal(0, 0.05))
    return pd.DataFrame(rows, columns=["Year", "Site", "Deer", "Snow"])


def regression(table, lag=0):
    """r and g by least squares on the model's linear form, their errors, and the rows used."""
    by_site = table.groupby("Site")
    follows = by_site["Year"].shift(-1) - table["Year"] == 1
    y = np.log(by_site["Deer"].shift(-1) / table["Deer"]) + table["Deer"] / 1000
    snow = by_site["Snow"].shift(lag)
    used = follows & snow.notna()
    design = np.column_stack([np.ones(used.sum()), -snow[used]])
    values, (squares,), *_ = np.linalg.lstsq(design, y[used])
    variances = np.diag(np.linalg.inv(design.T @ design)) * squares / (used.sum() - 2)
    return values, np.sqrt(variances), used.sum()


@pytest.fixture(scope="module")
def deer_fit():
    return pj.fit(Deer(), herds())


records = st.lists(st.tuples(st.integers(1, 5), st.floats(-9, 9)), min_size=2, max_size=80)


@given(records, st.floats(-400, 400))
def test_a_record_is_read_as_numpy_reads_it(entries, t):
    gaps, values = np.transpose(entries)
    times = np.cumsum(gaps)
    period = times[-1] - times[0] + gaps[-1]
    lines = Observed(values, times, between="interpolate", beyond="hold")
    assert read_record(lines, t) == pytest.approx(np.interp(t, times, values), abs=1e-6)
    cycle = Observed(values, times, between="interpolate", beyond="cycle")
    expected = np.interp(t, times, values, period=period)
    assert read_record(cycle, t) == pytest.approx(expected, abs=1e-6)
    np.testing.assert_array_equal(read_record(Observed(values, times), times + 0.5), values)


def test_gaps_and_ends_under_jit(float64):
    def read(t, **rules):
        return jax.jit(lambda record, t: record(t))(Observed([1, np.nan, 5], **rules), np.array(t))

    nan = np.nan
    np.testing.assert_array_equal(read([-1, 0, 1, 2, 3]), [nan, 1, nan, 5, nan])
    np.testing.assert_array_equal(read([0.5, 1.0, 1.5, 3.0, 3.1]), [1, 1, nan, 5, nan])
    np.testing.assert_array_equal(read([1, 2, 3], gaps="bridge"), [1, 5, nan])
    np.testing.assert_array_equal(read([1, 2], gaps="bridge", between="interpolate"), [3, 5])


def test_a_run_beyond_the_record_is_refused():
    model = Deer(g=0.01, snow=Observed([10, -20, 30]))
    expected = [400.0]
    for snow in (10, -20, 30, 10):
        expected.append(expected[-1] * np.exp(0.3 - expected[-1] / 1000 - 0.01 * snow))
    np.testing.assert_allclose(pj.simulate(model, 3)["N"], expected[:4])
    with pytest.raises(pj.PopjaxError, match=r"snow at model time 3, beyond .* 0 to 2"):
        pj.sweep(pj.Noisy(model, 0.1), {"r": [0.1, 0.2]}, pj.Orbit(0, 4))
    cycled = model.replace(snow=Observed([10, -20, 30], beyond="cycle"))
    np.testing.assert_allclose(pj.simulate(cycled, 4)["N"], expected)
    assert list(pj.parameters(model)) == ["r", "g"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pj.simulate(Deer(), 2), "covariate snow, which has no values"),
        (lambda: pj.Orbit(0, 2)(Deer()), "has no values"),
        (lambda: pj.simulate(Lagged(snow=Observed([1, 2])), 2), "time -1, beyond"),
        (lambda: pj.simulate(Deer(snow=Observed([1, np.nan, 2])), 3), "time 1, where .* gap"),
        (lambda: pj.simulate(Growth(heat=Observed([1, 2])), 2.5), "beyond its record"),
        (lambda: Observed([1, 2])(2), "beyond its record"),
        (lambda: Observed([1, 2], [3, 3]), "must increase"),
        (lambda: Observed([1, 2], [3]), "as many values"),
        (lambda: Observed("deep"), "list of numbers"),
        (lambda: Deer().replace(rain=Observed([1])), "no environment 'rain'"),
        (lambda: pj.fit(Deer(), herds().rename(columns={"Snow": "x"})), "columns={'snow': 'x'}"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(pj.PopjaxError, match=message):
        call()


def test_a_fit_is_least_squares_on_the_linear_form(deer_fit):
    values, errors, used = regression(herds())
    np.testing.assert_allclose(list(deer_fit.estimates.values()), values, 1e-6)
    np.testing.assert_allclose(list(deer_fit.standard_errors.values()), errors, 1e-3)
    assert f"({used} counts" in deer_fit.summary() and "column 'Snow'" in deer_fit.summary()
    np.testing.assert_array_equal(deer_fit.model.snow.values[:15], herds()["Snow"][:15])
    west = deer_fit.predict(herds().query("Site == 'west'"))["predicted"]
    np.testing.assert_allclose(west[0], deer_fit.predict()["predicted"][1, 2:])


def test_a_transition_without_its_covariate_is_left_out_and_reported():
    table = herds().rename(columns={"Snow": "Depth (cm)"})
    table.loc[4, "Depth (cm)"] = np.nan
    with pytest.warns(pj.PopjaxWarning, match="want of a covariate: 3.* at time 1989"):
        fit = pj.fit(Lagged(), table, columns={"snow": "Depth (cm)"})
    values = regression(table.rename(columns={"Depth (cm)": "Snow"}), lag=1)[0]
    np.testing.assert_allclose(list(fit.estimates.values()), values, 1e-5)


def test_a_trajectory_cannot_cross_a_year_with_no_row():
    with pytest.raises(pj.PopjaxError, match=r"snow of replicate east at time 1994, .* gap"):
        pj.fit(Deer(), herds().drop(4), "trajectory")


def test_a_forecast_takes_the_future_and_never_invents_it(deer_fit):
    with pytest.raises(pj.PopjaxError, match=r"needs snow at time 2005.*covariates="):
        deer_fit.forecast(2, num=10, sampling="normal")
    r, g = deer_fit.estimates.values()
    _, _, n, snow = herds().iloc[-1]
    for now in (snow, 60, -30):
        n *= np.exp(r - n / 1000 - g * now)
    for future in ([60, -30], Observed([60, -30], [2005, 2006])):
        found = deer_fit.forecast(3, covariates={"snow": future}, num=400, sampling="normal")
        assert found["forecast_median"][1, -1, 0] == pytest.approx(n, rel=0.02)


@pytest.mark.slow
def test_the_command_a_saved_fit_and_a_study_carry_covariates(deer_fit, tmp_path, capsys):
    (tmp_path / "deer.py").write_text(DEER)
    herds().to_csv(tmp_path / "deer.csv", index=False)
    files = [f"{tmp_path / 'deer.py'}:Deer", str(tmp_path / "deer.csv")]
    options = ["--json", "--intervals=wald", "--no-regimes", "--forecast=2", "--where=Site=east"]
    with pytest.raises(SystemExit, match="1"):
        main(["fit", *files, *options])
    assert "--future snow=" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="0"):
        main(["fit", *files, *options, "--future", "snow=5"])
    assert len(json.loads(capsys.readouterr().out)["forecast"]) == 2

    deer_fit.save(tmp_path / "fit.json")
    assert pj.load_fit(tmp_path / "fit.json", Deer).predict().identical(deer_fit.predict())
    snow = {"name": "Observed", "values": [1, 2], "beyond": "cycle"}
    model = build_model({"name": "fit.json", "class": "deer.py:Deer", "snow": snow}, tmp_path)
    assert (model.g, model.snow(3)) == (deer_fit.model.g, 2)


@pytest.mark.slow
@pytest.mark.parametrize("between", ["hold", "interpolate"])
def test_a_flow_integrates_its_covariate(between):
    rng = np.random.default_rng(1)
    days, heat = np.array([0, 2, 3, 7, 8, 12, 13.5, 16]), rng.normal(0, 1, 8)
    means = heat[:-1] if between == "hold" else (heat[:-1] + heat[1:]) / 2
    growth = 0.3 * means * np.diff(days) + rng.normal(0, 0.02, 7)
    table = {"day": days, "N": np.exp(np.cumsum([0, *growth])), "heat": heat}
    fit = pj.fit(Growth(heat=Observed(between=between)), table, starts=1)
    # The variance of an error is in proportion to the wait.
    assert fit.estimates["g"] == pytest.approx(means @ growth / (means**2 @ np.diff(days)), 1e-5)


class Ageing(pj.AgeStructured):
    g: float = pj.param(0.1, low=0)
    frost: pj.Environment = Observed()

    def mortality(self, age, t, totals):
        return 0.1 + self.g * self.frost(t)

    def fertility(self, age, t, totals):
        return 0.0


@pytest.mark.slow
def test_other_families_read_a_record():
    frost = np.array([1.0, 3, 0, 2, 1])
    survivors = np.exp(-np.cumsum([0, *(0.1 + 0.2 * frost)]))
    run = pj.simulate(Ageing(0.2, Observed(frost), dt=0.25), 5, every=1)
    np.testing.assert_allclose(run["N"], survivors, 1e-6)
    table = {
        "t": range(6),
        "N": survivors * [1, 1.01, 0.99, 1, 1.01, 0.99],
        "frost": [*frost, None],
    }
    fit = pj.fit(Ageing(dt=0.25), table, starts=1)
    assert fit.estimates["g"] == pytest.approx(0.2, rel=0.02)

    local, kernel = Deer(g=0.1, snow=Observed(frost)), pj.kernels.Gaussian(0.1)
    even = pj.Dispersal(local, kernel, domain=1, points=16, edges="periodic", density=400.0)
    np.testing.assert_allclose(pj.simulate(even, 5)["N"], pj.simulate(local, 5)["N"], 1e-6)
    assert not pj.simulate(pj.Dispersal(local, kernel), 5)["status"]
