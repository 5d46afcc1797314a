"""Colours that are safe for colour-blind readers, and the look that all pictures share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from cycler import cycler
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.typing import ColorType

from popjax.core.errors import PopjaxError

#: Where to draw: on some Axes, in a figure, or in a new figure.
Target: TypeAlias = Axes | FigureBase | Sequence[Axes] | np.ndarray | None
#: The Axes that were drawn on, or an array of them.
Drawn: TypeAlias = Axes | np.ndarray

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
    ax: Target,
    rows: int = 1,
    columns: int = 1,
    size: tuple[float, float] | None = None,
    **options: Any,
) -> list[Axes]:
    """A flat list of Axes: those in `ax`, new ones if it is a figure, or a new figure's."""
    if isinstance(ax, FigureBase):
        ax = ax.subplots(rows, columns, **options)
    elif ax is None:
        size = size or (3.2 + 3.2 * columns, 2.2 + 2.0 * rows)
        _, ax = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(axes) < rows * columns:
        raise PopjaxError(
            f"This picture has {rows * columns} panels but `ax` holds {len(axes)}. "
            "Pass that many Axes, or none."
        )
    return axes


def is_whole_figure(ax: Target) -> bool:
    """Whether a picture may lay out as many panels as it likes."""
    return ax is None or isinstance(ax, FigureBase)


def returned(axes: Sequence[Axes]) -> Drawn:
    """What `plot` returns for `axes`."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def element_colours(count: int) -> list[ColorType]:
    """A colour for each element of an array: distinct for a few, and along a scale for many."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [tuple(rgba) for rgba in colormaps["viridis"](np.linspace(0, 0.92, count))]


def label(array: xr.DataArray) -> str:
    """The axis label of a variable or coordinate."""
    return str(array.attrs.get("long_name", array.name))


def literal(text: object) -> str:
    """Text from a user's file, escaped so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")
