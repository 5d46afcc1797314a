"""Global sensitivity: the share of a result's variance that each parameter explains."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from popjax.analysis.ranges import as_ranges
from popjax.core.aliases import NamedValues
from popjax.core.checks import checked_model
from popjax.core.errors import check_level, warn, whole_number
from popjax.core.measure import MeasureLike, as_measure
from popjax.core.model import Model
from popjax.core.precision import resolve_dtype
from popjax.engine.dataset import provenance
from popjax.engine.designs import Points, Sobol
from popjax.engine.sweep import sweep

_RESAMPLES = 1000


def sobol_indices(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    measure: MeasureLike,
    *,
    num: int = 4096,
    level: float = 0.95,
    seed: int = 0,
    initial: NamedValues | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """First-order and total Sobol indices of each result, from one sweep of num (k + 2) cells.

    The first-order index is the share of the variance that a parameter explains alone; the total
    adds its interactions with the others. The k parameters are independent and uniform.

    Args:
        model: The model, holding the values of the parameters that do not vary.
        ranges: (low, high) for each path.
        measure: A measure, any function from a model to a dict of arrays, or a list of them.
        num: The number of base points, best a power of two.
        level: The coverage of the bootstrap intervals.
        seed: Fixes the points and the bootstrap.
        initial: Starting values, by observable.
        dtype: "float64" or "float32".
        progress: Whether to show a progress bar; by default only on long work.

    Returns:
        `<variable>_first_order` and `<variable>_total` over `parameter`, each with `_lower` and
        `_upper`, and `<variable>_variance`. They are NaN for a result that is constant, or that
        is missing in any cell, since leaving cells out would bias them.
    """
    model, limits = checked_model(model, initial), as_ranges(ranges)
    whole_number("num", num, 16)
    whole_number("seed", seed, 0)
    check_level(level)
    runs = sweep(model, _design(limits, num, seed), measure, dtype=dtype, progress=progress)
    if failed := int((runs["status"] != 0).sum()):
        warn(
            f"{failed} of {runs.sizes['point']} cells failed, so the indices are undefined. Narrow "
            "the ranges; sweep over pj.Sobol(ranges, 1024) and read `status` to see where."
        )

    resamples = np.random.default_rng(seed).multinomial(num, np.full(num, 1 / num), _RESAMPLES)
    weights = np.vstack([np.ones(num), resamples]) / num
    tails = [(1 - level) / 2, (1 + level) / 2]
    variables: dict[str, tuple] = {}
    for name, result in runs.data_vars.items():
        if name == "status" or "flag_values" in result.attrs:
            continue
        shape, dims = result.shape[1:], result.dims[1:]
        outputs = result.values.reshape(len(limits) + 2, num, -1).astype(float)
        outputs[:, runs["status"].values.reshape(-1, num).any(axis=0)] = np.nan
        parts = [_estimate(outputs[..., i], weights, tails) for i in range(outputs.shape[-1])]
        for key in parts[0]:
            values = np.array([part[key] for part in parts])
            extra = ("parameter",) * (values.ndim - 1)
            variables[f"{name}_{key}"] = (*dims, *extra), values.reshape(shape + values.shape[1:])
    coords = {name: x for name, x in runs.coords.items() if "point" not in x.dims}
    settings = {
        "measure": as_measure(measure),
        "ranges": limits,
        "num": int(num),
        "level": level,
        "seed": int(seed),
    }
    attrs = provenance("sobol-indices", model, settings, resolve_dtype(dtype))
    return xr.Dataset(variables, coords | {"parameter": list(limits)}, attrs)


def _design(limits: Mapping[str, np.ndarray], num: int, seed: int) -> Points:
    """Two samples A and B, and then A with each parameter in turn taken from B."""
    both = {f"{side}:{path}": tuple(pair) for side in "AB" for path, pair in limits.items()}
    columns = Sobol(both, num, seed).columns

    def column(path: str) -> np.ndarray:
        sides = ["A", "B", *("B" if other == path else "A" for other in limits)]
        return np.concatenate([columns[f"{side}:{path}"] for side in sides])

    return Points({path: column(path) for path in limits})


def _estimate(
    outputs: np.ndarray, weights: np.ndarray, tails: list[float]
) -> dict[str, np.ndarray]:
    """Saltelli's first-order and Jansen's total estimator; `weights` has a row per resample."""
    outputs = outputs if np.isfinite(outputs).all() else np.full_like(outputs, np.nan)
    mean = outputs[:2].mean()
    a, b, *swapped = outputs - mean
    variance = weights @ ((a**2 + b**2) / 2) - (weights @ ((a + b) / 2)) ** 2
    varies = variance > (1e-13 * mean) ** 2
    change = np.transpose(swapped) - a[:, None]
    found: dict[str, np.ndarray] = {"variance": variance[0]}
    for key, terms in (("first_order", b[:, None] * change), ("total", change**2 / 2)):
        indices = weights @ terms / np.where(varies, variance, np.nan)[:, None]
        low, high = np.quantile(indices[1:], tails, axis=0)
        found |= {key: indices[0], f"{key}_lower": low, f"{key}_upper": high}
    return found
