"""Labels arrays as an `xarray.Dataset` that records how they were made."""

import functools
import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata

import jax
import numpy as np
import xarray as xr

from popjax._version import __version__
from popjax.core.describe import describe, describe_dataclass
from popjax.core.errors import PopjaxError
from popjax.core.labels import Labels
from popjax.core.model import Model
from popjax.core.paths import parameter_info
from popjax.core.precision import precision
from popjax.core.shapes import observable_shapes
from popjax.engine.devices import device_name, local_devices
from popjax.engine.grid import Grid


@functools.cache
def versions() -> dict[str, str]:
    """The versions that are installed, as the attributes of a result."""
    libraries = {f"{name}_version": metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"popjax_version": __version__, **libraries}


def provenance(kind: str, model: Model, settings: object, dtype: np.dtype) -> dict[str, str]:
    """The attributes of a result made by the driver `kind`. All are strings, as files need."""
    with precision(dtype):
        observables = list(observable_shapes(model))
    parameters = describe_dataclass(model)
    parameters.pop("name")
    return {
        "kind": kind,
        "model": type(model).__name__,
        "parameters": json.dumps(parameters),
        "observables": json.dumps(observables),
        "time_type": "continuous" if model.capabilities().time.continuous else "discrete",
        "settings": json.dumps(describe(settings)),
        "precision": dtype.name,
        "device": device_name(local_devices(dtype)[0]),
        **versions(),
    }


def variable_dims(
    grid: Grid, outputs: Mapping[str, jax.ShapeDtypeStruct], labels: Labels
) -> dict[str, tuple]:
    """The dimensions of each variable: the grid's, then its own."""
    own = {name: labels.dims_of(name, len(spec.shape)) for name, spec in outputs.items()}
    inner = {dim for dims in own.values() for dim in dims}
    for name in (grid.columns.keys() | grid.axes.keys() | inner) & own.keys():
        raise PopjaxError(
            f"{name!r} names both a result and an axis. Rename the observable or the result."
        )
    lengths = {pair for name in own for pair in zip(own[name], outputs[name].shape, strict=True)}
    for dim in inner:
        if sum(name == dim for name, _ in lengths) > 1:
            raise PopjaxError(
                f"The results have different lengths along {dim!r}. Run the measures in separate "
                "sweeps."
            )
    for name in grid.axes.keys() & inner:
        raise PopjaxError(f"{name!r} names two different axes. Rename the swept parameter.")
    return {name: (*grid.axes, *dims) for name, dims in own.items()}


@functools.cache
def _first_dataset() -> threading.Thread:
    thread = threading.Thread(target=lambda: xr.Dataset({"x": ("x", np.zeros(1))}))
    thread.start()
    return thread


@contextmanager
def xarray_warming_up() -> Iterator[None]:
    """Make a first Dataset meanwhile. It imports Dask, if that is installed, and takes a second."""
    thread = _first_dataset()
    try:
        yield
    finally:
        thread.join()


def labelled(
    model: Model,
    grid: Grid,
    arrays: Mapping[str, np.ndarray],
    dims: Mapping[str, tuple],
    labels: Labels,
    attrs: Mapping[str, object],
) -> xr.Dataset:
    """The Dataset of `arrays`, which already have the grid's shape."""
    coords: dict[str, object] = {}
    for dim, axis in grid.axes.items():
        for path, values in axis.items():
            with precision():
                description = parameter_info(model, path).description
            coords[path] = dim, values, {"description": description} if description else {}
    used = {dim for names in dims.values() for dim in names}
    for dim in used & labels.coords.keys():
        coords[dim] = dim, np.asarray(labels.coords[dim]), dict(labels.attrs.get(dim, {}))
    # JAX sorts a dict's keys; a reader expects L, P, A in the model's order and `status` last.
    order = [name for name in arrays if name not in labels.dims and name != "status"]
    order += [name for name in (*labels.dims, "status") if name in arrays]
    variables = {
        name: (dims[name], arrays[name], dict(labels.attrs.get(name, {}))) for name in order
    }
    return xr.Dataset(variables, coords, dict(attrs))
