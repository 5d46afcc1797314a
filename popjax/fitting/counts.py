"""A census as a Dataset, beside which results are set."""

from typing import Any

import numpy as np
import xarray as xr

from popjax.census import Observations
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
    coords: dict[str, Any] = {
        "replicate": text([series.label for series in replicates]),
        "time": ("time", times, time_attrs(observations)),
        "observable": text(observations.names),
    }
    if observations.treatments:
        coords["treatment"] = "replicate", text([series.treatment for series in replicates])
    return xr.Dataset({"observed": (("replicate", "time", "observable"), counts)}, coords)
