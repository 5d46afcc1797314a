"""One or two species in continuous time."""

from dataclasses import replace
from typing import ClassVar

from jaxtyping import Array

from popjax.core.capabilities import Capabilities, LowDensity
from popjax.core.fields import param
from popjax.core.labels import Labels
from popjax.core.model import State
from popjax.families.flow import PopulationFlow

__all__ = [
    "BatchCulture",
    "Competition",
    "Logistic",
    "LotkaVolterra",
    "Malthus",
    "Mutualism",
    "PreyPredator",
]


class _OneSpecies(PopulationFlow):
    def profiles(self, state: State) -> dict[str, Array]:
        return {"growth_per_head": self._vector_field(state, 0)["N"] / state["N"]}

    def capabilities(self) -> Capabilities:
        own = super().capabilities()
        return replace(own, state=replace(own.state, labels=self._labels))

    def _labels(self) -> Labels:
        return Labels(attrs={"growth_per_head": {"long_name": "growth rate per head"}})


class Malthus(_OneSpecies):
    """Exponential growth.

        dN/dt = r N

    Source: Dilão 2004, eq. 1; the defaults are those of its Fig. 2.
    """

    r: float = param(1.0, description="growth rate per head")

    def initial_state(self) -> State:
        return {"N": 1.0}

    def rates(self, state: State, t: Array) -> State:
        return {"N": self.r * state["N"]}


class Logistic(_OneSpecies):
    """Verhulst's growth towards a carrying capacity.

        dN/dt = r N (1 - N / K)

    Source: Dilão 2004, eq. 2; the defaults are those of its Fig. 2.
    """

    r: float = param(1.0, description="growth rate per head at low density")
    K: float = param(10.0, low=0, exclusive=True, description="carrying capacity")

    def initial_state(self) -> State:
        return {"N": 1.0}

    def rates(self, state: State, t: Array) -> State:
        return {"N": self.r * state["N"] * (1 - state["N"] / self.K)}


class BatchCulture(_OneSpecies):
    """A population N that grows on a resource A, which is not renewed, and then dies out.

        dN/dt = r0 e N A - d N
        dA/dt = -r0 N A

    Source: Dilão 2004, eq. 7, where N is x; the defaults are those of its Fig. 2.
    """

    r0: float = param(1.0, low=0, description="rate at which individuals meet the resource")
    e: float = param(1.0, low=0, description="offspring per unit of resource")
    d: float = param(0.01, low=0, description="death rate")

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), low_density=LowDensity(births=("e",)))

    def initial_state(self) -> State:
        return {"N": 1.0, "A": 9.0}

    def rates(self, state: State, t: Array) -> State:
        eaten = self.r0 * state["N"] * state["A"]
        return {"N": self.e * eaten - self.d * state["N"], "A": -eaten}

    def abundance(self, state: State) -> Array:
        return state["N"]


class _TwoSpecies(PopulationFlow):
    c1: float = param(0.05, low=0, description="effect of y on the growth of x")
    c2: float = param(0.01, low=0, description="effect of x on the growth of y")
    K_x: float = param(15.0, low=0, exclusive=True, description="carrying capacity of x alone")
    K_y: float = param(10.0, low=0, exclusive=True, description="carrying capacity of y alone")
    r_x: float = param(1.0, low=0, description="growth rate of x at low density")
    r_y: float = param(1.0, low=0, description="growth rate of y at low density")

    #: Whether x gains or loses by y, and y by x.
    _signs: ClassVar[tuple[int, int]]

    def initial_state(self) -> State:
        return {"x": 1.0, "y": 1.0}

    def rates(self, state: State, t: Array) -> State:
        x, y = state["x"], state["y"]
        return {
            "x": self.r_x * x * (1 - x / self.K_x + self._signs[0] * self.c1 * y),
            "y": self.r_y * y * (1 - y / self.K_y + self._signs[1] * self.c2 * x),
        }


class PreyPredator(_TwoSpecies):
    """A prey x and a predator y that has other food too. They coexist if c1 K_y < 1.

        dx/dt = r_x x (1 - x / K_x - c1 y)
        dy/dt = r_y y (1 - y / K_y + c2 x)

    Source: Dilão 2004, eqs. 8 and 11; the defaults are those of its Fig. 5.
    """

    _signs: ClassVar[tuple[int, int]] = (-1, 1)


class Competition(_TwoSpecies):
    """Two competitors. They coexist if c1 K_y < 1 and c2 K_x < 1; if both exceed 1, either can win.

        dx/dt = r_x x (1 - x / K_x - c1 y)
        dy/dt = r_y y (1 - y / K_y - c2 x)

    Source: Dilão 2004, eqs. 8 and 11; the defaults are those of its Fig. 5.
    """

    _signs: ClassVar[tuple[int, int]] = (-1, -1)


class Mutualism(_TwoSpecies):
    """Two mutualists. If c1 c2 K_x K_y > 1 their numbers become infinite in a finite time.

        dx/dt = r_x x (1 - x / K_x + c1 y)
        dy/dt = r_y y (1 - y / K_y + c2 x)

    Source: Dilão 2004, eqs. 8 and 11; the defaults are those of its Fig. 5.
    """

    _signs: ClassVar[tuple[int, int]] = (1, 1)


class LotkaVolterra(PopulationFlow):
    """A prey x and a predator y that cycle neutrally about (1 / c2, 1 / c1).

        dx/dt = r_x x (1 - c1 y)
        dy/dt = r_y y (c2 x - 1)

    Every orbit conserves H = r_y (ln x - c2 x) + r_x (ln y - c1 y).

    Source: Dilão 2004, eq. 14; the defaults are those of its Fig. 6.
    """

    c1: float = param(1.0, low=0, description="effect of the predator on the prey's growth")
    c2: float = param(1.0, low=0, description="effect of the prey on the predator's growth")
    r_x: float = param(1.0, low=0, description="growth rate of the prey alone")
    r_y: float = param(1.0, low=0, description="death rate of the predator alone")

    def initial_state(self) -> State:
        return {"x": 2.0, "y": 1.0}

    def rates(self, state: State, t: Array) -> State:
        x, y = state["x"], state["y"]
        return {"x": self.r_x * x * (1 - self.c1 * y), "y": self.r_y * y * (self.c2 * x - 1)}
