"""The life cycle of one population, and its migration balance."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from popjax.plotting.colouring import field_colouring
from popjax.plotting.dispatch import Picture
from popjax.plotting.results import is_sweep, squeezed, swept_dims
from popjax.plotting.style import BLACK, BLUE, ORANGE, Drawn, Target, literal, panels, returned

_MAX_NAMED_STAGES = 12


def _is_life_cycle(result: object) -> bool:
    if not is_sweep(result) or "stable_structure" not in result or swept_dims(result):
        return False
    return "reproductive_value" in result and squeezed(result["stable_structure"]).ndim == 1


def _name_stages(set_ticks: Callable[..., object], stages: np.ndarray) -> None:
    stride = -(-len(stages) // _MAX_NAMED_STAGES)
    set_ticks(np.arange(len(stages))[::stride], stages[::stride])


def _shading(elasticity: xr.DataArray) -> dict[str, Any]:
    """A flow's elasticities take both signs."""
    colours = field_colouring(elasticity.values)
    return {"cmap": colours.cmap if (elasticity < -1e-9).any() else "Blues", "norm": colours.norm}


def life_cycle(result: xr.Dataset, ax: Target = None) -> Drawn:
    result = result.squeeze()
    count = 2 + ("elasticity" in result)
    axes = panels(ax, 1, count, (3.6 * count, 3.2))
    for axis, name in zip(axes, ("stable_structure", "reproductive_value"), strict=False):
        (dim,) = result[name].dims
        places = result[dim].values
        if places.dtype.kind in "fiu":
            axis.plot(places, result[name])
        else:
            axis.bar(np.arange(len(places)), result[name], color=BLUE)
            _name_stages(axis.set_xticks, places)
        axis.set(xlabel=dim, ylabel=name.replace("_", " "))
    if "elasticity" in result:
        image = axes[2].imshow(
            result["elasticity"], aspect="auto", **_shading(result["elasticity"])
        )
        axes[2].figure.colorbar(image, ax=axes[2], label="elasticity of the growth rate")
        axes[2].set(xlabel="from", ylabel="to")
        for set_ticks in (axes[2].set_xticks, axes[2].set_yticks):
            _name_stages(set_ticks, result["stage"].values)
    axes[0].set_title(f"λ = {float(result['lambda']):.4g}, $R_0$ = {float(result['R0']):.4g}")
    return returned(axes)


def _is_migration(result: object) -> bool:
    return isinstance(result, xr.Dataset) and result.attrs.get("kind") == "migration"


def migration(result: xr.Dataset, ax: Target = None) -> Drawn:
    (axis, *_) = panels(ax)
    times, balance = result["time"].values, result["emigration"]
    if "replicate" in balance.dims:
        for series in balance:
            axis.plot(times, series, marker=".", label=literal(series["replicate"].item()))
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    else:
        width = 0.8 * (np.diff(times).min() if len(times) > 1 else 1)
        axis.bar(times, balance, width, color=np.where(balance > 0, ORANGE, BLUE))
    axis.axhline(0, color=BLACK, lw=0.8)
    axis.locator_params("x", integer=True)
    axis.set(xlabel="time", ylabel="emigration less immigration")
    return axis


PICTURES = [
    Picture("life-cycle", _is_life_cycle, life_cycle),
    Picture("migration", _is_migration, migration),
]
