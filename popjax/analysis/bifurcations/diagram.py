"""Finds the branches along one parameter: from seeds, then from each other's bifurcations."""

import dataclasses
import functools
from collections import deque

import numpy as np

from popjax.analysis.bifurcations.arclength import Curve, Point
from popjax.analysis.bifurcations.branch import KINDS, Branch, BranchPoint
from popjax.analysis.bifurcations.crossing import step_off
from popjax.analysis.bifurcations.equations import Equations
from popjax.analysis.bifurcations.seeds import Seeds
from popjax.core.paths import get_parameter
from popjax.core.status import Status

# Irregular, so that none falls on a bifurcation at a round value.
_SEED_SHARES = (np.arange(16) + 0.3819660112501051) / 16
_INSET = 1e-4
_MAX_BRANCHES = 64
# Of one community at one value of the parameter. More communities get fewer values.
_MAX_SEARCHES = 160
_STEPS_TO_THE_RANGE = 25


@dataclasses.dataclass(frozen=True)
class Settings:
    """The options of `continuation`."""

    num: int
    max_period: int
    switch: bool
    search: bool


class Diagram:
    """The branches over `span` of the parameter number `axis`, with the others at `base`.

    Without `seeds` it starts only from the equilibrium nearest the initial state.
    """

    def __init__(
        self,
        equations: Equations,
        base: np.ndarray,
        axis: int,
        span: tuple[float, float],
        settings: Settings,
        seeds: Seeds | None,
    ) -> None:
        self.equations, self.base, self.axis = equations, base, axis
        self.span, self.settings = span, settings
        self.branches: list[Branch] = []
        self.truncated = False
        self._pending: deque[tuple[Branch, BranchPoint]] = deque()
        self._explored: list[tuple[Branch, BranchPoint]] = []

        self._seeds, self._signed = seeds, np.ones(equations.traits.any_sign.shape, bool)
        if seeds is None:
            self._follow_nearest()
        else:
            self._signed = seeds.signs.crossing
            self._follow_all(seeds)
        if not self.branches:
            # This raises an error if the cause is forcing.
            middle = self.values(sum(span) / 2)
            equations.spectrum(equations.outline(middle).start, middle, 1)

    def values(self, p: float) -> np.ndarray:
        """The value of every varied parameter, when the one that is followed is `p`."""
        return np.where(np.arange(len(self.base)) == self.axis, p, self.base)

    def bifurcations(self) -> list[tuple[Branch, BranchPoint]]:
        """Each bifurcation once: by period, and then from the start of the range to its stop."""
        found: list[tuple[Branch, BranchPoint]] = []
        for branch in self.branches:
            for node in branch.nodes:
                if node.kind not in KINDS or _among(branch, node, found):
                    continue
                found.append((branch, node))
        return sorted(found, key=lambda at: (at[0].period, abs(at[1].point.y[-1] - self.span[0])))

    def omissions(self) -> list[str]:
        """A sentence on each thing that the diagram is known to lack."""
        parameter, found = self.equations.paths[self.axis], []
        for number, branch in enumerate(self.branches):
            values = [node.point.y[-1] for node in branch.nodes]
            where = f"Branch {number}, which spans {parameter} = {_extent(values)},"
            if branch.cut_short:
                found.append(
                    f"{where} ends because {branch.cut_short}. Bifurcations beyond it are missing."
                )
            if failure := max(node.spectrum.status for node in branch.nodes):
                meaning = Status(failure).name.lower().replace("_", "-")
                found.append(
                    f"{where} has points of status {meaning!r}. "
                    "Bifurcations among them are missing."
                )
            if beyond := [node.point.y[-1] for node in branch.nodes if node.spectrum.cut_short]:
                found.append(
                    f"On branch {number}, for {parameter} = {_extent(beyond)}, all the modes that "
                    "are followed grow. Later Hopf points there are missing from the list. None "
                    "of them changes the equilibrium's stability."
                )
        if self.truncated:
            found.append(
                f"Only the first {len(self.branches)} branches were followed. Narrow the range."
            )
        return found + (self._seeds.omissions() if self._seeds else [])

    def _trial_values(self) -> list[float]:
        """Where to look for equilibria, from the start of the range to its stop."""
        low, high = sorted(self.span)
        values = low + (high - low) * np.concatenate([[_INSET], _SEED_SHARES, [1 - _INSET]])
        if low * high > 0 and not 0.1 < low / high < 10:
            values = np.concatenate([values, low * (high / low) ** _SEED_SHARES[::2]])
        return sorted(values.tolist(), key=lambda p: abs(p - self.span[0]))

    def _follow_all(self, seeds: Seeds) -> None:
        """Follow every equilibrium that no absent species can invade, and all that it leads to."""
        trials = self._trial_values()
        # A branch that joins another only outside the range must pass through one of its ends.
        spare = (
            _MAX_SEARCHES // (1 + len(seeds.communities)) if seeds.communities is not None else 0
        )
        count = int(np.clip(spare, 2, len(trials)))
        thorough = [trials[round(i)] for i in np.linspace(0, len(trials) - 1, count)]
        first = {p: seeds.first(self.values(p)) for p in trials}
        others = {p: seeds.coexisting(self.values(p), first[p]) for p in thorough if first[p]}
        lacking = {p: seeds.lacking(self.values(p)) for p in thorough}
        saturated = [
            (p, x)
            for found in (first, others, lacking)
            for p, roots in found.items()
            for x in roots
            if seeds.is_saturated(x, self.values(p))
        ]
        self._set_floors(saturated, trials[len(trials) // 2])
        for p, x in saturated:
            self._grow(x, p)
        for p in trials:
            if not self._covers(p):
                for x in lacking[p] if p in lacking else seeds.lacking(self.values(p)):
                    self._grow(x, p)

    def _follow_nearest(self) -> None:
        """Follow the branch of the initial state, whichever way the range runs.

        That state belongs to the model's own value of the parameter, unless it is much nearer to
        an equilibrium at an end of the range.
        """
        trials = sorted(self._trial_values())
        own = float(get_parameter(self.equations.model, self.equations.paths[self.axis]))
        # Beside it, since a round value may be a bifurcation.
        inside = np.clip(own + _SEED_SHARES[0] * _INSET * np.ptp(self.span), trials[0], trials[-1])
        outside = not min(self.span) <= own <= max(self.span)
        preferred = {trials[0]: 1.0, trials[-1]: 1.0, own if outside else float(inside): 0.1}
        found = [
            (weight * at[0], p, at[1])
            for p, weight in preferred.items()
            if (at := self._nearest(p))
        ]
        candidates = [(p, x) for _, p, x in sorted(found, key=lambda each: each[0])]
        for p in sorted(trials, key=lambda p: abs(p - own)):
            candidates += [(p, at[1])] if (at := self._nearest(p)) else []
        for p, x in candidates:
            self._set_floors([(p, x)], p)
            if outside and p == own:
                *arrived, p = self._carried(x, own, float(inside))
                x = np.array(arrived)
            if p in self.span or min(self.span) < p < max(self.span):
                self._grow(x, p)
            if self.branches:
                return

    def _nearest(self, p: float) -> tuple[float, np.ndarray] | None:
        """How far from the initial state the root that Newton's method reaches lies, and it."""
        start, scales = self.equations.outline(self.values(p))[:2]
        x = self.equations.root(self.values(p), start, np.zeros(len(start), bool))
        return None if x is None else (float(np.linalg.norm((x - start) / scales)), x)

    def _carried(self, x: np.ndarray, p: float, target: float) -> np.ndarray:
        """Where the branch through a root outside the range ends, on its way to `target`."""
        curve = dataclasses.replace(self._curve(1), ranges=np.sort([[p, target]]))
        y = np.append(x, p)
        if (point := curve.correct(y, np.append(0 * x, target - p))) is None:
            return y
        curve, point = curve.settled(point)
        return curve.trace(point, 1 / _STEPS_TO_THE_RANGE, lambda a, b: True)[0][-1].y

    def _set_floors(self, roots: list[tuple[float, np.ndarray]], p: float) -> None:
        """Each unknown's floor is a tenth of its usual size on the branch where it is least."""
        scales = self.equations.outline(self.values(p)).scales
        least: dict[float, np.ndarray] = {}
        for at, x in roots:
            # Where a variable passes through zero, its size says nothing of its scale.
            trusted = np.abs(x) > 1e-6 * scales * self._signed
            least[at] = np.fmin(least.get(at, np.nan), np.where(trusted, np.abs(x), np.nan))
        sizes = np.ma.masked_invalid([np.nan * scales, *least.values()])
        usual = np.ma.filled(np.ma.median(sizes, axis=0), np.nan)
        self.floors = 0.1 * np.where(np.isnan(usual), scales, usual)

    def _system(self, period: int, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = self.equations.linearised(y[:-1], self.values(y[-1]), period)
        return residual, jacobian[:, [*range(len(residual)), len(residual) + self.axis]]

    def _curve(self, period: int) -> Curve:
        return Curve(functools.partial(self._system, period), self.floors, np.sort([self.span]))

    def _covers(self, p: float) -> bool:
        spans = ([node.point.y[-1] for node in branch.nodes] for branch in self.branches)
        return any(min(span) <= p <= max(span) for span in spans)

    def _begin(self, point: Point, period: int) -> Branch | None:
        """A branch whose only node is `point`, unless that is negative."""
        curve, point = self._curve(period).settled(point)
        longest = 1 / self.settings.num
        branch = Branch(self.equations, curve, self.values, period, longest, self._signed)
        if not branch.admits(point):
            return None
        branch.nodes.append(branch.node(point))
        return branch

    def _is_known(self, branch: Branch) -> bool:
        y = branch.nodes[-1].point.y
        return any(other.period == branch.period and other.passes(y) for other in self.branches)

    def _grow(self, x: np.ndarray, p: float) -> None:
        """Follow the branch through a seed both ways, and then all that it leads to."""
        y = np.append(x, p)
        if any(branch.period == 1 and branch.passes(y) for branch in self.branches):
            return
        backwards = np.append(np.zeros_like(x), self.span[0] - self.span[1])
        if len(self.branches) >= _MAX_BRANCHES:
            self.truncated = True
            return
        point = self._curve(1).correct(y, backwards)
        if point is None or (branch := self._begin(point, 1)) is None:
            return
        branch.extend()
        branch.turn_round()
        closed = len(branch.nodes) > 1 and (branch.nodes[0].point.y == point.y).all()
        if not closed:
            cut_short = branch.cut_short
            branch.extend()
            branch.cut_short = branch.cut_short or cut_short
        self._add(branch)
        while self._pending:
            self._switch(*self._pending.popleft())

    def _add(self, branch: Branch) -> None:
        self.branches.append(branch)
        self._pending += [(branch, s) for s in branch.nodes if s.kind in ("branch", "flip")]

    def _switch(self, parent: Branch, node: BranchPoint) -> None:
        if _among(parent, node, self._explored):
            return
        self._explored.append((parent, node))
        if node.kind == "flip":
            children = self._doubled(parent, node)
        elif node.sideways is not None:
            children = self._children(node, parent.period, (node.sideways, -node.sideways))
        else:
            return
        for child in children if self.settings.switch else ():
            first = child.nodes[0].point
            # A linear model has a vertical line of equilibria at its threshold, which is no branch.
            if abs(child.curve.direction(first)[-1]) < 1e-9 or self._is_known(child):
                continue
            if len(self.branches) >= _MAX_BRANCHES:
                self.truncated = True
                return
            child.nodes.insert(0, child.node(first._replace(y=node.point.y), "unlisted"))
            child.extend()
            if child.rejoined:
                self._rejoin(child)
            self._add(child)

    def _children(self, node: BranchPoint, period: int, ways: tuple) -> list[Branch]:
        points = [step_off(self._curve(period), node.point.y, way) for way in ways]
        children = [self._begin(point, period) for point in points if point is not None]
        if node.kind == "branch" and len(children) == len(ways) and not any(children):
            node.kind = "unlisted"  # what crosses here is negative on both sides
        return [child for child in children if child is not None]

    def _doubled(self, parent: Branch, node: BranchPoint) -> list[Branch]:
        if 2 * parent.period > self.settings.max_period or not self.equations.traits.discrete:
            return []
        weights = parent.curve.weights(node.point.y)[:-1]
        matrix = (node.point.jacobian[:, :-1] + 2 * np.eye(len(weights))) * weights
        flipping = np.linalg.svd(matrix / weights[:, None])[2][-1] * weights
        return self._children(node, 2 * parent.period, (np.append(flipping, 0),))

    def _rejoin(self, cycle: Branch) -> None:
        """End a doubled cycle at the flip where it merges again, which then starts no other."""
        last = cycle.nodes[-1].point
        half = cycle.period // 2
        values = self.values(last.y[-1])
        for shift in range(half):
            y = np.append(self.equations.image(last.y[:-1], values, shift), last.y[-1])
            for parent in self.branches:
                for flip in parent.nodes if parent.period == half else ():
                    if flip.kind == "flip" and cycle.curve.distance(y, flip.point.y) < 1e-2:
                        self._explored.append((parent, flip))
                        p = flip.point.y[-1]
                        x = self.equations.image(flip.point.y[:-1], self.values(p), -shift % half)
                        cycle.nodes.append(cycle.node(last._replace(y=np.append(x, p)), "unlisted"))
                        return


def _among(branch: Branch, node: BranchPoint, others: list[tuple[Branch, BranchPoint]]) -> bool:
    return any(
        (other.period, known.kind) == (branch.period, node.kind)
        and branch.curve.distance(node.point.y, known.point.y) < 1e-5
        for other, known in others
    )


def _extent(values: list[float]) -> str:
    return f"{min(values):.6g} to {max(values):.6g}"
