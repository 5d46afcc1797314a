"""The notebooks run in a real kernel, and show their figures, progress and summaries inline."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHOWN = {"first-sweep": "are chaotic", "fit-a-census": "c_pa", "own-model": "dN/dbeta"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("scripts/notebooks/*.ipynb")), ids=lambda p: p.stem
)
def test_a_notebook_runs(path, tmp_path):
    nbformat, nbclient = map(pytest.importorskip, ["nbformat", "nbclient"])
    notebook = nbformat.read(path, as_version=4)
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}
    environment |= {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(tmp_path)}
    client = nbclient.NotebookClient(notebook, timeout=600, startup_timeout=300)
    client.execute(cwd=str(tmp_path), env=environment)
    nbformat.write(notebook, tmp_path / path.name)

    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in code:
        figures = sum("image/png" in output.get("data", {}) for output in cell.outputs)
        assert figures == cell.source.count("pj.plot(")
    outputs = [output for cell in code for output in cell.outputs]
    text = "".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)
    assert "%|" in text  # a progress bar
    assert SHOWN[path.stem] in text
    assert "Warning" not in text
