"""Names as they appear in messages and results."""

from collections.abc import Iterable

import numpy as np

_MAX_NAMES_LISTED = 8


def listed(names: list[str]) -> str:
    """`names` as they read in a sentence."""
    if len(names) > _MAX_NAMES_LISTED:
        names = [*names[:_MAX_NAMES_LISTED], f"{len(names) - _MAX_NAMES_LISTED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def text(values: Iterable[object]) -> np.ndarray:
    """Strings of the one type that both Zarr and NetCDF store."""
    return np.array([str(value) for value in values], dtype=object)
