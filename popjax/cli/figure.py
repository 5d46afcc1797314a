"""Lays out and saves the figure of a study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from popjax.cli.study import Study
from popjax.plotting.dispatch import plot
from popjax.plotting.style import STYLE, literal

_DOTS_PER_INCH = 200


def save_figure(study: Study, results: Mapping[str, Any], path: Path) -> None:
    """Draw each panel of `study` from `results`, which are by name, and write the figure."""
    count = sum(not panel.overlay for panel in study.panels)
    columns = min(study.columns or (3 if count > 4 else 2), count)
    rows = -(-count // columns)
    with plt.rc_context(STYLE):
        places: Any = iter([None])
        if count > 1:
            width = 7.0 if columns == 1 else 4.8
            figure = plt.figure(figsize=(width * columns, 3.7 * rows), layout="constrained")
            places = iter(figure.subfigures(rows, columns, squeeze=False).flat)
        axes: Any = None
        for panel in study.panels:
            title = panel.title or (study.title if count == 1 and not panel.overlay else None)
            options = {"title": title and literal(title), **panel.options}
            axes = plot(
                results[panel.result], ax=axes if panel.overlay else next(places), **options
            )
        figure = np.ravel(axes)[0].get_figure(root=True)
        if count > 1 and study.title:
            figure.suptitle(literal(study.title))
        figure.savefig(path, dpi=_DOTS_PER_INCH)
    plt.close(figure)
