"""`read_census`."""

from typing import Any

import numpy as np

from popjax.fitting.census.census import Census
from popjax.fitting.census.observations import Replicate


def read_census(path: Any, *, interval: float | None = None) -> Census:
    """Read a census from a delimited text file or a DataFrame, with time in its first column."""
    import pandas as pd

    table = path
    if not isinstance(path, pd.DataFrame):
        table = pd.read_csv(path, sep=r"[,;]|\s+", comment="#", engine="python")
        if table.columns[0].isdigit():
            table = pd.read_csv(path, sep=r"\s+", comment="#", header=None).rename(columns=str)
    time, *rest = table.columns
    roles = {name.lower(): name for name in rest}
    keys = [roles[name] for name in ("treatment", "replicate", "set") if name in roles]
    names = [name for name in rest if name not in keys]
    groups = list(table.sort_values(time).groupby(keys or np.ones(len(table), int)))
    interval = interval or float(min(np.diff(rows[time]).min() for _, rows in groups))
    replicates = []
    for key, rows in groups:
        times, key = rows[time].to_numpy(float), tuple(map(str, key if keys else [key]))
        treatment = key[0] if "treatment" in roles else None
        steps = (times - times[0]) / interval
        replicates.append(
            Replicate("/".join(key), treatment, times, steps, rows[names].to_numpy(float))
        )
    unit = time.lower() if time.lower() in ("day", "week", "year") else None
    return Census("census", tuple(names), tuple(replicates), interval, unit)
