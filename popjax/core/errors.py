"""Errors and warnings meant for users: each names a cause and a remedy."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)
_MAX_NAMES_LISTED = 24


class PopjaxError(ValueError):
    """Bad input. The command line prints the message without a traceback."""


class PopjaxWarning(UserWarning):
    """A result was produced, but needs care."""


def warn(message: str) -> None:
    """Issue a `PopjaxWarning` that points at the user's call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PopjaxWarning, stacklevel=level)


def unknown_name(kind: str, name: object, valid: Iterable[str], owner: str = "") -> str:
    """The message for a misspelt name, with the nearest valid one."""
    names = list(valid)
    folded = {option.lower(): option for option in names}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    message = f"{owner} has no {kind} {name!r}." if owner else f"Unknown {kind} {name!r}."
    if nearest:
        message += f" Did you mean {folded[nearest[0]]!r}?"
    if names:
        more = ", ..." if len(names) > _MAX_NAMES_LISTED else "."
        message += f" Choose from: {', '.join(names[:_MAX_NAMES_LISTED])}{more}"
    return message


def check_choice(kind: str, name: object, valid: Iterable[str], owner: str = "") -> None:
    """Refuse `name` unless it is one of `valid`."""
    names = list(valid)
    if name not in names:
        raise PopjaxError(unknown_name(kind, name, names, owner))


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """`value`, once it is known to be an integer from `least` to `most`."""
    whole = (
        None if isinstance(value, bool) or not isinstance(value, numbers.Integral) else int(value)
    )
    if whole is None or whole < least or (most is not None and whole > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise PopjaxError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return whole


def check_level(level: object) -> None:
    """Refuse a confidence level that is not a probability."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise PopjaxError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
