"""The matrix that a model follows while its population is rare."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.errors import PopjaxError, check_choice
from popjax.core.explaining import explaining
from popjax.core.loop import loop
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.steady import depends_on
from popjax.core.stepping import has_rates, observe, start, vector_field
from popjax.numerics.implicit import implicit_root, stop_gradient
from popjax.numerics.linear import eigenvalues
from popjax.numerics.newton import pseudo_transient
from popjax.numerics.perron import Square, without_rounding

_MAX_CLASSES = 2048
_SETTLING_STEPS = 512


class Classes:
    """A model's dynamical variables as one vector in its own order: the population, then the rest.

    The rest is the environment, such as a resource or a resident competitor.
    """

    def __init__(self, model: Model, population: tuple[str, ...] | None) -> None:
        self.model, self.population, self.first = model, population, start(model)
        paths, self.structure = jax.tree.flatten_with_path(self.first)
        self.leaves = [leaf for _, leaf in paths]
        self.names = [jax.tree_util.keystr(p, simple=True, separator=".") or "N" for p, _ in paths]
        moving = [
            i
            for i, flag in enumerate(
                jax.tree.leaves(model.capabilities().state.dynamic(self.first))
            )
            if flag
        ]
        if isinstance(written := model.initial_state(), Mapping):
            moving.sort(key=lambda i: list(written).index(paths[i][0][0].key))
        for name in population or ():
            check_choice("variable", name, [self.names[i] for i in moving], type(model).__name__)
        self.counted = [
            i for i in moving if (self.names[i] in population if population else self._counts(i))
        ]
        self.order = self.counted + [i for i in moving if i not in self.counted]
        self.size = sum(self.leaves[i].size for i in self.counted)
        if not self.size or self.vector(self.first).size > _MAX_CLASSES:
            raise PopjaxError(
                f"Demography needs 1 to {_MAX_CLASSES} real numbers in the state, with "
                f"some in the population, which {type(model).__name__} does not have."
            )

    def _counts(self, index: int) -> bool:
        if type(self.model).abundance is Model.abundance:
            return True

        def abundance(leaf: Array) -> Array:
            leaves = [leaf if i == index else x for i, x in enumerate(self.leaves)]
            return self.model.abundance(jax.tree.unflatten(self.structure, leaves))

        return depends_on(abundance, self.leaves[index])

    def vector(self, state: State) -> Array:
        """The dynamical variables of `state`."""
        leaves = jax.tree.leaves(state)
        return jnp.concatenate(
            [jnp.ravel(jnp.asarray(leaves[i], float_dtype())) for i in self.order]
        )

    def state(self, x: Array) -> State:
        """The inverse of `vector`."""
        leaves, used = list(self.leaves), 0
        for i in self.order:
            leaves[i] = x[used : used + leaves[i].size].reshape(leaves[i].shape)
            used += leaves[i].size
        return jax.tree.unflatten(self.structure, leaves)

    def labels(self) -> list[str]:
        """A name for each class of the population. The parameters must be concrete."""
        names = [
            self.names[i] + (str(list(index)) if index else "")
            for i in self.counted
            for index in np.ndindex(self.leaves[i].shape)
        ]
        if len(names) == len(self.counted):
            return names
        # An element of an array takes the name of an observable that reports just that element.
        marks = (
            np.random.RandomState(0)
            .uniform(1, 2, self.vector(self.first).size)
            .astype(float_dtype())
        )
        seen = jax.jit(lambda x: observe(self.model, self.state(x)))(marks)
        known = {float(value): name for name, value in seen.items() if not value.ndim}
        return [known.get(float(mark), name) for mark, name in zip(marks, names, strict=False)]

    def stepped(self, model: Model, x: Array, t: ArrayLike) -> Array:
        """`x` one step on."""
        with explaining(model, "step", self.first):
            return self.vector(model.step(self.state(x), jnp.asarray(t)))

    def change(self, model: Model, x: Array, t: ArrayLike) -> Array:
        """The function that is linearised: the rates if the model has them, or else the step."""
        if has_rates(model):
            return self.vector(vector_field(model).rates(self.state(x), t))
        return self.stepped(model, x, t)


def environment(classes: Classes, t: ArrayLike) -> tuple[Array, Array]:
    """Where the environment comes to rest without the population, and a status."""
    model, n = classes.model, classes.size
    first = classes.vector(classes.first)[n:]
    if not first.size:
        return first, jnp.int8(Status.OK)

    def alone(z: Array) -> Array:
        return jnp.concatenate([jnp.zeros(n, float_dtype()), z])

    def residual(z: Array, classes: Classes = classes) -> Array:
        return classes.change(classes.model, alone(z), t)[n:] - (0 if has_rates(model) else z)

    eps = float(jnp.finfo(float_dtype()).eps)

    def tethered(model: Model, z: Array) -> Array:
        # A resource that is not renewed rests anywhere, so it is tied weakly to where it starts.
        own = Classes(model, classes.population)
        return residual(z, own) - (z - own.vector(own.first)[n:]) * (eps**0.75 / model.dt)

    held = Classes(stop_gradient(model), classes.population)
    z = stop_gradient(first)
    z = loop(lambda z, _: held.stepped(held.model, alone(z), t)[n:], z, 0, _SETTLING_STEPS)
    z = pseudo_transient(
        lambda z: residual(z, held),
        z,
        first_span=model.dt,
        last_span=model.dt / eps**0.5,
        tolerance=eps**0.75,
        positive=False,
    ).x
    z = implicit_root(tethered, model, z)

    slack = jnp.finfo(float_dtype()).eps ** 0.5
    jacobian, size = jax.jacfwd(residual)(z), jnp.abs(z) + slack * jnp.abs(first)
    # A map that leaves a variable where it is may do so only to within rounding.
    rounding = 0 if has_rates(model) else 16 * eps
    at_rest = jnp.abs(residual(z)) <= slack * (jnp.abs(jacobian) @ size) + rounding * size
    modes = eigenvalues(jacobian)
    growth = modes.real if has_rates(model) else jnp.abs(1 + modes) - 1
    settled = at_rest.all() & (growth <= slack * jnp.abs(modes).max() + rounding).all()
    return z, status_if(~settled, Status.NOT_CONVERGED)


def linearised(
    classes: Classes, model: Model, surroundings: Array, t: ArrayLike
) -> tuple[Square, Array]:
    """The matrix of `model` in the limit of low density, and whether there is such a limit."""
    n = classes.size
    # Just above zero, where jnp.maximum(N, 0) has its full slope and N / N has a value.
    rare, negligible, scarce = (
        (1e-100, 1e-50, 1e-9) if float_dtype() == np.float64 else (1e-17, 1e-11, 1e-4)
    )

    def change(x: Array) -> Array:
        return classes.change(model, x, t)[:n]

    def at(population: Array) -> Array:
        return jnp.concatenate([population.astype(float_dtype()), surroundings])

    point = at(jnp.full(n, rare))
    whole = jax.jacfwd(change)(point)
    whole = without_rounding(whole, jnp.abs(whole) < negligible)
    matrix = whole[:, :n]

    usual = jnp.abs(classes.vector(classes.first)[:n]).max()
    uneven = np.linspace(4, 1, n)
    others = jnp.stack([at(jnp.asarray(rare * uneven)), at(scarce * usual * uneven + rare)])
    mixed, denser = jnp.abs(jax.vmap(jax.jacfwd(change))(others)[..., :n] - matrix)
    size = jnp.abs(matrix).max()
    signed = matrix * ~np.eye(n, dtype=bool) if has_rates(model) else matrix
    sound = [
        jnp.abs(change(point)) < negligible,  # nothing comes from nothing
        whole[:, n:] == 0,  # nor from the environment
        mixed
        <= jnp.finfo(float_dtype()).eps ** 0.5 * size + negligible,  # no dependence on frequency
        denser <= 0.5 * size + 1e-3,  # no formula that rounds to nothing at `rare`
        signed >= -16 * jnp.finfo(float_dtype()).eps * size,
    ]
    failures = (status_if(~check.all(), Status.INVALID_PARAMETERS) for check in sound)
    return matrix, first_failure(*failures)
