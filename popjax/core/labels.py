"""How the arrays of a model or a measure are labelled in a Dataset."""

import dataclasses
from collections.abc import Mapping
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike


@dataclasses.dataclass(frozen=True)
class Labels:
    """Names for the axes of arrays, and attributes. Entries for absent variables are ignored.

    Attributes:
        dims: The dimensions of each variable that is not a scalar.
        coords: The concrete values along each dimension.
        attrs: The attributes of each variable or coordinate.
    """

    dims: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    coords: Mapping[str, ArrayLike] = dataclasses.field(default_factory=dict)
    attrs: Mapping[str, Mapping[str, object]] = dataclasses.field(default_factory=dict)

    def __or__(self, other: "Labels") -> "Labels":
        return Labels(
            {**self.dims, **other.dims},
            {**self.coords, **other.coords},
            {**self.attrs, **other.attrs},
        )

    def in_use(self) -> "Labels":
        """Without the coordinates of dimensions that no variable has."""
        used = {dim for dims in self.dims.values() for dim in dims}
        coords = {dim: values for dim, values in self.coords.items() if dim in used}
        return Labels(self.dims, coords, self.attrs)

    def dims_of(self, name: str, ndim: int) -> tuple[str, ...]:
        """The dimensions of variable `name`, made up if none were given."""
        if name in self.dims:
            return self.dims[name]
        return tuple(f"{name}_index{axis or ''}" for axis in range(ndim))


def flag_attrs(codes: type[IntEnum]) -> dict[str, object]:
    """The CF attributes of a variable that holds `codes`."""
    return {
        "flag_values": np.array([int(code) for code in codes], dtype=np.int8),
        "flag_meanings": " ".join(code.name.lower().replace("_", "-") for code in codes),
    }
