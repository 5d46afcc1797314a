"""Error against pulse width or time step."""

from typing import Any

import xarray as xr

from popjax.plotting.dispatch import Picture
from popjax.plotting.style import panels


def _fits(result: Any) -> bool:
    return isinstance(result, xr.Dataset) and result.attrs.get("kind") == "convergence"


def error_curve(result: xr.Dataset, ax: Any = None, *, legend: str | None = None) -> Any:
    (axis, *_) = panels(ax, size=(5.6, 4.2))
    (parameter,) = result["error"].dims
    text = f"{legend or result.attrs['model']}: order {round(float(result['order']), 2) + 0:.2f}"
    axis.loglog(result[parameter], result["error"], marker="os^vD"[len(axis.lines) % 5], label=text)
    axis.set_xlabel("pulse width ε" if parameter == "eps" else "time step dt")
    axis.set_ylabel("greatest relative error")
    axis.legend()
    return axis


PICTURES = [Picture("convergence", _fits, error_curve)]
