"""The food chain of Hastings and Powell 1991, and its first call in a new process."""

import numpy as np
from jaxtyping import Array

import popjax as pj

#: From a stable equilibrium, through the Hopf point, to the first doubling of the cycle. In chaos
#: no two solvers would agree.
GRID = {"b": np.linspace(2, 2.3, 64), "d": np.linspace(0.008, 0.0105, 64)}
START = {"x": 0.8, "y": 0.2, "z": 9.0}


def equations(x, y, z, b, d):
    grazed, hunted = 5 * x * y / (1 + b * x), 0.1 * y * z / (1 + 2 * y)
    return x * (1 - x) - grazed, grazed - hunted - 0.4 * y, hunted - d * z


class HastingsPowell(pj.Flow):
    b: float = pj.param(3.0)
    d: float = pj.param(0.01)

    def initial_state(self) -> dict:
        return dict(START)

    def rates(self, state: dict, t: Array) -> dict:
        changes = equations(*(state[name] for name in START), self.b, self.d)
        return dict(zip(START, changes, strict=True))
