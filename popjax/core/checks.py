"""What drivers check of a model, on the host, before anything is compiled."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from popjax.core.errors import PopjaxError
from popjax.core.fields import as_arrays
from popjax.core.model import Model, _as_initial, revalidate
from popjax.core.paths import get_parameter, set_parameters, with_fields
from popjax.core.precision import precision


def checked_model(model: Any, initial: Mapping[str, Any] | None = None) -> Model:
    """`model`, starting from `initial`, once it is known to be a model with valid values."""
    if isinstance(model, type) and issubclass(model, Model):
        raise PopjaxError(
            f"{model.__name__} is a class. Call it to make a model: {model.__name__}()."
        )
    if not isinstance(model, Model):
        raise PopjaxError(
            f"Expected a model, such as pj.models.LPA() or your own pj.Map, but got {model!r}."
        )
    for field in dataclasses.fields(model):
        if not field.init and not field.metadata.get("static"):
            raise PopjaxError(
                f"{type(model).__name__}.{field.name} is computed when the model is built, so it "
                "would not follow a parameter that is swept or fitted. Make it a property."
            )
    if initial is not None:
        model = with_fields(
            model, initial={**(model.initial or {}), **(_as_initial(initial) or {})}
        )
    revalidate(model)
    _check_start_is_honoured(model)
    return model


def check_settable(model: Model, values: Mapping[str, float]) -> None:
    """Refuse `initial.*` paths that the model cannot start from, trying one value of each."""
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
