"""The positive equilibrium and its stability."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.errors import PopjaxError
from popjax.core.fields import option
from popjax.core.labels import Labels
from popjax.core.measure import Measure, Results
from popjax.core.model import Model
from popjax.core.precision import float_dtype
from popjax.core.shapes import observable_shapes
from popjax.core.status import Status, first_failure, is_float, overflow_status, status_if
from popjax.core.steady import Steady, Unknowns, is_bound
from popjax.equilibria.fixed_point import steady_problem
from popjax.equilibria.search import Found, find_nearest, find_positive
from popjax.numerics.implicit import implicit_complex_root, implicit_root, stop_gradient

STABILITY_ATTRS = {
    "growth_rate": {"long_name": "growth rate of the leading mode"},
    "frequency": {"long_name": "angular frequency of the leading mode"},
}


class Equilibrium(Measure):
    """The positive equilibrium, stable or not, found without a guess.

    It gives each observable; `stable`; and the `growth_rate` and angular `frequency`, per unit of
    model time, of the leading mode. For a map these are the log of the modulus and the angle of
    the largest eigenvalue. Where there is no positive equilibrium, `status` says so. Of several,
    it prefers one that is not a threshold between others, starting from the initial state.

    Args:
        eigenvalues: Whether to add `eigenvalue_real` and `eigenvalue_imag`, leading one first.
        search: False gives the equilibrium that Newton's method reaches from the initial state,
            even if it is a threshold, lacks a species or is negative.
        stability: False gives the observables alone, which is much quicker for structured models.
    """

    eigenvalues: bool = option(False, kw_only=True)
    search: bool = option(True, kw_only=True)
    stability: bool = option(True, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("eigenvalues", "search", "stability"):
            if not isinstance(value := getattr(self, name), bool):
                raise PopjaxError(f"Equilibrium's {name} must be True or False, not {value!r}.")
        if self.eigenvalues and not self.stability:
            raise PopjaxError("Equilibrium's eigenvalues are part of its stability. Ask for both.")

    def _measure(self, model: Model) -> Results:
        problem = steady_problem(model)
        x, status = settled_root(problem, (find_positive if self.search else find_nearest)(problem))
        observed = problem.observables(x)
        status = first_failure(status, overflow_status(observed))
        if not self.stability:
            return reported(model, observed, {}, status)
        results, failure = stability(problem, x, "eigenvalue" if self.eigenvalues else None)
        return reported(model, observed, results, first_failure(status, failure))

    def _labels(self, model: Model) -> Labels:
        return equilibrium_labels(model, (), "eigenvalue")


def settled_root(problem: Steady, found: Found) -> Found:
    """`found` with its implicit derivative, and with the problem's own objections to it."""
    x = implicit_root(lambda problem, x: problem.residual(x), problem, found.x)
    return Found(x, first_failure(stop_gradient(problem).status(found.x), found.status))


def is_stable(leading: Array) -> Array:
    """Whether a leading mode decays. A neutral centre does not, whichever way rounding falls."""
    return leading.real < -(jnp.finfo(float_dtype()).eps ** 0.75) * jnp.abs(leading.imag)


def stability(problem: Steady, x: Unknowns, spectrum: str | None) -> tuple[Results, Array]:
    """The leading mode, all eigenvalues under the name `spectrum` if given, and a status."""
    own_derivative = type(problem).characteristic is Steady.characteristic
    searched, at = (problem, x) if own_derivative else stop_gradient((problem, x))

    def differentiable(mode: Array) -> Array:
        if own_derivative:
            return mode
        return implicit_complex_root(
            lambda given, z: given[0].characteristic(given[1], z), (problem, x), mode
        )

    modes = searched.modes(at) if spectrum else searched.leading_mode(at)[None]
    out_of_reach = is_bound(modes[0])
    leading = differentiable(jnp.where(out_of_reach, complex(jnp.nan, jnp.nan), modes[0]))
    results = {
        "stable": is_stable(leading) | out_of_reach,
        "growth_rate": leading.real,
        "frequency": jnp.abs(leading.imag),
    }
    if spectrum:
        known = jnp.isfinite(modes)
        values = problem.eigenvalues(jax.vmap(differentiable)(jnp.where(known, modes, modes[0])))
        results[f"{spectrum}_real"] = jnp.where(known, values.real, jnp.nan)
        results[f"{spectrum}_imag"] = jnp.where(known, values.imag, jnp.nan)
    return results, status_if(jnp.isnan(leading) & ~out_of_reach, Status.NOT_CONVERGED)


def reported(model: Model, observed: Results, results: Results, status: Array) -> Results:
    """All results with `status`. After a failure, numbers and their derivatives are NaN."""
    for name in observed.keys() & {*results, "status"}:
        raise PopjaxError(
            f"{type(model).__name__} has an observable {name!r}, which is also the name of a "
            "result. Rename the observable."
        )
    ok = status == Status.OK

    def blanked(value: Any) -> Array:
        value = jnp.asarray(value)
        return value * jnp.where(ok, 1, jnp.nan) if is_float(value) else value & ok

    return {name: blanked(x) for name, x in (observed | results).items()} | {"status": status}


def equilibrium_labels(model: Model, outer: tuple[str, ...], spectrum: str) -> Labels:
    """The labels of observables that have the dimensions `outer`, and of `stability`'s results."""
    own = model.capabilities().state.labels()
    shapes = observable_shapes(model)
    dims = {name: (*outer, *own.dims_of(name, len(shape))) for name, shape in shapes.items()}
    dims |= dict.fromkeys(("stable", "growth_rate", "frequency"), ())
    dims |= dict.fromkeys((f"{spectrum}_real", f"{spectrum}_imag"), ("mode",))
    return Labels(dims, own.coords, {**own.attrs, **STABILITY_ATTRS})
