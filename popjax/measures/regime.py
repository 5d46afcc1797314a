"""The kinds of long-run behaviour."""

from enum import IntEnum


class Regime(IntEnum):
    """The `regime` variable of a result. Stored results hold these numbers: never reuse one."""

    UNRESOLVED = 0
    EXTINCT = 1
    EQUILIBRIUM = 2
    PERIODIC = 3
    QUASI_PERIODIC = 4
    CHAOTIC = 5
    DIVERGED = 6
    STOCHASTIC = 7  # a model with process noise that persists
