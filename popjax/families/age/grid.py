"""The ages on which a model is discretised."""

import math

import equinox as eqx

from popjax.core.fields import option


class AgeGrid(eqx.Module):
    """What is fixed about a model while its parameters vary."""

    #: The names of the stage totals, and then of the weighted totals.
    totals: tuple[str, ...] = option()
    #: The totals that some rate reads.
    feedback: tuple[str, ...] = option()
    #: For each stage, whether its cohorts are followed one by one.
    by_age: tuple[bool, ...] = option()
    from_density: bool = option()
    #: Whether the step was chosen here, and so may be changed.
    own_step: bool = option()
    #: The length of the history buffer of each stage but the last, in units of age.
    room: tuple[float, ...] = option(())
    #: The age beyond which rates no longer change.
    oldest: float = option(0.0)

    def cohorts(self, stage: int, dt: float) -> int:
        """How many cohorts hold a stage."""
        span, spare = [*((room, 3) for room in self.room), (self.oldest, 1)][stage]
        return max(math.ceil(span / dt - 1e-9), 2) + spare
