"""Maps whose state is the number in each of several age or stage classes."""

import abc
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.errors import PopjaxError
from popjax.core.model import Model, State
from popjax.families.map import PopulationMap

# Separate numbers run fastest, but compile slowly when there are many.
_MAX_SEPARATE_CLASSES = 8

#: A number for each class, as a list or a vector.
PerClass: TypeAlias = Sequence[Array | float] | Array


class ClassStructured(PopulationMap):
    """Observables `N1`, `N2`, ... for the classes, and `N` for their total.

    Starting from a value of `N` scales the classes that are not named, keeping their proportions.
    """

    @property
    @abc.abstractmethod
    def _classes(self) -> int: ...

    @property
    def _names(self) -> Sequence[str]:
        return [f"N{index + 1}" for index in range(self._classes)]

    def _pack(self, counts: PerClass) -> State:
        """The part of the state that holds `counts`, a list or vector with one for each class."""
        if self._classes > _MAX_SEPARATE_CLASSES:
            return {"classes": jnp.asarray(counts)}
        return dict(zip(self._names, counts, strict=True))

    def _counts(self, state: State) -> list[Array] | Array:
        """The number in each class: a list if they are kept separately, otherwise a vector."""
        return state["classes"] if "classes" in state else [state[name] for name in self._names]

    def initial_state(self) -> State:
        return self._pack([1.0] * self._classes)

    def observe(self, state: State) -> dict[str, Array]:
        counts = dict(zip(self._names, self._counts(state), strict=True))
        return {"N": self.abundance(state), **counts}

    def abundance(self, state: State) -> Array:
        counts = self._counts(state)
        return sum(counts[1:], counts[0]) if isinstance(counts, list) else counts.sum()

    def set_observables(self, state: State, values: Mapping[str, Array | float]) -> State:
        counts = dict(zip(self._names, self._counts(state), strict=True))
        named = {name: values[name] for name in counts if name in values}
        if "N" in values and len(named) < len(counts):
            free = sum(count for name, count in counts.items() if name not in named)
            left = jnp.maximum(values["N"] - sum(named.values()), 0)
            counts = {
                name: count * left / jnp.where(free > 0, free, 1) for name, count in counts.items()
            }
        others = {name: values[name] for name in values if name in state and name not in counts}
        return state | others | self._pack(list((counts | named).values()))


def check_length(
    model: Model, name: str, value: ArrayLike, lengths: Sequence[int], meaning: str
) -> None:
    """Refuse a vector parameter of `model` unless it has one of `lengths`."""
    shape = np.shape(value)
    if len(shape) != 1 or shape[0] not in lengths:
        raise PopjaxError(
            f"{type(model).__name__}.{name} must list {' or '.join(map(str, lengths))} values, "
            f"{meaning}, but has shape {shape}."
        )
