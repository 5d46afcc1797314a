"""The output folder of `popjax run`: what is computed, what is reused and what is refused."""

import hashlib
import json
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

import popjax
from popjax.cli.figure import save_figure
from popjax.cli.study import Call, Study
from popjax.cli.study_code import study_code
from popjax.core.describe import describe
from popjax.core.errors import PopjaxError
from popjax.engine.designs import Points
from popjax.engine.store.arrays import write_group
from popjax.engine.store.folder import WORK, check_is_ours, install, remove, writing
from popjax.engine.store.identity import DifferentResultError, changes
from popjax.engine.store.layout import CALL, ROOT, read_root

_STORE_NAME = re.compile(r"result(-\d+)?\.zarr")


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

    def result(self, call: Call, sweep_options: Mapping[str, Any]) -> xr.Dataset:
        """The result of `call`, of which only what the folder lacks is computed."""
        store = self.stores[call.name]
        if call.driver is popjax.sweep:
            options = {"store": store, "overwrite": self._overwrite, **sweep_options}
            return call.driver(**call.arguments, **options)
        record = _record(call)
        if self._holds(store, record):
            return popjax.load(store)
        result = call.driver(**call.arguments)
        with writing(store):
            # Another run may have written here while this one was computing.
            if not self._holds(store, record):
                recorded = result.assign_attrs({CALL: json.dumps(record)})
                install(store, lambda new: write_group(new, recorded))
        return result

    def _holds(self, store: Path, record: Mapping[str, Any]) -> bool:
        root = read_root(store / ROOT)
        if root is None or self._overwrite:
            return False
        stored = json.loads(root["attributes"].get(CALL, "{}"))
        if stored.get("driver") != record["driver"]:
            raise DifferentResultError(store, [f"it was not made by [{record['driver']}]"])
        found = list(changes(stored["arguments"], record["arguments"], "the study"))
        found += changes(stored["version"], record["version"], "the version of popjax")
        if not found and stored["code"] != record["code"]:
            found = ["the code of the model or the measure has changed"]
        if found:
            raise DifferentResultError(store, found)
        return True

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


def _record(call: Call) -> dict[str, Any]:
    """Everything that decides the result of a driver other than `sweep`, as JSON data."""

    def contents(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: contents(item) for key, item in value.items()}
        if isinstance(value, Path) and value.is_file():
            return hashlib.sha256(value.read_bytes()).hexdigest()
        return value.columns if isinstance(value, Points) else value

    record = {
        "driver": call.driver.__name__,
        "arguments": describe(contents(call.arguments)),
        "version": popjax.__version__,
        "code": study_code(call.arguments).digest,
    }
    return json.loads(json.dumps(record))
