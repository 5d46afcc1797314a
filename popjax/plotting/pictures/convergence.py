"""Error against pulse width, time step or grid spacing."""

import xarray as xr

from popjax.plotting.dispatch import Picture
from popjax.plotting.style import Drawn, Target, panels

_AXES = {"eps": "pulse width ε", "dt": "time step dt", "spacing": "grid spacing"}


def _fits(result: object) -> bool:
    return isinstance(result, xr.Dataset) and result.attrs.get("kind") == "convergence"


def error_curve(result: xr.Dataset, ax: Target = None, *, legend: str | None = None) -> Drawn:
    (axis, *_) = panels(ax, size=(5.6, 4.2))
    (parameter,) = result["error"].dims
    text = f"{legend or result.attrs['model']}: order {round(float(result['order']), 2) + 0:.2f}"
    axis.loglog(result[parameter], result["error"], marker="os^vD"[len(axis.lines) % 5], label=text)
    axis.set_xlabel(_AXES[str(parameter)])
    axis.set_ylabel("greatest relative error")
    axis.legend()
    return axis


PICTURES = [Picture("convergence", _fits, error_curve)]
