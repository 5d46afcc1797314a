"""A store's folder: one writer at a time, and a store that is either whole or absent."""

import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from popjax.core.errors import PopjaxError
from popjax.engine.store.arrays import write_synced
from popjax.engine.store.layout import ORDER, ROOT, is_plain_name, read_root
from popjax.engine.store.lock import locked

#: Holds the lock and whatever is half written.
WORK = ".popjax"
# While arrays are moved in or out, the root metadata waits here and says which are popjax's.
_IN_TRANSIT = "in-transit.json"


class StoreWriteError(PopjaxError, OSError):
    """The file system refused a write."""


def as_path(path: object) -> Path:
    """A user's name for a store, as a path."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in str(path):
        raise PopjaxError(
            f"A store is named by the path of a folder, such as 'result.zarr', not {path!r:.60}. "
            "Mount remote storage as a folder first."
        )
    return Path(path).expanduser()


@contextmanager
def explaining_failed_writes(path: Path) -> Iterator[None]:
    """Turn a full disk, say, into a message."""
    try:
        yield
    except StoreWriteError:
        raise
    except OSError as error:
        raise StoreWriteError(
            f"Could not write to {path}: {error.strerror or error}. What was finished is kept. "
            "Free some space or mend the permissions, then run the same command again."
        ) from error


def check_is_ours(path: Path) -> None:
    """Refuse `path` unless it is a popjax store, an empty folder or nothing yet."""
    if not path.exists() or read_root(path / ROOT):
        return
    if path.is_dir():
        ours = {WORK, *_arrays_named_in(path / WORK / _IN_TRANSIT)}
        # The root is read again, since another writer may have been creating the store meanwhile.
        if {entry.name for entry in path.iterdir()} <= ours or read_root(path / ROOT):
            return
    raise PopjaxError(
        f"{path} exists and is not a popjax store, so it was left alone. "
        "Name a new or empty folder."
    )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Be the only writer of the store."""
    with ExitStack() as stack:
        with explaining_failed_writes(path):
            check_is_ours(path)
            (path / WORK).mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(path, path / WORK))
        yield


def update_attributes(path: Path, attrs: Mapping[str, object]) -> None:
    """Replace the store's attributes in one step. Call it inside `writing`."""
    with explaining_failed_writes(path):
        root = json.loads((path / ROOT).read_bytes()) | {"attributes": attrs}
        write_synced(path / WORK / ROOT, json.dumps(root).encode())
        os.replace(path / WORK / ROOT, path / ROOT)


def _arrays_named_in(file: Path) -> list[str]:
    root = read_root(file)
    return list(filter(is_plain_name, root["attributes"].get(ORDER, ()))) if root else []


def _clear(path: Path) -> None:
    """Remove the store's arrays and metadata, and nothing else. Call it inside `writing`."""
    in_transit = path / WORK / _IN_TRANSIT
    with explaining_failed_writes(path):
        if read_root(path / ROOT):
            os.replace(path / ROOT, in_transit)
        for array in (path / name for name in _arrays_named_in(in_transit)):
            if array.is_symlink():
                array.unlink()
            elif array.exists():
                shutil.rmtree(array)
        in_transit.unlink(missing_ok=True)


@contextmanager
def _staged(path: Path, build: Callable[[Path], None]) -> Iterator[Path]:
    staging = path / WORK / "new"
    with explaining_failed_writes(path):
        shutil.rmtree(staging, ignore_errors=True)
        try:
            build(staging)
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def install(path: Path, build: Callable[[Path], None]) -> None:
    """Replace the store with the group that `build(folder)` writes. Call it inside `writing`."""
    in_transit = path / WORK / _IN_TRANSIT
    with _staged(path, build) as staging:
        names = _arrays_named_in(staging / ROOT)
        replaced = _arrays_named_in(path / ROOT) + _arrays_named_in(in_transit)
        for name in names:
            if (path / name).exists() and name not in replaced:
                raise PopjaxError(f"{path / name} is in the way of the result. Move it.")
        _clear(path)
        os.replace(staging / ROOT, in_transit)
        for name in names:
            os.replace(staging / name, path / name)
        os.replace(in_transit, path / ROOT)


def remove(path: Path) -> None:
    """Remove a store, and its folder too unless that holds something else."""
    with writing(path):
        _clear(path)
    shutil.rmtree(path / WORK)
    if not path.is_symlink() and not any(path.iterdir()):
        path.rmdir()


def mend(path: Path, build: Callable[[Path], None]) -> None:
    """Restore those of the arrays' files from `build(folder)` that a crash lost or damaged."""
    with _staged(path, build) as staging:
        for good in staging.glob("*/*"):
            stored = path / good.relative_to(staging)
            if not stored.exists() or stored.read_bytes() != good.read_bytes():
                stored.parent.mkdir(exist_ok=True)
                os.replace(good, stored)
