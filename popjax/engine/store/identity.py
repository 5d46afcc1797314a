"""What makes two sweeps the same one, and the words for how two differ."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from popjax._version import __version__
from popjax.compiler.fingerprint import fingerprint
from popjax.compiler.kernel import shared_arguments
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


def identity(job: Job) -> dict[str, Any]:
    """Everything that decides the numbers of `job`, as JSON data."""
    record = {
        "model": describe(job.model),
        "measure": describe(job.measure.measures),
        "axes": [[dim, list(axis)] for dim, axis in job.grid.axes.items()],
        "values": {path: _summary(values) for path, values in job.grid.columns.items()},
        "seeds": dict(job.grid.seeds),
        "precision": job.dtype.name,
        "code": code_digest(job),
    }
    return json.loads(json.dumps(record))


def _shown(value: Any) -> str:
    if isinstance(value, Mapping) and "name" in value:
        return str(value["name"])
    if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
        return f"[{', '.join(map(_shown, value))}]"
    return "not set" if value is None else f"{value!r:.80}"


def changes(there: Any, here: Any, label: str) -> Iterator[str]:
    """A clause for each place at which two pieces of JSON data differ."""
    if there == here:
        return
    tables = isinstance(there, Mapping) and isinstance(here, Mapping)
    if tables and there.get("name") == here.get("name"):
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


def differences(
    there: Mapping[str, Any], here: Mapping[str, Any], attrs: Mapping[str, Any]
) -> list[str]:
    """How the sweep in a store, whose attributes are `attrs`, differs from the one asked for."""
    found = [
        *changes(there["model"], here["model"], "the model"),
        *changes(there["measure"], here["measure"], "the measure"),
        *_grid_changes(there, here),
        *changes(there["precision"], here["precision"], "the precision"),
    ]
    if found or there["code"] == here["code"]:
        return found
    clause = "the code of the model or the measure has changed, in an equation or a constant"
    written = attrs.get("popjax_version"), attrs.get("jax_version")
    if written != (__version__, metadata.version("jax")):
        clause += ", or else through an upgrade from popjax {} and jax {}".format(*written)
    return [clause]
