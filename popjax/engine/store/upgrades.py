"""Tells a changed equation, which a store refuses, from an upgrade, which it records."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from popjax.compiler.user_calls import POPJAX_FOLDER, UserCalls
from popjax.core.aliases import Json
from popjax.core.errors import warn
from popjax.engine.dataset import versions
from popjax.engine.store.agreement import Agreement
from popjax.engine.store.equations import changed_function, record_equations
from popjax.engine.store.folder import update_attributes
from popjax.engine.store.identity import DifferentResultError

#: The attribute that lists the other versions that have resumed or returned a store.
LATER_VERSIONS = "later_versions"
_CHANGED = "the code of the model or the measure has changed"


@functools.cache
def _source_digest() -> str:
    """This tells apart two states of popjax that have the same version number."""
    digest = hashlib.sha256()
    for file in sorted(POPJAX_FOLDER.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


@dataclasses.dataclass(frozen=True)
class Code:
    """The code of the work that is asked for.

    Attributes:
        digest: Of its trace, which depends on the versions of popjax and JAX too.
        user_calls: The calls of the user's code in that trace.
        dtype: The precision of the trace.
        is_visible: Whether the digest covers all the code, as it does not that of a callback.
    """

    digest: str
    user_calls: UserCalls
    dtype: str
    is_visible: bool

    def record(self) -> dict[str, object]:
        """What a new store keeps of it."""
        equations = record_equations(self.user_calls, self.dtype)
        return {"code": self.digest, "source": _source_digest(), "equations": equations}


def _installed() -> dict[str, str]:
    return versions() | {"source": _source_digest()}


def _first_installed(record: Mapping[str, Json], attrs: Mapping[str, Json]) -> dict[str, Json]:
    return {name: attrs.get(name) for name in versions()} | {"source": record.get("source")}


def is_upgraded(record: Mapping[str, Json], attrs: Mapping[str, Json]) -> bool:
    """Whether a store was begun under other versions than those that are now installed."""
    return _first_installed(record, attrs) != _installed()


def admit(
    path: Path, attrs: dict[str, Any], key: str, code: Code, compare: Callable[[], Agreement]
) -> None:
    """Refuse a store that other equations made, and record the versions. Call it inside `writing`.

    Args:
        path: The store, whose model, measure and grid are known to be those asked for.
        attrs: Its attributes, which are brought up to date.
        key: The attribute that holds its record.
        code: The code that is asked for.
        compare: Computes some of its results again.
    """
    record = json.loads(attrs[key])
    first = {"installed": _first_installed(record, attrs), "code": record.get("code")}
    uses = [first, *record.get("upgrades", ())]
    own = next((use for use in uses if use["installed"] == _installed()), None)
    is_known = code.digest in [use["code"] for use in uses]
    if own and not is_known:
        raise DifferentResultError(path, [f"{_CHANGED}, in an equation or a constant"])
    if not own and not (is_known and code.is_visible):
        _check_across_versions(path, record, attrs, code, compare)
    elif not code.is_visible and compare() is Agreement.NONE:
        raise DifferentResultError(path, [f"{_CHANGED}, in a function that it calls back"])
    if not own:
        record["upgrades"] = [*uses[1:], {"installed": _installed(), "code": code.digest}]
        later = [{x: use["installed"].get(x) for x in versions()} for use in record["upgrades"]]
        attrs |= {key: json.dumps(record), LATER_VERSIONS: json.dumps(later)}
        update_attributes(path, attrs)


def _check_across_versions(
    path: Path,
    record: Mapping[str, Any],
    attrs: Mapping[str, Json],
    code: Code,
    compare: Callable[[], Agreement],
) -> None:
    there, here = record.get("equations"), record_equations(code.user_calls, code.dtype)
    if there and (name := changed_function(there, here, code.dtype)):
        raise DifferentResultError(path, [f"{_CHANGED}: {name} gives other values"])
    # The first release kept no digests, but a built-in model and measure have none to keep.
    is_same = here["digests"] == (there["digests"] if there else [])
    is_same &= code.is_visible and code.user_calls.suffice
    found = compare()
    earlier = f"popjax {attrs.get('popjax_version')} and jax {attrs.get('jax_version')}"
    if found is Agreement.NONE and not is_same:
        clause = (
            f"its numbers are not those computed now, so {_CHANGED}, or else the upgrade from "
            f"{earlier} corrects them (pj.load still opens it)"
        )
        raise DifferentResultError(path, [clause])
    if found is Agreement.NONE:
        warn(
            f"{path} was begun with {earlier}. Your equations are the same, but this version gives "
            "other results for some of its finished cells. They are kept as they are; overwrite "
            "the store to compute them all again."
        )
    elif found is Agreement.STATISTICAL and not is_same and not (there and there["values"]):
        warn(
            f"{path} was begun with {earlier}. Its cells are chaotic, so they could be checked "
            "only statistically. If you have changed an equation since, overwrite the store."
        )
