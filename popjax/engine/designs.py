"""Sets of parameter values that are not a full grid."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from popjax.core.errors import PopjaxError, whole_number


def as_values(path: str, values: object) -> np.ndarray:
    """The values along one axis, as a non-empty one-dimensional array of numbers."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or array.ndim != 1:
        shown = f"an array of shape {array.shape}" if array.ndim > 1 else f"{values!r:.60}"
        raise PopjaxError(
            f"The values of {path!r} must be a flat list of numbers, such as [0.1, 0.2] or "
            f"np.linspace(0, 1, 100), not {shown}."
        )
    if array.size == 0:
        raise PopjaxError(f"The axis {path!r} is empty. Give it at least one value.")
    return array


class _Table(Protocol):
    """Columns by name, as in a dict or a pandas DataFrame."""

    def items(self) -> Iterable[tuple[str, ArrayLike]]: ...


PointsLike: TypeAlias = _Table | Sequence[Mapping[str, float]]


class Points:
    """Listed combinations of parameter values. A sweep over them has the one dimension `point`.

    Args:
        values: Columns of equal length by path, a DataFrame, or a list of dicts, one to a point.
    """

    #: What fixed the points, if they were drawn at random.
    _seed: int | None = None

    def __init__(self, values: PointsLike) -> None:
        if isinstance(values, Sequence):
            rows = values
            if not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
                raise PopjaxError(
                    "Each point must be a dict that names the same parameters, such as "
                    "[{'b': 5, 'c_pa': 0.1}, {'b': 7, 'c_pa': 0.3}]."
                )
            values = {path: [row[path] for row in rows] for path in (rows[0] if rows else ())}
        if not hasattr(values, "items") or not (columns := dict(values.items())):
            raise PopjaxError("There are no points. Give at least one, such as [{'b': 5}].")
        self.columns = {path: as_values(path, column) for path, column in columns.items()}
        lengths = {path: len(column) for path, column in self.columns.items()}
        if len(set(lengths.values())) > 1:
            raise PopjaxError(
                f"The columns of points differ in length: {lengths}. Make them equal."
            )

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} points of {', '.join(self.columns)})"


class _Sampled(Points):
    def __init__(self, ranges: Mapping[str, tuple[float, float]], num: int, seed: int = 0) -> None:
        whole_number("num", num, 1)
        whole_number("seed", seed, 0)
        if not isinstance(ranges, Mapping) or not ranges:
            raise PopjaxError("Give the range of at least one parameter, such as {'b': (2, 20)}.")
        limits = {path: as_values(path, pair) for path, pair in ranges.items()}
        for path, pair in limits.items():
            if len(pair) != 2 or not np.isfinite(pair).all() or pair[0] >= pair[1]:
                raise PopjaxError(
                    f"The range of {path!r} must be (low, high) with low < high, "
                    f"not {ranges[path]}."
                )
        self._seed = int(seed)
        unit = self._unit_sample(len(limits), int(num), int(seed))
        super().__init__(
            {
                path: low + (high - low) * column
                for (path, (low, high)), column in zip(limits.items(), unit.T, strict=True)
            }
        )

    def _unit_sample(self, dimension: int, num: int, seed: int) -> np.ndarray:
        raise NotImplementedError


class Sobol(_Sampled):
    """`num` points of a scrambled Sobol sequence; a power of two covers the ranges most evenly.

    Args:
        ranges: (low, high) for each path.
        num: The number of points.
        seed: Fixes the scrambling.
    """

    def _unit_sample(self, dimension: int, num: int, seed: int) -> np.ndarray:
        from scipy.stats import qmc

        return qmc.Sobol(dimension, rng=seed).random_base2((num - 1).bit_length())[:num]


class LatinHypercube(_Sampled):
    """`num` points, one in each of `num` equal slices of every parameter's range.

    Args:
        ranges: (low, high) for each path.
        num: The number of points.
        seed: Fixes the pairing of slices and the place in each.
    """

    def _unit_sample(self, dimension: int, num: int, seed: int) -> np.ndarray:
        from scipy.stats import qmc

        return qmc.LatinHypercube(dimension, rng=seed).random(num)
