"""The `sweep` driver."""

import numbers
from collections.abc import Mapping
from typing import Any

import xarray as xr

from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.engine.job import make_job


def sweep(
    model: Model,
    over: Any,
    measure: Any,
    initial: Mapping[str, Any] | None = None,
    dtype: Any = None,
    *,
    progress: bool | None = None,
    tile: int | None = None,
) -> xr.Dataset:
    """Apply a measure to a model at every cell of a grid of parameter values.

    Args:
        model: The model, holding the values of the parameters that do not vary.
        over: A dict from paths, such as "c_pa", "kernel.D", "fertility[2]" or "initial.L", to
            their values; each is one dimension. Or `Points`, `Sobol`, `LatinHypercube` or a list
            of dicts, which give the one dimension `point`. A design can also be a value in the
            dict, to cross it with other axes.
        measure: A measure, any function from a model to a dict of arrays, or a list of them.
        initial: Starting values, by observable.
        dtype: "float64", the default, or "float32".
        progress: Whether to show a progress bar; by default only on long work.
        tile: How many cells run in one call; by default chosen from the size of the state.

    Returns:
        The measures' variables and `status`, which is 0 where the cell succeeded.
    """
    if tile is not None and (not isinstance(tile, numbers.Integral) or tile < 1):
        raise PopjaxError(f"tile must be a whole number of cells, at least 1, not {tile!r}.")
    job = make_job(model, over, measure, initial, dtype)
    remedy = "Use a coarser grid, or record less in each cell."
    return job.dataset(job.compute(tile, progress, remedy))
