"""What a family of your own can offer beyond its step. docs/extending.md shows how."""

from popjax.core.capabilities import (
    Capabilities,
    CompilerHints,
    Discretisation,
    LinearTheory,
    LowDensity,
    Noise,
    Space,
    StateSpace,
    TimeAxis,
    VectorField,
)
from popjax.core.steady import Steady

__all__ = [
    "Capabilities",
    "CompilerHints",
    "Discretisation",
    "LinearTheory",
    "LowDensity",
    "Noise",
    "Space",
    "StateSpace",
    "Steady",
    "TimeAxis",
    "VectorField",
]
