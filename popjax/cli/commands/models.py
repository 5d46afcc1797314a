"""`popjax models`."""

import dataclasses
import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from popjax.core.model import Model


def command(
    name: Annotated[
        str | None, typer.Argument(help="A built-in model, or your own as file.py:Class.")
    ] = None,
) -> None:
    """List the built-in models, or show one's equations, parameters and source."""
    from popjax.cli.building import public_classes, resolve_model
    from popjax.core.model import Model

    if name is None:
        rows = [(key, _summary(model)) for key, model in public_classes(Model).items()]
        typer.echo(_table(rows))
        return
    found = resolve_model(name, Path.cwd())
    model = found if isinstance(found, type) else type(found)
    typer.echo(f"{model.__name__}\n\n{_doc(model)}\n\n{_table(_fields(found))}")


def _doc(model: type) -> str:
    return inspect.cleandoc(model.__doc__ or "")


def _summary(model: type) -> str:
    return _doc(model).partition("\n")[0].partition(". ")[0].rstrip(".")


def _fields(model: "Model | type[Model]") -> list[tuple[str, ...]]:
    from popjax.core.fields import param_info

    parameters: list[tuple[str, ...]] = [("parameter", "default", "range", "meaning")]
    options: list[tuple[str, ...]] = []
    for field in dataclasses.fields(model):
        if field.name == "initial" or field.name.startswith("_") or not field.init:
            continue
        value = field.default if isinstance(model, type) else getattr(model, field.name)
        if value is dataclasses.MISSING and callable(field.default_factory):
            value = field.default_factory()
        shown = f"{value:.10g}" if isinstance(value, float) else " ".join(str(value).split())
        shown = "required" if value is dataclasses.MISSING else shown
        if info := param_info(field):
            parameters.append((field.name, shown, info.interval, info.description))
        else:
            options.append(
                (field.name, shown, "", "an option" * bool(field.metadata.get("static")))
            )
    return parameters + options


def _table(rows: Sequence[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)
