"""Discrete-time models."""

from dataclasses import replace
from typing import ClassVar

import jax

from popjax.core.capabilities import Capabilities, CompilerHints
from popjax.core.fields import ParamInfo
from popjax.core.model import Model, State


class Map(Model):
    """A model in discrete time. Define `initial_state` and `step`.

    `step(state, t)` receives the integer time at which the step starts, so rates may be seasonal.
    A state of separate named numbers sweeps several times faster than one stacked vector.
    """

    dt: ClassVar[int] = 1  # type: ignore[assignment]

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), tuning=CompilerHints(unroll=self._unroll))

    def _unroll(self, state: State) -> int:
        leaves = jax.tree.leaves(state)
        if any(leaf.ndim for leaf in leaves) or len(leaves) > 16:
            return 1
        # XLA fuses a chain of scalar steps whole, but recomputes what several variables share.
        return 8 if len(leaves) == 1 else 2


class PopulationMap(Map):
    """A built-in map, whose observables are counts or densities and so cannot start negative."""

    def capabilities(self) -> Capabilities:
        own = super().capabilities()
        return replace(own, state=replace(own.state, initial_bounds=ParamInfo(low=0)))
