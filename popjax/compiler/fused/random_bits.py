"""Rules for JAX's default random numbers, which give the same bits as under XLA."""

import jax
import numpy as np

from popjax.compiler.fused.arithmetic import mapped
from popjax.compiler.fused.arrays import Array, Element, Position, flat_index, parts_of
from popjax.compiler.fused.errors import Unsupported
from popjax.compiler.fused.ir import Value, where
from popjax.compiler.fused.rules import Application, Rule

_WORD, _DOUBLE_WORD = np.dtype(np.uint32), np.dtype(np.uint64)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def _threefry(key: Element, low: Value) -> tuple[Value, Value]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), of a counter whose high word is 0."""
    first, second = parts_of(key)
    words = first, second, first ^ second ^ 0x1BD11BDA
    x, y = first, low + second
    for group in range(5):
        for rotation in _ROTATIONS[group % 2]:
            x += y
            y = x ^ ((y << rotation) | (y >> (32 - rotation)))
        x, y = x + words[(group + 1) % 3], y + (words[(group + 2) % 3] + (group + 1))
    return x, y


def _hashed_position(call: Application, keys: Array, at: Position) -> tuple[Value, Value]:
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        raise Unsupported("random numbers with jax_threefry_partitionable turned off")
    rank = len(keys.shape)
    counter = call.builder.index(flat_index(at[rank:], tuple(call["shape"])))
    return _threefry(keys[at[:rank]], counter.astype(_WORD))


def _bits(call: Application) -> Array:
    keys, dtype = call.inputs[0].computed(), call.node.outputs[0].dtype

    def element(at: Position) -> Element:
        high, low = _hashed_position(call, keys, at)
        if dtype == _DOUBLE_WORD:
            return (high.astype(dtype) << 32) | low.astype(dtype)
        return (high ^ low).astype(dtype)

    return call.result(element, [keys], is_costly=True)


def _split(call: Application) -> Array:
    keys = call.inputs[0].computed()
    return call.result(lambda at: _hashed_position(call, keys, at), [keys], is_costly=True)


def _seed(seed: Value) -> Element:
    wide = seed.dtype.itemsize == 8
    high = (
        (seed.view(_DOUBLE_WORD) >> 32).astype(_WORD) if wide else seed.builder.constant(0, _WORD)
    )
    return high, seed.astype(_WORD)


def _wrap(call: Application) -> Array:
    words = call.inputs[0]
    return call.result(lambda at: (words.number([*at, 0]), words.number([*at, 1])))


def _unwrap(call: Application) -> Array:
    keys = call.inputs[0].computed()

    def element(at: Position) -> Element:
        high, low = parts_of(keys[at[:-1]])
        return where(call.builder.index(at[-1]).eq(0), high, low)

    return call.result(element, [keys])


RULES: dict[str, Rule] = {
    "random_bits": _bits,
    "random_clone": lambda call: call.inputs[0],
    "random_fold_in": lambda call: mapped(call, lambda key, x: _threefry(key, x.astype(_WORD))),
    "random_seed": lambda call: mapped(call, _seed),
    "random_split": _split,
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
}
