"""Convolution whose round-off is small beside the local density, however low that is.

One FFT of a whole field leaves noise of about 1e-16 of the *peak* everywhere, and a growing
population turns that noise into colonies far ahead of its front. Two methods here avoid it.

A narrow kernel is summed directly. All terms are positive, so nothing cancels.

A wide kernel is applied by FFTs of short blocks. The noise that one block passes to another is
proportional to the density in the first and to the kernel's weight between the two. So round-off
acts as a small relative error in the *kernel*, provided that the kernel does not fall too far
within two blocks. A fat tail flattens with distance, so it is cut into shells with ever longer
blocks. No density is ever set to zero for being small.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from popjax.families.dispersal.kernel import Kernel, Length, unfolded

#: Up to this many cells, the direct sum is the faster.
MAX_DIRECT_REACH = 128

_MAX_UNROLLED_BLOCKS = 24
_TOEPLITZ_BLOCK = 32

#: For each shell, from the centre outwards: its outer radius and its block length, in cells.
Shells = tuple[tuple[int, int], ...]


@dataclasses.dataclass(frozen=True)
class Plan:
    """How one kernel is applied on one grid.

    Attributes:
        reach: The greatest offset on each axis, in cells.
        cropped: Whether the kernel carries beyond `reach`, which then spans the domain.
        least_width: The narrowest kernel that the plan serves.
        shells: Those for float64 and for float32; none for a direct sum.
    """

    reach: tuple[int, ...]
    cropped: bool
    least_width: float
    shells: tuple[Shells, Shells] = ((), ())


def disperse(
    fields: Array, kernel: Kernel, spacing: tuple[Length, ...], plan: Plan, edges: str
) -> Array:
    """Each of `fields`, which are stacked along the first axis, after one move by `kernel`.

    `edges` is "absorbing", "periodic", "reflecting", or "zero" for a density of 0 at the edge.
    """
    shells = plan.shells[fields.dtype == np.float32]
    dimensions = len(spacing)
    if kernel._separable:
        for axis in range(dimensions):
            half, _ = kernel._weights(spacing[axis : axis + 1], plan.reach[axis : axis + 1])
            shape = [-1 if other == axis else 1 for other in range(dimensions)]
            fields = _convolve(fields, half.reshape(shape), shells, edges)
        return fields
    half, beyond = kernel._weights(spacing, plan.reach)
    moved = _convolve(fields, half, shells, edges)
    if edges == "absorbing" or kernel._stencil:
        return moved
    if not plan.cropped:
        return moved / (1 - beyond)
    # Those that cross a closed domain several times land anywhere in it.
    return moved + beyond * fields.mean(axis=tuple(range(1, fields.ndim)), keepdims=True)


def _convolve(fields: Array, half: Array, shells: Shells, edges: str) -> Array:
    if edges == "absorbing":
        half = half[tuple(map(slice, fields.shape[1:]))]
    if not shells:
        margins = [(n - 1, n - 1) for n in half.shape]
        return _direct(_extended(fields, margins, edges), half)
    moved, inner = jnp.zeros_like(fields), -1
    for outer, block in shells:
        if inner >= max(half.shape) - 1:
            break
        shell = half[(slice(outer + 1),) * half.ndim]
        if inner >= 0:
            shell = shell.at[(slice(inner + 1),) * half.ndim].set(0)
        moved += _by_blocks(fields, shell, block, edges)
        inner = outer
    # At the kernel's very tip the noise can exceed the weight. This keeps the step linear.
    return moved - jax.lax.stop_gradient(jnp.where(fields.min() >= 0, jnp.minimum(moved, 0), 0))


def _extended(fields: Array, margins: list[tuple[int, int]], edges: str) -> Array:
    """`fields` with what lies beyond each edge. XLA would fuse `pad` into a slow scalar loop."""
    for axis, (before, after) in enumerate(margins, start=1):
        if before == after == 0:
            continue
        rows = jnp.moveaxis(fields, axis, 0)
        if edges == "absorbing":
            head, tail = (jnp.zeros((n, *rows.shape[1:]), rows.dtype) for n in (before, after))
        else:
            images = {"periodic": [], "reflecting": [rows[::-1]], "zero": [-rows[::-1]]}[edges]
            period = [*images, rows]
            copies = max(before, after) // len(rows) + 1
            tail = jnp.concatenate(period * copies)[:after]
            head = jnp.concatenate(period[::-1] * copies)
            head = head[len(head) - before :]
        parts = jnp.moveaxis(head, 0, axis), fields, jnp.moveaxis(tail, 0, axis)
        fields = jnp.concatenate(parts, axis)
    return fields


def _shifted_sum(extended: Array, half: Array) -> Array:
    reach = [n - 1 for n in half.shape]
    sizes = [n - 2 * r for n, r in zip(extended.shape[1:], reach, strict=True)]
    terms = []
    for offset in np.ndindex(half.shape):
        starts = [sorted({r - k, r + k}) for r, k in zip(reach, offset, strict=True)]
        copies = [
            jax.lax.slice(extended, (0, *start), (len(extended), *np.add(start, sizes)))
            for start in itertools.product(*starts)
        ]
        terms.append(half[offset] * functools.reduce(jax.lax.add, copies))
    # Short chains of additions keep the processor's pipelines full.
    while len(terms) > 1:
        terms = [functools.reduce(jax.lax.add, terms[i : i + 4]) for i in range(0, len(terms), 4)]
    return terms[0]


def _toeplitz_product(extended: Array, half: Array) -> Array:
    """`_shifted_sum` as a matrix product: slower, but with a transpose that compiles quickly."""
    if half.size <= 4 or half.size > max(half.shape):
        return _shifted_sum(extended, half)
    axis, block = 1 + int(np.argmax(half.shape)), _TOEPLITZ_BLOCK
    weights, lines = unfolded(half.ravel()), jnp.moveaxis(extended, axis, -1)
    size = lines.shape[-1] - weights.size + 1
    blocks, spanned = -(-size // block), -(-(weights.size - 1) // block) + 1
    slack = jnp.zeros(
        (*lines.shape[:-1], (blocks + spanned) * block - lines.shape[-1]), lines.dtype
    )
    cut = jnp.concatenate([lines, slack], -1).reshape(*lines.shape[:-1], -1, block)
    windows = jnp.concatenate([cut[..., k : k + blocks, :] for k in range(spanned)], -1)
    # Rows one shorter than the period shift by one from each to the next.
    period = jnp.pad(weights, (0, spanned * block + 1 - weights.size))
    matrix = jnp.tile(period, block)[: spanned * block**2].reshape(block, -1).T
    product = jnp.matmul(windows, matrix, precision="highest")
    return jnp.moveaxis(product.reshape(*lines.shape[:-1], -1)[..., :size], -1, axis)


@jax.custom_jvp
def _direct(extended: Array, half: Array) -> Array:
    # Without the barrier XLA rebuilds parts of `extended` in loops that it cannot vectorise.
    return _shifted_sum(jax.lax.optimization_barrier(extended), half)


@functools.partial(_direct.defjvp, symbolic_zeros=True)
def _direct_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    pairs = (tangents[0], primals[1]), (primals[0], tangents[1])
    terms = [
        _toeplitz_product(*pair)
        for pair in pairs
        if not any(isinstance(factor, SymbolicZero) for factor in pair)
    ]
    return _toeplitz_product(*primals), functools.reduce(jax.lax.add, terms)


def _by_blocks(fields: Array, half: Array, block: int, edges: str) -> Array:
    """The convolution as a sum over pairs of blocks, each pair a product of two spectra."""
    sizes = fields.shape[1:]
    lengths = [block if n > 1 else 1 for n in half.shape]
    spans = [-(-(n - 1) // b) for n, b in zip(half.shape, lengths, strict=True)]
    counts = [-(-n // b) for n, b in zip(sizes, lengths, strict=True)]
    # Arrays below have an axis of blocks and then an axis within blocks, for each direction.
    inner = [2 * axis - 2 * half.ndim + 1 for axis, n in enumerate(half.shape) if n > 1]
    padded = [2 * block] * len(inner)

    margins = [(m * b, m * b + -n % b) for m, b, n in zip(spans, lengths, sizes, strict=True)]
    cut = [n for c, m, b in zip(counts, spans, lengths, strict=True) for n in (c + 2 * m, b)]
    sources = jnp.fft.rfftn(_extended(fields, margins, edges).reshape(-1, *cut), padded, inner)
    spectra = jnp.fft.rfftn(_windows(half, block), padded, inner)
    spectra = jnp.flip(spectra, range(0, spectra.ndim, 2))

    def term(offset: Sequence[int] | Array) -> Array:
        source, spectrum = sources, spectra
        for axis, count in enumerate(counts):
            source = jax.lax.dynamic_slice_in_dim(source, offset[axis], count, 2 * axis + 1)
            spectrum = jax.lax.dynamic_slice_in_dim(spectrum, offset[axis], 1, 2 * axis)
        return source * spectrum

    offsets = np.array(list(np.ndindex(*[2 * m + 1 for m in spans])))
    if len(offsets) <= _MAX_UNROLLED_BLOCKS:
        total = functools.reduce(jax.lax.add, map(term, offsets.tolist()))
    else:
        add = jax.checkpoint(lambda total, offset: (total + term(offset), None), prevent_cse=False)
        total = jax.lax.scan(add, term(offsets[0]), offsets[1:], unroll=8)[0]

    moved = jnp.fft.irfftn(total, padded, inner)
    for axis in inner:
        moved = jax.lax.slice_in_dim(moved, block, None, axis=axis % moved.ndim)
    moved = moved.reshape(-1, *np.multiply(counts, lengths))
    return moved[(slice(None), *map(slice, sizes))]


def _windows(half: Array, block: int) -> Array:
    """For each whole number s of blocks, the weights of the offsets (s - 1) to (s + 1) blocks."""
    weights = unfolded(half)
    for axis in reversed(range(half.ndim)):
        reach = half.shape[axis] - 1
        lines = jnp.moveaxis(weights, axis, -1)
        if reach:
            margin = (math.ceil(reach / block) + 1) * block - reach
            lines = jnp.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(margin, margin - 1)])
            cut = lines.reshape(*lines.shape[:-1], -1, block)
            lines = jnp.concatenate([cut[..., :-1, :], cut[..., 1:, :]], -1)
        else:
            lines = lines[..., None]
        weights = jnp.moveaxis(lines, (-2, -1), (axis, axis + 1))
    return weights
