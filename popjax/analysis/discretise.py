"""The Leslie matrix that discretises an age-structured model."""

from popjax.core.checks import check_no_noise, checked_model
from popjax.core.errors import PopjaxError
from popjax.core.model import Model, discretised_for
from popjax.core.stepping import as_duration
from popjax.models.matrix import Leslie


def to_leslie(model: Model, step: float = 1.0) -> Leslie:
    """The Leslie model of a sparse population, with age classes and time steps of `step`.

    Births flow in throughout each step. The classes reach the model's `max_age`, and the last is
    open-ended. The matrix's growth rate, per `step`, approaches Lotka's r at second order.
    """
    model = discretised_for(checked_model(model), {}, None)
    if not (leslie_matrix := model.capabilities().low_density.leslie_matrix):
        raise PopjaxError(f"{type(model).__name__} is not a pj.AgeStructured model. Give one.")
    check_no_noise(model, "to_leslie")
    return Leslie(*leslie_matrix(as_duration("step", step, positive=True)))
