"""`popjax fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from popjax.core.errors import PopjaxError


def _option(help: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


_Text = str | None
_Texts = list[str] | None


def command(
    model: Annotated[str, typer.Argument(help="A name from `popjax models`, or file.py:Class.")],
    census: Annotated[Path, typer.Argument(help="A text file, workbook or R data file of counts.")],
    method: Annotated[
        _Text,
        _option(
            "one-step, least-squares, trajectory, multiple-shooting or particle. By default "
            "one-step if every state variable is counted, and otherwise trajectory."
        ),
    ] = None,
    scale: Annotated[_Text, _option("Where errors are normal: log (default), sqrt or raw.")] = None,
    errors: Annotated[_Text, _option("normal, lognormal, poisson or negative-binomial.")] = None,
    set_: Annotated[
        _Texts,
        _option("A starting value, or an option of the model.", "--set", metavar="NAME=VALUE"),
    ] = None,
    fixed: Annotated[
        _Texts,
        _option("Hold a parameter: NAME, NAME=VALUE or NAME:TREATMENT=VALUE.", metavar="NAME"),
    ] = None,
    free: Annotated[_Texts, _option("Estimate only these parameters.", metavar="NAME")] = None,
    per_treatment: Annotated[
        _Texts, _option("Estimate a parameter for each treatment.", metavar="NAME")
    ] = None,
    per_replicate: Annotated[
        _Texts, _option("Estimate a parameter for each replicate.", metavar="NAME")
    ] = None,
    events: Annotated[
        _Texts, _option("A running total whose increases were counted.", metavar="NAME")
    ] = None,
    detection: Annotated[
        _Texts, _option("The share counted: a number or parameter, alone or after NAME=.")
    ] = None,
    initial: Annotated[
        _Text, _option("Where trajectories start: estimated (default), shared, observed or model.")
    ] = None,
    time_unit: Annotated[
        _Text, _option("How long one unit of model time is, such as 2, '1 day' or census.")
    ] = None,
    segment: Annotated[int | None, _option("Censuses in a segment of multiple shooting.")] = None,
    starts: Annotated[int | None, _option("The number of starting points; usually 16.")] = None,
    particles: Annotated[int | None, _option("The size of the particle filter.")] = None,
    seed: Annotated[int, typer.Option(help="Fixes everything random.")] = 0,
    intervals: Annotated[_Text, _option("profile (default), wald or bootstrap.")] = None,
    level: Annotated[float, typer.Option(help="The level of intervals and bands.")] = 0.95,
    regimes: Annotated[bool, typer.Option(help="Give the probability of each regime.")] = True,
    cross_validate: Annotated[
        bool, _option("Predict each replicate from the others.", "--cross-validate")
    ] = False,
    forecast: Annotated[float | None, _option("Forecast this far, in the census's time.")] = None,
    future: Annotated[
        _Texts, _option("A covariate's values to come, such as snow=30,12.", metavar="NAME=VALUES")
    ] = None,
    as_json: Annotated[bool, _option("Print JSON, and nothing else.", "--json")] = False,
    out: Annotated[Path | None, _option("A folder for fit.json, tables and figures.")] = None,
    overwrite: Annotated[bool, _option("Replace a fit that is in --out.", "--overwrite")] = False,
    sheet: Annotated[_Text, _option("The worksheet.")] = None,
    time: Annotated[
        _Texts, _option("The column of times, or none; twice for a year and a part.")
    ] = None,
    replicate: Annotated[_Texts, _option("A column that names the replicate, or none.")] = None,
    treatment: Annotated[_Texts, _option("A column that names the treatment, or none.")] = None,
    columns: Annotated[
        _Texts,
        _option(
            "The column of an observable or covariate, such as L=Larvae.", metavar="NAME=COLUMN"
        ),
    ] = None,
    stage: Annotated[_Text, _option("In a long table, the column of stages, or none.")] = None,
    count: Annotated[_Text, _option("In a long table, the column of counts.")] = None,
    interval: Annotated[float | None, _option("The time that is one step of a map.")] = None,
    missing: Annotated[_Texts, _option("What stands for a missing count.")] = None,
    decimal: Annotated[_Text, _option("The decimal mark: . or ,")] = None,
    dayfirst: Annotated[
        bool | None, _option("The order in dates.", "--dayfirst/--monthfirst")
    ] = None,
    encoding: Annotated[_Text, _option("The encoding of a text file, such as cp1251.")] = None,
    where: Annotated[_Texts, _option("Read only these rows.", metavar="COLUMN=ENTRY")] = None,
) -> None:
    """Fit a model to a census, and report estimates, intervals, diagnostics and dynamics.

    Options that name parameters or columns can be repeated.
    """
    from popjax.cli import fit_arguments as parse

    if out is not None and out.exists() and not out.is_dir():
        raise PopjaxError(f"{out} is a file, but --out names a folder. Choose another.")
    if out is not None and (out / "fit.json").exists() and not overwrite:
        raise PopjaxError(f"{out / 'fit.json'} exists. Choose another --out, or add --overwrite.")
    reading = {
        "sheet": sheet,
        "time": parse.several_columns(time),
        "replicate": parse.several_columns(replicate),
        "treatment": parse.several_columns(treatment),
        "columns": parse.columns_by_name(columns),
        "stage": parse.column(stage),
        "count": count,
        "interval": interval,
        "missing": missing,
        "decimal": decimal,
        "dayfirst": dayfirst,
        "encoding": encoding,
        "where": parse.rows_wanted(where),
    }
    fitting = {
        "method": method,
        "scale": scale,
        "errors": errors,
        "fixed": parse.held(fixed),
        "free": parse.names(free),
        "per_treatment": parse.names(per_treatment),
        "per_replicate": parse.names(per_replicate),
        "events": parse.names(events),
        "detection": parse.detection(detection),
        "initial": initial,
        "time_unit": time_unit,
        "segment": segment,
        "starts": starts,
        "particles": particles,
        "seed": seed,
    }
    fields = parse.assignments(set_)

    from popjax.cli.fit_report import ReportOptions, fit_and_report

    request = ReportOptions(
        intervals,
        level,
        regimes,
        cross_validate,
        forecast,
        parse.futures(future),
        seed,
        as_json,
        out,
    )
    try:
        fit_and_report(model, fields, census, reading, fitting, request)
    except PopjaxError as error:
        raise PopjaxError(parse.in_flags(str(error))) from None
