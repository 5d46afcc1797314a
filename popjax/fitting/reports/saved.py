"""Fits as plain JSON. Loading one imports and runs nothing that the file names."""

import contextlib
import dataclasses
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from popjax._version import __version__
from popjax.census import Observations, Replicate
from popjax.core.aliases import Json
from popjax.core.errors import PopjaxError
from popjax.core.model import Model, revalidate
from popjax.core.precision import precision
from popjax.fitting.estimate import Coefficient, Estimate
from popjax.fitting.problem.settings import FitSettings
from popjax.fitting.record import FitRecord

_FORMAT = "popjax fit"
_VERSION = 1


def _record_fields(cls: type) -> list[str]:
    """The fields of a dataclass or named tuple, such as a family's grid; none for anything else."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "_fields", ()))


def _encode(node: PyTree) -> Json:
    """`node` as strict JSON. What JSON lacks is an object with one of the `$` keys."""
    if isinstance(node, eqx.Module):
        fields = {f.name: _encode(getattr(node, f.name)) for f in dataclasses.fields(node)}
        own = not type(node).__module__.startswith("popjax.")
        return {"$class": type(node).__name__, "own": own, "fields": fields}
    if dataclasses.is_dataclass(node) and type(node) in (
        Observations,
        Replicate,
        FitSettings,
        Estimate,
    ):
        return {f.name: _encode(getattr(node, f.name)) for f in dataclasses.fields(node)}
    if isinstance(node, Coefficient):
        return _encode(node._asdict())
    if type(node).__module__.startswith("popjax.") and (names := _record_fields(type(node))):
        fields = {name: _encode(getattr(node, name)) for name in names}
        return {"$record": type(node).__name__, "module": type(node).__module__, "fields": fields}
    if isinstance(node, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in node):
            return {key: _encode(value) for key, value in node.items()}
        return {"$items": [[_encode(key), _encode(value)] for key, value in node.items()]}
    if type(node) in (tuple, list):
        items = [_encode(item) for item in node]
        return items if isinstance(node, tuple) else {"$list": items}
    if isinstance(node, np.generic):
        return _encode(node.item())
    if eqx.is_array(node):
        values = [_encode(value) for value in np.ravel(node).tolist()]
        return {"$array": values, "shape": node.shape, "type": node.dtype.kind}
    if isinstance(node, float) and not math.isfinite(node):
        return {"$float": str(node)}
    if node is None or isinstance(node, float | int | str):
        return node
    return {"$code": getattr(node, "__qualname__", type(node).__qualname__)}


def _subclasses(cls: type) -> Iterator[type]:
    subclass: type
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _class_of(node: Mapping[str, Any], like: object, given: type | None) -> type:
    name = node["$class"]
    for cls in (type(like), given):
        if cls is not None and cls.__name__ == name:
            return cls
    if not node["own"]:
        spaces = "popjax", "popjax.models", "popjax.kernels", "popjax.environments"
        public = {each for space in spaces for each in import_module(space).__all__}
        for cls in _subclasses(eqx.Module):
            if cls.__name__ == name and cls.__module__.startswith("popjax."):
                return cls
        # A private class, such as one that wraps a user's function, may have been renamed since.
        alike = isinstance(like, eqx.Module) and _record_fields(type(like)) == list(node["fields"])
        if alike and type(like).__name__ not in public:
            return type(like)
        raise PopjaxError(f"The fit is of {name!r}, which this popjax lacks. Upgrade popjax.")
    raise PopjaxError(
        f"The fit is of your own class {name!r}, and loading a fit never runs code. Pass it, "
        f'as in load_fit(path, model={name}), or in a study add class = "my_models.py:{name}".'
    )


def _record(node: Mapping[str, Any]) -> object:
    loaded = sys.modules.get(node["module"]) if node["module"].startswith("popjax.") else None
    cls = getattr(loaded, node["$record"], None)
    fields = {name: _decode(value) for name, value in node["fields"].items()}
    if not (isinstance(cls, type) and cls.__module__ == node["module"] and fields) or list(
        fields
    ) != _record_fields(cls):
        raise PopjaxError(f"The fit holds a {node['$record']!r} that this popjax lacks. Fit again.")
    if issubclass(cls, tuple):
        return tuple.__new__(cls, fields.values())
    record: object = object.__new__(cls)
    vars(record).update(fields)
    return record


def _derived_fields(cls: type) -> list[str]:
    """The private fields in which a family keeps its discretisation."""
    families = [base for base in cls.__mro__ if base.__module__.startswith("popjax.")]
    fields = [f for base in families for f in getattr(base, "__dataclass_fields__", {}).values()]
    return list(dict.fromkeys(field.name for field in fields if not field.init))


def _derived(
    cls: type, saved: Mapping[str, Any], fields: Mapping[str, dataclasses.Field]
) -> dict[str, object]:
    """The saved discretisation if all of it can be read, and otherwise a blank one.

    Its records are private, and change between versions. A family makes a blank one anew.
    """
    names = _derived_fields(cls)
    with contextlib.suppress(PopjaxError, KeyError):
        return {name: _decode(saved[name]) for name in names}
    blank = {name: _default(fields[name]) for name in names}
    # An age-structured model's `dt` holds the step that it chose, which it must be free to refine.
    if (saved.get("_grid") or {}).get("fields", {}).get("own_step"):
        blank["dt"] = None
    return blank


def _default(field: dataclasses.Field) -> object:
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def _module(node: Mapping[str, Any], like: object, given: type | None) -> eqx.Module:
    cls, saved = _class_of(node, like, given), node["fields"]
    fields = {field.name: field for field in dataclasses.fields(cls)}
    if gone := [name for name in saved if name not in fields and name[:1] != "_"]:
        raise PopjaxError(f"{cls.__name__} no longer has {', '.join(sorted(gone))}. Fit it again.")
    module: eqx.Module = object.__new__(cls)
    vars(module).update(_derived(cls, saved, fields))
    for name in [name for name in fields if name not in vars(module)]:
        field = fields[name]
        value = getattr(like, name, _default(field)) if isinstance(like, cls) else _default(field)
        if name in saved:
            value = _decode(saved[name], value, given)
        if value is dataclasses.MISSING:
            raise PopjaxError(f"The fit has no value for {cls.__name__}.{name}. Fit it again.")
        vars(module)[name] = value
    return module


def _decode(node: Any, like: PyTree = dataclasses.MISSING, given: type | None = None) -> Any:
    """Undo `_encode`. Code is taken from the same place in `like`, and a class may be `given`."""

    def part(key: int | str) -> object:
        try:
            return like[key]
        except (TypeError, LookupError):
            return dataclasses.MISSING

    if isinstance(node, list):
        return tuple(_decode(item, part(i), given) for i, item in enumerate(node))
    if not isinstance(node, dict):
        return node
    if "$class" in node:
        return _module(node, like, given)
    if "$record" in node:
        return _record(node)
    if "$list" in node:
        return list(_decode(node["$list"], like, given))
    if "$items" in node:
        return {_decode(k): _decode(v, part(_decode(k)), given) for k, v in node["$items"]}
    if "$array" in node:
        dtype = {"f": float, "b": bool}.get(node["type"], int)
        return np.array(_decode(node["$array"]), dtype).reshape(node["shape"])
    if "$float" in node:
        return float(node["$float"])
    if "$code" in node:
        if like is dataclasses.MISSING or _encode(like) != node:
            raise PopjaxError(
                f"The fitted model holds code, {node['$code']!r}, which a fit does not save. "
                "Build the model as you did to fit it, and pass it: load_fit(path, model=...)."
            )
        return like
    return {key: _decode(value, part(key), given) for key, value in node.items()}


def write_record(fit: FitRecord, path: Path) -> None:
    """Write `fit` to `path`, whole or not at all."""
    record = {
        "format": _FORMAT,
        "version": _VERSION,
        "popjax_version": __version__,
        "source": fit.source,
        "estimate": _encode(fit.estimate),
        "model": _encode(fit.model),
        "settings": _encode(fit.settings),
        "ranges": _encode(fit.ranges),
        "observations": _encode(fit.observations),
    }
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_text(json.dumps(record, allow_nan=False) + "\n", encoding="utf-8")
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise PopjaxError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def _read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise PopjaxError(
            f"Cannot read the fit {path}: {error.strerror}. Check the path."
        ) from None
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise PopjaxError(
            f"{path} is not a saved fit. Write one with fit.save(path), or take fit.json from the "
            "folder of `popjax fit --out`."
        )
    if record.get("version") != _VERSION:
        raise PopjaxError(
            f"{path} is in format {record.get('version')!r:.20}, and this popjax reads format "
            f"{_VERSION}. Upgrade popjax."
        )
    return record


def read_record(path: Path, model: type[Model] | Model | None) -> FitRecord:
    """Undo `write_record`. `model` supplies the user's own classes and functions."""
    record = _read(path)
    try:
        given = model if isinstance(model, type) else None
        fitted = _decode(record["model"], model, given)
        if not isinstance(fitted, Model):
            raise TypeError("it holds no model")
        with precision():
            revalidate(fitted)
        counts, estimate = _decode(record["observations"]), _decode(record["estimate"])
        counts["replicates"] = tuple(Replicate(**series) for series in counts["replicates"])
        estimate["rows"] = tuple(Coefficient(**row) for row in estimate["rows"])
        return FitRecord(
            fitted,
            Observations(**counts),
            FitSettings(**_decode(record["settings"])),
            Estimate(**estimate),
            str(record["source"]),
            _decode(record["ranges"]),
        )
    except PopjaxError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise PopjaxError(
            f"The fit {path} is damaged ({error!r:.80}). Fit and save it again."
        ) from error
