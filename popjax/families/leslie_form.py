"""A map written as the nonlinear Leslie model of Henson 1998, eq. 9."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.precision import float_dtype


class LeslieForm(NamedTuple):
    """The parts of eq. 9 for n classes, which is all that its pulsed McKendrick model needs."""

    start: dict[str, Any]  # the name and initial size of each class, youngest first
    fertility: Callable[[Array], Array]  # b_i f_i(x)
    pressure: Callable[[Array], Array] | None  # c_i p_i(x); None if deaths ignore density
    mu: Array  # n + 1 death rates, the first that of newborns


def death_rate(share_dying: Any) -> Array:
    """The constant rate at which `share_dying` die in one unit of time."""
    return -jnp.log(jnp.maximum(1 - share_dying, jnp.finfo(float_dtype()).tiny))
