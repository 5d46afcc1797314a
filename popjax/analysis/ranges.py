"""The (low, high) limits that drivers take by name."""

from collections.abc import Mapping

import numpy as np

from popjax.engine.designs import Sobol


def as_ranges(ranges: Mapping[str, tuple[float, float]]) -> dict[str, np.ndarray]:
    """`ranges` as arrays of two numbers, checked as a design checks them."""
    Sobol(ranges, 1)
    return {name: np.asarray(pair, float) for name, pair in ranges.items()}
