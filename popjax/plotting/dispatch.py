"""`plot`: chooses the picture that fits a result."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from popjax.core.discovery import modules
from popjax.core.errors import PopjaxError, check_choice

if TYPE_CHECKING:
    from popjax.plotting.style import Drawn, Target


@dataclasses.dataclass(frozen=True)
class Picture:
    """One kind of picture.

    Attributes:
        kind: The name that `plot(kind=...)` takes.
        fits: Whether it can show a result. It is given anything, not only Datasets.
        draw: `draw(result, ax=None, *, options...)` returns the Axes, or an array of them.
        priority: Of the pictures that fit, the highest is drawn. General ones stay below 50.
    """

    kind: str
    fits: Callable[[object], bool]
    draw: Callable[..., "Drawn"]
    priority: int = 50


def _pictures() -> list[Picture]:
    found = [p for module in modules("popjax.plotting.pictures") for p in module.PICTURES]
    return sorted(found, key=lambda picture: -picture.priority)


def check_kind(kind: str) -> None:
    """Refuse a kind of picture that does not exist."""
    check_choice("kind of picture", kind, sorted({picture.kind for picture in _pictures()}))


def check_options(kind: str | None, names: Iterable[str]) -> None:
    """Refuse an option that no picture of that kind takes, while there is no result to go by."""
    pictures = [picture for picture in _pictures() if kind in (None, picture.kind)]
    accepted = {name for p in pictures for name in list(inspect.signature(p.draw).parameters)[2:]}
    for name in names:
        check_choice("option", name, sorted(accepted), f"The {kind} picture" if kind else "plot")


def plot(
    result: object,
    kind: str | None = None,
    *,
    ax: "Target" = None,
    title: str | None = None,
    **options: object,
) -> Any:
    """Draw the picture that fits `result`. docs/plotting.md lists the kinds and their options.

    Args:
        result: What a driver such as `sweep`, `simulate` or `fit` returned.
        kind: The picture to draw, if not the one that fits best.
        ax: The matplotlib Axes to draw on, or a figure to fill; by default a new figure.
        title: A title for the picture.
        **options: Options of that kind of picture, such as `variable="A"`.

    Returns:
        The matplotlib Axes, or an array of them if the picture has several panels.
    """
    import matplotlib.pyplot as plt

    from popjax.plotting.style import STYLE, is_whole_figure

    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    fitting = [picture for picture in _pictures() if picture.fits(result)]
    if kind is not None:
        check_kind(kind)
    chosen = next((picture for picture in fitting if kind in (None, picture.kind)), None)
    if chosen is None:
        raise PopjaxError(_nothing_fits(result, kind, fitting))
    accepted = inspect.signature(chosen.draw).parameters
    for name in options:
        check_choice("option", name, list(accepted)[2:], f"The {chosen.kind} picture")
    # Loads the backend now: a notebook's sets `interactive`, which rc_context would undo.
    plt.draw_if_interactive()
    with plt.rc_context(STYLE):
        axes = chosen.draw(result, ax, **options)
        if title is not None:
            first = np.ravel(np.asarray(axes))[0]
            whole_figure = is_whole_figure(ax) and np.size(np.asarray(axes)) > 1
            (first.figure.suptitle if whole_figure else first.set_title)(title)
    return axes


def _nothing_fits(result: object, kind: str | None, fitting: list[Picture]) -> str:
    if fitting:
        kinds = ", ".join(dict.fromkeys(picture.kind for picture in fitting))
        return f"This result cannot be drawn as {kind!r}. The kinds that fit it are: {kinds}."
    if isinstance(result, xr.Dataset):
        return (
            f"No picture fits a result with the dimensions {dict(result.sizes)}. "
            "Select along some of them first, with result.sel(...) or result.isel(...)."
        )
    return f"plot draws what sweep, simulate or another driver returned, not {result!r:.60}."
