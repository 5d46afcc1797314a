"""`popjax run`."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from popjax.cli.study_file import find_study
from popjax.core.errors import PopjaxError, warn

if TYPE_CHECKING:
    from distributed import Client

_INTERRUPTED = 130


def command(
    study: Annotated[str, typer.Argument(help="A study file, or a name from `popjax studies`.")],
    out: Annotated[
        Path | None, typer.Option(help="The output folder; by default results/STUDY.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start afresh, replacing a result that is there.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run sweeps on this Dask scheduler.")
    ] = None,
    backend: Annotated[
        str, typer.Option(help="How sweeps are compiled: auto, fused or xla.")
    ] = "auto",
    tile: Annotated[int | None, typer.Option(min=1, help="Cells to run in one call.")] = None,
    unroll: Annotated[
        int | None, typer.Option(min=1, help="Passes of the time loop to compile as one.")
    ] = None,
    threads: Annotated[
        int | None, typer.Option(min=1, help="Tiles in flight on each device.")
    ] = None,
    progress: Annotated[
        bool | None, typer.Option(help="Show a progress bar; by default in a terminal.")
    ] = None,
    cache: Annotated[bool, typer.Option(help="Keep compiled code for the next run.")] = True,
) -> None:
    """Run a study, and write result.zarr and figure.png. Run it again to resume."""
    path = find_study(study)
    options = {
        "backend": backend,
        "tile": tile,
        "unroll": unroll,
        "threads": threads,
        "progress": progress,
    }
    try:
        _run(path, out or Path("results") / path.stem, overwrite, scheduler, options, cache)
    except KeyboardInterrupt:
        again = "without --overwrite" if overwrite else "again"
        typer.echo(f"Interrupted. What was finished is kept: run it {again} to resume.", err=True)
        # After a second Ctrl-C, Python would still wait for the tiles that are running.
        if any(thread.name.startswith("popjax-") for thread in threading.enumerate()):
            sys.stdout.flush()
            os._exit(_INTERRUPTED)
        raise typer.Exit(_INTERRUPTED) from None


def _run(
    path: Path,
    out: Path,
    overwrite: bool,
    scheduler: str | None,
    options: dict[str, str | int | None],
    cache: bool,
) -> None:
    import popjax
    from popjax.cli.figure import check_sweep_pictures
    from popjax.cli.output import OutputFolder
    from popjax.cli.study import read_study
    from popjax.compiler.compilation_cache import use_compilation_cache
    from popjax.engine.store.identity import DifferentResultError

    if cache:
        use_compilation_cache()
    plan = read_study(path)
    check_sweep_pictures(plan)
    if scheduler and any(call.driver is not popjax.sweep for call in plan.calls):
        warn("Only sweeps run on the cluster. The rest of this study runs on this machine.")
    results = {}
    try:
        folder = OutputFolder(out, plan, overwrite)
        with _connected(scheduler) as client:
            for call in plan.calls:
                results[call.name] = folder.result(call, options | {"client": client})
                typer.echo(f"result: {folder.stores[call.name]}")
    except DifferentResultError as error:
        raise PopjaxError(f"{error.reason} Choose another --out, or add --overwrite.") from error
    folder.finish(results)
    typer.echo(f"figure: {folder.figure}")


@contextlib.contextmanager
def _connected(scheduler: str | None) -> Iterator["Client | None"]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise PopjaxError("--scheduler needs Dask. Install the extra popjax[cluster].") from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PopjaxError(
            f"No Dask scheduler answers at {scheduler} ({error}). Give the address that "
            "`dask scheduler` printed, such as tcp://127.0.0.1:8786."
        ) from error
    with client:
        if not client.nthreads():
            typer.echo("Waiting for the first worker to join.", err=True)
        yield client
