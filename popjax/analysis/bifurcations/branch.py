"""One branch of equilibria or cycles: its points, their stability and its bifurcations."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np

from popjax.analysis.bifurcations.arclength import Curve, Point
from popjax.analysis.bifurcations.crossing import crosses, locate_crossing
from popjax.analysis.bifurcations.equations import Equations, Inspection

KINDS = ("fold", "branch", "flip", "neimark-sacker", "hopf")

# A mode that grows more slowly than this share of its frequency is neutral.
_NEUTRAL = 1e-9
_MAX_HALVINGS = 8
_LAST_STEP_OF_A_CYCLE = 1e-3


@dataclasses.dataclass(eq=False)
class Station:
    """A point of a branch. At a bifurcation it has a `kind`, and the critical `frequency`.

    The kind is "unlisted" at a singular point that another branch reports, or that leads nowhere.
    """

    point: Point
    look: Inspection
    kind: str = ""
    frequency: float = 0.0
    sideways: np.ndarray | None = None  # at a branch point, the way to the other branch

    @functools.cached_property
    def unstable(self) -> int:
        """How many modes grow."""
        return int((self.look.modes.real > _NEUTRAL * np.abs(self.look.modes.imag)).sum())

    @property
    def stable(self) -> bool:
        modes = self.look.modes
        decaying = (modes.real < -_NEUTRAL * np.abs(modes.imag)).all()
        return bool(decaying and not self.kind and not self.look.status)


@dataclasses.dataclass(eq=False)
class Branch:
    """Follows a curve of equilibria, or of cycles of `period` steps, along one parameter.

    Attributes:
        values: All the varied parameters, given the one that is followed.
        longest: The longest step.
        positive: Whether the branch ends where an abundance would turn negative.
        cut_short: Why it ended inside the range for no reason of the model's, if it did.
        rejoined: Whether it is a doubled cycle that ended by merging with the shorter one.
    """

    equations: Equations
    curve: Curve
    values: Callable[[float], np.ndarray]
    period: int
    longest: float
    positive: bool
    stations: list[Station] = dataclasses.field(default_factory=list)
    cut_short: str = ""
    rejoined: bool = False

    def station(self, point: Point, kind: str = "") -> Station:
        look = self.equations.inspect(point.y[:-1], self.values(point.y[-1]), self.period)
        return Station(point, look, kind)

    def passes(self, y: np.ndarray) -> bool:
        return self.curve.passes([station.point for station in self.stations], y)

    def admits(self, point: Point) -> bool:
        x, values = point.y[:-1], self.values(point.y[-1])
        return not self.positive or is_admissible(self.equations, self.curve, x, values)

    def extend(self) -> None:
        """Go on from the last station for as long as the branch does."""
        start = self.stations[-1].point
        points, self.cut_short = self.curve.trace(start, self.longest, self._goes_on, self._may_end)
        if len(points) > 1 and self._doubles_back(*points[-2:]):
            self.rejoined = True
            points.pop()
        first = len(self.stations) - 1
        for a, b in itertools.pairwise(points):
            self.stations += self._stations_up_to(a, b)
        self.stations[first:] = self._with_bifurcations(self._refined(self.stations[first:]))

    def turn_round(self) -> None:
        self.stations.reverse()
        for station in self.stations:
            station.point = station.point.reversed()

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

    def _stations_up_to(self, a: Point, b: Point) -> list[Station]:
        """The stations after `a`, as far as `b` or the last that is admissible."""
        onward, stations = [b], []
        if crosses(self.curve, a, b) and (crossing := locate_crossing(self.curve, a, b)):
            junction = self.station(crossing.point, "branch")
            junction.sideways = crossing.sideways
            stations, onward = [*map(self.station, crossing.before), junction], [*crossing.after, b]
        return stations + ([*map(self.station, onward)] if self.admits(b) else [])

    def _refined(self, stations: list[Station]) -> list[Station]:
        """More stations wherever a mode comes so near the axis that it may cross it and return."""
        for _ in range(_MAX_HALVINGS):
            suspect = set()
            for i in range(len(stations) - 2):
                trio = stations[i : i + 3]
                if _regular(*trio) and len({station.unstable for station in trio}) == 1:
                    left, gap, right = (np.abs(s.look.modes.real).min() for s in trio)
                    noise = _NEUTRAL * np.abs(trio[1].look.modes).max()
                    if noise < gap <= min(left, right) and gap < max(left, right) / 2:
                        suspect |= {i, i + 1}
            if not suspect:
                break
            for i in sorted(suspect, reverse=True):
                if middle := self.curve.between(stations[i].point, stations[i + 1].point, 0.5):
                    stations.insert(i + 1, self.station(middle))
        return stations

    def _with_bifurcations(self, stations: list[Station]) -> list[Station]:
        result = stations[:1]
        for a, b in itertools.pairwise(stations):
            found = self._bifurcations(a, b) if _regular(a, b) else []
            result += [*sorted(found, key=lambda s: self.curve.distance(a.point.y, s.point.y)), b]
        return result

    def _bifurcations(self, a: Station, b: Station) -> list[Station]:
        found = []
        if (a.point.tangent[-1] > 0) != (b.point.tangent[-1] > 0):
            point = self._zero(a, b, lambda point: self.curve.direction(point)[-1])
            if point is not None:
                found.append(self.station(point, "fold"))
        index, last = sorted((a.unstable, b.unstable))
        if found and last - index == 1:
            return found
        while index < min(last, len(a.look.modes), len(b.look.modes)):
            station = self._mode_crossing(a, b, index)
            index += 2 if station and station.kind in ("hopf", "neimark-sacker") else 1
            if station is None or (station.kind == "branch" and found):
                continue
            # A population that others can invade has modes of theirs that lead nowhere real.
            unstable = min(a.unstable, b.unstable) > 0
            if not (self.positive and self.curve.held and unstable and self._is_invaded(station)):
                found.append(station)
        return found

    def _is_invaded(self, station: Station) -> bool:
        modes = station.look.modes
        return bool(((modes.real > 0) & (np.abs(modes.imag) <= 1e-9 * np.abs(modes))).any())

    def _mode_crossing(self, a: Station, b: Station, index: int) -> Station | None:
        def growth(point: Point) -> float:
            modes = self.station(point).look.modes
            return modes[index].real if index < len(modes) else np.nan

        point = self._zero(a, b, growth)
        if point is None:
            return None
        station = self.station(point)
        station.frequency = abs(station.look.modes[index].imag)
        fastest = self.equations.fastest(self.period)
        if station.frequency <= 1e-7 * np.abs(station.look.modes).max():
            station.kind, station.frequency = "branch", 0.0
        elif station.frequency > fastest * (1 - 1e-7):
            station.kind, station.frequency = "flip", fastest
        else:
            station.kind = "hopf" if np.isinf(fastest) else "neimark-sacker"
        return station

    def _zero(self, a: Station, b: Station, test: Callable[[Point], float]) -> Point | None:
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


def _regular(*stations: Station) -> bool:
    return not any(station.kind or station.look.status for station in stations)


def is_admissible(equations: Equations, curve: Curve, x: np.ndarray, values: np.ndarray) -> bool:
    """Whether no abundance is negative, by more than rounding."""
    negative = x < -1e-9 * curve.floors[: len(x)]
    if (negative & ~equations.any_sign).any():
        return False
    if not negative.any():
        return True
    if (negative & ~equations.may_be_negative(values)).any():
        return False
    observed = equations.inspect(x, values, 1).observed
    return all((value >= 0).all() for value in observed.values())
