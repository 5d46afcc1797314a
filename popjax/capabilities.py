"""What a family of your own can offer beyond its step. docs/extending.md shows how."""

from popjax.core.capabilities import (
    Capabilities,
    Discretisation,
    LinearTheory,
    LowDensity,
    Noise,
    Space,
    StateSpace,
    TimeAxis,
    Tuning,
    VectorField,
)
from popjax.core.steady import Steady

__all__ = [
    "Capabilities",
    "Discretisation",
    "LinearTheory",
    "LowDensity",
    "Noise",
    "Space",
    "StateSpace",
    "Steady",
    "TimeAxis",
    "Tuning",
    "VectorField",
]
