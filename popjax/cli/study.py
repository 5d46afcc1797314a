"""A study file as a list of panels, each a call of a driver and the picture of its result."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

import popjax
from popjax.cli.building import build, build_measures, build_model, flatten
from popjax.cli.study_file import read_toml
from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError, check_choice
from popjax.plotting.dispatch import check_kind, check_options

_TABLES = ("model", "initial", "measures", "plot", "run")
_STUDY_KEYS = ("title", "description", "columns", "panels")
_PANEL_KEYS = ("title", "overlay")


@dataclasses.dataclass(frozen=True)
class Call:
    """One call of a driver. `name` is that of its result in the output folder."""

    name: str
    driver: Callable[..., xr.Dataset]
    arguments: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Panel:
    """One picture: of the result called `result`, with `options` for `plot`."""

    result: str
    title: str | None
    options: dict[str, Any]
    overlay: bool


@dataclasses.dataclass(frozen=True)
class Study:
    """What a study file asks for. Panels that differ only in their picture share a call."""

    title: str | None
    columns: int | None
    calls: list[Call]
    panels: list[Panel]


def _drivers() -> dict[str, Callable[..., xr.Dataset]]:
    """The public functions that take a model, or models, and give a Dataset."""
    drivers: dict[str, Callable[..., xr.Dataset]] = {}
    for name in popjax.__all__:
        if inspect.isfunction(function := getattr(popjax, name)):
            signature = inspect.signature(function)
            takes_model = next(iter(signature.parameters), "") in ("model", "models")
            if takes_model and "Dataset" in str(signature.return_annotation):
                drivers[name] = function
    return drivers


def _check_keys(tables: Mapping[str, object], extra: tuple[str, ...], owner: str) -> None:
    table_names = (*_TABLES, *_drivers())
    kinds = {"title": str, "description": str, "columns": int, "overlay": bool, "panels": list}
    for key, value in tables.items():
        check_choice("key", key, (*table_names, *extra), owner)
        if key in table_names and not isinstance(value, dict):
            raise PopjaxError(f"{key} must be a table: put its keys under a line [{key}].")
        if key in kinds and type(value) is not kinds[key]:
            raise PopjaxError(f"{key} must be of type {kinds[key].__name__}, not {value!r:.60}.")


def _inherit(study: Mapping[str, Any], panel: Mapping[str, Any]) -> dict[str, Any]:
    """The tables of a panel: its own keys over the study's."""
    drivers = _drivers()
    tables = {key: study[key] for key in study if key in _TABLES or key in drivers}
    if panel.keys() & drivers.keys():
        tables = {key: table for key, table in tables.items() if key in _TABLES or key in panel}
    for key in panel.keys() - set(_PANEL_KEYS):
        inherited, own = tables.get(key, {}), panel[key]
        another_model = key == "model" and own.get("name") not in (None, inherited.get("name"))
        tables[key] = own if another_model or key in ("sweep", "measures") else inherited | own
    return tables


def _call(name: str, tables: Mapping[str, Any], folder: Path) -> Call:
    drivers = _drivers()
    named = [key for key in tables if key in drivers] or ["sweep"] * ("measures" in tables)
    if len(named) != 1:
        found = f"It has {' and '.join(named)}" if named else "It has none"
        raise PopjaxError(
            f"A study, or each of its [[panels]], needs one of the tables {', '.join(drivers)}. "
            f"{found}."
        )
    kind, table = named[0], tables.get(named[0], {})
    accepted = inspect.signature(drivers[kind]).parameters
    arguments = {key: build(value, folder, key) for key, value in table.items()}
    if kind == "sweep":
        arguments = {"over": flatten(arguments)}
    if isinstance(census := arguments.get("census"), str):
        arguments["census"] = popjax.example_census() if census == "example" else folder / census
    for key, value in tables.get("run", {}).items():
        check_choice("key", key, ["dtype"], "[run]")
        arguments[key] = value
    if "model" in accepted:
        model = build_model(tables.get("model", {}), folder)
        arguments["model"] = checked_model(model, tables.get("initial"))
    if "measure" in accepted and "measures" in tables:
        arguments["measure"] = build_measures(tables["measures"], folder)
    open_ended = [key for key, each in accepted.items() if each.kind is each.VAR_KEYWORD]
    for key in () if open_ended else arguments:
        check_choice("key", key, accepted, f"[{kind}]")
    for key, parameter in accepted.items():
        if parameter.default is parameter.empty and key not in (*arguments, *open_ended):
            remedy = "a table such as [measures.Lyapunov]" if key == "measure" else f"{key} = ..."
            raise PopjaxError(f"[{kind}] needs a {key}. Add {remedy}")
    return Call(name, drivers[kind], arguments)


def read_study(path: Path) -> Study:
    """Read a study file and build its models and measures. Nothing is compiled."""
    study = read_toml(path)
    _check_keys(study, _STUDY_KEYS, path.name)
    if study.get("columns", 1) < 1:
        raise PopjaxError("columns must be at least 1.")
    computations: list[dict[str, object]] = []
    calls: list[Call] = []
    panels: list[Panel] = []
    for entry in study.get("panels") or [{}]:
        if not isinstance(entry, dict):
            raise PopjaxError("Start each panel with a line [[panels]].")
        _check_keys(entry, _PANEL_KEYS, "A panel")
        tables = _inherit(study, entry)
        options = tables.pop("plot", {})
        if "kind" in options:
            check_kind(options["kind"])
        check_options(options.get("kind"), options.keys() - {"kind", "title"})
        if tables not in computations:
            computations.append(tables)
            name = f"result-{len(calls) + 1}" if calls else "result"
            calls.append(_call(name, tables, path.parent))
        result = calls[computations.index(tables)].name
        overlay = entry.get("overlay", False) and bool(panels)
        panels.append(Panel(result, entry.get("title"), options, overlay))
    return Study(study.get("title"), study.get("columns"), calls, panels)
