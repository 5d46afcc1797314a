import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import popjax as pj
from popjax.engine.store import arrays, files

FIXTURE = Path(__file__).parent / "version-1.zarr"


@pytest.fixture
def result():
    flags = {"flag_values": np.int8([0, 1]), "flag_meanings": "ok overflow"}
    return xr.Dataset(
        {
            "z": (("b", "stage"), np.arange(6.0).reshape(3, 2), {"long_name": "λ"}),
            "stable": ("b", [True, False, True]),
            "root": ("b", [1j, np.nan, 3]),
            "kinds": ("stage", ["flip", "neimark-sacker"]),
            "none": ("bifurcation", np.array([], str)),
            "order": np.float32(1.5),
            "note": "text",
            "status": ("b", np.int8([0, 1, 9]), flags),
        },
        {"b": [1.0, 2, 3], "stage": ["L", "A"], "fertility[2]": ("b", [3, 4, 5])},
        {"kind": "sweep", "saving": 0.5},
    )


def edit_root(store, change):
    root = json.loads((store / "zarr.json").read_text())
    change(root)
    (store / "zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize("chunk_bytes", [16, 2**23])
def test_a_result_comes_back_identical(result, tmp_path, monkeypatch, recwarn, chunk_bytes):
    monkeypatch.setattr(arrays, "CHUNK_BYTES", chunk_bytes)
    pj.save(result, tmp_path / "result.zarr")
    for loaded in pj.load(tmp_path / "result.zarr"), pj.load(tmp_path):
        xr.testing.assert_identical(loaded, result)
        assert list(loaded) == list(result)
        assert dict(loaded.dtypes) == dict(result.dtypes)
    plain = xr.open_zarr(tmp_path / "result.zarr", chunks=None)
    xr.testing.assert_equal(plain[["z", "status"]], result[["z", "status"]])
    assert plain.attrs["popjax_format_version"] == 1
    assert not [w for w in recwarn if issubclass(w.category, UserWarning | RuntimeWarning)]


def test_a_large_result_is_read_only_where_selected(result, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 16)
    monkeypatch.setattr(files, "MAX_BYTES_IN_MEMORY", 0)
    pj.save(result, tmp_path)
    pj.save(pj.load(tmp_path), tmp_path, overwrite=True)  # reads from what it replaces
    (tmp_path / "z" / "c.1.0").write_bytes(b"never read")
    thinned = pj.load(tmp_path).z.isel(b=slice(None, None, 2))
    assert thinned.chunks is None
    np.testing.assert_array_equal(thinned, [[0, 1], [4, 5]])


def test_overwriting_is_asked_for_and_spares_other_files(result, tmp_path):
    pj.save(result, tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(pj.PopjaxError, match="overwrite=True"):
        pj.save(result, tmp_path)
    pj.save(result[["stable"]], tmp_path, overwrite=True)
    assert list(pj.load(tmp_path)) == ["stable"]
    assert not (tmp_path / "z").exists()
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["thesis.tex", "zarr.json"])
def test_another_folder_is_left_alone(result, tmp_path, name):
    (tmp_path / name).write_text("{}")
    for path in tmp_path, tmp_path / name:
        with pytest.raises(pj.PopjaxError, match="not a popjax store"):
            pj.save(result, path, overwrite=True)
        with pytest.raises(pj.PopjaxError, match="not a popjax store"):
            pj.load(path)
    assert [entry.name for entry in tmp_path.iterdir()] == [name]


def test_bad_arguments_are_explained(result, tmp_path):
    with pytest.raises(pj.PopjaxError, match="does not exist"):
        pj.load(tmp_path / "absent")
    with pytest.raises(pj.PopjaxError, match="path of a folder"):
        pj.load(3)
    with pytest.raises(pj.PopjaxError, match=r"save\(result, path\)"):
        pj.save(tmp_path, result)
    with pytest.raises(pj.PopjaxError, match="slash"):
        pj.save(result.rename(z="A/L"), tmp_path)
    with pytest.raises(pj.PopjaxError, match="cannot be stored"):
        pj.save(result.assign(z=("b", [object()] * 3)), tmp_path)


def test_a_newer_format_is_refused(result, tmp_path):
    pj.save(result, tmp_path)
    edit_root(tmp_path, lambda root: root["attributes"].update(popjax_format_version=2))
    with pytest.raises(pj.PopjaxError, match=r"version 2.*Upgrade"):
        pj.load(tmp_path)


def test_a_codec_that_could_run_code_is_refused(result, tmp_path):
    pj.save(result, tmp_path)
    codec = {"name": "numcodecs.pickle", "configuration": {}}
    edit_root(
        tmp_path, lambda r: r["consolidated_metadata"]["metadata"]["z"].update(codecs=[codec])
    )
    with pytest.raises(pj.PopjaxError, match="not as popjax writes it"):
        pj.load(tmp_path)


def test_a_damaged_chunk_is_an_error_not_a_number(result, tmp_path):
    pj.save(result, tmp_path)
    contents = bytearray((tmp_path / "z" / "c.0.0").read_bytes())
    contents[-6] ^= 1
    (tmp_path / "z" / "c.0.0").write_bytes(contents)
    with pytest.raises(pj.PopjaxError, match="damaged"):
        pj.load(tmp_path)


def test_a_store_of_version_1_still_opens(tmp_path):
    """Half of a sweep of the Ricker map, whose exponent is ln|1 - ln r| at these values."""
    stored = pj.load(shutil.copytree(FIXTURE, tmp_path / "copy"))
    np.testing.assert_array_equal(stored.r, [2, 3, 4, 5])
    np.testing.assert_array_equal(stored.status, [0, 0, 9, 9])
    expected = np.log(np.abs(1 - np.log([2, 3, np.nan, np.nan])))
    np.testing.assert_allclose(stored.lyapunov, expected, rtol=1e-9)
    assert stored.attrs["model"] == "Ricker"
