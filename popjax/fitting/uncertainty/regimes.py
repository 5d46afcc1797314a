"""The probability of each long-run regime, over draws of the parameters."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.core.paths import parameters
from popjax.core.precision import precision
from popjax.engine.designs import Points
from popjax.engine.sweep import sweep
from popjax.fitting.wording import text
from popjax.measures.attractor import Attractor
from popjax.measures.regime import Regime


def _skeleton(model: Model, columns: dict[str, np.ndarray]) -> tuple[Model, dict[str, np.ndarray]]:
    """The deterministic model inside a noisy one, since noise has no regime."""
    if not (noise := model.capabilities().noise):
        return model, columns
    if noise.skeleton is None:
        raise PopjaxError(f"{type(model).__name__} is random throughout, so it has no regimes.")
    inner = noise.skeleton()
    own = {path.removeprefix("skeleton."): values for path, values in columns.items()}
    kept = {path: values for path, values in own.items() if path.split("[")[0] in parameters(inner)}
    return inner.replace({f"initial.{k}": v for k, v in (model.initial or {}).items()}), kept


def regime_probabilities(
    model: Model, points: Points, changes: Mapping[str, float], measure: Attractor | None
) -> xr.Dataset:
    """`probability` over `regime`, and the regime, period and parameters of each `point`."""
    measure = Attractor() if measure is None else measure
    if not isinstance(measure, Attractor):
        raise PopjaxError(f"measure must be a pj.Attractor(...), not {measure!r:.60}.")
    set_by_hand = {path: np.full(len(points), value) for path, value in changes.items()}
    with precision():
        model, columns = _skeleton(model, points.columns | set_by_hand)
    found = sweep(model, Points(columns), measure)[["regime", "period"]].rename(regime="outcome")
    shares = [float((found["outcome"] == int(regime)).mean()) for regime in Regime]
    names = text(regime.name.lower().replace("_", "-") for regime in Regime)
    return found.assign(probability=("regime", shares)).assign_coords(regime=names)


def describe_regimes(regimes: xr.Dataset) -> list[str]:
    """A line for each regime that occurred, the likeliest first."""
    periods = regimes["period"].values[~np.isnan(regimes["period"].values)]
    lines = []
    for name, share in regimes["probability"].to_series().sort_values(ascending=False).items():
        detail = ""
        if name == "periodic" and share and regimes.attrs["time_type"] == "continuous":
            low, high = np.quantile(periods, [0.025, 0.975])
            detail = f"  period {np.median(periods):.4g} ({low:.4g} to {high:.4g}) in model time"
        elif name == "periodic" and share:
            values, counts = np.unique(periods, return_counts=True)
            likeliest = np.argsort(-counts, kind="stable")[:3]
            shares = counts / regimes.sizes["point"]
            detail = "  " + ", ".join(f"{values[i]:g}-cycle {shares[i]:.1%}" for i in likeliest)
        if share:
            lines.append(f"{name:<15}{share:>7.1%}{detail}")
    return lines
