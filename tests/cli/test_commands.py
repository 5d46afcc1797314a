import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popjax as pj
from popjax.cli.main import main

STUDY = """
[model]
name = "own.py:Halving"
share = 0.5

[sweep]
initial.N = { start = 2, stop = 8, num = 3, log = true }

[measures.Orbit]
transient = 0
duration = 2
"""
MODEL = '''
import popjax as pj

class Halving(pj.Map):
    """N' = share N"""
    share: float = pj.param(0.1, low=0, high=1, description="what is left")

    def initial_state(self):
        return {"N": 1.0}

    def step(self, state, t):
        return {"N": self.share * state["N"]}
'''


@pytest.fixture
def popjax(capsys, tmp_path, monkeypatch):
    """Run a command in a folder that holds the study and its model; give its code and output."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "own.py").write_text(MODEL)

    def run(line):
        with pytest.raises(SystemExit) as ended:
            main(line.split())
        return ended.value.code, "".join(capsys.readouterr())

    return run


def test_help_and_version_do_not_load_jax():
    program = (
        "import sys; from popjax.cli.main import main\n"
        "for line in (['--help'], ['--version'], ['run', '--help'], ['studies']):\n"
        "    try: main(line)\n"
        "    except SystemExit as end: assert end.code == 0\n"
        "assert not {'jax', 'numpy'} & set(sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert f"popjax {pj.__version__}" in output and "lpa-route-to-chaos" in output


def test_run_a_users_model_then_export(popjax, tmp_path):
    code, output = popjax("run study.toml --out out")
    assert code == 0 and "out/result.zarr" in output and "out/figure.png" in output
    assert (tmp_path / "out/figure.png").read_bytes().startswith(b"\x89PNG")
    expected = np.outer([2, 4, 8], [1, 0.5, 0.25])
    np.testing.assert_allclose(xr.open_zarr("out/result.zarr", chunks=None).N, expected)

    assert popjax("export out table.csv")[0] == popjax("export out/result.zarr data.nc")[0] == 0
    table = pd.read_csv("table.csv")
    np.testing.assert_allclose(table.pivot(index="initial.N", columns="time", values="N"), expected)
    assert set(table.status_name) == {"ok"}
    with xr.open_dataset("data.nc") as exported:
        np.testing.assert_allclose(exported.N, expected)
        assert exported.attrs["model"] == "Halving"

    (tmp_path / "table.csv").write_text("mine")
    code, output = popjax("export out table.csv")
    assert code == 1 and "--overwrite" in output and (tmp_path / "table.csv").read_text() == "mine"
    (tmp_path / "study.toml").write_text(STUDY.replace("0.5", "0.25"))
    code, output = popjax("run study.toml --out out")
    assert code == 1 and "--overwrite" in output
    np.testing.assert_allclose(pj.load("out").N, expected)
    assert popjax("run study.toml --out out --overwrite")[0] == 0
    assert pj.load("out").N[0, 1] == 0.5


def test_a_complex_variable_is_exported_as_two(popjax):
    pj.save(xr.Dataset({"z": ("r", [1 + 2j, 3 - 4j])}), "roots.zarr")
    assert popjax("export roots.zarr roots.nc")[0] == 0
    with xr.open_dataset("roots.nc") as exported:
        np.testing.assert_array_equal(exported.z_real + 1j * exported.z_imag, [1 + 2j, 3 - 4j])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("varaible = 'N'", "Did you mean 'variable'"),
        ("variable = 'M'", "'M'"),
        ("kind = 'branches'", "cannot be drawn as 'branches'"),
    ],
)
def test_a_bad_plot_table_is_refused_before_the_sweep_runs(popjax, tmp_path, table, message):
    (tmp_path / "study.toml").write_text(f"{STUDY}[plot]\n{table}")
    code, output = popjax("run study.toml --out out")
    assert code == 1 and message in output
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows(popjax, tmp_path, encoding):
    (tmp_path / "study.toml").write_text(STUDY, encoding=encoding, newline="\r\n")
    assert popjax("run study.toml")[0] == 0
    assert pj.load("results/study").N[0, 1] == pytest.approx(1)


def test_models(popjax):
    assert all(name in popjax("models")[1] for name in pj.models.__all__)
    output = popjax("models LPA")[1]
    assert "P' = (1 - mu_l) L" in output and "0.007629" in output and "Source: Dennis" in output
    assert "what is left" in popjax("models own.py:Halving")[1]
    assert "Did you mean 'LPA'" in popjax("models lpa")[1]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("study.toml", "[sweep]", "[sweep", "not valid TOML.*line 6"),
        ("study.toml", "[sweep]", "[sweeps]", "Did you mean 'sweep'"),
        ("study.toml", "share =", "shares =", "Did you mean 'share'"),
        ("study.toml", "0.5", "1.5", "out of bounds"),
        ("study.toml", "0.5", "nan", "is NaN"),
        ("study.toml", "0.5", '"half"', "must be a number"),
        ("study.toml", "num = 3", "num = 0", "empty"),
        ("study.toml", "num = 3", "number = 3", "Did you mean 'num'"),
        ("study.toml", "Orbit", "Orbits", "Did you mean 'Orbit'"),
        (
            "study.toml",
            "duration = 2",
            "duration = 2\n[plot]\nkind = 'phse'",
            "Did you mean 'phase'",
        ),
        ("study.toml", "own.py:Halving", "Riker", "Did you mean 'Ricker'"),
        ("study.toml", ":Halving", ":Halvin", "Did you mean 'Halving'"),
        ("study.toml", "own.py", "other.py", "no file"),
        ("own.py", "return {", "return {{", "own.py, line"),
        ("own.py", "self.share *", "shar *", "own.py, line 12: NameError"),
        ("own.py", '{"N": self', '{"M": self', "changes the shape"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(popjax, tmp_path, file, old, new, message):
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    code, output = popjax("run study.toml --out out")
    assert code == 1 and output.count("\n") == 1 and re.search(message, output)
    assert not (tmp_path / "out").exists()
