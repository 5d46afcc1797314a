"""Flows built from reaction diagrams."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.errors import PopjaxError
from popjax.core.fields import option, param
from popjax.core.model import State
from popjax.families.flow import PopulationFlow
from popjax.families.flow.reactions import conservation_laws, parse_reaction

__all__ = ["MassAction"]


def _as_reactions(reactions: object) -> tuple[str, ...]:
    listed = [reactions] if isinstance(reactions, str) else reactions
    if not isinstance(listed, list | tuple) or not listed:
        raise PopjaxError(
            f"reactions must be a list such as ['A + N -> 2 N', 'N -> 0'], not {reactions!r}. "
            "Their rate constants go in k."
        )
    return tuple(listed)


class MassAction(PopulationFlow):
    """Species and resources that react at rates proportional to their densities.

        reaction i:  sum of nu[i, j] A_j -> sum of mu[i, j] A_j
        dA_j/dt = sum over i of k[i] (mu[i, j] - nu[i, j]) A_1^nu[i, 1] ... A_m^nu[i, m]

    Write a reaction as "A + N -> 1.5 N", with "0" or nothing for an empty side. The observables
    are the species, and each starts at 1. The default diagram gives logistic growth.

    Source: Dilão 2004, eqs. 4 to 6.
    """

    reactions: tuple[str, ...] = option(("A + N -> 2 N",), converter=_as_reactions)
    k: Any = param(1.0, low=0, description="rate constants: one for each reaction, or one for all")

    def __check_init__(self) -> None:
        if not self.species or np.shape(self.k) not in ((), (len(self.reactions),)):
            raise PopjaxError(
                f"k has shape {np.shape(self.k)}, but there are {len(self.reactions)} reactions. "
                "Give one rate constant for each."
            )

    @property
    def species(self) -> list[str]:
        """The species, in order of appearance."""
        sides = (side for text in self.reactions for side in parse_reaction(text))
        return list(dict.fromkeys(name for side in sides for name in side))

    def conservation_laws(self) -> list[dict[str, float]]:
        """The weights of the species in each of the independent sums that never change."""
        return [
            {name: float(weight) for name, weight in zip(self.species, law, strict=True) if weight}
            for law in conservation_laws(self.reactions, self.species)
        ]

    def initial_state(self) -> State:
        return dict.fromkeys(self.species, 1.0)

    def rates(self, state: State, t: Array) -> State:
        rates: dict[str, Array | float] = dict.fromkeys(self.species, 0.0)
        for index, text in enumerate(self.reactions):
            reaction = parse_reaction(text)
            speed = self.k[index] if jnp.ndim(self.k) else self.k
            for name, count in reaction.used.items():
                speed = speed * state[name] ** (int(count) if count % 1 == 0 else float(count))
            for name in self.species:
                if gain := reaction.gain(name):
                    rates[name] += float(gain) * speed
        return rates

    def _conserved(self) -> np.ndarray:
        # In the order in which JAX lists the state.
        return conservation_laws(self.reactions, sorted(self.species))
