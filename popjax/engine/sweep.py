"""The `sweep` driver."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from popjax.core.aliases import NamedValues
from popjax.core.measure import MeasureLike, review
from popjax.core.model import Model
from popjax.core.precision import precision
from popjax.engine.cluster import ClusterRunner, check_client
from popjax.engine.devices import Devices
from popjax.engine.grid import Over
from popjax.engine.job import make_job
from popjax.engine.runner import Runner, Tuning
from popjax.engine.store.stream import stream

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    model: Model,
    over: Over,
    measure: MeasureLike,
    initial: NamedValues | None = None,
    dtype: DTypeLike | None = None,
    store: str | os.PathLike | None = None,
    progress: bool | None = None,
    *,
    overwrite: bool = False,
    backend: str = "auto",
    client: "Client | None" = None,
    devices: Devices = None,
    tile: int | None = None,
    unroll: int | None = None,
    threads: int | None = None,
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
        dtype: "float64" or "float32". The default is float64, except on a TPU.
        store: A folder to stream the result to, as Zarr. The same call then resumes there,
            computing only what is missing; any other sweep is refused.
        progress: Whether to show a progress bar; by default only on long work.
        overwrite: Whether to start afresh if `store` already holds a result.
        backend: "fused" compiles each cell's whole run as one function, and "xla" leaves it to
            JAX. "auto" takes the first where it applies and is faster. The result's attribute
            `backend` says which ran.
        client: A `dask.distributed.Client`, whose workers then do the computing.
        devices: JAX devices, or a platform such as "cpu"; by default every local device.
        tile: How many cells run in one call; by default chosen from the size of the state and
            the device's memory.
        unroll: How many passes of the innermost time loop XLA compiles as one.
        threads: How many tiles are in flight on each device. `popjax benchmark` measures the
            best `tile`, `unroll` and `threads` for your hardware.

    Returns:
        The measures' variables and `status`, which is 0 where the cell succeeded.
    """
    tuning = Tuning(tile, unroll, threads, devices, backend)
    check_client(client, tuning)
    job = make_job(model, over, measure, initial, dtype)

    def runner(tuning: Tuning) -> Runner:
        return job.runner(tuning) if client is None else ClusterRunner(client, job, tuning)

    if store is not None:
        result = stream(job, store, runner, tuning, progress, overwrite)
    else:
        job.check_fits(
            "Stream it to disk with store='result.zarr', use a coarser grid, or record less in "
            "each cell."
        )
        result = job.compute(runner(tuning), progress)
    with precision(job.dtype):
        review(job.measure, job.model, cast(Mapping[str, ArrayLike], result))
    return result
