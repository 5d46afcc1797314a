"""Whether stored results are those that would be computed now, as far as rounding can tell.

How closely a number can be expected to repeat is measured, by computing it again with the
parameters nudged by as much as rounding or the solver's tolerance might move the state. A cell at
an equilibrium must then agree to many digits, and a chaotic one only within its own scatter.
"""

import enum
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np

from popjax.compiler.tracing import is_number

_Tree = TypeVar("_Tree")
#: Each variable, with the cells along its first axis.
Cells = Mapping[str, np.ndarray]

_ROUNDING = {"float64": 1e-12, "float32": 2e-6}
_NUDGES_PER_TOLERANCE = 10
# A number may differ by this many nudges of its size, plus this many times its scatter.
_NUDGES_ALLOWED, _SCATTERS_ALLOWED = 100, 10
_MIN_CHAOTIC_CELLS_TO_OUTVOTE = 3


class Agreement(enum.Enum):
    CLOSE = enum.auto()
    STATISTICAL = enum.auto()  # every cell is chaotic, so a small change would not show
    NONE = enum.auto()


def nudge_size(dtype: str, solver_tolerance: float) -> float:
    """The share by which a change of version might disturb a computation."""
    return max(_ROUNDING[dtype], _NUDGES_PER_TOLERANCE * solver_tolerance)


def nudged(tree: _Tree, share: float, seed: int) -> _Tree:
    """`tree` with each real number changed by between `share` and twice that."""
    generator = np.random.default_rng(seed)

    def moved(leaf: object) -> object:
        if not is_number(leaf) or not jax.dtypes.issubdtype(jax.typeof(leaf).dtype, np.floating):
            return leaf
        values = np.asarray(leaf, np.float64)
        values = values * (1 + share * generator.uniform(1, 2, values.shape))
        return float(values) if isinstance(leaf, float) else values

    return jax.tree.map(moved, tree)


def agreement(
    stored: Cells, compute: Callable[[float, int], Cells], nudge: float, repeats: int
) -> Agreement:
    """Compare `stored` with `compute(share, seed)`, which nudges the parameters by `share`."""
    now = compute(0.0, 0)
    names = [
        name
        for name, x in stored.items()
        if name in now and x.shape == now[name].shape and x.size and x.dtype.kind in "biufc"
    ]
    if not set(names) - {"status"}:
        return Agreement.NONE
    real = [name for name in names if stored[name].dtype.kind in "fc"] or names
    sizes = {name: _largest(now[name]) for name in names}
    # A value near zero is judged against the others, up to the size of a rate or a share.
    least = min(max(sizes[name].max() for name in real), 1.0)
    sizes = {name: np.maximum(size, least) for name, size in sizes.items()}
    gaps = {name: _gap(stored[name], now[name]) for name in names}
    floors = {name: _NUDGES_ALLOWED * nudge * sizes[name] for name in names}
    if all((gaps[name] <= floors[name]).all() for name in names):
        return Agreement.CLOSE

    runs = [[compute(sign * nudge, seed) for seed in range(repeats)] for sign in (1, -1)]
    scatter = {name: _scatter(now[name], name, runs) for name in names}
    beyond = {n: gaps[n] > floors[n] + _SCATTERS_ALLOWED * scatter[n] for n in names}
    chaotic = _in_any([scatter[name] > nudge**0.5 * sizes[name] for name in names])
    moved = _in_any([beyond[name] & np.isfinite(gaps[name]) for name in real])
    # A later version may give another verdict or status on a few cells with the same numbers.
    relabelled = _in_any(list(beyond.values()))
    votes = (moved & chaotic).sum()
    outvoted = votes > chaotic.sum() / 2 and (
        votes >= _MIN_CHAOTIC_CELLS_TO_OUTVOTE or chaotic.all()
    )
    if (moved & ~chaotic).any() or outvoted or relabelled.mean() > 0.5:
        return Agreement.NONE
    # The first records of a chaotic orbit still test the equations closely.
    early = _in_any([(scatter[n] > 0) & (scatter[n] <= nudge**0.5 * sizes[n]) for n in real])
    return Agreement.CLOSE if (early | ~chaotic).any() else Agreement.STATISTICAL


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1) * np.float64(1)


def _largest(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(_rows(values))
    return np.where(np.isfinite(sizes), sizes, 0).max(axis=1, keepdims=True)


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How far apart two arrays are; infinite where only one of them has a number."""
    if first.shape != second.shape:
        return np.full(_rows(second).shape, np.inf)
    a, b = _rows(first), _rows(second)
    with np.errstate(invalid="ignore", over="ignore"):
        gap = np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf)
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0, gap)


def _scatter(centre: np.ndarray, name: str, runs: Sequence[Sequence[Cells]]) -> np.ndarray:
    """The lesser for the two directions, since a whole number may be a threshold in one."""
    widest = [np.max([_gap(run[name], centre) for run in each], axis=0) for each in runs]
    # Orbits that have drifted apart may pass close to each other by chance.
    return np.maximum.accumulate(np.min(widest, axis=0), axis=1)


def _in_any(flags: Sequence[np.ndarray]) -> np.ndarray:
    return np.any([each.any(axis=1) for each in flags], axis=0)
