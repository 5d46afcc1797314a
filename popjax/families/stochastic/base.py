"""What every map with process noise shares: its random stream and its counting error."""

import abc
import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.capabilities import Capabilities, CompilerHints, LowDensity, Noise
from popjax.core.errors import PopjaxError, whole_number
from popjax.core.fields import ParamInfo, as_parameter, is_traced, option
from popjax.core.model import Model, State
from popjax.core.paths import with_fields
from popjax.families.map import Map

#: The size of some noise: one number, one for each name, or None for no noise.
Level: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None


class _Level(ParamInfo):
    def check(self, label: str, value: object) -> None:
        for name, each in value.items() if isinstance(value, Mapping) else [("", value)]:
            super().check(f"{label}.{name}".rstrip("."), each)


class _StreamNumber(ParamInfo):
    def check(self, label: str, value: object) -> None:
        super().check(label, value)
        if not is_traced(value) and (value is None or np.any(np.asarray(value) % 1)):
            raise PopjaxError(f"{label} numbers a random stream. Give whole numbers, from 0.")


def _as_level(value: Level) -> Level:
    if isinstance(value, Mapping):
        return {name: _as_level(each) for name, each in value.items()}  # type: ignore[misc]
    return as_parameter(float(value) if isinstance(value, bool) else value)


def level(default: float | None, description: str, **options: Any) -> Any:
    """Declare the size of some noise: one number, or a dict with one for each name."""
    metadata = {"popjax": _Level(low=0, description=description)}
    return eqx.field(default=default, converter=_as_level, metadata=metadata, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Cell:
    """A hash of a sweep's cell, in 16-bit parts: floats for `jax.grad`, yet not a parameter."""

    parts: Array


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


class Stochastic(Map):
    """A map whose step draws random numbers.

    The draws are a function of the seed, the replicate, the cell of the sweep and the time. So
    `step` stays pure, the state holds no key, and no result depends on how cells are batched.
    """

    observation: Level = level(
        None, "size of counting errors; only ParticleFilter uses it", kw_only=True
    )
    replicate: float = eqx.field(
        default=0.0,
        converter=as_parameter,
        kw_only=True,
        # Up to here float32 holds every whole number.
        metadata={"popjax": _StreamNumber(0, 2**24, description="number of the random stream")},
    )
    seed: int = option(0, kw_only=True)
    common_noise: bool = option(False, kw_only=True)
    _cell: _Cell | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        check_seed(self.seed)

    @abc.abstractmethod
    def _driven(self, state: State, t: Array, key: Array) -> State:
        """The next state, with all its randomness drawn from `key`."""

    def step(self, state: State, t: Array) -> State:
        return self._driven(
            state, t, jax.random.fold_in(self._stream(), jnp.asarray(t, jnp.uint32))
        )

    def _stream(self) -> Array:
        words = jnp.stack([jnp.asarray(self.replicate).astype(jnp.uint32), np.uint32(self.seed)])
        if self._cell is not None:
            parts = self._cell.parts.astype(jnp.uint32)
            words ^= parts[:2] << 16 | parts[2:]
        return as_key(words)

    def capabilities(self) -> Capabilities:
        return self._with_noise(super().capabilities())

    def _with_noise(self, own: Capabilities, scale: str | None = None) -> Capabilities:
        return replace(
            own,
            noise=Noise(
                self._driven,
                self._draws,
                self._in_cell,
                self._stream,
                self._without_noise,
                self.observation,
                scale,
            ),
            equilibrium=lambda: self._refuse("equilibrium or cycle"),
            low_density=LowDensity(
                demography=lambda: self._refuse("fixed growth rate or stable structure")
            ),
            tuning=CompilerHints(),
        )

    @abc.abstractmethod
    def _without_noise(self) -> Model:
        """The deterministic skeleton."""

    def _in_cell(self, cell: Array) -> Self:
        if self.common_noise:
            return self
        # The first cell has the stream that the model has outside a sweep.
        words = jnp.where(cell.any(), jax.random.key_data(jax.random.fold_in(as_key(cell), 0)), 0)
        parts = jnp.concatenate([words >> 16, words & 0xFFFF])
        return with_fields(self, _cell=_Cell(parts.astype(float)))

    def _draws(self) -> Array | bool:
        return True

    def _refuse(self, what: str) -> NoReturn:
        raise PopjaxError(
            f"{type(self).__name__} is random, so it has no {what}. "
            "Use model.skeleton, which is the model without its noise."
        )


def check_seed(seed: object) -> None:
    whole_number("seed", seed, 0, 2**32 - 1)


def without_tangent_if(extinct: Array, state: State) -> State:
    """`state`, which no perturbation can move once no individual is left."""
    return jax.tree.map(lambda x: jnp.where(extinct, jax.lax.stop_gradient(x), x), state)
