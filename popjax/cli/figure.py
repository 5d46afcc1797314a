"""Lays out and saves the figure of a study."""

import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import popjax
from popjax.cli.study import Call, Study
from popjax.core.errors import PopjaxError
from popjax.engine.job import make_job
from popjax.plotting.dispatch import plot
from popjax.plotting.style import STYLE, Target, literal

_DOTS_PER_INCH = 200
_MAX_NUMBERS_MADE_UP = 200_000


def check_sweep_pictures(study: Study) -> None:
    """Refuse a `[plot]` table that cannot apply to its sweep, by drawing made-up numbers."""
    calls = {call.name: call for call in study.calls}
    for panel in study.panels:
        if panel.options and (call := calls[panel.result]).driver is popjax.sweep:
            result = _made_up(call)
            error = _error_in_drawing(result, panel.options)
            # What fails just the same without the table is the fault of the made-up numbers.
            if error and error != _error_in_drawing(result, {}):
                raise PopjaxError(f"The [plot] table cannot be drawn. {error}")


def _made_up(call: Call) -> xr.Dataset:
    """A result with the variables and the axes that the sweep will have, thinned out if large."""
    given = call.arguments
    job = make_job(given["model"], given["over"], given["measure"], None, given.get("dtype"))
    arrays = {
        name: np.broadcast_to(np.zeros((), spec.dtype), job.grid.shape + spec.shape)
        for name, spec in job.kernel.outputs.items()
    }
    result = job.dataset(arrays, "", "")
    cells = _MAX_NUMBERS_MADE_UP / max(spec.size for spec in job.kernel.outputs.values())
    while math.prod(result.sizes[dim] for dim in job.grid.axes) > cells:
        longest = max(job.grid.axes, key=result.sizes.__getitem__, default=None)
        if longest is None or result.sizes[longest] < 8:
            break
        result = result.isel({longest: slice(None, None, 2)})
    generator = np.random.default_rng(0)
    real = {name: x for name, x in result.data_vars.items() if x.dtype.kind == "f"}
    return result.assign(
        {k: x.copy(data=generator.uniform(1, 2, x.shape)) for k, x in real.items()}
    )


def _error_in_drawing(result: xr.Dataset, options: Mapping[str, Any]) -> str | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            plot(result, ax=Figure(), **options)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        return str(error)
    return None


def save_figure(study: Study, results: Mapping[str, "xr.Dataset"], path: Path) -> None:
    """Draw each panel of `study` from `results`, which are by name, and write the figure."""
    count = sum(not panel.overlay for panel in study.panels)
    columns = min(study.columns or (3 if count > 4 else 2), count)
    rows = -(-count // columns)
    with plt.rc_context(STYLE):
        places: Iterator[Target] = iter([None])
        if count > 1:
            width = 7.0 if columns == 1 else 4.8
            figure = plt.figure(figsize=(width * columns, 3.7 * rows), layout="constrained")
            places = iter(figure.subfigures(rows, columns, squeeze=False).flat)
        axes: Any = None
        for panel in study.panels:
            title = panel.title or (study.title if count == 1 and not panel.overlay else None)
            options = {"title": title and literal(title), **panel.options}
            axes = plot(
                results[panel.result], ax=axes if panel.overlay else next(places), **options
            )
        figure = np.ravel(axes)[0].get_figure(root=True)
        if count > 1 and study.title:
            figure.suptitle(literal(study.title))
        figure.savefig(path, dpi=_DOTS_PER_INCH)
    plt.close(figure)
