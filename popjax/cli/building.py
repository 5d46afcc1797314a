"""Turns the tables of a study file into models, measures and arrays."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

import popjax
from popjax.cli.user_code import load_user_object, names_a_file
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.measure import Measure, MeasureLike
from popjax.core.model import Model
from popjax.engine.memory import check_fits

_RANGE_KEYS = ("start", "stop", "num", "log")


def public_classes(base: type = object) -> dict[str, type]:
    """The public subclasses of `base`, by name."""
    spaces = [popjax, popjax.models]
    if base is object:
        spaces += [popjax.kernels, popjax.environments]
    found = {name: getattr(space, name) for space in spaces for name in space.__all__}
    return {
        name: item
        for name, item in sorted(found.items())
        if isinstance(item, type)
        and issubclass(item, base)
        and item is not Measure
        and not getattr(item, "__abstractmethods__", None)
    }


def _named(name: str, folder: Path, kind: str, base: type) -> Any:
    if isinstance(name, str) and names_a_file(name):
        return load_user_object(name, folder)
    classes = public_classes(base)
    check_choice(kind, name, classes)
    return classes[name]


def resolve_model(
    name: str, folder: Path, fitted_class: str | None = None, treatment: str | None = None
) -> Model | type[Model]:
    """The model class, or the model, that `name` stands for: `LPA`, `file.py:Class` or a saved fit.

    A saved fit runs no code, so one of a user's own model needs `fitted_class` as well.
    """
    if isinstance(name, str) and name.endswith(".json"):
        from popjax.fitting.result import load_fit, record_of

        own = resolve_model(fitted_class, folder) if fitted_class else None
        return record_of(load_fit(folder / name, model=own)).model_of(treatment)
    found = _named(name, folder, "model", Model)
    if not (isinstance(found, Model) or (isinstance(found, type) and issubclass(found, Model))):
        raise PopjaxError(f"{name} is not a model. Derive it from pj.Map or another family.")
    return found


def build_model(table: Mapping[str, Any], folder: Path) -> Model:
    """The model that a `[model]` table describes."""
    if "name" not in table:
        raise PopjaxError('The study names no model. Add name = "LPA", say, under [model].')
    fields = _arguments(table, folder)
    saved = str(table["name"]).endswith(".json")
    of_fit = [fields.pop(key, None) for key in ("class", "treatment")] if saved else []
    found = resolve_model(table["name"], folder, *of_fit)
    return found.replace(flatten(fields)) if isinstance(found, Model) else found(**fields)


def build_measures(tables: Mapping[str, object], folder: Path) -> list[MeasureLike]:
    """The measures that the `[measures.Name]` tables describe."""
    measures = []
    for name, table in tables.items():
        found = _named(name, folder, "measure", Measure)
        if not isinstance(table, Mapping):
            raise PopjaxError(f"Put the settings of {name} in a table headed [measures.{name}].")
        if not isinstance(found, type) and table:
            raise PopjaxError(f"{name} is a function of the model alone. Leave its table empty.")
        measures.append(found(**_arguments(table, folder)) if isinstance(found, type) else found)
    return measures


def _arguments(table: Mapping[str, object], folder: Path) -> dict[str, Any]:
    return {key: build(value, folder, key) for key, value in table.items() if key != "name"}


def _is_range(value: Mapping[str, object]) -> bool:
    return "start" in value or "stop" in value or ("num" in value and "name" not in value)


def build(value: object, folder: Path, key: str) -> object:
    """`value`, with each range made an array and each table that has a `name` made an object."""
    if isinstance(value, list):
        return [build(item, folder, key) for item in value]
    if not isinstance(value, Mapping):
        return value
    if isinstance(name := value.get("name"), str):
        if name.endswith(".json"):
            return build_model(value, folder)
        found = _named(name, folder, "name", object)
        return found(**_arguments(value, folder)) if isinstance(found, type) else found
    if _is_range(value):
        return _range(key, value)
    return {inner: build(item, folder, inner) for inner, item in value.items()}


def _range(key: str, table: Mapping[str, object]) -> np.ndarray:
    for name in table:
        check_choice("key", name, _RANGE_KEYS, f"The range of {key!r}")
    start, stop, num = (table.get(name) for name in ("start", "stop", "num"))
    ends = np.array([end if type(end) in (int, float) else np.nan for end in (start, stop)])
    if not np.isfinite(ends).all() or not isinstance(num, int | float) or num % 1 or num < 0:
        raise PopjaxError(
            f"The range of {key!r} needs finite numbers start and stop and a whole number num, "
            f"as in {{ start = 0, stop = 1, num = 100 }}; it has {dict(table)}."
        )
    check_fits(8 * int(num), f"Give {key!r} fewer values.")
    if not table.get("log"):
        return np.linspace(ends[0], ends[1], int(num))
    if ends.min() <= 0:
        raise PopjaxError(
            f"The range of {key!r} is logarithmic, so start and stop must be above 0."
        )
    return np.geomspace(ends[0], ends[1], int(num))


def flatten(table: Mapping[str, PyTree], prefix: str = "") -> dict[str, object]:
    """Undo TOML's nesting of unquoted keys such as `kernel.D`."""
    flat: dict[str, object] = {}
    for key, value in table.items():
        nested = isinstance(value, Mapping)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat
