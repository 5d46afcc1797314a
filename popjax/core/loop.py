"""The time loop: constant memory forwards, and checkpointed under reverse-mode gradients."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

_Carry = TypeVar("_Carry")

# A gradient stores about this many carried numbers before recomputing them is worth its cost.
_CHECKPOINT_ABOVE = 50_000

_for_tiles = ContextVar("for_tiles", default=False)


@contextmanager
def tracing_for_tiles() -> Iterator[None]:
    """Let the loops traced inside unroll, which pays only when many cells run together.

    For one model it does harm: a CPU compiles a small loop whole, and the gradient of an unrolled
    one is no longer small, so it runs ten times slower.
    """
    token = _for_tiles.set(True)
    try:
        yield
    finally:
        _for_tiles.reset(token)


def is_tracing_for_tiles() -> bool:
    """Whether this is inside `tracing_for_tiles`."""
    return _for_tiles.get()


def scan(
    body: Callable[[_Carry, Array], tuple[_Carry, PyTree]],
    carry: _Carry,
    first: ArrayLike,
    count: int,
    *,
    unroll: int = 1,
) -> tuple[_Carry, PyTree]:
    """Run `carry, output = body(carry, n)` for `count` integers from `first`; stack the outputs.

    A long loop runs as about sqrt(count) checkpointed stretches, so that a reverse-mode gradient
    stores O(sqrt(count)) states and costs one more forward pass.
    """
    unroll = unroll if _for_tiles.get() else 1

    def stretch(carry: _Carry, first: ArrayLike, count: int) -> tuple[_Carry, PyTree]:
        def counted(pair: tuple[_Carry, Array], _: None) -> tuple[tuple[_Carry, Array], PyTree]:
            carry, output = body(*pair)
            return (carry, pair[1] + 1), output

        start = carry, jnp.asarray(first, dtype=int)
        (carry, _), outputs = jax.lax.scan(counted, start, None, count, unroll=unroll)
        return carry, outputs

    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(carry))
    if count < 64 or count * size <= _CHECKPOINT_ABOVE:
        return stretch(carry, first, count)

    length = _stretch_length(count, unroll)
    whole, left = divmod(count, length)

    def checkpointed(carry: _Carry, index: Array) -> tuple[_Carry, PyTree]:
        return stretch(carry, first + index * length, length)

    carry, outputs = jax.lax.scan(
        jax.checkpoint(checkpointed, prevent_cse=False), carry, jnp.arange(whole)
    )
    outputs = jax.tree.map(lambda x: x.reshape(whole * length, *x.shape[2:]), outputs)
    if left:
        carry, rest = stretch(carry, first + whole * length, left)
        outputs = jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)
    return carry, outputs


def loop(
    body: Callable[[_Carry, Array], _Carry],
    carry: _Carry,
    first: ArrayLike,
    count: int,
    *,
    unroll: int = 1,
) -> _Carry:
    """`scan` for a `body` that returns the carry alone."""
    if count == 0:
        return carry
    return scan(lambda carry, n: (body(carry, n), None), carry, first, count, unroll=unroll)[0]


def _stretch_length(count: int, unroll: int) -> int:
    """A length near sqrt(count) that leaves no remainder, which would be compiled separately."""
    root = math.isqrt(count)
    return min(
        range(max(root // 4, 1), min(4 * root, count) + 1),
        key=lambda n: (count % n != 0, n % unroll != 0, abs(n - root)),
    )
