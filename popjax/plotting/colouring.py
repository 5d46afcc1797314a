"""How a variable's values become colours: by category, about zero, or along one scale."""

from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import (
    BoundaryNorm,
    Colormap,
    ListedColormap,
    LogNorm,
    Normalize,
    TwoSlopeNorm,
)
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from popjax.plotting.results import flags
from popjax.plotting.style import BLACK, BLUE, COLOURS, GREEN, GREY, PURPLE, SKY, VERMILION, YELLOW

_CATEGORY_COLOURS = {
    "unresolved": GREY,
    "extinct": BLACK,
    "equilibrium": BLUE,
    "periodic": SKY,
    "quasi-periodic": YELLOW,
    "chaotic": VERMILION,
    "diverged": PURPLE,
    "stochastic": GREEN,
    "stable": SKY,
    "unstable": "#F6D9A8",
    "ok": GREEN,
}
_SIGNED = ("lyapunov", "growth_rate", "_sensitivity", "_elasticity")
#: A log scale of density ends at this share of the peak.
LOG_RANGE = 1e-12


class Colouring(NamedTuple):
    """Arguments for a matplotlib artist, and the legend's entries if the values are categories."""

    cmap: Colormap
    norm: Normalize
    legend: list[Patch]
    extend: str = "neither"


def colouring(array: xr.DataArray, shown: np.ndarray) -> Colouring:
    """The colours for `array`, scaled to `shown`, which are the values on view."""
    shown = shown[np.isfinite(shown)]
    categories = flags(array)
    if array.dtype == bool:
        name = str(array.name)
        categories = {0: "unstable" if name == "stable" else f"not {name}", 1: name}
    if categories:
        codes = sorted(categories)
        colours = [_CATEGORY_COLOURS.get(categories[c], COLOURS[c % len(COLOURS)]) for c in codes]
        legend = [
            Patch(color=colour, label=categories[code])
            for code, colour in zip(codes, colours, strict=True)
            if (shown == code).any()
        ]
        bounds = [code - 0.5 for code in codes] + [codes[-1] + 0.5]
        return Colouring(ListedColormap(colours), BoundaryNorm(bounds, len(codes)), legend)
    if not shown.size:
        return Colouring(mpl.colormaps["viridis"], Normalize(0, 1), [])
    # A few extreme cells, such as superstable ones, must not take the whole scale.
    low, high = np.percentile(shown, [1, 99.5])
    signed = str(array.name).endswith(_SIGNED)
    if (signed and shown.min() < 0 < shown.max()) or _takes_both_signs(shown):
        norm = TwoSlopeNorm(0, low if low < 0 else shown.min(), high if high > 0 else shown.max())
        return Colouring(mpl.colormaps["RdBu_r"], norm, [], "both")
    if signed and shown.min() < 0:
        norm = TwoSlopeNorm(0, low if low < 0 else shown.min(), -shown.min())
        return Colouring(mpl.colormaps["RdBu_r"], norm, [], "min")
    if signed and shown.max() > 0:
        norm = TwoSlopeNorm(0, -shown.max(), high if high > 0 else shown.max())
        return Colouring(mpl.colormaps["RdBu_r"], norm, [], "max")
    if shown.max() - shown.min() > 2 * (high - low) > 0:
        return Colouring(mpl.colormaps["viridis"], Normalize(low, high), [], "both")
    return Colouring(mpl.colormaps["viridis"], Normalize(shown.min(), shown.max()), [])


def field_colouring(values: np.ndarray, log: bool = False) -> Colouring:
    """The colours for a density: upwards from zero, or about zero if it takes both signs."""
    values = values[np.isfinite(values)]
    low, peak = values.min(initial=0), values.max(initial=0)
    if log:
        top = peak or 1.0
        least = max(LOG_RANGE * top, values.min(initial=top / 10))
        return Colouring(mpl.colormaps["viridis"], LogNorm(least, top, clip=True), [])
    if values.size and _takes_both_signs(values):
        size = max(peak, -low)
        return Colouring(mpl.colormaps["RdBu_r"], Normalize(-size, size), [])
    return Colouring(mpl.colormaps["viridis"], Normalize(low, peak if peak > low else 1.0), [])


def _takes_both_signs(values: np.ndarray) -> bool:
    """Whether `values` lie on both sides of zero by more than a solver's error."""
    return bool(min(values.max(), -values.min()) > 1e-6 * np.abs(values).max())


def add_key(
    axis: Axes, artist: ScalarMappable, colours: Colouring, title: str, extra: list[Patch]
) -> None:
    """A legend for categories, otherwise a colour bar; `extra` explains cells without a value."""
    if colours.legend or isinstance(colours.norm, BoundaryNorm):
        legend = axis.legend(
            handles=colours.legend + extra, loc="upper left", bbox_to_anchor=(1, 1)
        )
    else:
        bar = axis.figure.colorbar(artist, ax=axis, label=title, extend=colours.extend)
        if isinstance(colours.norm, TwoSlopeNorm):
            # Even ticks would all fall on the side with the larger range.
            low, high = colours.norm.vmin or 0, colours.norm.vmax or 0
            locator = MaxNLocator(3, steps=[1, 2, 5, 10])
            ticks = np.union1d(locator.tick_values(low, 0), locator.tick_values(0, high))
            ticks = ticks[(low <= ticks) & (ticks <= high)]
            bar.set_ticks(ticks.tolist(), labels=[f"{tick:g}" for tick in ticks])
        if not extra:
            return
        legend = axis.legend(handles=extra, loc="upper right", frameon=True, fontsize="small")
    # Kept as an artist, so that curves drawn on top can have a legend of their own.
    axis.add_artist(legend)
    legend.set_clip_on(False)
    axis.legend_ = None
