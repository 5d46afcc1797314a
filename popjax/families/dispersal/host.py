"""Looks at a model's values on the host, even while JAX is tracing, so that a grid can be sized."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from popjax.core.capabilities import Ranges
from popjax.core.model import Model
from popjax.core.paths import get_parameter, set_parameters, with_fields
from popjax.core.precision import precision

_T = TypeVar("_T")
_Model = TypeVar("_Model", bound=Model)

_MAX_CORNERS = 64
_INTERIOR_SAMPLES = 8


def on_host(function: Callable[[], _T]) -> _T:
    """`function()` in float64 and outside any trace; JAX keeps both of those per thread."""

    def run() -> _T:
        with precision():
            return function()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


def stand_in(tree: _T) -> tuple[_T, bool]:
    """`tree` with NumPy leaves, and whether a default had to stand in for a traced value."""
    guessed = False

    def visit(node: PyTree, default: object) -> PyTree:
        nonlocal guessed
        if isinstance(node, eqx.Module):
            fields = [f for f in dataclasses.fields(node) if not f.metadata.get("static")]
            return with_fields(
                node, **{f.name: visit(getattr(node, f.name), f.default) for f in fields}
            )
        if isinstance(node, jax.core.Tracer):
            # Under `grad` alone a tracer still knows its value.
            value = getattr(node, "to_concrete_value", lambda: None)()
            if value is None:
                guessed = True
                value = np.full(node.shape, default if isinstance(default, float) else 1.0)
            node = value
        if isinstance(node, float) or eqx.is_inexact_array(node):
            return np.asarray(node, np.float64)
        if isinstance(node, Mapping | tuple | list):
            return jax.tree.map(
                lambda child: visit(child, None), node, is_leaf=lambda x: x is not node
            )
        return node

    return visit(tree, None), guessed


def samples(model: _Model, ranges: Ranges) -> list[_Model]:
    """`model` at the corners of `ranges`, and at a few points between them."""
    bounds = {
        path: [end if math.isfinite(end) else float(get_parameter(model, path)) for end in ends]
        for path, ends in ranges.items()
        if not path.startswith("initial.")
    }
    if not bounds:
        return [model]
    generator = np.random.RandomState(0)
    if 2 ** len(bounds) <= _MAX_CORNERS:
        corners = np.array(list(itertools.product((0, 1), repeat=len(bounds))))
    else:
        corners = generator.randint(2, size=(_MAX_CORNERS, len(bounds)))
    shares = np.vstack([corners, generator.uniform(size=(_INTERIOR_SAMPLES, len(bounds)))])
    low, high = np.array(list(bounds.values())).T
    return [
        stand_in(set_parameters(model, dict(zip(bounds, values, strict=True))))[0]
        for values in low * (1 - shares) + high * shares
    ]
