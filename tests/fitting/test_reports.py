import csv
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import popjax as pj
from popjax.cli.building import build_model
from popjax.cli.fit_arguments import held, in_flags
from popjax.cli.main import main
from popjax.core.describe import describe
from popjax.fitting.reports.saved import _decode, _encode

OWN_MODEL = """
import jax.numpy as jnp
import popjax as pj
from popjax.core.describe import describe

print("loading")

class Own(pj.Map):
    r: float = pj.param(2.0, low=0)
    c: float = pj.param(1.0, low=0)

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        return {"N": self.r * state["N"] * jnp.exp(-self.c * state["N"])}
"""


def test_a_saved_fit_does_all_that_the_fit_did(ricker_fit, tmp_path):
    ricker_fit.save(tmp_path / "fit.json")
    loaded = pj.load_fit(tmp_path / "fit.json")
    assert loaded.summary() == ricker_fit.summary()
    assert loaded.intervals().identical(ricker_fit.intervals())
    model = build_model({"name": "fit.json", "c": 0.5}, tmp_path)
    assert (model.r, model.c) == (ricker_fit.model.r, 0.5)


def test_format_1_still_loads(ricker_fit):
    loaded = pj.load_fit(Path(__file__).parent / "saved" / "format-1.json")
    assert loaded.estimates == pytest.approx(ricker_fit.estimates, rel=1e-4)
    assert loaded.predict()["r_squared"] == pytest.approx(ricker_fit.predict()["r_squared"])


BUILT_IN = {
    "map": lambda: pj.models.Leslie([0, 2.0], [0.5]),
    "noisy": lambda: pj.Noisy(pj.models.LPA(), {"L": 0.1}),
    "flow": lambda: pj.models.Logistic(),
    "pulsed": lambda: pj.models.PulsedLPA(deaths="continuous"),
    "age": lambda: pj.models.ContinuousLPA(),
    "dispersal": lambda: pj.Dispersal(pj.models.Ricker(), pj.kernels.Gaussian(0.1)),
    "physiological": lambda: pj.models.Medfly(),
}


@pytest.mark.parametrize("family", BUILT_IN)
def test_built_in_models_survive_saving(family):
    model = BUILT_IN[family]()
    record = json.loads(json.dumps(_encode(model), allow_nan=False))
    again = _decode(record)
    assert type(again) is type(model) and describe(again) == describe(model)
    assert json.loads(json.dumps(_encode(again))) == record


def test_functions_come_from_the_model_that_is_passed():
    class Custom(pj.models.Ricker):
        shape: object = jnp.exp

    record = json.loads(json.dumps(_encode(Custom(r=3.0, shape=lambda n: n))))
    with pytest.raises(pj.PopjaxError, match="holds code"):
        _decode(record, None, Custom)
    again = _decode(record, Custom(shape=lambda n: 2 * n))
    assert (again.r, again.shape(1)) == (3, 2)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:100], "not a saved fit"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "format 2"),
        (lambda text: text.replace('"Ricker"', '"os.system"'), "which this popjax lacks"),
        (lambda text: text.replace('"rows"', '"rose"'), "damaged"),
    ],
)
def test_a_bad_file_is_refused(ricker_fit, tmp_path, damage, message):
    path = tmp_path / "fit.json"
    ricker_fit.save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(pj.PopjaxError, match=message):
        pj.load_fit(path)


def test_labels_stay_text(as_table, ricker_series, tmp_path):
    labels = {"A": "=1+1", "B": r"$\nosuch{$", "C": "@SUM(1)"}
    fit = pj.fit(pj.models.Ricker(), as_table(ricker_series()).replace({"replicate": labels}))
    fit.export(tmp_path)
    with (tmp_path / "predictions.csv").open() as file:
        written = {row["replicate"] for row in csv.DictReader(file)}
    assert written == {"'=1+1", labels["B"], "'@SUM(1)"}
    axes = pj.plot(fit)
    axes[0].figure.canvas.draw()
    assert r"\$\nosuch{\$" in [axis.get_ylabel() for axis in axes]


def test_pictures_show_the_numbers(ricker_fit):
    predicted = ricker_fit.predict()
    np.testing.assert_array_equal(
        pj.plot(ricker_fit)[1].lines[1].get_ydata(), predicted["predicted"][1, :, 0]
    )
    assert len(pj.plot(ricker_fit, "residuals")[0].lines[1].get_ydata()) == 60
    assert [axis.get_xlabel() for axis in pj.plot(ricker_fit, "profiles")] == ["r", "c"]
    forecast = ricker_fit.forecast(4, num=100)
    drawn = pj.plot(forecast, replicates="C").lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, forecast["forecast_median"][2, :, 0])
    assert pj.plot(ricker_fit.regimes(400)).patches[0].get_width() == 1


def test_the_command_reports_and_writes(as_table, ricker_series, ricker_fit, tmp_path, capsys):
    as_table(ricker_series()).rename(columns={"N": "Käfer"}).to_csv(
        tmp_path / "counts.csv", index=False
    )
    arguments = ["fit", "Ricker", str(tmp_path / "counts.csv"), "--out", str(tmp_path / "out")]
    with pytest.raises(SystemExit, match="0"):
        main([*arguments, "--columns", "N=Käfer", "--forecast", "2", "--cross-validate"])
    said = capsys.readouterr().out
    for part in ("Käfer", "95% profile interval", f"{ricker_fit.aic:.2f}", "equilibrium", "band"):
        assert part in said
    figures = {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert figures == {"predictions", "residuals", "profiles", "held-out", "forecast", "regimes"}
    assert pj.load_fit(tmp_path / "out" / "fit.json").aic == pytest.approx(ricker_fit.aic)
    with pytest.raises(SystemExit, match="1"):
        main(arguments)
    assert "--overwrite" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="1"):
        main([*arguments[:3], "--errors", "poisson"])
    assert "Use --scale log" in capsys.readouterr().err


def test_json_of_a_users_model_and_its_saved_fit(
    as_table, ricker_series, ricker_fit, tmp_path, capsys
):
    as_table(ricker_series()).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "own.py").write_text(OWN_MODEL)
    files = [f"{tmp_path / 'own.py'}:Own", str(tmp_path / "counts.csv")]
    with pytest.raises(SystemExit, match="0"):
        main(["fit", *files, "--json", "--no-regimes", "--set", "c=0.1", "--intervals", "wald"])
    record = json.loads(capsys.readouterr().out)
    assert record["estimates"] == pytest.approx(ricker_fit.estimates, rel=1e-4)
    assert record["intervals"]["r"][0] < record["estimates"]["r"] < record["intervals"]["r"][1]

    pj.fit(build_model({"name": files[0]}, tmp_path), files[1]).save(tmp_path / "fit.json")
    with pytest.raises(pj.PopjaxError, match="never runs code"):
        pj.load_fit(tmp_path / "fit.json")
    model = build_model({"name": "fit.json", "class": "own.py:Own"}, tmp_path)
    assert model.r == pytest.approx(ricker_fit.model.r, rel=1e-4)

    class Own(pj.models.Ricker):
        def step(self, state, t):
            return {"N": self.r * state["N"] / (1 + self.c * state["N"])}

    with pytest.raises(pj.PopjaxError, match="equations have changed"):
        pj.load_fit(tmp_path / "fit.json", Own).predict()


def test_options_and_messages_of_the_command():
    assert held(["b,m[0, 1]=2", "c:hot=1", "c:cold=.5"]) == {
        "b": None,
        "m[0, 1]": 2,
        "c": {"hot": 1, "cold": 0.5},
    }
    message = "Use scale='sqrt', hold it with fixed=, or read_census(treatment=...); not 'time=3'."
    assert (
        in_flags(message) == "Use --scale sqrt, hold it with --fixed, or --treatment; not 'time=3'."
    )
