"""What a grid needs to know about a kernel, and the plan for applying it on that grid."""

import math
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from popjax.compiler.tracing import jit
from popjax.core.errors import PopjaxError
from popjax.families.dispersal.convolution import MAX_DIRECT_REACH, Plan, Shells
from popjax.families.dispersal.kernel import NEGLECTED, Kernel, Length

_Length = TypeVar("_Length", bound=Length)

#: Where a summary samples a kernel, in widths and in inverse widths.
DISTANCES = np.geomspace(1, 1e7, 256)
TILTS = np.geomspace(1e-4, 30, 96)

# The factor by which a kernel may fall over two blocks, in float64 and in float32. Round-off is
# then at most that many units in the last place of a weight. A thin kernel meets the bound only
# in the part of its tail that would matter at a growth factor of about 1e5 a step.
_THIN_FALL = (1e10, 1e4)
_FAT_FALL = (1e5, 1e2)
_SHELL_RATIO = 8


class KernelSummary(NamedTuple):
    """One kernel at one set of parameter values."""

    width: float
    reach: float
    fat: bool
    log_tail: np.ndarray  # at `DISTANCES`, relative to the first; for a fat kernel only
    log_mgf: np.ndarray  # at `TILTS`

    def scaled(self, factor: float) -> "KernelSummary":
        return self._replace(width=self.width * factor, reach=self.reach * factor)


@jit
def _measured(kernel: Kernel, dimensions: int) -> tuple:
    extent = kernel._extent(dimensions)
    spacing = stencil_spacing(extent.width, dimensions)
    log_mgf = jax.vmap(lambda tilt: kernel._log_mgf(tilt, dimensions, spacing))(
        TILTS / extent.width
    )
    tail = jnp.ones(DISTANCES.size)
    if extent.fat is not False:
        tail = kernel._density(jnp.asarray(DISTANCES * extent.width), dimensions)
    return extent, tail, log_mgf


def summarise(kernel: Kernel, dimensions: int) -> KernelSummary:
    """Measure `kernel`, whose parameters are NumPy arrays."""
    (width, reach, fat), tail, log_mgf = jax.device_get(_measured(kernel, dimensions))
    # The mass in each octave of distance must have begun to fall.
    octaves = tail[[-32, -1]] * DISTANCES[[-32, -1]] ** dimensions
    diverges = octaves[1] > 0.9 * octaves[0]
    if type(kernel)._extent is Kernel._extent and (
        diverges or (tail < 0).any() or not 1e-7 < width < 1e9
    ):
        raise PopjaxError(
            f"The density of {type(kernel).__name__} is not that of a kernel. It must never be "
            "negative, must be positive somewhere between the distances 1e-6 and 1e8, and must "
            f"fall faster than 1 / distance^{dimensions}, so that its integral is finite."
        )
    # An envelope, so that a dip in the tail is not taken for its end.
    tail = np.maximum.accumulate(np.nan_to_num(tail, posinf=0)[::-1])[::-1]
    log_tail = np.log(np.maximum(tail, 1e-300))
    reach = math.inf if fat else float(reach)
    return KernelSummary(float(width), reach, bool(fat), log_tail - log_tail[0], log_mgf)


def stencil_spacing(width: _Length, dimensions: int) -> _Length:
    """The spacing at which a stencil on a line also has a Gaussian's fourth moment."""
    return cast(_Length, width * math.sqrt(3 * dimensions))


def rung(value: float, rounding: np.ufunc = np.rint) -> float:
    """`value` on a ladder of quarter octaves, so that similar models share their compiled code."""
    return float(2 ** (rounding(4 * np.log2(value)) / 4))


def make_plan(
    kernel: Kernel,
    summaries: list[KernelSummary],
    spacing: tuple[float, ...],
    points: tuple[int, ...],
    closed: bool,
    least_width: float,
) -> Plan:
    """A plan that serves every one of `summaries`, which are of `kernel`."""
    if kernel._stencil:
        return Plan((1,) * len(points), False, 0.0)
    carry, widest = max(s.reach for s in summaries), max(s.width for s in summaries)
    reach, cropped = [], False
    for h, n in zip(spacing, points, strict=True):
        across = max(n * (2 if closed else 1), rung(16 * widest / h, np.ceil))
        cropped |= carry / h > across
        cells = carry / h + 1
        cells = 4 * math.ceil(cells / 4) if cells < MAX_DIRECT_REACH else rung(cells, np.ceil)
        reach.append(math.ceil(min(cells, across)))
    direct = kernel._separable or len(points) == 1
    used = reach if closed else np.minimum(reach, np.subtract(points, 1))
    if direct and max(used) <= MAX_DIRECT_REACH:
        return Plan(tuple(reach), cropped, least_width)

    # A kernel narrower than the grid fails by its status, so it need not shorten the blocks.
    summaries = [s.scaled(max(1, least_width / s.width)) for s in summaries]
    cell = max(spacing) if direct else math.hypot(*spacing)
    float64, float32 = (
        _shells(summaries, int(max(used)), min(spacing), cell, precision) for precision in (0, 1)
    )
    narrowest = rung(min(s.width for s in summaries), np.floor)
    return Plan(tuple(reach), cropped, max(least_width, 0.75 * narrowest), (float64, float32))


def _shells(
    summaries: list[KernelSummary], reach: int, spacing: float, cell: float, precision: int
) -> Shells:
    def longest_block(offset: int) -> int:
        length = min(_two_blocks(s, offset * spacing, precision) for s in summaries) / (2 * cell)
        return 1 << int(np.log2(np.clip(length, 1, max(reach, 1))))

    shells, block = [], longest_block(0)
    outer = block
    while outer < reach:
        if (longer := longest_block(outer)) >= _SHELL_RATIO * block:
            shells.append((outer, block))
            block = longer
        outer *= 2
    return (*shells, (reach, block))


def _two_blocks(kernel: KernelSummary, beyond: float, precision: int) -> float:
    """The greatest distance over which the kernel nowhere falls too far, from `beyond` outwards."""
    if not kernel.fat:
        return kernel.reach * math.log(_THIN_FALL[precision]) / -math.log(NEGLECTED)
    distance = DISTANCES * kernel.width
    fallen = np.interp(
        math.log(_FAT_FALL[precision]) - kernel.log_tail, -kernel.log_tail, distance, right=np.inf
    )
    return float((fallen - distance)[distance >= min(beyond, distance[-1])].min())
