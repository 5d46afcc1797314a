"""Chooses the grid. Its shape is fixed before tracing, so it must serve every value in a sweep."""

import dataclasses
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from popjax.families.dispersal.convolution import Plan
from popjax.families.dispersal.kernel import Kernel
from popjax.families.dispersal.summary import (
    DISTANCES,
    KernelSummary,
    make_plan,
    rung,
    stencil_spacing,
)

#: The two ends of each axis.
Domain: TypeAlias = tuple[tuple[float, float], ...]

# Along each axis, by dimension.
MAX_POINTS = {1: 2**20, 2: 3072}
_USUAL_FAT_POINTS = {1: 2**14, 2: 256}
_MAX_FAT_POINTS = {1: 2**18, 2: 1024}
_MIN_POINTS = {1: 128, 2: 64}
# A default domain leaves this much room for a front faster than expected.
_HEADROOM = 1.2


@dataclasses.dataclass(frozen=True)
class Axis:
    """Equal cells from `low` to `high`, with the density known at the centre of each."""

    low: float
    high: float
    points: int

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.points

    @property
    def centres(self) -> np.ndarray:
        offsets = (np.arange(self.points) - (self.points - 1) / 2) * self.spacing
        # Rounded so that `.sel(x=0.4)` finds its point.
        digits = 10 - math.floor(math.log10(self.spacing))
        return np.round((self.low + self.high) / 2 + offsets, digits)

    @property
    def origin(self) -> float:
        """Where the population is released."""
        return 0.0 if self.low < 0 < self.high else (self.low + self.high) / 2


def centred(extent: float, spacing: float, most: int) -> Axis:
    """An axis with a point at 0 that holds `extent` on either side, if `most` points allow."""
    points = 2 * min(math.ceil(extent / spacing), (most - 1) // 2) + 1
    return Axis(-points * spacing / 2, points * spacing / 2, points)


@dataclasses.dataclass(frozen=True)
class Layout:
    """A grid, and how each kernel is applied on it.

    Attributes:
        axes: The grid.
        plans: One for each kernel.
        margin: The cells at an edge in which a front counts as having arrived.
        dt: The time step.
        steps: How many steps a default domain was sized for.
        pace: How much a default domain must widen for each further step; 0 if no pace will do.
        width: If set, all lengths stretch with the ratio of the narrowest kernel's width to this.
    """

    axes: tuple[Axis, ...]
    plans: tuple[Plan, ...]
    margin: int
    dt: float
    steps: int = 0
    pace: float = 0.0
    width: float | None = None

    def lasting(self, steps: int) -> "Layout":
        """This layout, widened to hold a front for `steps` steps."""
        if steps <= self.steps or not self.pace:
            return self
        extra, most = self.pace * (steps - self.steps), MAX_POINTS[len(self.axes)]
        axes = tuple(centred(axis.high + extra, axis.spacing, most) for axis in self.axes)
        return dataclasses.replace(self, axes=axes, steps=steps)


class Demand(NamedTuple):
    """What a model needs of the grid at one set of parameter values."""

    summaries: list[KernelSummary]
    growth: float  # a bound on the log of the growth factor in a step
    pace: float  # a bound on the distance that a front covers in a step, under the thin kernels
    radius: float

    def scaled(self, factor: float) -> "Demand":
        summaries = [summary.scaled(factor) for summary in self.summaries]
        return Demand(summaries, self.growth, self.pace * factor, self.radius * factor)


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user and the family have fixed."""

    kernels: tuple[Kernel, ...]
    dimensions: int
    domain: Domain | None
    points: tuple[int, ...] | None
    radius: float
    closed: bool
    dt: float
    coarseness: float  # a factor on the default spacing
    least_width: float  # in cells


def make_layout(request: Request, demands: list[Demand], steps: int, *, timed: bool) -> Layout:
    """A layout for all of `demands`. `timed` says that the run will really take `steps` steps."""
    spacing = _spacing(request, demands)
    pace = 0.0
    if request.domain is not None:
        axes = _within(request, spacing)
    elif request.points is not None:
        axes = tuple(Axis(-n * spacing / 2, n * spacing / 2, n) for n in request.points)
    else:
        axis, pace = _unbounded(request.dimensions, demands, spacing, steps, timed)
        axes = (axis,) * request.dimensions
    spacings, points = tuple(a.spacing for a in axes), tuple(a.points for a in axes)
    least = request.least_width * max(spacings)
    plans = tuple(
        make_plan(
            kernel, [d.summaries[i] for d in demands], spacings, points, request.closed, least
        )
        for i, kernel in enumerate(request.kernels)
    )
    widest = rung(max(summary.width for demand in demands for summary in demand.summaries))
    margin = max(min(max(math.ceil(2 * widest / min(spacings)), 2), min(points) // 8), 1)
    return Layout(axes, plans, margin, request.dt, steps if pace else 0, pace)


def make_elastic_layout(
    request: Request, demands: list[Demand], steps: int, *, timed: bool
) -> Layout:
    """A layout that stretches with the kernel, so a wide range of widths costs no more than one."""
    narrowest = [min(summary.width for summary in demand.summaries) for demand in demands]
    width = rung(narrowest[0])
    # The stretch is a rung of the ladder, so it leaves a width up to half a rung from `width`.
    scaled = [
        demand.scaled(width / own * slack)
        for demand, own in zip(demands, narrowest, strict=True)
        for slack in (2**-0.12, 2**0.12)
    ]
    return dataclasses.replace(make_layout(request, scaled, steps, timed=timed), width=width)


def _spacing(request: Request, demands: list[Demand]) -> float:
    widths = np.array([[summary.width for summary in demand.summaries] for demand in demands])
    stencils = [kernel._stencil for kernel in request.kernels]
    if any(stencils):
        return stencil_spacing(float(widths[:, stencils].max()), request.dimensions)
    cells = [kernel._cells_per_width for kernel in request.kernels]
    fine = np.vectorize(rung)(widths) / cells * request.dimensions * request.coarseness
    # Among kernels of very different widths, the narrowest makes do with half as many cells.
    target = max(fine.min(), min(2 * fine.min(), fine.max() / 4, widths.min() / 2))
    if request.domain is not None:
        decade = 10.0 ** math.floor(math.log10(target))
        return max(step * decade for step in (1, 2, 2.5, 5) if step * decade <= target * 1.000001)
    # An odd number of cells across the release puts a point at its centre and a border at its rim.
    across = 2 * request.radius / target
    if across <= 1:
        return 2 * request.radius * 2.0 ** math.floor(-math.log2(across))
    ladder = 25 * 2 ** (math.ceil(2 * math.log2(across / 25)) / 2)
    return 2 * request.radius / (2 * math.ceil((max(ladder - 0.5, across) - 1) / 2) + 1)


def _within(request: Request, spacing: float) -> tuple[Axis, ...]:
    assert request.domain is not None
    points = request.points
    if points is None:
        cells = [(high - low) / spacing for low, high in request.domain]
        if any(kernel._stencil for kernel in request.kernels):
            counts = [max(math.floor(n), 1) for n in cells]
        else:
            finer = math.ceil(_MIN_POINTS[request.dimensions] / max(cells))
            counts = [max(math.ceil(n * finer - 1e-6), 4) for n in cells]
        points = tuple(min(n, MAX_POINTS[request.dimensions]) for n in counts)
    return tuple(Axis(*ends, n) for ends, n in zip(request.domain, points, strict=True))


def _unbounded(
    dimensions: int, demands: list[Demand], spacing: float, steps: int, timed: bool
) -> tuple[Axis, float]:
    """An axis that the front will not reach the end of, and the pace that this assumes."""
    pace = rung(_HEADROOM * max(max(demand.pace for demand in demands), spacing / 64), np.ceil)
    ahead = max(
        demand.radius + max(min(s.reach, 50 * s.width) + 2 * s.width for s in demand.summaries)
        for demand in demands
    )
    extent = pace * steps + rung(ahead + 4 * spacing, np.ceil)
    tails = [(s, demand.growth) for demand in demands for s in demand.summaries if s.fat]
    if not tails:
        return centred(extent, spacing, MAX_POINTS[dimensions]), pace
    # Under a fat tail, the front is about where the tail times the growth so far is 1.
    far = max(
        s.width * np.interp(growth * steps + math.log(1e4), -s.log_tail, DISTANCES)
        for s, growth in tails
    )
    usual, most = _USUAL_FAT_POINTS[dimensions], _MAX_FAT_POINTS[dimensions]
    hopeless = not timed or far > 16 * most * spacing
    extent = max(usual * spacing / 2, extent, 0 if hopeless else rung(far, np.ceil))
    return centred(extent, spacing, most), 0.0
