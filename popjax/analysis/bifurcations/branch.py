"""One branch of equilibria or cycles: its points, their stability and its bifurcations."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from popjax.analysis.bifurcations.arclength import Curve, Point
from popjax.analysis.bifurcations.crossing import crosses, locate_crossing
from popjax.analysis.bifurcations.equations import Equations, Spectrum

KINDS = ("fold", "branch", "flip", "neimark-sacker", "hopf")

# A mode that grows more slowly than this share of its frequency is neutral.
_NEUTRAL = 1e-9
_MAX_HALVINGS = 8
_LAST_STEP_OF_A_CYCLE = 1e-3


@dataclasses.dataclass(eq=False)
class BranchPoint:
    """A point of a branch. At a bifurcation it has a `kind`, and the critical `frequency`.

    The kind is "unlisted" at a singular point that another branch reports, or that leads nowhere.
    """

    point: Point
    spectrum: Spectrum
    kind: str = ""
    frequency: float = 0.0
    sideways: np.ndarray | None = None  # at a branch point, the way to the other branch

    @functools.cached_property
    def unstable(self) -> int:
        """How many modes grow."""
        return int((self.spectrum.modes.real > _NEUTRAL * np.abs(self.spectrum.modes.imag)).sum())

    @property
    def stable(self) -> bool:
        modes = self.spectrum.modes
        decaying = (modes.real < -_NEUTRAL * np.abs(modes.imag)).all()
        return bool(decaying and not self.kind and not self.spectrum.status)


@dataclasses.dataclass(eq=False)
class Branch:
    """Follows a curve of equilibria, or of cycles of `period` steps, along one parameter.

    Attributes:
        values: All the varied parameters, given the one that is followed.
        longest: The longest step.
        signed: The unknowns that may turn negative. It ends where an abundance would.
        cut_short: Why it ended inside the range for no reason of the model's, if it did.
        rejoined: Whether it is a doubled cycle that ended by merging with the shorter one.
    """

    equations: Equations
    curve: Curve
    values: Callable[[float], np.ndarray]
    period: int
    longest: float
    signed: np.ndarray
    nodes: list[BranchPoint] = dataclasses.field(default_factory=list)
    cut_short: str = ""
    rejoined: bool = False

    def node(self, point: Point, kind: str = "") -> BranchPoint:
        spectrum = self.equations.spectrum(point.y[:-1], self.values(point.y[-1]), self.period)
        return BranchPoint(point, spectrum, kind)

    def passes(self, y: np.ndarray) -> bool:
        return self.curve.passes([node.point for node in self.nodes], y)

    def admits(self, point: Point) -> bool:
        x, values = point.y[:-1], self.values(point.y[-1])
        return is_admissible(self.equations, self.curve, x, values, self.signed)

    def extend(self) -> None:
        """Go on from the last node for as long as the branch does."""
        start = self.nodes[-1].point
        points, self.cut_short = self.curve.trace(start, self.longest, self._goes_on, self._may_end)
        if len(points) > 1 and self._doubles_back(*points[-2:]):
            self.rejoined = True
            points.pop()
        first = len(self.nodes) - 1
        ys = {n: point.y for n, point in enumerate(points) if n and self.admits(point)}
        xs, values = [y[:-1] for y in ys.values()], [self.values(y[-1]) for y in ys.values()]
        spectra = dict(zip(ys, self.equations.spectra(xs, values, self.period), strict=True))
        for n, (a, b) in enumerate(itertools.pairwise(points), 1):
            self.nodes += self._nodes_up_to(a, b, spectra.get(n))
        self.nodes[first:] = self._with_bifurcations(self._refined(self.nodes[first:]))

    def turn_round(self) -> None:
        self.nodes.reverse()
        for node in self.nodes:
            node.point = node.point.reversed()

    def _goes_on(self, a: Point, b: Point) -> bool:
        return self.admits(b) and not self._doubles_back(a, b)

    def _may_end(self, a: Point, b: Point) -> bool:
        if self._doubles_back(a, b):
            return self.curve.distance(a.y, b.y) < _LAST_STEP_OF_A_CYCLE
        return crosses(self.curve, a, b)

    def _doubles_back(self, a: Point, b: Point) -> bool:
        """Whether a doubled cycle has merged with the shorter one between `a` and `b`."""
        if self.period == 1:
            return False
        first, second = (
            (self.equations.image(y[:-1], self.values(y[-1]), self.period // 2) - y[:-1])
            / self.curve.weights(a.y)[:-1]
            for y in (a.y, b.y)
        )
        return bool(first @ second < 0)

    def _nodes_up_to(self, a: Point, b: Point, at_b: Spectrum | None) -> list[BranchPoint]:
        """The nodes after `a`, as far as `b`; or the last that is admissible, if `at_b` is None."""
        onward: list[Point] = []
        nodes = []
        if crosses(self.curve, a, b) and (crossing := locate_crossing(self.curve, a, b)):
            junction = self.node(crossing.point, "branch")
            junction.sideways = crossing.sideways
            nodes, onward = [*map(self.node, crossing.before), junction], list(crossing.after)
        return nodes + ([*map(self.node, onward), BranchPoint(b, at_b)] if at_b else [])

    def _refined(self, nodes: list[BranchPoint]) -> list[BranchPoint]:
        """More nodes wherever a mode comes so near the axis that it may cross it and return."""
        for _ in range(_MAX_HALVINGS):
            # A mode can be followed only between points that both list it.
            suspect = {
                i
                for i, (a, b) in enumerate(itertools.pairwise(nodes))
                if _regular(a, b)
                and not (a.spectrum.bounded or b.spectrum.bounded)
                and max(a.unstable, b.unstable) > min(len(a.spectrum.modes), len(b.spectrum.modes))
            }
            for i in range(len(nodes) - 2):
                trio = nodes[i : i + 3]
                if _regular(*trio) and len({node.unstable for node in trio}) == 1:
                    left, gap, right = (np.abs(s.spectrum.modes.real).min() for s in trio)
                    noise = _NEUTRAL * np.abs(trio[1].spectrum.modes).max()
                    if noise < gap <= min(left, right) and gap < max(left, right) / 2:
                        suspect |= {i, i + 1}
            if not suspect:
                break
            for i in sorted(suspect, reverse=True):
                if middle := self.curve.between(nodes[i].point, nodes[i + 1].point, 0.5):
                    nodes.insert(i + 1, self.node(middle))
        return nodes

    def _with_bifurcations(self, nodes: list[BranchPoint]) -> list[BranchPoint]:
        result = nodes[:1]
        for a, b in itertools.pairwise(nodes):
            found = self._bifurcations(a, b) if _regular(a, b) else []
            result += [*sorted(found, key=lambda s: self.curve.distance(a.point.y, s.point.y)), b]
        return result

    def _bifurcations(self, a: BranchPoint, b: BranchPoint) -> list[BranchPoint]:
        found = []
        if (a.point.tangent[-1] > 0) != (b.point.tangent[-1] > 0):
            point = self._zero(a, b, lambda point: self.curve.direction(point)[-1])
            if point is not None:
                found.append(self.node(point, "fold"))
        index, last = sorted((a.unstable, b.unstable))
        if found and last - index == 1:
            return found
        while index < min(last, len(a.spectrum.modes), len(b.spectrum.modes)):
            node = self._mode_crossing(a, b, index)
            index += 2 if node and node.kind in ("hopf", "neimark-sacker") else 1
            if node is None or (node.kind == "branch" and found):
                continue
            # A population that others can invade has modes of theirs that lead nowhere real.
            unstable = min(a.unstable, b.unstable) > 0
            lacking = not self.signed[list(self.curve.held)].all()
            if not (lacking and unstable and self._is_invaded(node)):
                found.append(node)
        return found

    def _is_invaded(self, node: BranchPoint) -> bool:
        modes = node.spectrum.modes
        return bool(((modes.real > 0) & (np.abs(modes.imag) <= 1e-9 * np.abs(modes))).any())

    def _mode_crossing(self, a: BranchPoint, b: BranchPoint, index: int) -> BranchPoint | None:
        def growth(point: Point) -> float:
            modes = self.node(point).spectrum.modes
            return modes[index].real if index < len(modes) else np.nan

        point = self._zero(a, b, growth)
        if point is None:
            return None
        node = self.node(point)
        node.frequency = abs(node.spectrum.modes[index].imag)
        fastest = self.equations.fastest(self.period)
        if node.frequency <= 1e-7 * np.abs(node.spectrum.modes).max():
            node.kind, node.frequency = "branch", 0.0
        elif node.frequency > fastest * (1 - 1e-7):
            node.kind, node.frequency = "flip", fastest
        else:
            node.kind = "hopf" if np.isinf(fastest) else "neimark-sacker"
        return node

    def _zero(self, a: BranchPoint, b: BranchPoint, test: Callable[[Point], float]) -> Point | None:
        """Where `test` passes through zero between `a` and `b`; None if it jumps there."""
        from scipy.optimize import brentq

        seen: dict[float, tuple[float, Point | None]] = {}

        def value(share: float) -> float:
            ends = {0.0: a.point, 1.0: b.point}
            point = ends.get(share) or self.curve.between(a.point, b.point, share)
            seen[share] = np.nan if point is None else test(point), point
            return seen[share][0]

        # The solver may fail on the way, and a mode that was neutral need not have crossed.
        with contextlib.suppress(ValueError):
            brentq(value, 0, 1, xtol=1e-11, disp=False)
        least, point = min(seen.values(), key=lambda pair: np.nan_to_num(abs(pair[0]), nan=np.inf))
        ends = abs(seen[0][0]) + abs(seen.get(1, seen[0])[0])
        return point if abs(least) < 1e-4 * ends else None


def _regular(*nodes: BranchPoint) -> bool:
    return not any(node.kind or node.spectrum.status for node in nodes)


def is_admissible(
    equations: Equations, curve: Curve, x: np.ndarray, values: np.ndarray, signed: np.ndarray
) -> bool:
    """Whether no abundance is negative, by more than rounding."""
    negative = ~signed & (x < -1e-9 * curve.floors[: len(x)])
    if (negative & ~equations.traits.any_sign).any():
        return False
    if not negative.any():
        return True
    if (negative & ~equations.may_be_negative(values)).any():
        return False
    observed = equations.spectrum(x, values, 1).observed
    return bool(signed.any()) or all((value >= 0).all() for value in observed.values())
