"""The default guess at which entries of a matrix are births, and the signs that it is wrong."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.compiler.tracing import jit
from popjax.core.model import Model
from popjax.core.stepping import has_rates
from popjax.measures.demography.low_density import Classes, linearised
from popjax.numerics.perron import Square

HOW_TO_NAME_BIRTHS = (
    "Say what the births, or the new infections, are: Demography(fertility=['b']) names the "
    "parameters without which there are none, and fertility=[(0, 2), (1, 2)] names entries of "
    "`projection_matrix`."
)
# Published probabilities are rounded, so their sum may be a little above 1.
_ROUNDED_SUM = 0.005
_MAX_CLASSES_PROBED = 64


def first_row_fertility(matrix: Square, dt: float | None) -> Square:
    """The first row, less its diagonal entry where that is survival.

    It is survival in a matrix of rates. In a step it is survival if the first column can be
    probabilities and some other class can be stayed in too.
    """
    row = matrix * (np.arange(len(matrix)) == 0)[:, None]
    survival: Array | bool = True
    if dt is not None:
        at_most_one = matrix[:, 0].sum() <= 1 + 4 * jnp.finfo(matrix.dtype).eps
        survival = at_most_one & (matrix.diagonal()[1:] > 0).any()
    return jnp.where(survival & np.eye(len(matrix), dtype=bool), 0, row)


def multiplies(transitions: Square, dt: float | None) -> Array:
    """Whether some class leaves more individuals than it had, so that these include births."""
    if dt is not None:
        return (transitions.sum(axis=0) > 1 + _ROUNDED_SUM).any()
    rounding = 64 * jnp.finfo(transitions.dtype).eps * jnp.abs(transitions).sum(axis=0)
    return (transitions.sum(axis=0) > rounding).any()


def backward_entry(transitions: np.ndarray) -> tuple[int, int] | None:
    """An entry that leads to an earlier class in any of a stack of matrices: birth or shrinkage?"""
    found = np.argwhere(np.triu((transitions > 0).any(axis=tuple(range(transitions.ndim - 2))), 1))
    return (int(found[0, 0]), int(found[0, 1])) if len(found) else None


@jit
def mixes_births_with_survival(
    model: Model, population: tuple[str, ...] | None, t: ArrayLike
) -> Array:
    """Whether an entry seems to be a sum of births and survival, as in beta S - gamma.

    The matrix cannot show that, but its response to the parameters and the environment can.
    Births are proportional to something, and add individuals where transitions only move them.
    """
    classes = Classes(model, population)
    if classes.size > _MAX_CLASSES_PROBED:
        return jnp.bool_(False)
    surroundings = classes.vector(classes.first)[classes.size :]
    numbers, rest = eqx.partition(model, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    count = len(leaves) + surroundings.size

    def matrix_with(factors: Array) -> Square:
        scaled = jax.tree.unflatten(structure, [x * factors[i] for i, x in enumerate(leaves)])
        changed = eqx.combine(scaled, rest)
        return linearised(classes, changed, surroundings * factors[len(leaves) :], t)[0]

    # The model as it is, then with each number in turn doubled, then trebled.
    factors = 1 + np.concatenate([np.zeros((1, count)), np.eye(count), 2 * np.eye(count)])
    matrices = jax.lax.map(matrix_with, jnp.asarray(factors, surroundings.dtype))
    matrix, doubled, trebled = matrices[0], matrices[1 : count + 1], matrices[count + 1 :]
    rounding = jnp.finfo(matrix.dtype).eps ** 0.5 * jnp.abs(matrix).max()
    gains = doubled - matrix
    linear = (jnp.abs(trebled - doubled - gains) <= rounding).all(axis=(1, 2))

    births = first_row_fertility(matrix, None if has_rates(model) else model.dt) != 0
    adds = (jnp.where(births, 0, gains).sum(axis=1) > rounding).any(axis=1)
    environmental = np.arange(count) >= len(leaves)
    if has_rates(model):
        return (adds & (linear | environmental)).any()
    # In a step survival is proportional to parameters too, so only the environment tells.
    left = matrix[0, 0] - gains[:, 0, 0]
    both = births[0, 0] & (gains[:, 0, 0] > rounding) & (left > rounding) & (left < 1 - rounding)
    return (linear & (both | adds & environmental)).any()
