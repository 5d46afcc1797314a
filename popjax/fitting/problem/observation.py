"""What each column of a census is a count of."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from popjax.census.matching import summed_observables
from popjax.core.errors import PopjaxError, check_choice
from popjax.core.model import Model, State
from popjax.core.paths import check_scalar_paths, get_parameter
from popjax.core.shapes import observable_shapes
from popjax.core.stepping import observe


@dataclasses.dataclass(frozen=True)
class ObservationModel:
    """For each counted quantity, in the order of the census's columns:

    Attributes:
        parts: The observables that it is the sum of.
        detection: The share that is counted: a number, or the path of a parameter.
        events: Whether it is the increase since the census before.
    """

    names: tuple[str, ...]
    parts: tuple[tuple[str, ...], ...]
    detection: tuple[float | str, ...]
    events: tuple[bool, ...]

    @classmethod
    def of(
        cls,
        model: Model,
        names: tuple[str, ...],
        events: Sequence[str] = (),
        detection: Mapping[str, float | str] | None = None,
    ) -> Self:
        detection, observables = detection or {}, list(observable_shapes(model))
        for name in (*events, *detection):
            check_choice("count", name, names, "The census")
        for name, share in detection.items():
            if isinstance(share, str):
                check_scalar_paths(model, [share])
            elif not 0 < share <= 1:
                raise PopjaxError(
                    f"The detection of {name} is a probability above 0, not {share:g}."
                )
        parts = tuple(tuple(summed_observables(name, observables)) for name in names)
        shares = tuple(detection.get(name, 1.0) for name in names)
        return cls(names, parts, shares, tuple(name in events for name in names))

    @property
    def single(self) -> tuple[str, ...]:
        """The counts that are of the present value of one observable."""
        each = zip(self.names, self.parts, self.events, strict=True)
        return tuple(name for name, parts, events in each if len(parts) == 1 and not events)

    @property
    def direct(self) -> tuple[str, ...]:
        """Those of `single` that miss nobody, and so say what that value is."""
        return tuple(name for name in self.single if self.detection[self.names.index(name)] == 1)

    @property
    def accumulators(self) -> tuple[str, ...]:
        """The observables that only add up events, so that their starting values do not matter."""
        each = list(zip(self.parts, self.events, strict=True))
        levels = {part for parts, events in each if not events for part in parts}
        return tuple(p for parts, events in each if events for p in parts if p not in levels)

    def expected(self, model: Model, state: State) -> Array:
        """The counts that `state` would give without error. Those of events are running totals."""
        values = observe(model, state, tuple(dict.fromkeys(sum(self.parts, ()))))
        totals = [
            sum((values[name] for name in rest), values[first]) for first, *rest in self.parts
        ]
        return jnp.stack(
            [x * self.share(model, n) for n, x in zip(self.names, totals, strict=True)]
        )

    def share(self, model: Model, name: str) -> Array | float:
        """The probability of detection in the count `name`."""
        share = self.detection[self.names.index(name)]
        return get_parameter(model, share) if isinstance(share, str) else share
