"""Finds the branches along one parameter: from seeds, then from each other's bifurcations."""

import dataclasses
import functools
from collections import deque

import numpy as np

from popjax.analysis.bifurcations.arclength import Curve, Point
from popjax.analysis.bifurcations.branch import KINDS, Branch, Station
from popjax.analysis.bifurcations.crossing import step_off
from popjax.analysis.bifurcations.equations import Equations

# Irregular, so that none falls on a bifurcation at a round value.
_SEED_SHARES = (np.arange(16) + 0.3819660112501051) / 16
_MAX_BRANCHES = 64


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `continuation`."""

    num: int
    max_period: int
    switch: bool
    search: bool


class Diagram:
    """The branches over `span` of the parameter number `axis`, with the others at `base`."""

    def __init__(
        self,
        equations: Equations,
        base: np.ndarray,
        axis: int,
        span: tuple[float, float],
        settings: Settings,
    ) -> None:
        self.equations, self.base, self.axis = equations, base, axis
        self.span, self.settings = span, settings
        self.branches: list[Branch] = []
        self.truncated = False
        self._pending: deque[tuple[Branch, Station]] = deque()
        self._explored: list[tuple[Branch, Station]] = []

        trials = self._trial_values()
        roots = {p: equations.root(self.values(p), settings.search) for p in trials}
        seeds = [(p, x) for p, x in roots.items() if x is not None]
        if not settings.search:
            seeds = seeds[:1]
        self.floors = self._floors([x for _, x in seeds], trials)
        for p, x in seeds:
            self._grow(x, p)
        while settings.search and (gaps := [p for p in trials if not self._covers(p)]):
            for x in equations.boundary_roots(self.values(gaps[0])):
                self._grow(x, gaps[0])
            trials = gaps[1:]

    def values(self, p: float) -> np.ndarray:
        """The value of every varied parameter, when the one that is followed is `p`."""
        return np.where(np.arange(len(self.base)) == self.axis, p, self.base)

    def bifurcations(self) -> list[tuple[Branch, Station]]:
        """Each bifurcation once: by period, and then from the start of the range to its stop."""
        found: list[tuple[Branch, Station]] = []
        for branch in self.branches:
            for station in branch.stations:
                if station.kind not in KINDS or _among(branch, station, found):
                    continue
                found.append((branch, station))
        return sorted(found, key=lambda at: (at[0].period, abs(at[1].point.y[-1] - self.span[0])))

    def _trial_values(self) -> list[float]:
        start, stop = self.span
        shares = np.concatenate([[1e-4], _SEED_SHARES, [1 - 1e-4]])
        values = start + (stop - start) * shares
        if start * stop > 0 and not 0.1 < start / stop < 10:
            values = np.concatenate([values, start * (stop / start) ** _SEED_SHARES[::2]])
        return sorted(values.tolist(), key=lambda p: abs(p - start))

    def _floors(self, roots: list[np.ndarray], trials: list[float]) -> np.ndarray:
        scales = self.equations.scales(self.values(trials[len(trials) // 2]))
        typical = np.median(np.abs(roots), axis=0) if roots else scales
        trusted = typical > (0 if self.settings.search else 1e-6 * scales)
        return 0.1 * np.where(trusted, typical, scales)

    def _system(self, period: int, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = self.equations.linearised(y[:-1], self.values(y[-1]), period)
        return residual, jacobian[:, [*range(len(residual)), len(residual) + self.axis]]

    def _curve(self, period: int) -> Curve:
        return Curve(functools.partial(self._system, period), self.floors, np.sort([self.span]))

    def _covers(self, p: float) -> bool:
        spans = ([station.point.y[-1] for station in branch.stations] for branch in self.branches)
        return any(min(span) <= p <= max(span) for span in spans)

    def _begin(self, point: Point, period: int) -> Branch | None:
        """A branch whose only station is `point`, unless that is negative."""
        curve, point = self._curve(period).settled(point)
        longest, positive = 1 / self.settings.num, self.settings.search
        branch = Branch(self.equations, curve, self.values, period, longest, positive)
        if not branch.admits(point):
            return None
        branch.stations.append(branch.station(point))
        return branch

    def _is_known(self, branch: Branch) -> bool:
        y = branch.stations[-1].point.y
        return any(other.period == branch.period and other.passes(y) for other in self.branches)

    def _grow(self, x: np.ndarray, p: float) -> None:
        """Follow the branch through a seed both ways, and then all that it leads to."""
        y = np.append(x, p)
        if any(branch.period == 1 and branch.passes(y) for branch in self.branches):
            return
        backwards = np.append(np.zeros_like(x), self.span[0] - self.span[1])
        point = self._curve(1).correct(y, backwards)
        if point is None or (branch := self._begin(point, 1)) is None:
            return
        branch.extend()
        branch.turn_round()
        closed = len(branch.stations) > 1 and (branch.stations[0].point.y == point.y).all()
        if not closed:
            cut_short = branch.cut_short
            branch.extend()
            branch.cut_short = branch.cut_short or cut_short
        self._add(branch)
        while self._pending:
            self._switch(*self._pending.popleft())

    def _add(self, branch: Branch) -> None:
        self.branches.append(branch)
        self._pending += [(branch, s) for s in branch.stations if s.kind in ("branch", "flip")]

    def _switch(self, parent: Branch, station: Station) -> None:
        if _among(parent, station, self._explored):
            return
        self._explored.append((parent, station))
        if station.kind == "flip":
            children = self._doubled(parent, station)
        elif station.sideways is not None:
            children = self._children(station, parent.period, (station.sideways, -station.sideways))
        else:
            return
        for child in children if self.settings.switch else ():
            first = child.stations[0].point
            # A linear model has a vertical line of equilibria at its threshold, which is no branch.
            if abs(child.curve.direction(first)[-1]) < 1e-9 or self._is_known(child):
                continue
            if len(self.branches) >= _MAX_BRANCHES:
                self.truncated = True
                return
            child.stations.insert(0, child.station(first._replace(y=station.point.y), "unlisted"))
            child.extend()
            if child.rejoined:
                self._rejoin(child)
            self._add(child)

    def _children(self, station: Station, period: int, ways: tuple) -> list[Branch]:
        points = [step_off(self._curve(period), station.point.y, way) for way in ways]
        children = [self._begin(point, period) for point in points if point is not None]
        if station.kind == "branch" and len(children) == len(ways) and not any(children):
            station.kind = "unlisted"  # what crosses here is negative on both sides
        return [child for child in children if child is not None]

    def _doubled(self, parent: Branch, station: Station) -> list[Branch]:
        if 2 * parent.period > self.settings.max_period or not self.equations.discrete:
            return []
        weights = parent.curve.weights(station.point.y)[:-1]
        matrix = (station.point.jacobian[:, :-1] + 2 * np.eye(len(weights))) * weights
        flipping = np.linalg.svd(matrix / weights[:, None])[2][-1] * weights
        return self._children(station, 2 * parent.period, (np.append(flipping, 0),))

    def _rejoin(self, cycle: Branch) -> None:
        """End a doubled cycle at the flip where it merges again, which then starts no other."""
        last = cycle.stations[-1].point
        half = cycle.period // 2
        values = self.values(last.y[-1])
        for shift in range(half):
            y = np.append(self.equations.image(last.y[:-1], values, shift), last.y[-1])
            for parent in self.branches:
                for flip in parent.stations if parent.period == half else ():
                    if flip.kind == "flip" and cycle.curve.distance(y, flip.point.y) < 1e-2:
                        self._explored.append((parent, flip))
                        p = flip.point.y[-1]
                        x = self.equations.image(flip.point.y[:-1], self.values(p), -shift % half)
                        cycle.stations.append(
                            cycle.station(last._replace(y=np.append(x, p)), "unlisted")
                        )
                        return


def _among(branch: Branch, station: Station, others: list[tuple[Branch, Station]]) -> bool:
    return any(
        (other.period, known.kind) == (branch.period, station.kind)
        and branch.curve.distance(station.point.y, known.point.y) < 1e-5
        for other, known in others
    )
