"""Quantities that vary in space: a habitat, or a starting density."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from popjax.core.errors import PopjaxError
from popjax.core.fields import Component, ParamInfo, as_parameter, option
from popjax.core.precision import float_dtype
from popjax.families.dispersal.layout import Axis

#: One number, a value for each cell, or a function of position.
Pattern: TypeAlias = ArrayLike | Callable[..., ArrayLike]


class OfPosition(Component):
    """A plain function, kept out of the leaves so that `jax.grad` accepts the model."""

    function: Callable[..., ArrayLike] = option()

    def __call__(self, *position: np.ndarray) -> ArrayLike:
        return self.function(*position)


def as_patterns(value: PyTree) -> PyTree:
    """A number, array, function or module, or a dict of them, in the form that a model keeps."""
    if isinstance(value, Mapping):
        return {str(name): as_patterns(pattern) for name, pattern in value.items()}
    if value is None or isinstance(value, eqx.Module):
        return value
    if callable(value):
        return OfPosition(value)
    return as_parameter(value * 1.0 if getattr(value, "dtype", None) == np.dtype(bool) else value)


def listed(patterns: Pattern | Mapping[str, Pattern] | None) -> list[Pattern]:
    """The patterns in what `as_patterns` returned."""
    if patterns is None:
        return []
    return list(patterns.values()) if isinstance(patterns, Mapping) else [patterns]


def evaluate(pattern: Pattern, axes: tuple[Axis, ...], what: str) -> Array:
    """`pattern` at the centre of each cell."""
    shape = tuple(axis.points for axis in axes)
    if callable(pattern):
        try:
            pattern = pattern(*np.meshgrid(*[axis.centres for axis in axes], indexing="ij"))
        except (TypeError, ValueError) as error:
            raise PopjaxError(
                f"The function for `{what}` failed on the arrays ({', '.join('xy'[: len(axes)])}): "
                f"{error} Take one array for each dimension, and use `where` in place of `if`."
            ) from error
    ParamInfo(low=0).check(what, pattern)
    if np.shape(pattern) not in ((), shape):
        raise PopjaxError(
            f"`{what}` has shape {np.shape(pattern)}, but the grid has shape {shape}. Give one "
            "value for each cell, one number, or a function of position."
        )
    return jnp.broadcast_to(jnp.asarray(pattern, float_dtype()), shape)
