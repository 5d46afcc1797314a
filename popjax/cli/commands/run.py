"""`popjax run`."""

from pathlib import Path
from typing import Annotated

import typer

from popjax.cli.study_file import find_study
from popjax.core.errors import PopjaxError


def command(
    study: Annotated[str, typer.Argument(help="A study file, or a name from `popjax studies`.")],
    out: Annotated[
        Path | None, typer.Option(help="The output folder; by default results/STUDY.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a result that is already there.")
    ] = False,
) -> None:
    """Run a study, and write result.zarr and figure.png."""
    path = find_study(study)
    out = out or Path("results") / path.stem

    import popjax
    from popjax.cli.figure import save_figure
    from popjax.cli.study import read_study

    plan = read_study(path)
    stores = {call.name: out / f"{call.name}.zarr" for call in plan.calls}
    figure = out / "figure.png"
    for existing in (*stores.values(), figure):
        if existing.exists() and not overwrite:
            raise PopjaxError(f"{existing} exists. Choose another --out, or add --overwrite.")
    results = {}
    for call in plan.calls:
        results[call.name] = call.driver(**call.arguments)
        out.mkdir(parents=True, exist_ok=True)
        popjax.save(results[call.name], stores[call.name], overwrite=overwrite)
        typer.echo(f"result: {stores[call.name]}")
    save_figure(plan, results, figure)
    typer.echo(f"figure: {figure}")
