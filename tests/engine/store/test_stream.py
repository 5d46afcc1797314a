import errno
import os
import sys
import threading
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.engine import runner
from popjax.engine.store import stream
from popjax.engine.store.folder import writing
from popjax.engine.store.layout import block_shape

MODEL, MEASURE = pj.models.Ricker(), pj.Lyapunov(50, 50)
OVER = {"r": np.linspace(2, 30, 23), "c": np.linspace(0.5, 2, 7)}
SCALE = 1.0
settings = types.ModuleType("settings")
settings.offset = 0.0


class Scaled(pj.Map):
    r: float = pj.param(2.0)

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        return {"N": SCALE * self.r * state["N"] + settings.offset}


def run(store, **changes):
    arguments = {"model": MODEL, "over": OVER, "measure": MEASURE, "tile": 16} | changes
    return pj.sweep(**arguments, store=store)


def snapshot(store):
    files = [f for f in store.rglob("*") if f.is_file() and ".popjax" not in f.parts]
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


@pytest.fixture(scope="module")
def expected():
    return run(None)


@pytest.fixture
def spans(monkeypatch):
    """The cells of each tile that has been computed."""
    seen, run_span = [], runner.run_span

    def recording(executable, tile, span, *rest):
        seen.append(span)
        return run_span(executable, tile, span, *rest)

    monkeypatch.setattr(runner, "run_span", recording)
    return seen


def test_a_stored_sweep_equals_one_in_memory(expected, tmp_path):
    xr.testing.assert_identical(run(tmp_path), expected)
    xr.testing.assert_identical(pj.load(tmp_path), expected)
    xr.testing.assert_equal(xr.open_zarr(tmp_path), expected)


def test_a_large_result_is_returned_from_disk(expected, tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "MAX_BYTES_IN_MEMORY", 0)
    for _ in range(2):
        xr.testing.assert_identical(run(tmp_path), expected)


@pytest.mark.parametrize(
    "over",
    [
        {},
        {"r": [2, 3, 4], "c": [1, 2], "initial.N": np.linspace(1, 2, 11)},
        pj.Sobol({"r": (2, 9), "c": (1, 2)}, 37),
    ],
)
def test_any_grid_and_any_shape_of_result_is_stored(over, tmp_path):
    def measure(m):
        return {"row": m.r * jnp.arange(3), "big": m.r > 3, "z": 1j * m.c, "none": jnp.zeros(0)}

    expected = run(None, over=over, measure=measure, tile=4)
    for _ in range(2):
        xr.testing.assert_identical(run(tmp_path, over=over, measure=measure, tile=4), expected)
        xr.testing.assert_identical(pj.load(tmp_path), expected)


@given(st.lists(st.integers(1, 7), min_size=1, max_size=4), st.integers(0, 100))
def test_a_block_is_a_run_of_consecutive_cells(shape, most):
    block = block_shape(tuple(shape), most)
    cells = np.arange(np.prod(shape)).reshape(shape)[tuple(map(slice, block))].ravel()
    np.testing.assert_array_equal(cells, np.arange(cells.size))
    assert cells.size <= max(most, 1)


def test_a_finished_sweep_computes_and_changes_nothing(expected, tmp_path, spans):
    run(tmp_path)
    before, spans[:] = snapshot(tmp_path), []
    xr.testing.assert_identical(run(tmp_path), expected)
    assert not spans
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("variable", ["lyapunov", "status"])
@pytest.mark.parametrize("damage", ["lost", "empty", "cut short", "one bit"])
def test_only_a_damaged_chunk_is_computed_again(expected, tmp_path, spans, variable, damage):
    run(tmp_path)
    file, spans[:] = tmp_path / variable / "c.3.0", []
    good = file.read_bytes()
    file.unlink()
    bad = {"empty": b"", "cut short": good[:-3], "one bit": good[:-1] + bytes([good[-1] ^ 1])}
    if damage in bad:
        file.write_bytes(bad[damage])
    xr.testing.assert_identical(run(tmp_path, tile=None), expected)
    assert sorted(span.start for span in spans) == [32, 48]  # the chunk is cells 42 to 55
    assert file.read_bytes() == good


def test_a_lost_coordinate_is_restored(expected, tmp_path):
    run(tmp_path)
    (tmp_path / "r" / "c.0").write_bytes(b"")
    run(tmp_path)
    xr.testing.assert_identical(pj.load(tmp_path), expected)


@pytest.mark.parametrize("failing", range(12))
def test_a_full_disk_at_any_rename_loses_nothing(expected, tmp_path, monkeypatch, failing):
    replace, calls = os.replace, iter(range(1000))

    def filling_up(source, target):
        if next(calls) >= failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", filling_up)
        with pytest.raises(pj.PopjaxError, match=r"No space left.*same command again"):
            run(tmp_path)
    run(tmp_path)
    xr.testing.assert_identical(pj.load(tmp_path), expected)


def test_unfinished_cells_are_marked(tmp_path):
    measure = pj.Attractor(16, 64)
    run(tmp_path, measure=measure)
    for file in tmp_path.glob("*/c.0.0"):
        file.unlink()
    for partial in pj.load(tmp_path), xr.open_zarr(tmp_path):
        first = partial.isel(r=0)
        assert (first.status == pj.Status.UNFINISHED).all()
        assert (first.regime == 0).all()
        assert first.N_mean.isnull().all()
        assert (partial.status[-1] == 0).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": pj.models.Ricker(initial={"N": 3})}, "the model's initial"),
        ({"model": pj.models.Ricker(c=2.5)}, "the model's c is 1.0 there and 2.5 here"),
        ({"model": Scaled(), "over": {"r": [1]}}, "the model is Ricker there and Scaled here"),
        ({"measure": pj.Lyapunov(50, 60)}, "the measure's duration is 50 there and 60 here"),
        ({"measure": pj.Orbit(0, 1)}, "the measure is Lyapunov there and Orbit here"),
        ({"over": OVER | {"c": [1, 2]}}, "grid's c has 7 values from 0.5 to 2.0 there and 2 val"),
        ({"over": OVER | {"c": np.geomspace(0.5, 2, 7)}}, "grid's c has other values"),
        ({"over": dict(reversed(OVER.items()))}, "over r by c there and c by r here"),
        ({"dtype": "float32"}, "the precision is 'float64' there and 'float32' here"),
    ],
)
def test_another_sweep_is_refused_by_name(tmp_path, changes, message):
    run(tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(pj.PopjaxError, match=message):
        run(tmp_path, **changes)
    assert snapshot(tmp_path) == before


def test_another_seed_is_refused(tmp_path):
    ranges = {"r": (2, 9), "c": (1, 2)}
    run(tmp_path, over=pj.Sobol(ranges, 8, seed=1))
    with pytest.raises(pj.PopjaxError, match="seed is 1 there and 2 here"):
        run(tmp_path, over=pj.Sobol(ranges, 8, seed=2))


@pytest.mark.parametrize("change", ["constant", "module", "equation"])
def test_other_model_code_is_refused(tmp_path, monkeypatch, change):
    arguments = {"model": Scaled(), "over": {"r": [1, 2]}, "measure": pj.Orbit(0, 2)}
    run(tmp_path, **arguments)
    if change == "constant":
        monkeypatch.setattr(sys.modules[__name__], "SCALE", 1 + 1e-15)
    elif change == "module":
        monkeypatch.setattr(settings, "offset", 1.0)
    else:
        monkeypatch.setattr(Scaled, "step", lambda self, state, t: {"N": self.r + state["N"]})
    with pytest.raises(pj.PopjaxError, match="code of the model or the measure has changed"):
        run(tmp_path, **arguments)


def test_code_inside_a_callback_counts_too(tmp_path):
    def calling(function):
        return lambda model: {
            "x": jax.pure_callback(function, model.r, model.r, vmap_method="expand_dims")
        }

    arguments = {"over": {"r": [1, 2]}, "dtype": "float32"}
    run(tmp_path, measure=calling(lambda r: np.sin(r)), **arguments)
    run(tmp_path, measure=calling(lambda r: np.sin(r)), **arguments)
    with pytest.raises(pj.PopjaxError, match="code"):
        run(tmp_path, measure=calling(lambda r: np.cos(r)), **arguments)


def test_a_second_writer_is_refused(tmp_path):
    holding, finished = threading.Event(), threading.Event()

    def hold():
        with writing(tmp_path):
            holding.set()
            finished.wait()

    threading.Thread(target=hold).start()
    holding.wait()
    try:
        with pytest.raises(pj.PopjaxError, match="another writer"):
            run(tmp_path)
    finally:
        finished.set()


def test_what_is_not_a_sweeps_store_is_refused(expected, tmp_path):
    pj.save(expected, tmp_path / "saved")
    with pytest.raises(pj.PopjaxError, match="saved whole"):
        run(tmp_path / "saved")
    with pytest.raises(pj.PopjaxError, match="not a popjax store"):
        run(tmp_path)
    assert list(tmp_path.iterdir()) == [Path(tmp_path / "saved")]
