"""Labels every cell of a grid while evaluating only those near a change of label."""

import itertools
from collections.abc import Callable

import numpy as np


def trace_boundaries(
    shape: tuple[int, ...], stride: int, evaluate: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's label, and whether it was evaluated, as flat arrays.

    Every `stride`th cell is evaluated first. The stride is then halved until it is 1. At each
    stride new cells inherit a neighbour's label, and every cell that touches another label is
    evaluated, again and again, so a thin region is followed to its end once it has been hit.

    Args:
        shape: The grid's shape.
        stride: A power of two.
        evaluate: Gives the integer label of each of an array of flat indices.
    """
    nodes = [_every(stride, length) for length in shape]
    coarse = tuple(map(len, nodes))
    labels = evaluate(np.ravel_multi_index(np.ix_(*nodes), shape).ravel()).reshape(coarse)
    known = np.ones(coarse, bool)
    while stride > 1:
        stride //= 2
        finer = [_every(stride, length) for length in shape]
        parents = [np.searchsorted(a, b, "right") - 1 for a, b in zip(nodes, finer, strict=True)]
        same = np.ix_(*(np.searchsorted(b, a) for a, b in zip(nodes, finer, strict=True)))
        labels, was_known, nodes = labels[np.ix_(*parents)].copy(order="C"), known, finer
        known = np.zeros(labels.shape, bool)
        known[same] = was_known
        pending = np.flatnonzero(_on_a_boundary(labels) & ~known)
        while pending.size:
            places = np.unravel_index(pending, labels.shape)
            cells = [axis[place] for axis, place in zip(nodes, places, strict=True)]
            found = evaluate(np.ravel_multi_index(cells, shape))
            surprises = pending[found != labels[places]]
            labels[places], known[places] = found, True
            pending = _unknown_and_unlike(surprises, labels, known)
    return labels.ravel(), known.ravel()


def _every(stride: int, length: int) -> np.ndarray:
    return np.unique(np.append(np.arange(0, length, stride), length - 1))


def _steps(ndim: int) -> list[tuple[int, ...]]:
    return [step for step in itertools.product((-1, 0, 1), repeat=ndim) if any(step)]


def _on_a_boundary(labels: np.ndarray) -> np.ndarray:
    padded, differs = np.pad(labels, 1, mode="edge"), np.zeros(labels.shape, bool)
    for step in _steps(labels.ndim):
        window = tuple(slice(1 + s, 1 + s + n) for s, n in zip(step, labels.shape, strict=True))
        differs |= padded[window] != labels
    return differs


def _unknown_and_unlike(cells: np.ndarray, labels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The neighbours of `cells` that have not been evaluated and carry another label."""
    places, found = np.unravel_index(cells, labels.shape), []
    for step in _steps(labels.ndim):
        moved = [place + s for place, s in zip(places, step, strict=True)]
        near = np.ravel_multi_index(moved, labels.shape, mode="clip")
        found.append(near[~known.flat[near] & (labels.flat[near] != labels.flat[cells])])
    return np.unique(np.concatenate(found))
