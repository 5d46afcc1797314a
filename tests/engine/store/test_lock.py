"""One writer at a time, on a file system that has no locks."""

import errno
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import popjax as pj
from popjax.engine.store.folder import writing

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def _no_locks(request, monkeypatch):
    def refuse(*arguments):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


def save(store):
    pj.save(xr.Dataset({"x": 1.0}), store, overwrite=True)


def leave_a_lock(store, **changes):
    marker = store / ".popjax" / "writer.lock"
    with writing(store):
        writer = json.loads(marker.read_text())
    marker.write_text(json.dumps(writer | changes))


def test_a_second_writer_waits_its_turn(tmp_path):
    with writing(tmp_path), pytest.raises(pj.PopjaxError, match=f"process {os.getpid()} on"):
        save(tmp_path)
    save(tmp_path)
    assert pj.load(tmp_path).x == 1


def test_the_lock_of_a_dead_writer_on_this_machine_clears_itself(tmp_path):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass
    leave_a_lock(tmp_path, pid=ended.pid)
    save(tmp_path)
    assert pj.load(tmp_path).x == 1


def test_the_message_says_how_to_clear_a_lock_from_another_machine(tmp_path):
    leave_a_lock(tmp_path, host="node17")
    with pytest.raises(pj.PopjaxError, match="on node17") as refusal:
        save(tmp_path)
    Path(re.search(r"delete the file (.*) and run", str(refusal.value))[1]).unlink()
    save(tmp_path)
    assert pj.load(tmp_path).x == 1
