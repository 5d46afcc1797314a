"""The `boundary` driver: curves of bifurcations in a plane of two parameters."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Array
from numpy.typing import ArrayLike

from popjax.analysis.bifurcations.arclength import Curve, Point
from popjax.analysis.bifurcations.arguments import (
    as_kinds,
    as_span,
    checked_equations,
    checked_settings,
)
from popjax.analysis.bifurcations.branch import Branch, BranchPoint, is_admissible
from popjax.analysis.bifurcations.critical import Frame, critical_at, oscillation
from popjax.analysis.bifurcations.diagram import Diagram
from popjax.analysis.bifurcations.equations import Equations, Shared, problem_at
from popjax.analysis.bifurcations.seeds import TRIAL_SHARES, Seeds
from popjax.analysis.bifurcations.tables import point_table, text
from popjax.core.aliases import NamedValues
from popjax.core.errors import PopjaxError, warn, whole_number
from popjax.core.model import Model
from popjax.core.precision import precision
from popjax.engine.tiles import progress_bar
from popjax.numerics.newton import value_and_jacobian

_STEPS_ALONG_A_LINE = 25
# The outer lines lie just inside the edges, where a rate of zero may leave no equilibrium.
_INSET = 1e-3


def boundary(
    model: Model,
    over: Mapping[str, ArrayLike],
    *,
    kind: str | Sequence[str] | None = None,
    initial: NamedValues | None = None,
    num: int = 100,
    lines: int = 5,
    max_period: int = 1,
    search: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """The curves along which the equilibria of a model bifurcate, in a plane of two parameters.

    Bifurcations are looked for on lines across the plane, and each is then followed both ways.

    Args:
        model: The model, holding the values of the other parameters.
        over: Two paths, each with its range `(start, stop)` or the values of a sweep's axis.
        kind: The kind or kinds to follow, such as "hopf"; by default all.
        initial: Starting values, by observable, from which equilibria are looked for.
        num: About how many steps cross the plane.
        lines: How many lines are searched in each direction, the two edges included. A closed
            curve that meets none of them is missed.
        max_period: The longest cycle of a map whose bifurcations are followed too.
        search: As for `continuation`.
        progress: Whether to show a progress bar; by default only on long work.

    Returns:
        Along `point`: both parameters, each observable, the number of the `curve`, its `kind`, the
        critical `frequency`, `period`, `status`, and `changes_stability`, which is true where all
        other modes decay.
    """
    if not isinstance(over, Mapping) or len(over) != 2:
        raise PopjaxError(
            "boundary takes two parameters with their ranges, such as "
            f"{{'mu_a': (0, 1), 'b': (0, 20)}}, not {over!r:.80}. For one, use pj.continuation."
        )
    whole_number("lines", lines, 2)
    kinds, settings = as_kinds(kind), checked_settings(num, max_period, True, search)
    spans = {path: as_span(path, span) for path, span in over.items()}
    equations = checked_equations(model, spans, initial)
    ranges = np.sort(list(spans.values()))
    coarse = dataclasses.replace(settings, num=min(num, _STEPS_ALONG_A_LINE))
    loci: list[_Locus] = []
    any_equilibrium, omissions = False, []
    cuts = list(_lines(ranges, lines))
    with precision(), progress_bar(len(cuts), progress, "line") as bar:
        shares = np.array(list(itertools.product(TRIAL_SHARES[::2], repeat=2)))
        trials = list(ranges[:, 0] + shares * np.ptp(ranges, axis=1))
        seeds = Seeds.across(equations, trials) if search else None
        for axis, base in cuts:
            diagram = Diagram(equations, base, axis, tuple(ranges[axis]), coarse, seeds)
            line = f"{equations.paths[1 - axis]} = {base[1 - axis]:.6g}"
            omissions += [(line, omission) for omission in diagram.omissions()]
            any_equilibrium |= bool(diagram.branches)
            for branch, node in diagram.bifurcations():
                if node.kind in kinds and not any(x.meets(branch, node, axis) for x in loci):
                    loci.append(_Locus(branch, node, axis, ranges, 1 / num))
            bar.update()
        if not any_equilibrium:
            raise PopjaxError(
                f"No equilibrium of {type(model).__name__} was found in this plane. Try other "
                "ranges, give `initial` values near one, or pass search=False."
            )
        if omissions:
            warn("Curves may be missing. Along the line {}: {}".format(*omissions[0]))
        recorded = {"over": spans, "kind": kinds, "lines": lines, **vars(settings)}
        return _dataset(equations, loci, recorded)


def _lines(ranges: np.ndarray, count: int) -> Iterator[tuple[int, np.ndarray]]:
    """The parameter that varies along each line, and a point on it. Inner lines come first."""
    inner = (np.arange(count - 2) + 0.9618) / (count - 1)
    for share, axis in itertools.product([*inner, _INSET, 1 - _INSET], (1, 0)):
        low, high = ranges[1 - axis]
        wide = low > 0 and high > 100 * low and share < 0.5
        yield axis, np.full(2, low * (high / low) ** share if wide else low + (high - low) * share)


@functools.cache
def _linearising(critical: Callable[..., Array]) -> Callable[..., tuple[Array, Array]]:
    def linearised(shared: Shared, y: Array, period: Array, *frame: Array) -> tuple[Array, Array]:
        at, n = functools.partial(problem_at, shared, period=period), len(frame[0])
        return value_and_jacobian(lambda y: critical(at, y[:n], y[n:-2], y[-2:], Frame(*frame)), y)

    return linearised


class _Locus:
    """The whole curve through one bifurcation."""

    def __init__(
        self, branch: Branch, node: BranchPoint, axis: int, ranges: np.ndarray, longest: float
    ) -> None:
        self.branch, self.kind, self.period = branch, node.kind, branch.period
        self.size, self._frequency = len(node.point.y) - 1, node.frequency
        critical = critical_at(branch, node, axis)
        self._oscillates = critical.equations is oscillation
        function = _linearising(critical.equations)
        self.curve = Curve(
            lambda y: branch.equations.call(function, y, branch.period, *critical.frame),
            critical.floors,
            ranges,
            tuple(np.flatnonzero(critical.frame.held).tolist()),
        )
        seed = np.append(critical.unknowns, branch.values(node.point.y[-1]))
        start = self.curve.correct(seed, self._along(1 - axis))
        if start is None:
            self.points = [Point(seed, self._along(1 - axis), np.zeros(0))]
            self._warn(seed, "the bifurcation there is degenerate")
            return
        self.points = self._half(start, longest)
        if len(self.points) == 1 or self.points[-1] is not start:
            before = self._half(start.reversed(), longest)[:0:-1]
            self.points = [point.reversed() for point in before] + self.points

    def _along(self, axis: int) -> np.ndarray:
        return np.eye(len(self.curve.floors) + 2)[axis - 2]

    def _half(self, start: Point, longest: float) -> list[Point]:
        points, cut_short = self.curve.trace(start, longest, lambda _, point: self._admits(point.y))
        if cut_short:
            self._warn(points[-1].y, cut_short)
        return points

    def _warn(self, y: np.ndarray, reason: str) -> None:
        pairs = zip(self.branch.equations.paths, y[-2:], strict=True)
        where = ", ".join(f"{path} = {value:.6g}" for path, value in pairs)
        warn(f"A {self.kind} curve ends at {where} because {reason}. It may go on from there.")

    def frequency(self, y: np.ndarray) -> float:
        return y[self.size] if self._oscillates else self._frequency

    def _admits(self, y: np.ndarray) -> bool:
        equations = self.branch.equations
        if self._oscillates and not 0 < y[self.size] < equations.fastest(self.period):
            return False
        x, values = y[: self.size], y[-2:]
        return is_admissible(equations, self.curve, x, values, self.branch.signed)

    def meets(self, branch: Branch, node: BranchPoint, axis: int) -> bool:
        """Whether a bifurcation found on a line along `axis` lies on this curve."""
        if (node.kind, branch.period) != (self.kind, self.period):
            return False
        values, fixed = branch.values(node.point.y[-1]), 1 - axis
        for a, b in itertools.pairwise([*self.points, self.points[-1]]):
            before, after = (point.y[fixed - 2] - values[fixed] for point in (a, b))
            if before * after > 0:
                continue
            guess = a.y + (b.y - a.y) * (before / (before - after) if before else 0)
            point = self.curve.correct(guess, self._along(fixed))
            y, tolerance = (guess, 1e-3) if point is None else (point.y, 1e-5)
            weights = self.curve.weights(y)
            # Two equilibria can bifurcate at the same values, as mirror images do.
            near = np.abs(y[: self.size] - node.point.y[:-1]) < 1e-2 * weights[: self.size]
            gap = abs(y[axis - 2] - values[axis])
            if gap < tolerance * weights[axis - 2] and (self.period > 1 or near.all()):
                return True
        return False


def _dataset(
    equations: Equations, loci: list[_Locus], settings: Mapping[str, object]
) -> xr.Dataset:
    rows = [(number, x, point.y) for number, x in enumerate(loci) for point in x.points]
    spectra = [equations.spectrum(y[: x.size], y[-2:], x.period) for _, x, y in rows]
    frequencies = np.array([x.frequency(y) for _, x, y in rows], float)
    decisive = []
    for (_, locus, _), spectrum, frequency in zip(rows, spectra, frequencies, strict=True):
        gaps = np.hypot(spectrum.modes.real, np.abs(spectrum.modes.imag) - frequency)
        others = spectrum.modes[np.argsort(gaps)[1 + (locus.kind in ("hopf", "neimark-sacker")) :]]
        decisive.append(not spectrum.status and (others.real < 0).all())
    variables = {
        "curve": ("point", np.array([number for number, _, _ in rows], int)),
        "kind": ("point", text([x.kind for _, x, _ in rows])),
        "frequency": ("point", frequencies),
        "period": ("point", np.array([x.period for _, x, _ in rows], int)),
        "changes_stability": ("point", np.array(decisive, bool)),
    }
    values = np.reshape([y[-2:] for _, _, y in rows], (-1, 2))
    return point_table("boundary", equations, values, spectra, variables, settings)
