"""The output folder of `popjax run`: what is computed, what is reused and what is refused."""

import hashlib
import json
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

import popjax
from popjax.cli.figure import save_figure
from popjax.cli.study import Call, Study
from popjax.cli.study_code import study_code
from popjax.compiler.user_code import user_code_in
from popjax.core.aliases import Json
from popjax.core.describe import describe
from popjax.core.errors import PopjaxError
from popjax.engine.designs import Points
from popjax.engine.store.agreement import Agreement, Cells, agreement, nudge_size, nudged
from popjax.engine.store.arrays import write_group
from popjax.engine.store.folder import WORK, check_is_ours, install, remove, writing
from popjax.engine.store.identity import (
    DifferentResultError,
    carried_forward,
    changes,
    solver_tolerance,
)
from popjax.engine.store.layout import CALL, ROOT, read_root
from popjax.engine.store.upgrades import Code, admit, is_upgraded

_STORE_NAME = re.compile(r"result(-\d+)?\.zarr")
# Drivers find roots and optima to about this accuracy.
_SEARCH_TOLERANCE = 1e-10


class OutputFolder:
    """Where the results and the figure of `study` go. Nothing is written on construction."""

    def __init__(self, folder: Path, study: Study, overwrite: bool) -> None:
        self._study, self._overwrite = study, overwrite
        self.stores = {call.name: folder / f"{call.name}.zarr" for call in study.calls}
        self.figure = folder / "figure.png"
        if folder.exists() and not folder.is_dir():
            raise PopjaxError(f"{folder} is a file. Give --out a folder.")
        for store in self.stores.values():
            check_is_ours(store)
        first = self.stores["result"]
        if self.figure.exists() and not ((first / WORK).exists() or read_root(first / ROOT)):
            raise PopjaxError(
                f"{self.figure} exists, and popjax did not draw it. Move it, or change --out."
            )
        self._left_over = [
            store
            for store in sorted(folder.glob("*.zarr"))
            if _STORE_NAME.fullmatch(store.name)
            and store not in self.stores.values()
            and read_root(store / ROOT)
        ]
        if self._left_over and not overwrite:
            raise DifferentResultError(folder, [f"this study has no {self._left_over[0].name}"])

    def result(self, call: Call, sweep_options: Mapping[str, object]) -> xr.Dataset:
        """The result of `call`, of which only what the folder lacks is computed."""
        store = self.stores[call.name]
        if call.driver is popjax.sweep:
            options = {"store": store, "overwrite": self._overwrite, **sweep_options}
            return call.driver(**call.arguments, **options)
        code = study_code(call.arguments)
        if read_root(store / ROOT) and not self._overwrite:
            with writing(store):
                _check_holds(store, call, code)
            return popjax.load(store)
        result = call.driver(**call.arguments)
        with writing(store):
            # Another run may have written here while this one was computing.
            if read_root(store / ROOT) and not self._overwrite:
                _check_holds(store, call, code)
            else:
                record: dict[str, object] = {
                    "driver": call.driver.__name__,
                    "arguments": _arguments(call),
                }
                record |= {"version": popjax.__version__} | code.record()
                recorded = result.assign_attrs({CALL: json.dumps(record)})
                install(store, lambda new: write_group(new, recorded))
        return result

    def finish(self, results: Mapping[str, xr.Dataset]) -> None:
        """Draw the figure, which replaces the old one only once it is whole."""
        for store in self._left_over:
            remove(store)
        first = self.stores["result"]
        with writing(first):
            drawn = first / WORK / self.figure.name
            save_figure(self._study, results, drawn)
            if self.figure.exists() and self.figure.read_bytes() == drawn.read_bytes():
                drawn.unlink()
            else:
                shutil.move(drawn, self.figure)


def _arguments(call: Call, *, defaults: bool = True) -> Json:
    """The arguments of a driver other than `sweep`, as JSON data."""

    def contents(value: object) -> object:
        if isinstance(value, Mapping):
            return {key: contents(item) for key, item in value.items()}
        if isinstance(value, Path) and value.is_file():
            return hashlib.sha256(value.read_bytes()).hexdigest()
        return value.columns if isinstance(value, Points) else value

    return json.loads(json.dumps(describe(contents(call.arguments), defaults=defaults)))


def _check_holds(store: Path, call: Call, code: Code) -> None:
    """Refuse a store that holds anything but the result of `call`."""
    attrs = (read_root(store / ROOT) or {}).get("attributes", {})
    record = json.loads(attrs.get(CALL, "{}"))
    if record.get("driver") != call.driver.__name__:
        raise DifferentResultError(store, [f"it was not made by [{call.driver.__name__}]"])
    there, here = record["arguments"], _arguments(call)
    if is_upgraded(record, attrs):
        there = carried_forward(there, here, _arguments(call, defaults=False))
    if found := list(changes(there, here, "the study")):
        raise DifferentResultError(store, found)
    admit(store, attrs, CALL, code, lambda: _compare(store, call))


def _compare(store: Path, call: Call) -> Agreement:
    """Run the driver again, if any of the code is the user's and so might have changed."""
    if not user_code_in(call.arguments).present:
        return Agreement.CLOSE

    def as_one_cell(result: xr.Dataset) -> Cells:
        return {str(name): x.values[None] for name, x in result.data_vars.items()}

    def compute(share: float, seed: int) -> Cells:
        models = {k: v for k, v in call.arguments.items() if k in ("model", "models")}
        try:
            return as_one_cell(call.driver(**call.arguments | nudged(models, share, seed)))
        except PopjaxError:  # a parameter may have been nudged past its bound
            if not share:
                raise
            return compute(-share, seed) if share > 0 else compute(0, seed)

    stored = popjax.load(store)
    tolerance = max(solver_tolerance(call.arguments), _SEARCH_TOLERANCE)
    nudge = nudge_size(stored.attrs.get("precision", "float64"), tolerance)
    return agreement(as_one_cell(stored), compute, nudge, repeats=2)
