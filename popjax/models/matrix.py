"""Matrix population models with constant rates."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, LowDensity
from popjax.core.errors import PopjaxError
from popjax.core.fields import option, param
from popjax.core.model import State
from popjax.families.classes import ClassStructured, PerClass, check_length

__all__ = ["Leslie", "Matrix"]


def _as_stages(stages: Iterable[object] | None) -> tuple[str, ...] | None:
    return None if stages is None else tuple(map(str, stages))


class Matrix(ClassStructured):
    """A stage-structured population with a constant, non-negative projection matrix.

        n' = matrix @ n

    Entry [i, j] is what one individual of class j contributes to class i. The observables are the
    total `N` and the classes, named `N1`, `N2`, ... or by `stages`. Each class starts at 1.

    Source: Caswell 2001, Matrix Population Models.
    """

    matrix: Any = param(low=0, description="the projection matrix")
    stages: tuple[str, ...] | None = option(None, converter=_as_stages, kw_only=True)

    def __check_init__(self) -> None:
        shape = np.shape(self.matrix)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise PopjaxError(
                f"The projection matrix must be square, but has shape {shape}. "
                "Give one row and one column for each class."
            )
        if (
            self.stages is not None
            and not len(self.stages) == len({*self.stages} - {"N"}) == shape[0]
        ):
            raise PopjaxError(
                f"stages must give {shape[0]} different names, one for each class, and none of "
                f"them 'N', which is the total; it got {list(self.stages)}."
            )

    @property
    def _classes(self) -> int:
        return np.shape(self.matrix)[0]

    @property
    def _names(self) -> Sequence[str]:
        return self.stages or super()._names

    def step(self, state: State, t: Array) -> State:
        counts = self._counts(state)
        if isinstance(counts, list):
            return self._pack(
                [sum(row[j] * count for j, count in enumerate(counts)) for row in self.matrix]
            )
        return self._pack(self.matrix @ counts)


class Leslie(ClassStructured):
    """An age-structured population with constant fertilities and survival probabilities.

        N1'     = sum of fertility[i] N(i+1)
        N(i+2)' = survival[i] N(i+1)

    With one survival fewer than there are classes the oldest all die; with as many, the last is
    the share of the oldest class that stays in it. Each class starts at 1.

    Source: Leslie 1945; Dilão 2004, eqs. 17 and 18.
    """

    fertility: Any = param(low=0, description="offspring per head, by age class")
    survival: Any = param(low=0, high=1, description="share surviving a step, by age class")

    def __check_init__(self) -> None:
        check_length(
            self,
            "fertility",
            self.fertility,
            [max(np.size(self.fertility), 1)],
            "one for each class",
        )
        classes = self._classes
        check_length(
            self, "survival", self.survival, [classes - 1, classes], f"for {classes} fertilities"
        )

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), low_density=LowDensity(births=("fertility",)))

    @property
    def _classes(self) -> int:
        return len(self.fertility)

    def step(self, state: State, t: Array) -> State:
        return self._pack(leslie_step(self.fertility, self.survival, self._counts(state)))


def leslie_step(fertility: PerClass, survival: PerClass, counts: list[Array] | Array) -> PerClass:
    """The classes one step on. `counts` is a list or a vector, and so is the result."""
    classes = len(counts)
    staying = survival[-1] * counts[-1] if len(survival) == classes else 0
    if isinstance(counts, list):
        after = [sum(fertility[i] * counts[i] for i in range(classes))]
        after += [survival[i] * counts[i] for i in range(classes - 1)]
        return [*after[:-1], after[-1] + staying]
    born = (jnp.asarray(fertility) * counts).sum()
    aged = jnp.asarray(survival)[: classes - 1] * counts[:-1]
    return jnp.concatenate([born[None], aged[:-1], aged[-1:] + staying])
