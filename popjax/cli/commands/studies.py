"""`popjax studies`."""

from typing import Annotated

import typer

from popjax.cli.study_file import find_study, read_toml, ready_made


def command(
    name: Annotated[str | None, typer.Argument(help="Print this study's file.")] = None,
) -> None:
    """List the ready-made studies, or print one to copy and change."""
    if name is not None:
        typer.echo(find_study(name).read_text(encoding="utf-8"), nl=False)
        return
    studies = ready_made()
    width = max(map(len, studies), default=0)
    for stem, path in studies.items():
        typer.echo(f"{stem:{width}}  {read_toml(path).get('title', '')}")
