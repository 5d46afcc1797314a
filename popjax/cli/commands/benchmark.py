"""`popjax benchmark`."""

from typing import Annotated, Any

import typer

from popjax.cli.study_file import find_study
from popjax.core.errors import PopjaxError


def command(
    study: Annotated[
        str | None,
        typer.Argument(help="A study whose sweep to time; by default LPA's Lyapunov exponent."),
    ] = None,
    dtype: Annotated[str | None, typer.Option(help="float64 or float32.")] = None,
    seconds: Annotated[float, typer.Option(min=0, help="How long to time each setting.")] = 1.0,
) -> None:
    """Time a sweep here with both back ends and several settings, and report the best."""
    arguments = _sweep_arguments(study)

    from popjax.engine.devices import device_name, local_devices
    from popjax.engine.job import make_job
    from popjax.engine.tune import trials

    precision = dtype or arguments.get("dtype")
    job = make_job(arguments["model"], arguments["over"], arguments["measure"], None, precision)
    devices = local_devices(job.dtype)
    typer.echo(
        f"{type(job.model).__name__} in {job.dtype} on {len(devices)} x {device_name(devices[0])}"
    )
    typer.echo(
        f"{'backend':>7} {'tile':>9} {'unroll':>7} {'threads':>8} {'cells/s':>12} {'compile s':>10}"
    )
    winners = []
    for trial in trials(job, seconds):
        tuning = trial.tuning
        typer.echo(
            f"{tuning.backend:>7} {tuning.tile:>9} {tuning.unroll or 'auto':>7} "
            f"{tuning.threads or 'auto':>8} "
            f"{trial.cells_per_second:>12,.1f} {trial.compile_seconds:>10.2f}"
        )
        winners += [trial] * trial.best
    if len(winners) == 1:
        typer.echo("The defaults, in the first row, are as fast as any of these.")
        return
    best = {name: value for name, value in vars(winners[-1].tuning).items() if value}
    gain = winners[-1].cells_per_second / winners[0].cells_per_second
    typer.echo(f"Best, at {gain:.2f} times the speed of the defaults:")
    typer.echo(f"  popjax run STUDY {' '.join(f'--{k} {v}' for k, v in best.items())}")
    typer.echo(f"  pj.sweep(..., {', '.join(f'{k}={v!r}' for k, v in best.items())})")


def _sweep_arguments(study: str | None) -> dict[str, Any]:
    path = None if study is None else find_study(study)

    import numpy as np

    import popjax
    from popjax.cli.study import read_study

    if path is None:
        return {
            "model": popjax.models.LPA(mu_a=0.96),
            "over": {"c_pa": np.linspace(0, 1, 4096), "b": np.linspace(2, 20, 4096)},
            "measure": popjax.Lyapunov(1000, 1000),
        }
    for call in read_study(path).calls:
        if call.driver is popjax.sweep:
            return call.arguments
    raise PopjaxError(f"{path.name} has no [sweep] to time. Name a study that has one, or none.")
