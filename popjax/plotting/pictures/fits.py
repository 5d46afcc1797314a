"""Pictures of a fit: predictions, residuals, profiles, forecasts, regimes and comparisons."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from popjax.core.errors import check_choice
from popjax.fitting.result import Fit
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import Names
from popjax.plotting.style import (
    BLACK,
    BLUE,
    COLOURS,
    GREY,
    VERMILION,
    Drawn,
    Target,
    is_whole_figure,
    label,
    literal,
    panels,
    returned,
)

_MAX_REPLICATES = 6
_LINES = ("-", "--", "-.", ":")


def _of_kind(kind: str, or_fit: bool = False) -> Callable[[object], bool]:
    def fits(result: object) -> bool:
        if isinstance(result, xr.Dataset):
            return result.attrs.get("kind") == kind
        return or_fit and isinstance(result, Fit)

    return fits


def _select(data: xr.Dataset, dim: str, asked: Names, most: int | None = None) -> xr.Dataset:
    data = data.expand_dims(dim) if dim not in data.dims else data
    known = [str(name) for name in data[dim].values]
    names = known[:most] if asked is None else [str(name) for name in np.atleast_1d(asked)]
    for name in names:
        check_choice(dim, name, known, "The result")
    return data.isel({dim: [known.index(name) for name in names]})


def _grid(data: xr.Dataset, ax: Target, replicates: Names) -> Iterator[tuple[Axes, xr.Dataset]]:
    """A labelled panel of counts for each replicate (down) and observable (across)."""
    total = data.sizes.get("replicate", 1)
    data = _select(_select(data, "observable", None), "replicate", replicates, _MAX_REPLICATES)
    rows, columns = data.sizes["replicate"], data.sizes["observable"]
    size = (max(3.3 * columns, 7.0), 1.2 + 1.6 * rows)
    if rows == 1:  # one long series reads better in wide panels
        axes = panels(ax, columns, 1, (7.5, 1.4 + 1.7 * columns), sharex=True)
    else:
        axes = panels(ax, rows, columns, size, sharey="col")
    for index, (row, column) in enumerate(np.ndindex(rows, columns)):
        axis, own = axes[index], data.isel(replicate=row, observable=column)
        name = literal(own["observable"].item())
        if rows == 1:
            axis.set_ylabel(name)
        elif row == 0:
            axis.set_title(name)
        if rows > 1 and column == 0:
            axis.set_ylabel(literal(own["replicate"].item()))
        if row == rows - 1 and (rows > 1 or column == columns - 1):
            shown = f"; {rows} of {total} replicates" if rows < total and column == 0 else ""
            axis.set_xlabel(literal(label(data["time"])) + shown)
        yield axis, own.isel(time=own["observed"].notnull().values | _predicted_at(own))
    for axis in axes[: rows * columns]:
        axis.set_ylim(bottom=0)


def _predicted_at(own: xr.Dataset) -> np.ndarray | bool:
    if "predicted" not in own:
        return False
    return own["predicted"].notnull().any(set(own["predicted"].dims) - {"time"}).values


def _counts(axis: Axes, own: xr.Dataset, joined: bool) -> None:
    size = 3.5 if own.sizes["time"] < 100 else 2
    style: dict[str, Any] = {
        "color": GREY,
        "mfc": BLACK,
        "mec": "none",
        "ms": size * 1.2,
        "lw": 0.8 * joined,
    }
    counted = own["observed"].notnull().values
    time, counts = own["time"].values[counted].astype(float), own["observed"].values[counted]
    # A line across a missing count would pass for what the population did.
    waits = np.diff(time)
    gaps = np.flatnonzero(waits > 1.5 * (np.median(waits) if len(waits) else 0)) + 1
    time, counts = (np.insert(x, gaps, np.nan) for x in (time, counts))
    axis.plot(time, counts, "o-", label="counted", clip_on=False, **style)


def _trajectory(axis: Axes, own: xr.Dataset, colour: str, name: str, line: str = "-") -> None:
    """Predictions, joined within each segment; one-step predictions each stand alone."""
    breaks = np.flatnonzero(np.diff(own["segment"].values)) + 1
    if len(breaks) >= own["predicted"].notnull().sum() - 1:
        size = 4.5 if own.sizes["time"] < 100 else 2.5
        axis.plot(own["time"], own["predicted"], "o", mfc="none", mec=colour, ms=size, label=name)
    else:
        time, counts = (np.insert(own[k].values, breaks, np.nan) for k in ("time", "predicted"))
        axis.plot(time, counts, line, color=colour, label=name)


def _legend(axes: list[Axes], ax: Target) -> Drawn:
    handles, names = axes[0].get_legend_handles_labels()
    if is_whole_figure(ax):
        axes[0].figure.legend(handles, names, loc="outside lower center", ncols=len(names))
    else:
        axes[0].legend(handles, names)
    return returned(axes)


def predictions(result: Fit | xr.Dataset, ax: Target = None, *, replicates: Names = None) -> Drawn:
    data = result.predict() if isinstance(result, Fit) else result
    one_step = data.attrs["method"] in ("one-step", "least-squares")
    axes = []
    for axis, own in _grid(data, ax, replicates):
        _counts(axis, own, joined=one_step)
        _trajectory(
            axis, own, VERMILION, "predicted from the census before" if one_step else "fitted"
        )
        axes.append(axis)
    return _legend(axes, ax)


def residuals(result: Fit | xr.Dataset, ax: Target = None) -> Drawn:
    from scipy.special import ndtri

    data = _select(result.predict() if isinstance(result, Fit) else result, "observable", None)
    columns = data.sizes["observable"]
    axes = panels(ax, 3, columns, (max(3.2 * columns, 5.0), 7.2))
    scale = data.attrs["scale"].replace("sqrt", "square-root")
    name = f"residual ({scale} scale)" if data.attrs["errors"] == "normal" else "Pearson residual"
    for column in range(columns):
        own = data.isel(observable=column)
        values = xr.broadcast(own["residual"], own["time"], own["predicted"])
        errors, time, predicted = (x.values[np.isfinite(own["residual"].values)] for x in values)
        over_time, over_size, quantiles = axes[column : 3 * columns : columns]
        for axis, x in ((over_time, time), (over_size, predicted)):
            axis.axhline(0, color=GREY, lw=1)
            axis.plot(x, errors, "o", color=BLUE, ms=3, alpha=0.7, mec="none")
        normal = ndtri((np.arange(len(errors)) + 0.5) / len(errors))
        quantiles.plot(normal, normal * np.sqrt(np.mean(errors**2)), color=GREY, lw=1)
        quantiles.plot(normal, np.sort(errors), "o", color=BLUE, ms=3, mec="none")
        over_time.set(title=literal(own["observable"].item()), xlabel=literal(label(data["time"])))
        over_size.set_xlabel("predicted count")
        quantiles.set_xlabel("normal quantile")
    for axis in axes[: 3 * columns : columns]:
        axis.set_ylabel(name)
    return returned(axes)


def profiles(result: Fit | xr.Dataset, ax: Target = None, *, parameters: Names = None) -> Drawn:
    data = (
        result.profile(parameters)
        if isinstance(result, Fit)
        else _select(result, "parameter", parameters)
    )
    count = data.sizes["parameter"]
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    axes = panels(ax, rows, columns, (0.8 + 2.8 * columns, 0.5 + 2.3 * rows), sharey=True)
    threshold = float(data["threshold"].max())
    for index, axis in enumerate(axes[:count]):
        own = data.isel(parameter=index)
        axis.plot(own["value"], own["deviance"], color=BLUE)
        span = np.clip([own["lower"], own["upper"]], *own["value"].values[[0, -1]])
        axis.axvspan(*span, color=BLUE, alpha=0.12, lw=0)
        axis.axhline(threshold, color=GREY, lw=1, ls="--")
        axis.set(xlabel=literal(own["parameter"].item()), ylim=(0, 2.2 * threshold))
        axis.xaxis.set_major_locator(MaxNLocator(4))
        if index % columns == 0:
            axis.set_ylabel("profile deviance")
    for axis in axes[count : rows * columns]:
        axis.set_visible(False)
    return returned(axes[:count])


def forecast(result: xr.Dataset, ax: Target = None, *, replicates: Names = None) -> Drawn:
    axes, level = [], json.loads(result.attrs["settings"])["level"]
    for axis, own in _grid(result, ax, replicates):
        _counts(axis, own, joined=True)
        time, band = own["forecast_time"], (own["forecast_lower"], own["forecast_upper"])
        axis.plot(time, own["forecast_median"], ".-", color=BLUE, ms=4, label="median forecast")
        axis.fill_between(time, *band, color=BLUE, alpha=0.2, lw=0, label=f"{100 * level:g}% band")
        axes.append(axis)
    return _legend(axes, ax)


def _bars(
    axis: Axes,
    names: Sequence[str],
    values: Sequence[float] | np.ndarray,
    texts: list[str],
    colour: str | Sequence[str],
) -> None:
    bars = axis.barh(np.arange(len(names)), values, color=colour, height=0.65)
    axis.bar_label(bars, texts, padding=4)
    axis.set_yticks(np.arange(len(names)), [literal(name) for name in names])
    axis.invert_yaxis()


def regimes(result: xr.Dataset, ax: Target = None) -> Drawn:
    if "treatment" in result.dims:
        count = result.sizes["treatment"]
        axes = panels(ax, count, size=(5.6, 1 + 1.8 * count), sharex=True)
        for axis, name in zip(axes, result["treatment"].values, strict=False):
            regimes(result.sel(treatment=name), axis)
            axis.set_title(literal(name))
            axis.label_outer()
        return returned(axes)
    (axis, *_) = panels(ax, size=(5.6, 3.2))
    shares = result["probability"].to_series()
    always = shares.index.isin(["equilibrium", "periodic", "quasi-periodic", "chaotic"])
    shares = shares[always | (shares > 0)]
    shares = shares.iloc[np.argsort(shares.index == "unresolved", kind="stable")]
    _bars(axis, list(shares.index), shares.values, [f"{share:.1%}" for share in shares], BLUE)
    axis.set(xlim=(0, 1.12), xlabel="probability under the fit's uncertainty")
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    return axis


def ranking(result: xr.Dataset, ax: Target = None) -> Drawn:
    count = result.sizes["model"]
    (axis, *_) = panels(ax, size=(7.0, 1.4 + 0.5 * count))
    texts = [
        f"{row.delta_aic:.1f}  (log-likelihood {row.log_likelihood:.1f}, k = {row.num_parameters}"
        + (")" if row.converged else ", not converged)")
        for row in result[["delta_aic", "log_likelihood", "num_parameters", "converged"]]
        .to_dataframe()
        .itertuples()
    ]
    colours = [COLOURS[index % len(COLOURS)] for index in range(count)]
    _bars(axis, list(result["model"].values), result["delta_aic"].values, texts, colours)
    widest = max(float(result["delta_aic"].max()), 2)
    axis.set(xlim=(0, 2.2 * widest), xlabel="AIC above the best model's")
    return axis


def rival_predictions(result: xr.Dataset, ax: Target = None, *, replicates: Names = None) -> Drawn:
    axes = []
    for axis, own in _grid(result, ax, replicates):
        _counts(axis, own, joined=False)
        for index, name in enumerate(own["model"].values):
            # matplotlib leaves out of a legend any label that begins with an underscore.
            style = COLOURS[index % len(COLOURS)], f" {literal(name)}", _LINES[index % len(_LINES)]
            _trajectory(axis, own.isel(model=index), *style)
        axes.append(axis)
    return _legend(axes, ax)


PICTURES = [
    Picture("predictions", _of_kind("prediction", or_fit=True), predictions, 60),
    Picture("residuals", _of_kind("prediction", or_fit=True), residuals),
    Picture("profiles", _of_kind("profile", or_fit=True), profiles),
    Picture("forecast", _of_kind("forecast"), forecast),
    Picture("regime-probabilities", _of_kind("regimes"), regimes),
    Picture("ranking", _of_kind("comparison"), ranking, 60),
    Picture("predictions", _of_kind("comparison"), rival_predictions),
]
