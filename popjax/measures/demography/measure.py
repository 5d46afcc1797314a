"""The `Demography` measure."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.errors import PopjaxError, warn
from popjax.core.fields import as_arrays, option
from popjax.core.labels import Labels
from popjax.core.measure import Measure, Results
from popjax.core.model import Model
from popjax.core.paths import get_parameter, set_parameters
from popjax.core.status import Status, first_failure, is_float, status_if
from popjax.core.steady import depends_on
from popjax.core.stepping import has_rates
from popjax.measures.demography import births as guess
from popjax.measures.demography.life_cycle import life_cycle
from popjax.measures.demography.low_density import Classes, environment, linearised
from popjax.measures.orbit import as_names
from popjax.numerics.perron import Square

_SCALARS = ("growth_rate", "lambda", "R0", "generation_time", "damping_ratio")
_VECTORS = ("stable_structure", "reproductive_value")
_MAX_CELLS_REVIEWED = 4096
_MATRICES = ("projection_matrix", "fertility_matrix", "sensitivity", "elasticity")


def _as_fertility(given: object) -> tuple | None:
    """Names of parameters, or (row, column) pairs."""
    if given is None or isinstance(given, str):
        return as_names(given)
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind == "U" and array.ndim == 1:
        return tuple(array.tolist())
    if array.dtype.kind == "b" and array.ndim == 2:
        array = np.argwhere(array)
    if array.dtype.kind not in "iu" or array.shape[1:] != (2,) or not array.size:
        raise PopjaxError(
            "fertility takes the parameters that make births, such as ['b']; the entries that are "
            f"births, such as [(0, 1), (0, 2)]; or a matrix of bools. It got {given!r:.60}."
        )
    return tuple(map(tuple, array.tolist()))


class Demography(Measure):
    """Growth, structure and reproduction of a matrix model, or of any model at low density.

    Results: `growth_rate` (ln λ, or Lotka's r) and `lambda`; `R0`; `generation_time`, ln(R0) / r;
    `stable_structure`, with sum 1, and `reproductive_value`, with first entry 1. Maps and flows add
    their `damping_ratio`, their `projection_matrix`, the `fertility_matrix` within it, and the
    `sensitivity` and `elasticity` of its dominant eigenvalue to each entry.

    Args:
        fertility: What counts as births in R0: the parameters without which there are none, the
            (row, column) entries, or a matrix of True and False. By default the first row, less
            its diagonal entry where that is survival. R0 is NaN if that cannot be right, and a
            warning says so if it is in doubt.
        population: The variables that are rare. The others are held where they come to rest
            without them. By default those that the model's `abundance` counts.
        time: For a model whose rates change, the time at which to take them.
    """

    fertility: tuple | None = option(None, converter=_as_fertility, kw_only=True)
    population: tuple[str, ...] | None = option(None, converter=as_names, kw_only=True)
    time: float | None = option(None, kw_only=True)

    def __check_init__(self) -> None:
        time = self.time
        if time is not None and not (isinstance(time, numbers.Real) and math.isfinite(time)):
            raise PopjaxError(f"Demography's time must be a finite number, not {time!r}.")

    def _measure(self, model: Model) -> Results:
        own = self._own(model)
        results = dict(own[0]) if own else self._of_matrix(model)
        lost = status_if(jnp.isnan(results["growth_rate"]), Status.NOT_CONVERGED)
        status = first_failure(results.pop("status", Status.OK), lost)
        results["lambda"] = jnp.exp(results["growth_rate"])
        # Multiplying makes the derivatives of a failed cell NaN too.
        blank = jnp.where(status == Status.OK, 1, jnp.nan)
        blanked = {name: x * blank if is_float(x) else x for name, x in results.items()}
        return blanked | {"status": status}

    def _own(self, model: Model) -> tuple[Results, Labels] | None:
        demography = model.capabilities().low_density.demography
        own = demography and demography()
        for name in ("fertility", "population", "time"):
            if own and getattr(self, name) is not None:
                raise PopjaxError(
                    f"{type(model).__name__} states its own life history, so Demography's "
                    f"`{name}` does not apply to it. Leave that out."
                )
        return own

    def _of_matrix(self, model: Model) -> Results:
        classes = Classes(model, self.population)
        t = 0 * model.dt if self.time is None else self.time
        x = classes.vector(classes.first)
        if self.time is None and depends_on(lambda t: classes.change(model, x, t), t):
            raise PopjaxError(
                f"The rates of {type(model).__name__} change with time, so no one matrix describes "
                "it. Give Demography(time=...) for the rates at one moment."
            )
        surroundings, unsettled = environment(classes, t)
        matrix, unsound = linearised(classes, model, surroundings, t)
        dt = None if has_rates(model) else model.dt

        births = self.fertility or model.capabilities().low_density.births
        if not births:
            fertility = guess.first_row_fertility(matrix, dt)
        elif isinstance(births[0], str):
            barren = set_parameters(model, {p: 0 * get_parameter(model, p) for p in births})
            fertility = matrix - linearised(classes, barren, surroundings, t)[0]
        else:
            fertility = _entries(matrix, births)
        results = life_cycle(matrix, fertility, dt)
        if not births:
            blank = jnp.where(guess.multiplies(matrix - fertility, dt), jnp.nan, 1)
            results |= {name: results[name] * blank for name in ("R0", "generation_time")}
        return results | {"status": first_failure(unsettled, unsound)}

    def _review(self, model: Model, results: Mapping[str, Any]) -> None:
        if "fertility_matrix" not in results:
            return
        R0, matrix, fertility = _some_cells(results, "R0", "projection_matrix", "fertility_matrix")
        guessed = not (self.fertility or model.capabilities().low_density.births)
        start = f"Demography took the first row of {type(model).__name__}'s matrix for its births"
        if (np.isnan(R0) & np.isfinite(matrix).all(axis=(-2, -1))).any():
            cause = (
                f"{start}, but there are births elsewhere, or only in a net rate"
                if guessed
                else "Without the births named, the population still grows or nobody is born"
            )
            warn(f"R0 is NaN. {cause}. The growth rate is unaffected. {guess.HOW_TO_NAME_BIRTHS}")
        elif not guessed or not np.isfinite(R0).any():
            return
        elif entry := guess.backward_entry(matrix - fertility):
            warn(
                f"{start}, and the entry {entry} for a return to an earlier class. If that entry "
                f"is births, R0 and the generation time are wrong. {guess.HOW_TO_NAME_BIRTHS}"
            )
        elif guess.mixes_births_with_survival(
            as_arrays(model), self.population, 0 * model.dt if self.time is None else self.time
        ):
            warn(
                f"{start}, but an entry seems to hold both births and survival. If so, R0 and the "
                f"generation time are wrong. {guess.HOW_TO_NAME_BIRTHS}"
            )

    def _labels(self, model: Model) -> Labels:
        found: list[Labels] = []

        def record() -> None:
            if own := self._own(as_arrays(model)):
                found.append(own[1])

        jax.eval_shape(record)
        scalars = Labels(dict.fromkeys(_SCALARS, ()), attrs={"lambda": {"long_name": "λ"}})
        if found:
            return scalars | found[0]
        stages = Classes(as_arrays(model), self.population).labels()
        dims: dict[str, tuple[str, ...]] = dict.fromkeys(_VECTORS, ("stage",))
        dims |= dict.fromkeys(_MATRICES, ("to_stage", "from_stage"))
        return scalars | Labels(dims, dict.fromkeys(("stage", "to_stage", "from_stage"), stages))


def _some_cells(results: Mapping[str, Any], *names: str) -> list[np.ndarray]:
    """Those results on an evenly thinned grid, since a stored one may not fit in memory."""
    shape = np.shape(results["R0"])
    most = _MAX_CELLS_REVIEWED ** (1 / max(sum(size > 1 for size in shape), 1))
    thinned = math.prod(shape) > _MAX_CELLS_REVIEWED
    cells = tuple(slice(None, None, math.ceil(size / most) if thinned else 1) for size in shape)
    return [np.asarray(results[name][cells]) for name in names]


def _entries(matrix: Square, pairs: tuple) -> Array:
    mask = np.zeros(matrix.shape, bool)
    for pair in pairs:
        if not all(-len(matrix) <= index < len(matrix) for index in pair):
            raise PopjaxError(
                f"fertility names the entry {pair}, but the matrix has {len(matrix)} rows and "
                "columns. Indices start at 0."
            )
        mask[pair] = True
    return matrix * mask
