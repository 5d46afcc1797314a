"""Finds the equilibria at one value of the parameters, from which branches are then followed.

Each set of species that can live without the others is searched in turn. Roots already found are
deflated, so that Newton's method goes on to others.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from popjax.analysis.bifurcations.equations import MAX_DEFLATED, Equations, Outline
from popjax.analysis.bifurcations.orbits import Signs, orbit, signs_of

#: Where in a range to watch orbits. Irregular, so that none is a bifurcation at a round value.
TRIAL_SHARES = (0.0013, 0.2618, 0.5236, 0.7639, 0.9987)

_MAX_COMMUNITIES = 256
# How far from a root, in logarithms, the search for its neighbours starts.
_DISPLACEMENTS = (0.5, 2.5, 1.2, 0.1)
# Shares of an unknown's size: between two roots that are the same, and of one that is absent.
_SAME = 1e-6
_ABSENT = 1e-11

_Attempt = tuple[np.ndarray, np.ndarray, bool]  # a guess, which of it is logged, whether damped


@dataclasses.dataclass
class Seeds:
    """Searches one model. `typical` are parameter values at which to learn who can live alone."""

    equations: Equations
    signs: Signs
    typical: np.ndarray
    #: Whether some search stopped at the most roots that can be deflated.
    crowded: bool = False

    @classmethod
    def across(cls, equations: Equations, trials: Sequence[np.ndarray]) -> "Seeds":
        """The searches of a model whose parameters range over `trials`."""
        return cls(equations, signs_of(equations, trials), trials[len(trials) // 2])

    def first(self, values: np.ndarray) -> list[np.ndarray]:
        """The first equilibrium found with every species present, if there is one."""
        outline = self.equations.outline(values)
        for attempt in self._attempts(outline, np.ones(len(outline.start), bool)):
            x = self._root(values, outline, attempt, [])
            if x is not None and self.is_saturated(x, values):
                return [x]
        return []

    def coexisting(self, values: np.ndarray, known: list[np.ndarray]) -> list[np.ndarray]:
        """The equilibria with every species present, other than those `known`."""
        outline = self.equations.outline(values)
        attempts = list(self._attempts(outline, np.ones(len(outline.start), bool)))
        return self._others(values, outline, attempts, known)

    def lacking(self, values: np.ndarray) -> list[np.ndarray]:
        """The equilibria that lack some species, perhaps with repeats."""
        outline, roots = self.equations.outline(values), []
        for attempts in self._boundary_attempts(values, outline):
            roots += self._others(values, outline, attempts, [])
        return roots

    def omissions(self) -> list[str]:
        """A sentence on each way in which the searches so far are known to be incomplete."""
        found = []
        if self.crowded:
            found.append(
                f"The search stopped at {MAX_DEFLATED} equilibria of the same species, so branches "
                "may be missing. To follow a chosen one, give `initial` and search=False."
            )
        if self.equations.traits.cheap and self.communities is None:
            found.append(
                f"More than {_MAX_COMMUNITIES} sets of species can live without the others, too "
                "many to search. Stable equilibria that lack species may be missing, unless the "
                "initial state leads to them."
            )
        return found

    def is_saturated(self, x: np.ndarray, values: np.ndarray) -> bool:
        """Whether every species that is absent from the equilibrium `x` would decline if rare."""
        absent = np.flatnonzero((x == 0) & ~self.signs.lasting)
        if not len(absent):
            return True
        block = self.equations.linearised(x, values, 1)[1][np.ix_(absent, absent)]
        if not np.isfinite(block).all():
            return True  # so that its modes decide
        growth = np.linalg.eigvals(block)
        return bool(growth.real.max() < -1e-12 * np.abs(growth).max())

    @functools.cached_property
    def communities(self) -> list[np.ndarray] | None:
        """Each set of unknowns, short of all, that leaves the rest at zero; None if too many.

        Without its adults a species has no young either, so there are seldom many.
        """
        if not self.equations.traits.cheap:
            return None
        scales = self.equations.outline(self.typical).scales
        sizes = scales * np.random.RandomState(0).uniform(0.3, 0.9, len(scales))

        def closure(present: np.ndarray) -> np.ndarray:
            while not present.all():
                supplied = self.equations.linearised(sizes * present, self.typical, 1)[0] != 0
                if not (supplied & ~present).any():
                    break
                present = present | supplied
            return present

        found = [closure(np.zeros(len(sizes), bool))]
        seen = {found[0].tobytes()}
        for present in found:
            for newcomer in np.eye(len(sizes), dtype=bool)[~present]:
                if (larger := closure(present | newcomer)).tobytes() not in seen:
                    seen.add(larger.tobytes())
                    found.append(larger)
            if len(found) > _MAX_COMMUNITIES:
                return None
        return [present for present in found[::-1] if not present.all()]

    def _attempts(self, outline: Outline, present: np.ndarray) -> Iterator[_Attempt]:
        """The problem's own guesses, with only those `present`, and then guesses of either sign."""
        guesses, logged, damped = map(np.asarray, outline.guesses)
        damped = np.broadcast_to(damped.astype(bool), len(guesses))
        for guess, logs, slowly in zip(guesses, logged, damped, strict=True):
            yield np.where(present, guess, 0), logs | ~present, slowly
        if (signed := self.signs.lasting & present).any():
            mixed = np.random.RandomState(0).choice([-1, 1], (6, len(present)))
            for sign in np.unique([[-1] * len(present), [1] * len(present), *mixed], axis=0):
                for multiple in (1, 30):
                    guess = multiple * outline.scales * np.where(signed, sign, present)
                    yield guess, ~signed, False

    def _boundary_attempts(self, values: np.ndarray, outline: Outline) -> Iterator[list[_Attempt]]:
        """The attempts on each community."""
        if self.communities is not None:
            for present in self.communities:
                attempts = list(self._attempts(outline, present))
                # What a conservation law fixes may be zero, which no logarithm reaches.
                unlogged = outline.scales * present, ~present, False
                yield [*attempts, unlogged] if present.any() else [unlogged]
            return
        guesses, traits = list(outline.boundary_guesses), self.equations.traits
        if traits.in_state:
            end = orbit(self.equations, values, outline.start, outline.scales, self.signs.crossing)
            survives = (np.abs(end[-1]) > 1e-6 * outline.scales) | self.signs.crossing
            guesses.append(np.where(survives, end[-1], 0))
        for guess in guesses:
            logged = ~traits.any_sign & ~self.signs.lasting & (guess >= 0)
            yield [(guess, logged | (guess == 0), False)]

    def _others(
        self,
        values: np.ndarray,
        outline: Outline,
        attempts: list[_Attempt],
        known: list[np.ndarray],
    ) -> list[np.ndarray]:
        """The new roots that `attempts` lead to, and that lie near those or the `known` ones."""
        roots = known[:MAX_DEFLATED]
        attempts = attempts + [near for x in roots for near in self._beside(x, outline)]
        for attempt in attempts:
            if len(roots) == MAX_DEFLATED:
                self.crowded = True
                break
            x = self._root(values, outline, attempt, roots)
            if x is not None and not any(self._same(x, other, outline) for other in roots):
                roots.append(x)
                attempts += self._beside(x, outline)
        return roots[len(known) :]

    def _beside(self, x: np.ndarray, outline: Outline) -> Iterator[_Attempt]:
        """Guesses on both sides of a root, in a few directions."""
        signed = self.signs.lasting | (x < 0)
        if not (x.any() or signed.any()):
            return
        directions = np.random.RandomState(0).standard_normal((len(_DISPLACEMENTS), len(x)))
        directions[0] = 1
        cheap, sizes = self.equations.traits.cheap, np.maximum(np.abs(x), outline.scales)
        for length, direction in zip(
            _DISPLACEMENTS[: None if cheap else 1], directions, strict=False
        ):
            for side in (length, -length):
                step = side * direction / np.abs(direction).max()
                yield np.where(signed, x + sizes * step, x * np.exp(step)), ~signed, False

    def _root(
        self, values: np.ndarray, outline: Outline, attempt: _Attempt, deflated: list[np.ndarray]
    ) -> np.ndarray | None:
        """The root of one attempt, unless it is negative where no orbit goes."""
        x = self.equations.root(values, *attempt, deflated)
        if x is None:
            return None
        x = np.where(attempt[1] | (np.abs(x) > _ABSENT * outline.scales), x, 0)
        negative = (x < 0) & ~self.signs.lasting
        if negative.any() and (negative & ~self.equations.may_be_negative(values)).any():
            return None
        return x

    def _same(self, a: np.ndarray, b: np.ndarray, outline: Outline) -> bool:
        floors = outline.scales * (self.signs.lasting | self.equations.traits.any_sign)
        return bool((np.abs(a - b) <= _SAME * np.maximum(np.abs(a), floors)).all())
