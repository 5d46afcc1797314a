"""The `popjax` command."""

import io
import os
import sys
import traceback
import warnings
from typing import Annotated, Any, NoReturn

import typer

from popjax._version import __version__
from popjax.cli.user_code import loaded_files
from popjax.core.discovery import modules
from popjax.core.errors import PopjaxError, PopjaxWarning


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"popjax {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Sweep, differentiate and fit population models."""


def _application() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    for module in modules("popjax.cli.commands"):
        app.command(module.__name__.rpartition(".")[2])(module.command)
    return app


def _fail(message: str) -> NoReturn:
    typer.echo(f"error: {message}", err=True)
    sys.exit(1)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends in one message, without a traceback."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name such as Dilão, in an ASCII terminal
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, PopjaxWarning):
            typer.echo(f"warning: {message}", err=True)
        else:
            show_other(message, category, *where, **more)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            _application()(arguments, prog_name="popjax")
    except PopjaxError as error:
        _fail(str(error))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        if own := [frame for frame in frames if frame.filename in loaded_files]:
            reason = str(error).split("\n")[0]
            _fail(f"{own[-1].filename}, line {own[-1].lineno}: {type(error).__name__}: {reason}")
        if isinstance(error, OSError):
            place = f": {error.filename}" if error.filename else ""
            _fail(f"{error.strerror or error}{place}. Check the path, permissions and free space.")
        if isinstance(error, MemoryError):
            _fail("There is not enough memory. Use fewer values, or a shorter duration.")
        raise
