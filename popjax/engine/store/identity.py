"""What makes two sweeps the same one, and the words for how two differ."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from popjax.compiler.fingerprint import fingerprint
from popjax.compiler.kernel import shared_arguments
from popjax.core.aliases import Json
from popjax.core.describe import describe
from popjax.core.errors import PopjaxError
from popjax.engine.job import Job

_MAX_DIFFERENCES_LISTED = 6


class DifferentResultError(PopjaxError):
    """A store holds the result of something else."""

    def __init__(self, path: Path, differences: list[str]) -> None:
        self.reason = f"{path} holds a different result: {listed(differences)}."
        super().__init__(f"{self.reason} Name another store, or pass overwrite=True.")


def listed(differences: list[str]) -> str:
    """The first few of `differences`, as a clause."""
    more = len(differences) - _MAX_DIFFERENCES_LISTED
    return "; ".join(differences[:_MAX_DIFFERENCES_LISTED] + [f"and {more} more"] * (more > 0))


def _summary(values: np.ndarray) -> dict[str, str]:
    numbers = np.ascontiguousarray(values, "<f8")
    return {
        "range": f"{len(numbers)} values from {float(numbers[0])!r} to {float(numbers[-1])!r}",
        "sha256": hashlib.sha256(numbers.data).hexdigest(),
    }


def code_digest(job: Job) -> str:
    """The digest of the kernel's equations and of the numbers that all cells share."""
    kernel = job.kernel
    equations = fingerprint([kernel.jaxpr, list(kernel.outputs)]).digest
    return fingerprint([equations, shared_arguments(job.shared, job.dtype), None]).digest.hex()


def solver_tolerance(node: object) -> float:
    """The loosest relative tolerance that the record of a model, or of any in `node`, shows."""
    found = jax.tree.leaves_with_path(describe(node))
    named = [x for path, x in found if path and path[-1] == jax.tree_util.DictKey("rtol")]
    return max((x for x in named if isinstance(x, float)), default=0.0)


def identity(job: Job) -> dict[str, Any]:
    """Everything but the code that decides the numbers of `job`, as JSON data."""
    record = {
        "model": describe(job.model),
        "measure": describe(job.measure.measures),
        "axes": [[dim, list(axis)] for dim, axis in job.grid.axes.items()],
        "values": {path: _summary(values) for path, values in job.grid.columns.items()},
        "seeds": dict(job.grid.seeds),
        "precision": job.dtype.name,
    }
    return json.loads(json.dumps(record))


def _shown(value: Json) -> str:
    if isinstance(value, Mapping) and "name" in value:
        return str(value["name"])
    if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
        return f"[{', '.join(map(_shown, value))}]"
    return "not set" if value is None else f"{value!r:.80}"


def changes(there: Json, here: Json, label: str) -> Iterator[str]:
    """A clause for each place at which two pieces of JSON data differ."""
    if there == here:
        return
    if (
        isinstance(there, Mapping)
        and isinstance(here, Mapping)
        and there.get("name") == here.get("name")
    ):
        for key in {**there, **here}:
            joint = "." if "'s " in label else "'s "
            yield from changes(there.get(key), here.get(key), f"{label}{joint}{key}")
    elif isinstance(there, list) and isinstance(here, list) and len(there) == len(here):
        for index, pair in enumerate(zip(there, here, strict=True)):
            named = len(here) == 1 and isinstance(here[0], Mapping)
            yield from changes(*pair, label if named else f"{label}[{index}]")
    else:
        yield f"{label} is {_shown(there)} there and {_shown(here)} here"


def _grid_changes(there: Mapping[str, Any], here: Mapping[str, Any]) -> Iterator[str]:
    if there["axes"] != here["axes"]:
        old, new = (
            " by ".join(f"{dim} ({', '.join(p)})" if p != [dim] else dim for dim, p in x["axes"])
            for x in (there, here)
        )
        yield f"the grid is over {old or 'nothing'} there and {new or 'nothing'} here"
        return
    for dim, _ in here["axes"]:
        yield from changes(there["seeds"].get(dim), here["seeds"].get(dim), "the design's seed")
    for path, new in here["values"].items():
        old = there["values"][path]
        if old["range"] != new["range"]:
            yield f"the grid's {path} has {old['range']} there and {new['range']} here"
        elif old != new:
            yield f"the grid's {path} has other values between the same ends"


def carried_forward(there: Any, here: Any, chosen: Any) -> Any:
    """The description `there`, from another version, with what an upgrade may have changed.

    That is private fields, and new options that are at their defaults. `chosen` is `here` without
    the fields that are at their defaults.
    """
    if isinstance(there, list) and isinstance(here, list) and len(there) == len(here):
        return list(map(carried_forward, there, here, chosen or [None] * len(here)))
    if not (isinstance(there, Mapping) and isinstance(here, Mapping)):
        return there
    chosen = chosen or {}
    new = {k: v for k, v in here.items() if k.startswith("_") or k not in {**there, **chosen}}
    kept = {k: v for k, v in there.items() if not k.startswith("_")}
    return new | {k: carried_forward(v, here.get(k), chosen.get(k)) for k, v in kept.items()}


def differences(there: Mapping[str, Any], job: Job, is_upgraded: bool) -> list[str]:
    """How the sweep that a store records differs from `job`, apart from its code."""
    here = identity(job)
    found: list[str] = []
    for name, part in {"model": job.model, "measure": job.measure.measures}.items():
        old = there[name]
        if is_upgraded:
            old = carried_forward(old, here[name], describe(part, defaults=False))
        found += changes(old, here[name], f"the {name}")
    return [
        *found,
        *_grid_changes(there, here),
        *changes(there["precision"], here["precision"], "the precision"),
    ]
