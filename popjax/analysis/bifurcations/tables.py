"""Lays the points of branches and curves out as a Dataset."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from popjax.analysis.bifurcations.equations import FLOAT64, Equations, Spectrum
from popjax.core.errors import PopjaxError
from popjax.core.labels import flag_attrs
from popjax.core.paths import parameter_info
from popjax.core.shapes import observable_shapes
from popjax.core.status import Status
from popjax.engine.dataset import provenance


def observed_variables(
    equations: Equations, spectra: Sequence[Spectrum], dim: str, prefix: str = ""
) -> dict[str, tuple]:
    """Each observable along `dim`; NaN where the point has a failure status."""
    labels = equations.model.capabilities().state.labels()
    variables = {}
    for name, shape in observable_shapes(equations.model).items():
        rows = [
            spectrum.observed[name] * (np.nan if spectrum.status else 1) for spectrum in spectra
        ]
        dims = dim, *labels.dims_of(name, len(shape))
        attrs = dict(labels.attrs.get(name, {}))
        variables[prefix + name] = dims, np.reshape(rows, (len(spectra), *shape)), attrs
    return variables


def text(words: Sequence[str]) -> np.ndarray:
    """Strings of any length, as Zarr and NetCDF store them."""
    return np.array(words, dtype=object)


def point_table(
    kind: str,
    equations: Equations,
    values: np.ndarray,
    spectra: Sequence[Spectrum],
    variables: Mapping[str, tuple],
    settings: Mapping[str, object],
) -> xr.Dataset:
    """A result along `point`: the parameters' `values`, the observables, `variables` and status."""
    model = equations.model
    observed = observed_variables(equations, spectra, "point")
    status = (
        "point",
        np.array([spectrum.status for spectrum in spectra], np.int8),
        flag_attrs(Status),
    )
    names = [*equations.paths, *observed, *variables, "status", "point"]
    for name in {name for name in names if names.count(name) > 1}:
        raise PopjaxError(
            f"{name!r} would name two variables of the result. Rename the parameter or observable."
        )
    coords: dict[str, object] = {}
    for path, column in zip(equations.paths, values.T, strict=True):
        description = parameter_info(model, path).description
        coords[path] = "point", column, {"description": description} if description else {}
    inner = {dim for dims, *_ in observed.values() for dim in dims}
    coords |= {
        dim: np.asarray(at)
        for dim, at in model.capabilities().state.labels().coords.items()
        if dim in inner
    }
    attrs = provenance(kind, model, settings, FLOAT64) | {"device": "cpu"}
    return xr.Dataset({**observed, **variables, "status": status}, coords, attrs)
