"""`popjax export`."""

from pathlib import Path
from typing import Annotated

import typer

from popjax.core.errors import PopjaxError, check_choice

_FORMATS = {".csv": "csv", ".nc": "netcdf", ".nc4": "netcdf", ".netcdf": "netcdf"}


def command(
    result: Annotated[Path, typer.Argument(help="A result.zarr, or the folder that holds it.")],
    file: Annotated[Path | None, typer.Argument(help="The file to write: .csv or .nc.")] = None,
    out: Annotated[Path | None, typer.Option(help="The same as FILE.")] = None,
    variable: Annotated[
        list[str] | None, typer.Option(help="Export only this variable; may be repeated.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a file that is already there.")
    ] = False,
) -> None:
    """Write a stored result as CSV or NetCDF."""
    target = file or out
    if target is None or (file and out):
        raise PopjaxError("Name one file to write, as in: popjax export RESULT table.csv")
    if target.suffix.lower() not in _FORMATS:
        raise PopjaxError(f"Cannot tell the format of {target}. End its name in .csv or .nc.")
    if target.exists() and not overwrite:
        raise PopjaxError(f"{target} exists. Choose another name, or add --overwrite.")

    import popjax
    from popjax.cli.exporting import export

    dataset = popjax.load(result)
    for name in variable or ():
        check_choice("variable", name, map(str, dataset.data_vars), str(result))
    if variable:
        dataset = dataset[[name for name in dataset.data_vars if name in (*variable, "status")]]
    export(dataset, target, _FORMATS[target.suffix.lower()])
    typer.echo(f"wrote {target}")
