"""The (low, high) limits that drivers take by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from popjax.engine.designs import Sobol


def as_ranges(ranges: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """`ranges` as arrays of two numbers, checked as a design checks them."""
    Sobol(ranges, 1)
    return {name: np.asarray(pair, float) for name, pair in ranges.items()}
