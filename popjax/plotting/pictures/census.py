"""The counts of a census against time."""

import numpy as np

from popjax.census import Census, Replicate
from popjax.census.census import check_readable, counted_names
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import Names, chosen
from popjax.plotting.style import COLOURS, Drawn, Target, literal, panels, returned

_MARKERS = "os^Dv<>"
_MAX_PANELS = 6
_MAX_MARKED_CENSUSES = 100


def _broken_at_gaps(series: Replicate, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and counts, with NaN wherever a census that was due is lacking."""
    gaps = np.diff(series.times)
    usual = np.median(gaps) if len(gaps) else 0
    skipped = np.flatnonzero(gaps > 1.5 * usual) + 1
    counts = series.counts[:, column]
    return np.insert(series.times, skipped, np.nan), np.insert(counts, skipped, np.nan)


def census(
    result: Census, ax: Target = None, *, variable: Names = None, log: bool = False
) -> Drawn:
    names = chosen(variable, list(result.names), counted_names(result)[:_MAX_PANELS])
    check_readable(result, names)
    axes = panels(ax, len(names), size=(6.8, 1.8 + 1.4 * len(names)), sharex=True)
    many = len(result.replicates) > len(COLOURS)
    groups = [series.treatment if many else series.label for series in result.replicates]
    order = list(dict.fromkeys(groups))
    legend = {}
    for axis, name in zip(axes, names, strict=False):
        for series, group in zip(result.replicates, groups, strict=True):
            times, counts = _broken_at_gaps(series, result.names.index(name))
            number = order.index(group) % len(COLOURS)
            crowded = many or len(series.times) > _MAX_MARKED_CENSUSES
            (legend[group],) = axis.plot(
                times,
                counts,
                color=COLOURS[number],
                marker=_MARKERS[number],
                ms=1.2 if crowded else 3,
                lw=0.9,
                alpha=0.6 if many else 1,
            )
        axis.set_ylabel(literal(name))
        axis.set_yscale("log" if log else "linear")
        axis.margins(x=0.01)
    axes[len(names) - 1].set_xlabel(f"time ({result.unit}s)" if result.unit else "time")
    if 1 < len(order) <= len(COLOURS):
        axes[0].legend(
            list(legend.values()),
            [literal(group) for group in legend],
            title="treatment" if many else "replicate",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    return returned(axes)


PICTURES = [Picture("census", lambda result: isinstance(result, Census), census)]
