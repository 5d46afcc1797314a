"""`popjax run` into a folder that already holds something, and `popjax benchmark`."""

import os
import signal
import subprocess
import sys

import pytest
import xarray as xr

import popjax as pj
from popjax.cli import output
from popjax.cli.main import main
from popjax.engine import runner

SWEEP = """
[model]
name = "Ricker"
[sweep]
r = { start = 2, stop = 30, num = 64 }
[measures.Lyapunov]
transient = 50
duration = 50
"""
SIMULATION = """
[model]
name = "mine.py:Growth"
[simulate]
duration = 3
"""
MINE = """
import popjax as pj
BONUS = 1.0
class Growth(pj.Map):
    r: float = pj.param(2.0)
    def initial_state(self):
        return {"N": 1.0}
    def step(self, state, t):
        return {"N": self.r * state["N"] + BONUS}
"""


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Runs a study in this process, with a cheap figure, and gives the exit code and errors."""
    monkeypatch.setattr(output, "save_figure", lambda study, results, path: path.write_text("png"))
    (tmp_path / "mine.py").write_text(MINE)

    def run(study, *options):
        (tmp_path / "study.toml").write_text(study)
        with pytest.raises(SystemExit) as ended:
            place = [str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]
            main(["run", *place, "--no-cache", "--tile", "16", *options])
        return ended.value.code, capsys.readouterr().err

    return run


def snapshot(folder):
    files = [f for f in folder.rglob("*") if f.is_file() and f.name != "lock"]
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


@pytest.mark.parametrize("study", [SWEEP, SIMULATION], ids=["sweep", "simulation"])
def test_a_finished_study_computes_and_changes_nothing(run, tmp_path, monkeypatch, study):
    assert run(study) == (0, "")
    before = snapshot(tmp_path / "out")
    monkeypatch.setattr(runner, "run_span", None)
    assert run(study) == (0, "")
    assert snapshot(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (SWEEP, SWEEP.replace("64", "65"), "grid's r has 64 values"),
        (SWEEP, SIMULATION, "not made by [simulate]"),
        (SIMULATION, SWEEP, "no sweep can resume it"),
        (SIMULATION, SIMULATION.replace("3", "4"), "duration is 3 there and 4 here"),
        (SWEEP + "[[panels]]\n[[panels]]\nmodel.c = 2", SWEEP, "has no result-2.zarr"),
    ],
    ids=range(5),
)
def test_another_study_needs_overwrite(run, tmp_path, first, second, message):
    out = tmp_path / "out"
    run(first)
    (out / "notes.txt").write_text("mine")
    before = snapshot(out)
    code, error = run(second)
    assert code == 1
    assert message in error
    assert "--overwrite" in error
    assert snapshot(out) == before
    assert run(second, "--overwrite") == run(second) == (0, "")
    assert {entry.name for entry in out.iterdir()} == {"result.zarr", "figure.png", "notes.txt"}


def test_an_edited_model_file_is_noticed(run, tmp_path):
    run(SIMULATION)
    (tmp_path / "mine.py").write_text(MINE.replace("BONUS = 1.0", "BONUS = 1.25"))
    assert "code of the model" in run(SIMULATION)[1]


def test_a_bad_study_overwrites_nothing(run, tmp_path):
    run(SWEEP)
    before = snapshot(tmp_path / "out")
    assert "out of bounds" in run(SWEEP.replace("start = 2", "start = -2"), "--overwrite")[1]
    assert snapshot(tmp_path / "out") == before


@pytest.mark.parametrize("name", ["figure.png", "result.zarr/thesis.tex"])
def test_overwrite_spares_what_is_not_popjaxs(run, tmp_path, name):
    file = tmp_path / "out" / name
    file.parent.mkdir(parents=True)
    file.write_text("mine")
    assert run(SWEEP, "--overwrite")[0] == 1
    assert list(snapshot(tmp_path / "out")) == [file]
    assert file.read_text() == "mine"


def test_ctrl_c_ends_with_one_line_and_the_run_resumes(run, tmp_path, monkeypatch):
    run_span = runner.run_span

    def interrupted(executable, tile, span, *rest):
        if span.start == 32:
            raise KeyboardInterrupt
        return run_span(executable, tile, span, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(runner, "run_span", interrupted)
        code, error = run(SWEEP)
    assert (code, error.count("\n")) == (128 + signal.SIGINT, 1)
    assert set(pj.load(tmp_path / "out").status.values) == {0, pj.Status.UNFINISHED}
    assert run(SWEEP) == (0, "")
    assert not pj.load(tmp_path / "out").status.any()


def test_a_study_runs_on_a_scheduler(run, tmp_path):
    distributed = pytest.importorskip("distributed")
    run(SWEEP)
    local = pj.load(tmp_path / "out")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert run(SWEEP, "--overwrite", "--scheduler", cluster.scheduler_address)[0] == 0
        assert cluster.workers[0].state.executed_count > 4
    xr.testing.assert_identical(pj.load(tmp_path / "out"), local)


@pytest.mark.slow
def test_a_second_process_finds_the_compiled_kernel_and_the_same_fingerprints(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    panels = "[[panels]]\n[[panels]]\nmodel.name = 'mine.py:Growth'\nsimulate.duration = 3"
    (tmp_path / "study.toml").write_text(SWEEP + panels)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}

    def log(seed):
        command = [sys.executable, "-m", "popjax", "run", "study.toml", "--out", "out"]
        command += "--backend", "xla"
        seeded = environment | {"PYTHONHASHSEED": seed}
        ended = subprocess.run(command, cwd=tmp_path, env=seeded, capture_output=True, text=True)
        assert ended.returncode == 0, ended.stderr
        return ended.stderr

    hit = "cache hit for 'jit_sweep_tile'"
    assert hit not in log("1")
    (tmp_path / "out" / "result.zarr" / "status" / "c.0").unlink()
    assert hit in log("2")


@pytest.mark.slow
def test_benchmark_reports_each_option(tmp_path, capsys):
    (tmp_path / "study.toml").write_text(SWEEP)
    with pytest.raises(SystemExit) as ended:
        main(["benchmark", str(tmp_path / "study.toml"), "--seconds", "0"])
    assert ended.value.code == 0
    title, header, *lines = capsys.readouterr().out.splitlines()
    rows = [line.split() for line in lines if line.split()[0] in ("fused", "xla")]
    assert title.startswith("Ricker in float64")
    assert header.split()[:5] == ["backend", "tile", "unroll", "threads", "cells/s"]
    assert all(len({row[column] for row in rows}) > 1 for column in (0, 1, 3))
    assert all(float(row[4].replace(",", "")) > 0 for row in rows)
