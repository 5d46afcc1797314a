"""A census as a Dataset, beside which results are set."""

import numpy as np
import xarray as xr

from popjax.census import Observations
from popjax.core.errors import PopjaxError, warn
from popjax.fitting.wording import text


def time_attrs(observations: Observations) -> dict[str, str]:
    """Not `units`, from which xarray would make a timedelta."""
    return {"long_name": f"time ({observations.unit}s)" if observations.unit else "time"}


def census_dataset(observations: Observations) -> xr.Dataset:
    """`observed` over (replicate, time, observable)."""
    replicates = observations.replicates
    times = np.unique(np.concatenate([series.times for series in replicates]))
    counts = np.full((len(replicates), len(times), len(observations.names)), np.nan)
    for index, series in enumerate(replicates):
        counts[index, np.searchsorted(times, series.times)] = series.counts
    coords: dict[str, object] = {
        "replicate": text([series.label for series in replicates]),
        "time": ("time", times, time_attrs(observations)),
        "observable": text(observations.names),
    }
    if observations.treatments:
        coords["treatment"] = "replicate", text([series.treatment for series in replicates])
    return xr.Dataset({"observed": (("replicate", "time", "observable"), counts)}, coords)


def forecast_dataset(
    observations: Observations,
    owners: np.ndarray,
    future: np.ndarray,
    now: np.ndarray,
    ahead: np.ndarray,
    level: float,
) -> xr.Dataset:
    """The median and band of `future`, which is over (draw, observable, one of `owners`, ahead)."""
    failed = np.isnan(future).any(axis=(1, 2, 3))
    if failed.all():
        raise PopjaxError("The model overflows or fails before the forecast ends. Shorten it.")
    if failed.any():
        warn(f"The model failed in {failed.sum()} of {len(failed)} forecasts, which are left out.")
    quantiles = np.quantile(future[~failed], [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    data = census_dataset(observations).isel(replicate=owners)
    for name, values in zip(("lower", "median", "upper"), quantiles, strict=True):
        data[f"forecast_{name}"] = ("replicate", "ahead", "observable"), values.transpose(1, 2, 0)
    return data.assign_coords(
        ahead=ahead, forecast_time=(("replicate", "ahead"), now[:, None] + ahead)
    )
