"""Record what a release promises: its public signatures, and a saved fit of each family.

Run `python scripts/record_release.py 0.2.0` with that release on the path. It adds a folder to
tests/releases, and tests/test_promises.py holds every later version to all the folders there.
"""

import argparse
import dataclasses
import enum
import inspect
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer

import popjax as pj
from popjax.cli.main import _application

RELEASES = Path(__file__).parent.parent / "tests" / "releases"
#: Classes that users are handed, and never build.
RETURNED = ("Fit", "Census", "Observations", "Replicate", "LogDensity")


def public_names() -> dict[str, Any]:
    names = {name: getattr(pj, name) for name in pj.__all__}
    for space in [name for name, item in names.items() if inspect.ismodule(item)]:
        module = names.pop(space)
        names |= {f"{space}.{name}": getattr(module, name) for name in module.__all__}
    observations = pj.read_census(pj.example_census()).match(["L", "P", "A"])
    return names | {
        "Observations": type(observations),
        "Replicate": type(observations.replicates[0]),
        "LogDensity": inspect.signature(pj.Fit.log_density).return_annotation,
    }


def _default(value: Any) -> str:
    """A default as text that is the same wherever the code that holds it lives."""
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, np.ndarray | list | tuple):
        return f"({', '.join(map(_default, list(value)))})"
    plain = value is None or isinstance(value, int | str)
    return repr(value) if plain else getattr(value, "__name__", type(value).__name__)


def arguments(item: Any) -> dict[str, dict[str, Any]]:
    """The kind of each argument, its place if it has one, its default and its bounds."""
    fields = getattr(item, "__dataclass_fields__", {})
    found = {}
    for place, (name, each) in enumerate(inspect.signature(item).parameters.items()):
        if name.startswith("_") or name == "self":
            continue
        entry: dict[str, Any] = {"kind": each.kind.name.lower()}
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            entry["place"] = place
        field = fields.get(name)
        if field and field.default_factory is not dataclasses.MISSING:
            entry["default"] = _default(field.default_factory())
        elif each.default is not each.empty and each.default is not dataclasses.MISSING:
            entry["default"] = _default(each.default)
        if info := field and field.metadata.get("popjax"):
            entry["interval"] = info.interval
        found[name] = entry
    return found


def _members(cls: type) -> Iterator[str]:
    own = [base for base in cls.__mro__ if base.__module__.startswith("popjax")]
    for base in own:
        yield from (name for name in vars(base) if name == "__call__" or name[0] != "_")
    yield from (name for name in getattr(cls, "__dataclass_fields__", ()) if name[0] != "_")


def _class(name: str, cls: type, names: dict[str, Any]) -> dict[str, Any]:
    bases = {**names, "ValueError": ValueError, "UserWarning": UserWarning, "int": int}
    entry: dict[str, Any] = {
        "bases": [k for k, v in bases.items() if v in cls.__mro__[1:]],
        "members": sorted(set(_members(cls))),
        "abstract": sorted(getattr(cls, "__abstractmethods__", ())),
    }
    if issubclass(cls, enum.Enum):
        return entry | {"values": {code.name: code.value for code in cls}}
    if name in RETURNED or issubclass(cls, BaseException):
        return entry
    return entry | {"arguments": arguments(cls)}


def _commands() -> Iterator[tuple[str, dict[str, Any]]]:
    root: Any = typer.main.get_command(_application())
    for title, command in {"popjax": root, **root.commands}.items():
        found, places = {}, 0
        for each in command.params:
            entry: dict[str, Any] = {} if each.required else {"default": _default(each.default)}
            if each.param_type_name == "argument":
                entry |= {"kind": "positional_only", "place": places}
                found[each.name], places = entry, places + 1
                continue
            takes = "nothing" if each.is_flag else "values" if each.multiple else "value"
            for flag in (*each.opts, *each.secondary_opts):
                found[flag] = entry | {"kind": "keyword_only", "takes": takes}
        yield title if command is root else f"popjax {title}", {"arguments": found}


def interface() -> dict[str, dict[str, Any]]:
    """Every public function, class, method and command, as plain data."""
    names, record = public_names(), {}
    for name, item in names.items():
        if not inspect.isclass(item):
            record[name] = {"arguments": arguments(item)}
            continue
        record[name] = _class(name, item, names)
        for key in record[name]["members"]:
            if inspect.isfunction(method := getattr(item, key, None)):
                record[f"{name}.{key}"] = {"arguments": arguments(method)}
    return record | dict(_commands())


def _counts(model: Any, names: list[str], every: float = 1) -> pd.DataFrame:
    run, rng = pj.simulate(model, 8 * every, every=every), np.random.default_rng(0)
    counts = {name: run[name].values * rng.lognormal(0, 0.05, 9) for name in names}
    return pd.DataFrame({"time": run["time"].values} | counts)


def fits() -> Iterator[tuple[str, Any]]:
    """A small fit of each family."""
    ricker = pj.models.Ricker(r=3.0, initial={"N": 0.05})
    doses = [_counts(ricker.replace(r=r), ["N"]).assign(treatment=f"r{r}") for r in (2, 4)]
    yield "map", pj.fit(ricker, pd.concat(doses), per_treatment="r")
    noisy = pj.Noisy(ricker, environmental=0.1, observation=0.1)
    yield "noisy", pj.fit(noisy, _counts(noisy, ["N"]), free="r", particles=100)

    gaussian = pj.kernels.Gaussian(0.1)
    patch = {"domain": 4, "points": 32, "edges": "absorbing", "habitat": np.linspace(0.5, 1, 32)}
    for family, model, free, name, every in (
        ("flow", pj.models.Logistic(solver="tsit5"), "r", "N", 1),
        ("age-structured", pj.models.ContinuousLPA(dt=1.0), "v_a", "A", 4),
        ("age-structured-default-step", pj.models.McKendrick(), "mu", "N", 1),
        ("pulsed", pj.models.PulsedRicker(b=5), "b", "N", 1),
        ("dispersal", pj.Dispersal(pj.models.Ricker(), gaussian, **patch), "r", "N", 1),
    ):
        options = {"free": free, "initial": "model", "time_unit": 1, "starts": 1}
        yield family, pj.fit(model, _counts(model, [name], every), "trajectory", **options)


def reported(fit: Any) -> dict[str, float]:
    """The numbers that a fit gives without running its model."""
    numbers = {"log_likelihood": fit.log_likelihood, "aic": fit.aic, "converged": fit.converged}
    numbers |= {f"estimate of {name}": value for name, value in fit.estimates.items()}
    numbers |= {f"error of {name}": value for name, value in fit.standard_errors.items()}
    for treatment, model in (fit.models or {"all": fit.model}).items():
        values = {p: v for p, v in pj.parameters(model).items() if not np.ndim(v)}
        numbers |= {f"{path} in {treatment}": value for path, value in values.items()}
    return {name: float(value) for name, value in numbers.items()}


def predicted(fit: Any) -> list[float]:
    """The numbers for which a fit has to run its model."""
    if fit.method == "particle":
        return pj.simulate(fit.model, 4)["N"].values.tolist()
    counts = fit.predict()["predicted"].values
    return counts[~np.isnan(counts)].tolist()


def _write(path: Path, record: dict[str, Any]) -> None:
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="its version or commit, which names the folder")
    folder = RELEASES / parser.parse_args().release
    if (folder / "interface.json").exists():
        parser.error(f"{folder.name} is recorded already, and a promise is never rewritten")
    warnings.simplefilter("ignore", pj.PopjaxWarning)
    results = {}
    for family, fit in fits():
        fit.save(folder / "fits" / f"{family}.json")
        results[family] = {"reported": reported(fit), "predicted": predicted(fit)}
    _write(folder / "fit-results.json", results)
    _write(folder / "interface.json", interface())


if __name__ == "__main__":
    main()
