"""An upgrade strands no store, and excuses no changed equation."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import popjax as pj
from popjax.cli import output
from popjax.engine.store import stream, upgrades
from popjax.engine.store.agreement import Agreement, agreement, nudged
from popjax.engine.store.identity import carried_forward

pytestmark = pytest.mark.filterwarnings("error::popjax.PopjaxWarning")

ARCHIVES = sorted((Path(__file__).parents[2] / "releases").glob("*/stores.zip"))
sweep = runpy.run_path(str(Path(__file__).with_name("released_sweeps.py")))["sweep"]
RELEASED = sweep.__globals__


@pytest.fixture(params=ARCHIVES, ids=lambda archive: archive.parent.name)
def released(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def files(folder):
    return {f: f.read_bytes() for f in folder.rglob("*") if f.is_file() and "lock" not in f.name}


def upgrade(monkeypatch):
    """As if a later JAX traced everything to other equations."""
    later, digest = upgrades.versions() | {"jax_version": "99.0"}, stream.code_digest
    monkeypatch.setattr(upgrades, "versions", lambda: later)
    monkeypatch.setattr(stream, "code_digest", lambda job: digest(job)[::-1])


slow = [pytest.param(name, marks=pytest.mark.slow) for name in ("flow", "noise", "built-in")]


@pytest.mark.parametrize("name", ["map", *slow])
def test_a_released_store_is_resumed_and_records_the_versions(released, name):
    whole = pj.load(released / name)
    (released / name / "status" / "c.1").unlink()
    resumed = sweep(name, released)
    kept, redone = ({next(iter(whole.status.dims)): part} for part in (slice(4), slice(4, 8)))
    xr.testing.assert_equal(resumed.isel(kept), whole.isel(kept))
    assert pj.Status.UNFINISHED not in resumed.status
    if name != "built-in":
        xr.testing.assert_allclose(resumed.isel(redone), whole.isel(redone), rtol=1e-6)
    assert resumed.attrs["jax_version"] == whole.attrs["jax_version"]
    assert json.loads(resumed.attrs["later_versions"]) == [upgrades.versions()]
    before = files(released)
    xr.testing.assert_identical(sweep(name, released), resumed)
    assert files(released) == before


@pytest.mark.parametrize(
    ("name", "change"), [("map", 1e-8), pytest.param("flow", 1e-4, marks=pytest.mark.slow)]
)
def test_a_released_store_refuses_a_small_change(released, monkeypatch, name, change):
    before = files(released)
    monkeypatch.setitem(RELEASED, "FACTOR", 1 + change)
    with pytest.raises(pj.PopjaxError, match="code of the model or the measure has changed"):
        sweep(name, released)
    assert files(released) == before


@pytest.mark.filterwarnings("ignore:.*only statistically")
def test_a_released_store_of_chaos_is_returned(released):
    xr.testing.assert_equal(pj.load(released / "chaos"), sweep("chaos", released))


def test_a_released_study_is_reused_unless_its_model_is_edited(released, monkeypatch):
    monkeypatch.setattr(output, "save_figure", lambda study, results, path: path.write_text("png"))
    run, before = RELEASED["run_study"], pj.load(released / "study")
    assert run(released, RELEASED["MODEL_FILE"].replace("1.0 *", "1.0001 *")) == 1
    assert run(released) == 0
    xr.testing.assert_equal(pj.load(released / "study"), before)


def test_chaos_hides_no_change_in_a_new_store(tmp_path, monkeypatch):
    whole = sweep("chaos", tmp_path)
    upgrade(monkeypatch)
    with monkeypatch.context() as patch:
        patch.setitem(RELEASED, "FACTOR", 1 + 1e-8)
        with pytest.raises(pj.PopjaxError, match=r"Moth.step gives other values"):
            sweep("chaos", tmp_path)
    returned = sweep("chaos", tmp_path)
    xr.testing.assert_equal(returned, whole)
    assert "99.0" in returned.attrs["later_versions"]
    monkeypatch.setitem(RELEASED, "FACTOR", 1 + 1e-15)
    with pytest.raises(pj.PopjaxError, match="in an equation or a constant"):
        sweep("chaos", tmp_path)


def test_a_result_that_an_upgrade_corrects_is_kept_with_a_warning(tmp_path, monkeypatch):
    arguments = pj.models.Ricker(), {"r": [2.0, 3.0]}, pj.Orbit(0, 1)
    whole = pj.sweep(*arguments, store=tmp_path)
    upgrade(monkeypatch)
    monkeypatch.setattr(stream, "compare_sample", lambda job, stored: Agreement.NONE)
    with pytest.warns(pj.PopjaxWarning, match="gives other results"):
        xr.testing.assert_equal(pj.sweep(*arguments, store=tmp_path), whole)


def test_only_new_defaults_and_private_fields_are_carried_forward():
    there = {"name": "M", "r": 1, "_grid": 3}
    here = {"name": "M", "r": 2, "_cells": 4, "new": 0, "chosen": 5}
    carried = carried_forward([there], [here], [{"name": "M", "chosen": 5}])
    assert carried == [{"name": "M", "r": 1, "_cells": 4, "new": 0}]


def logistic(a, factor=1.0):
    x, total = np.full_like(a, 0.3), 0
    for _ in range(300):
        x = factor * a * x * (1 - x)
        total += x / 300
    return {"last": x, "mean": total}


@given(st.integers(0, 1000), st.sampled_from([2.8, 3.5, 3.9]))
def test_rounding_passes_for_any_mix_of_order_and_chaos_and_a_change_does_not(seed, least):
    a = np.random.default_rng(seed).uniform(least, 3.99, 64)

    def compare(factor):
        def compute(share, seed):
            return logistic(nudged(a, share, seed))

        return agreement(logistic(a, factor), compute, 1e-12, 4)

    assert compare(1 + 4e-16) is not Agreement.NONE
    assert least > 3.6 or compare(1 + 1e-7) is Agreement.NONE
