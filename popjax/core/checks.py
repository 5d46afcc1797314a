"""What drivers check of a model, on the host, before anything is compiled."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from popjax.core.aliases import NamedValues
from popjax.core.coverage import check_filled
from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays, param_info
from popjax.core.model import Model, _as_initial, revalidate
from popjax.core.paths import get_parameter, set_parameters, with_fields
from popjax.core.precision import precision


def checked_model(
    model: object, initial: NamedValues | None = None, *, to_fit: bool = False
) -> Model:
    """`model`, starting from `initial`, once it is known to be a model with valid values.

    Only a model that is `to_fit` may have empty records, which the census then fills.
    """
    if isinstance(model, type) and issubclass(model, Model):
        raise PopjaxError(
            f"{model.__name__} is a class. Call it to make a model: {model.__name__}()."
        )
    if not isinstance(model, Model):
        raise PopjaxError(
            f"Expected a model, such as pj.models.LPA() or your own pj.Map, but got {model!r}."
        )
    _check_fields(model)
    if not to_fit:
        check_filled(model)
    if initial is not None:
        model = with_fields(
            model, initial={**(model.initial or {}), **(_as_initial(initial) or {})}
        )
    revalidate(model)
    _check_start_is_honoured(model)
    return model


def check_no_noise(model: Model, task: str) -> None:
    """Refuse a model whose noise `task` would leave out in silence."""
    if model.capabilities().noise:
        raise PopjaxError(
            f"{task} takes no account of noise, which this {type(model).__name__} has. "
            "Give the model without it."
        )


def _check_fields(model: Model) -> None:
    owner = type(model).__name__
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if field.type in (float, "float") and param_info(field) and np.ndim(value):
            raise PopjaxError(
                f"{owner}.{field.name} is one number, but was given {np.size(value)}. To try "
                f"several values, sweep over them: over={{{field.name!r}: [...]}}."
            )


def check_nothing_is_derived(model: Model, values: Mapping[str, float]) -> None:
    """Refuse to vary a parameter from which the model's constructor works out something else."""
    fields = {field.name: field for field in dataclasses.fields(model)}
    custom = [c for c in type(model).__mro__ if not c.__module__.startswith(("popjax.", "equinox"))]
    if not any("__post_init__" in vars(c) or _has_own_init(c) for c in custom[:-1]):
        return
    build: Any = type(model)
    takes = inspect.signature(build).parameters.keys()
    for name in values.keys() & fields.keys() & takes if takes <= fields.keys() else ():
        given: dict[str, object] = {key: getattr(model, key) for key in takes}
        moved = values[name] if values[name] != given[name] else np.nextafter(values[name], 0.5)
        before, after = (build(**given | {name: x}) for x in (given[name], moved))
        for other in fields.keys() - {name}:
            if not eqx.tree_equal(getattr(before, other), getattr(after, other)):
                raise PopjaxError(
                    f"{type(model).__name__}.{other} is computed from {name} when the model is "
                    f"built, so it would not follow as {name} varies. Make it a property."
                )


def _has_own_init(cls: type) -> bool:
    code = getattr(inspect.unwrap(vars(cls).get("__init__", print)), "__code__", None)
    return code is not None and code.co_filename != "<string>"


def check_settable(model: Model, values: Mapping[str, float]) -> None:
    """Refuse paths whose values the model would not honour, trying one value of each."""
    check_nothing_is_derived(model, values)
    trial = {path: value for path, value in values.items() if path.startswith("initial.")}
    if trial:
        with precision():
            # A changed value is needed, or a model that ignores it would pass.
            changed = {p: v if v != get_parameter(model, p) else v + 0.5 for p, v in trial.items()}
            _check_start_is_honoured(set_parameters(model, changed))


def _check_start_is_honoured(model: Model) -> None:
    if not model.initial:
        return
    with precision():
        ready = as_arrays(model)
        observed = jax.device_get(ready.observe(ready.initial_state()))
    for name, value in model.initial.items():
        # Loose, because a family may lay a total out on its grid only approximately.
        if not np.allclose(
            observed[name], value, rtol=1e-3, atol=1e-9 * np.max(np.abs(value)) + 1e-30
        ):
            raise PopjaxError(
                f"{type(model).__name__} was asked to start at {name} = {value}, but would start "
                f"at {observed[name]}. Give values that agree with each other; if your observe() "
                "transforms the state, define set_observables(self, state, values) to undo that."
            )
