"""The age distribution of a pulsed model at its censuses."""

import xarray as xr

from popjax.plotting.dispatch import Picture
from popjax.plotting.style import BLUE, Drawn, Target, panels, returned

_MAX_CENSUSES = 4


def _fits(result: object) -> bool:
    return isinstance(result, xr.Dataset) and {"census", "age"} <= set(result.dims)


def cohort_spikes(result: xr.Dataset, ax: Target = None) -> Drawn:
    shown = result["density"].isel(census=slice(-_MAX_CENSUSES, None))
    rows = shown.sizes["census"]
    axes = panels(ax, rows, size=(6.4, 1.2 + 1.3 * rows), sharex=True, sharey=True)
    for axis, density in zip(axes, shown, strict=False):
        axis.fill_between(density["age"], density, color=BLUE, lw=0.8)
        axis.set(ylabel=f"density at t = {int(density['census'])}", xlim=(0, None))
    axes[0].set_ylim(bottom=0)
    axes[rows - 1].set_xlabel("age")
    return returned(axes)


PICTURES = [Picture("cohort-spikes", _fits, cohort_spikes, 5)]
