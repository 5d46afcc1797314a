"""The work of `popjax fit`: fits, prints the report and writes the files."""

import contextlib
import json
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import typer
import xarray as xr

from popjax.census import as_census
from popjax.cli.building import build_model
from popjax.cli.fit_arguments import in_flags
from popjax.core.errors import PopjaxError, PopjaxWarning, check_choice, check_level, warn
from popjax.core.model import Model
from popjax.core.stepping import as_duration
from popjax.fitting.driver import fit
from popjax.fitting.reports.summary import as_json, finite, printable, summarise, table
from popjax.fitting.reports.tables import write_table, write_tables
from popjax.fitting.result import INTERVAL_METHODS, Fit, record_of
from popjax.fitting.uncertainty.regimes import describe_regimes

if TYPE_CHECKING:
    import pandas as pd

_FILES = ("forecast.csv", "predictions.csv")
_FIGURES = ("predictions", "residuals", "profiles", "held-out", "forecast", "regimes")


class ReportOptions(NamedTuple):
    """What is to be reported, and where."""

    intervals: str | None
    level: float
    regimes: bool
    cross_validate: bool
    forecast: float | None
    futures: Mapping[str, float | list[float]]
    seed: int
    as_json: bool
    out: Path | None


class _Section(NamedTuple):
    """A part of the report: its key and data in JSON, its lines as text, and its figures."""

    key: str
    data: object
    lines: list[str]
    figures: Mapping[str, xr.Dataset] = {}


def _model(name: str, fields: Mapping[str, object]) -> Model:
    paths = {key: value for key, value in fields.items() if not key.isidentifier()}
    plain = {key: value for key, value in fields.items() if key not in paths}
    return build_model(plain | {"name": name}, Path()).replace(paths)


def _regimes(result: Fit, seed: int) -> _Section:
    differ = record_of(result).differs_by_treatment
    num = 200 if record_of(result).model.capabilities().time.continuous else 1000
    data: dict[str | None, dict[str, float]] = {}
    lines = ["Long-run dynamics, under the uncertainty of the estimates"]
    try:
        for treatment in result.models if differ else [None]:
            found = result.regimes(num, treatment=treatment, seed=seed)
            data[treatment] = found["probability"].to_series().to_dict()
            lines += [f"  {treatment}:"] if differ else []
            lines += [f"{'    ' if differ else '  '}{line}" for line in describe_regimes(found)]
    except PopjaxError as error:
        return _Section("regimes", None, [lines[0], f"  Not computed. {in_flags(str(error))}"])
    if differ:
        return _Section("regimes", data, lines)
    return _Section("regimes", data[None], lines, {"regimes": found})


def _held_out(result: Fit) -> _Section:
    found = result.cross_validate()
    shares = found["r_squared"].to_series().to_dict()
    lines = table([[name, f"{share:.3f}"] for name, share in shares.items()])
    heading = "R² of each replicate's prediction from the others"
    return _Section("held_out_r_squared", shares, [heading, *lines], {"held-out": found})


def _forecast_table(forecast: xr.Dataset) -> "pd.DataFrame":
    names = {f"forecast_{name}": name for name in ("time", "median", "lower", "upper")}
    rows = forecast[list(names)[1:]].to_dataframe().reset_index().rename(columns=names)
    return rows[["replicate", "time", "observable", "median", "lower", "upper"]]


def _forecast(result: Fit, duration: float, request: ReportOptions) -> _Section:
    found = result.forecast(
        duration, covariates=request.futures, level=request.level, seed=request.seed
    )
    rows = [["replicate", "time", "", "median", f"{100 * request.level:g}% band"]]
    for each in _forecast_table(found.isel(ahead=[-1])).itertuples():
        band = f"{each.lower:.4g} to {each.upper:.4g}"
        rows.append(
            [each.replicate, f"{each.time:.10g}", each.observable, f"{each.median:.4g}", band]
        )
    records = _forecast_table(found).to_dict("records")
    return _Section("forecast", records, ["End of the forecast", *table(rows)], {"forecast": found})


def _extras(result: Fit, request: ReportOptions) -> Iterator[_Section]:
    if request.regimes:
        yield _regimes(result, request.seed)
    if request.cross_validate:
        yield _held_out(result)
    if request.forecast is not None:
        yield _forecast(result, request.forecast, request)


def _write(result: Fit, intervals: xr.Dataset, figures: dict[str, xr.Dataset], out: Path) -> None:
    import matplotlib.pyplot as plt

    from popjax.plotting.dispatch import plot

    # What an earlier fit left must not pass for part of this one.
    if (out / "fit.json").exists():
        for name in (*_FILES, *(f"{name}.png" for name in _FIGURES)):
            (out / name).unlink(missing_ok=True)
    result.save(out / "fit.json")
    predictions = result.predict()
    write_tables(record_of(result).estimate, intervals, predictions, out)
    if "forecast" in figures:
        write_table(_forecast_table(figures["forecast"]), out / "forecast.csv")
    figures |= dict.fromkeys(("predictions", "residuals"), predictions)
    for name, data in figures.items():
        figure = np.ravel(plot(data, "residuals" if name == "residuals" else None))[0].figure
        figure.savefig(out / f"{name}.png", dpi=150)
        plt.close(figure)


def _intervals(result: Fit, method: str, request: ReportOptions) -> xr.Dataset:
    if method == "profile" and request.out is not None and len(record_of(result).chosen(None)):
        return result.profile(level=request.level)
    return result.intervals(method, level=request.level, seed=request.seed)


def fit_and_report(
    name: str,
    fields: Mapping[str, object],
    path: Path,
    reading: Mapping[str, Any],
    fitting: Mapping[str, Any],
    request: ReportOptions,
) -> None:
    """Fit the model `name` to the census at `path`. Text appears as each part of it is ready."""
    check_choice("kind of interval", request.intervals or "wald", INTERVAL_METHODS)
    check_level(request.level)
    if request.forecast is not None:
        as_duration("--forecast", request.forecast, positive=True)
    stdout, text = sys.stdout, []

    def say(lines: str) -> None:
        text.append(printable(lines))
        if not request.as_json:
            typer.echo(text[-1], stdout)

    # A user's model may print.
    with contextlib.redirect_stdout(sys.stderr):
        model = _model(name, fields)
        census = as_census(path, reading)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PopjaxWarning)
            result = fit(model, census, **fitting)
        for message in dict.fromkeys(str(w.message) for w in caught if w.category is PopjaxWarning):
            if request.as_json or message not in map(printable, result.warnings):
                warn(in_flags(message))

        method = request.intervals or ("wald" if result.method == "particle" else "profile")
        intervals = _intervals(result, method, request)
        limits = np.array([intervals["lower"], intervals["upper"]])
        say(summarise(record_of(result), limits, method, request.level, in_flags))
        record = as_json(record_of(result), intervals) | {
            "interval_method": method,
            "level": request.level,
        }
        figures = {"profiles": intervals} if "deviance" in intervals else {}
        for section in _extras(result, request):
            say("\n".join(["", *section.lines]))
            record[section.key] = finite(section.data)
            figures |= section.figures
        if request.out is not None:
            _write(result, intervals, figures, request.out)
            (request.out / "summary.txt").write_text("\n".join(text) + "\n", encoding="utf-8")
            say(f"\nThe fit, its tables and its figures are in {request.out}")
    if request.as_json:
        typer.echo(json.dumps(record, indent=2, allow_nan=False))
