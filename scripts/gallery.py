"""Run ready-made studies, and write docs/gallery.md with a small copy of each figure.

Usage: gallery.py OUTPUT_FOLDER [STUDY...]; by default every study. Finished ones are reused.
"""

import sys
from pathlib import Path

from PIL import Image

from popjax.cli.main import main
from popjax.cli.study_file import read_toml, ready_made

DOCS = Path(__file__).parent.parent / "docs"
WIDTH = 900
HEAD = """# Gallery

Each figure comes from one study file. `popjax run NAME` makes it at full size, and
`scripts/reproduce` makes them all. [The papers' values](papers.md) stand beside popjax's.
"""


def run(name: str, folder: Path) -> None:
    try:
        main(["run", name, "--out", str(folder / name)])
    except SystemExit as end:
        if end.code:
            raise
    with Image.open(folder / name / "figure.png") as figure:
        small = figure.convert("RGB")
    small.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    (DOCS / "images/gallery").mkdir(exist_ok=True)
    small = small.quantize(96, Image.Quantize.FASTOCTREE)
    small.save(DOCS / f"images/gallery/{name}.png", optimize=True)


def page() -> str:
    parts = [HEAD]
    for name, path in ready_made().items():
        study = read_toml(path)
        parts.append(
            f"## {study['title']}\n\n{' '.join(study['description'].split())} "
            f"[`{name}`](../sweeps/{name}.toml)\n"
        )
        if (DOCS / (image := f"images/gallery/{name}.png")).exists():
            parts.append(f"![{study['title']}]({image})\n")
    return "\n".join(parts)


if __name__ == "__main__":
    for study_name in sys.argv[2:] or ready_made():
        run(study_name, Path(sys.argv[1]))
    (DOCS / "gallery.md").write_text(page(), encoding="utf-8")
