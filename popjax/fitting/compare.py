"""The `compare_fits` driver: several models, one census, one likelihood."""

import inspect
import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from popjax.census import READ_OPTIONS, CensusLike, as_census
from popjax.core.checks import checked_model
from popjax.core.errors import PopjaxError, PopjaxWarning, check_choice, warn
from popjax.core.model import Model
from popjax.fitting.driver import fit
from popjax.fitting.result import Fit, record_of
from popjax.fitting.wording import text


def _entries(models: object, shared: Mapping[str, object]) -> dict[str, dict[str, Any]]:
    """The arguments of `fit` for each label."""
    if isinstance(models, list | tuple):
        labels = [type(model).__name__ for model in models]
        if len(set(labels)) < len(labels):
            raise PopjaxError("Two of the models have one name. Give a dict, to label each.")
        models = dict(zip(labels, models, strict=True))
    if not isinstance(models, Mapping) or len(models) < 2:
        raise PopjaxError(
            "compare_fits takes at least two models, as a list or as a dict by label, such as "
            "{'free': LPA(), 'no c_el': {'model': LPA(), 'fixed': {'c_el': 0}}}."
        )
    accepted = [
        name for name in inspect.signature(fit).parameters if name not in ("census", "reading")
    ]
    accepted.append("columns")
    entries = {}
    for label, entry in models.items():
        options = {**shared, **(entry if isinstance(entry, Mapping) else {"model": entry})}
        for name in options:
            check_choice("option", name, accepted, "fit")
        entries[str(label)] = options | {"model": checked_model(options.get("model"), to_fit=True)}
    return entries


def _check_comparable(fits: Mapping[str, Fit], predictions: Mapping[str, xr.Dataset]) -> None:
    (first, reference), *others = predictions.items()
    for label, own in others:
        if not own["residual"].notnull().equals(reference["residual"].notnull()):
            sizes = [record_of(fits[name]).estimate.num_observations for name in (first, label)]
            raise PopjaxError(
                f"{first} and {label} were fitted to different counts ({sizes[0]} and {sizes[1]} "
                "of them), so their likelihoods do not compare. Give every model the same "
                "observables, method and initial=."
            )


def compare_fits(
    models: Mapping[str, Model | Mapping[str, object]] | Sequence[Model],
    census: CensusLike,
    *,
    method: str = "trajectory",
    **options: object,
) -> xr.Dataset:
    """Fit several models to one census, and rank them by the likelihood of the same counts.

    Args:
        models: A list of models, or a dict by label. An entry may be a dict that holds `model` and
            its own options of `fit`, such as `time_unit`, `fixed` and `free`.
        census: As for `fit`.
        method: As for `fit`. Trajectory matching suits every family.
        **options: Options of `fit` for all the models, and of `read_census`.

    Returns:
        Over `model`, best first: `log_likelihood`, `num_parameters`, `aic`, `delta_aic`, Akaike's
        `weight`, `converged` and `warnings`; each parameter's `estimate` and `standard_error`; and
        the `predicted` counts beside the `observed`. A fit that did not converge has no weight.
    """
    reading = {name: options.pop(name) for name in READ_OPTIONS if name in options}
    entries, census = _entries(models, {"method": method, **options}), as_census(census, reading)
    fits, predictions = {}, {}
    for label, entry in entries.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PopjaxWarning)
                fits[label] = fit(census=census, **entry)
        except PopjaxError as error:
            raise PopjaxError(f"{label}: {error}") from error
        for message in fits[label].warnings:
            warn(f"{label}: {message}")
        predictions[label] = fits[label].predict()
        _check_comparable(fits, predictions)

    labels = sorted(fits, key=lambda label: fits[label].aic)
    ranked = [fits[label] for label in labels]
    aic = np.array([each.aic for each in ranked])
    weight = np.where([each.converged for each in ranked], np.exp((aic[0] - aic) / 2), np.nan)
    columns = {
        "log_likelihood": [each.log_likelihood for each in ranked],
        "num_parameters": [record_of(each).estimate.num_parameters for each in ranked],
        "aic": aic,
        "delta_aic": aic - aic[0],
        "weight": weight / (np.nansum(weight) or np.nan),
        "converged": [each.converged for each in ranked],
        "time_unit": [record_of(each).settings.time_unit for each in ranked],
        "warnings": text(" ".join(each.warnings) for each in ranked),
    }
    data = predictions[labels[0]][["observed"]].assign(
        {k: ("model", v) for k, v in columns.items()}
    )
    for name in ("predicted", "segment", "r_squared"):
        data[name] = xr.concat([predictions[label][name] for label in labels], "model")
    rows = [
        row
        for each in fits.values()
        for row in record_of(each).estimate.rows
        if row.kind != "initial"
    ]
    names = list(dict.fromkeys(row.name for row in rows))
    for name in ("estimate", "standard_error"):
        table = [[getattr(each, f"{name}s").get(n, np.nan) for n in names] for each in ranked]
        data[name] = ("model", "parameter"), np.array(table, dtype=float)
    attrs = dict(predictions[labels[0]].attrs, kind="comparison", model=", ".join(labels))
    for name in ("parameters", "settings"):
        attrs[name] = json.dumps({k: json.loads(predictions[k].attrs[name]) for k in labels})
    return data.assign_coords(model=text(labels), parameter=text(names)).assign_attrs(attrs)
