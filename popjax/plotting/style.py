"""Colours that are safe for colour-blind readers, and the look that all pictures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from cycler import cycler
from matplotlib.figure import FigureBase

from popjax.core.errors import PopjaxError

# The palette of Okabe and Ito (2008).
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, YELLOW, BLACK = "#E69F00", "#56B4E9", "#F0E442", "#000000"
GREY = "#BBBBBB"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.limits": (-3, 6),
    "axes.formatter.use_mathtext": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "figure.titlesize": 11,
    "font.size": 10,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
}


def panels(
    ax: Any,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] | None = None,
    **options: Any,
) -> list[Any]:
    """A flat list of Axes: those in `ax`, new ones if it is a figure, or a new figure's."""
    if isinstance(ax, FigureBase):
        ax = ax.subplots(rows, columns, **options)
    elif ax is None:
        size = size or (3.2 + 3.2 * columns, 2.2 + 2.0 * rows)
        _, ax = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    axes = list(np.ravel(ax))
    if len(axes) < rows * columns:
        raise PopjaxError(
            f"This picture has {rows * columns} panels but `ax` holds {len(axes)}. "
            "Pass that many Axes, or none."
        )
    return axes


def returned(axes: list[Any]) -> Any:
    """What `plot` returns for `axes`."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def label(array: xr.DataArray) -> str:
    """The axis label of a variable or coordinate."""
    return str(array.attrs.get("long_name", array.name))


def literal(text: object) -> str:
    """Text from a user's file, escaped so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")
