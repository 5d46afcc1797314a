"""The examples in the README and the manual run, and the links between pages lead somewhere."""

import re
import sys
import types
from pathlib import Path

import pytest

import popjax as pj
from popjax.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EVERYDAY = {"README.md", "sweeps.md"}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def cases(pages):
    return [
        pytest.param(page, id=page.name, marks=() if page.name in EVERYDAY else pytest.mark.slow)
        for page in pages
    ]


@pytest.mark.parametrize("page", cases(page for page in PAGES if blocks(page, "python")))
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), vars(module))


@pytest.mark.slow
@pytest.mark.parametrize("study", blocks(ROOT / "docs/studies.md", "toml"), ids=lambda s: len(s))
def test_study_examples(study, tmp_path):
    (tmp_path / "study.toml").write_text(study)
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")])
    assert (tmp_path / "out/figure.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = {*pj.__all__, *pj.models.__all__, *pj.kernels.__all__}
    assert [name for name in names if not re.search(rf"`(pj\.)?{name}\b", page)] == []
