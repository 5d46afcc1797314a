"""Keeps a store to one writer, with a marker file where the file system has no locks."""

import json
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from popjax.core.errors import PopjaxError
from popjax.core.file_locks import system_lock


@contextmanager
def locked(store: Path, work: Path) -> Iterator[None]:
    """Be the only writer of `store`, whose folder `work` holds the lock."""
    lock, marker = work / "lock", work / "writer.lock"
    with ExitStack() as stack:
        try:
            has_locks = stack.enter_context(system_lock(lock))
        except BlockingIOError:
            raise _in_use(store, lock, "") from None
        # Even with a lock, the other writer may be on a machine that has none.
        if _has_died(writer := _writer(marker)):
            marker.unlink(missing_ok=True)
        elif marker.exists():
            raise _in_use(store, marker, _described(writer))
        if not has_locks:
            try:
                file = marker.open("x")
            except FileExistsError:
                raise _in_use(store, marker, _described(_writer(marker))) from None
            stack.callback(marker.unlink, missing_ok=True)
            with file:
                json.dump(_machine() | {"pid": os.getpid(), "since": time.ctime()}, file)
        yield


def _machine() -> dict[str, object]:
    """Where process numbers mean the same. Containers may share a name, but not their processes."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return {"host": socket.gethostname(), "namespace": namespace}


def _writer(marker: Path) -> dict[str, object]:
    try:
        return dict(json.loads(marker.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _has_died(writer: dict[str, object]) -> bool:
    pid = writer.get("pid")
    is_here = all(writer.get(key) == value for key, value in _machine().items())
    if os.name == "posix" and is_here and isinstance(pid, int):
        try:
            os.kill(pid, 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
    return False


def _described(writer: dict[str, object]) -> str:
    known = writer.keys() >= {"pid", "host", "since"}
    return " (process {pid} on {host}, since {since})".format_map(writer) if known else ""


def _in_use(store: Path, file: Path, who: str) -> PopjaxError:
    return PopjaxError(
        f"{store} is locked: another writer{who} is using it. Wait for that one to finish, stop "
        f"it, or name another folder. If it was killed on another machine, delete the file {file} "
        "and run again; what it finished is kept."
    )
