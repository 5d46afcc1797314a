"""The cells of a sweep. Only the axes are stored; a tile's values are worked out on demand."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from popjax.core.checks import check_settable
from popjax.core.errors import PopjaxError
from popjax.core.model import Model
from popjax.core.paths import check_scalar_paths, parameter_info
from popjax.core.precision import precision
from popjax.engine.designs import Points, PointsLike, as_values

# What a sweep takes as its `over`.
Over: TypeAlias = Mapping[str, ArrayLike | Points] | Points | PointsLike


@dataclasses.dataclass(frozen=True)
class Grid:
    """The product of some dimensions, along each of which one or more paths vary together."""

    axes: Mapping[str, Mapping[str, np.ndarray]]
    #: The seed of each dimension that is a random design.
    seeds: Mapping[str, int] = dataclasses.field(default_factory=dict)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return {path: values for axis in self.axes.values() for path, values in axis.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(next(iter(axis.values()))) for axis in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {path: (float(v.min()), float(v.max())) for path, v in self.columns.items()}

    def values(self, cells: np.ndarray) -> list[np.ndarray]:
        """The value of each column in `cells`, which are flat indices in C order."""
        indices = np.unravel_index(cells, self.shape) if self.axes else ()
        return [
            values[index]
            for axis, index in zip(self.axes.values(), indices, strict=True)
            for values in axis.values()
        ]

    def arguments(self, cells: np.ndarray) -> list[np.ndarray]:
        """A sweep kernel's arguments for `cells`: each index as two uint32, then the values."""
        index = np.stack([cells >> 32, cells & 0xFFFFFFFF], axis=-1).astype(np.uint32)
        return [index, *(values.astype(np.float64) for values in self.values(cells))]


def make_grid(model: Model, over: Over) -> Grid:
    """The grid that `over` describes, once every path and value is known to be valid."""
    if not isinstance(over, Mapping | Points):
        if not isinstance(over, list | tuple) and not hasattr(over, "columns"):
            raise PopjaxError(
                "`over` maps parameters to their values, such as {'b': np.linspace(2, 20, 100)}, "
                f"or is a list of points or a design; it got {over!r:.60}."
            )
        over = Points(over)
    if isinstance(over, Points):
        over = {"point": over}
    axes = {
        dim: values.columns if isinstance(values, Points) else {dim: as_values(dim, values)}
        for dim, values in over.items()
    }
    designs = {dim: values for dim, values in over.items() if isinstance(values, Points)}
    grid = Grid(axes, {dim: d._seed for dim, d in designs.items() if d._seed is not None})
    with precision():
        check_scalar_paths(model, [path for axis in axes.values() for path in axis])
        for path, values in grid.columns.items():
            parameter_info(model, path).check(f"{type(model).__name__}.{path}", values)
    check_settable(model, {path: high for path, (_, high) in grid.ranges.items()})
    return grid
