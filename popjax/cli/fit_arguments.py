"""Turns the options of `popjax fit` into keywords, and the keywords in messages into options."""

import re
import tomllib
from typing import Any

from popjax.core.errors import PopjaxError

_KEYWORDS = (
    "method|scale|errors|fixed|free|per_treatment|initial|time_unit|segment|starts|particles|sheet"
    "|time|replicate|treatment|columns|stage|count|interval|missing|decimal|encoding|where|per_replicate"
    "|events|detection"
)
_KEYWORD = re.compile(rf"""(?<![\w'"-])({_KEYWORDS})=(\.\.\.|'[\w.,-]*'|"[\w.,-]*"|\w+|(?!\{{))""")
# A comma separates names, except among the indices of `matrix[0, 1]`.
_COMMA = re.compile(r",(?![^\[]*\])")


def in_flags(message: str) -> str:
    """`message` with `scale='sqrt'` as `--scale sqrt`, and so on."""

    def flag(match: re.Match) -> str:
        value = {"...": "", "False": "none"}.get(match[2], match[2].strip("'\""))
        option = f"--{match[1].replace('_', '-')} {value}"
        quoted = not match[2] and match.string.startswith(("'", '"'), match.end())
        return option if quoted else option.rstrip()

    message = re.sub(r"read_census\((\w+=\.\.\.)\)", r"\1", message)
    message = re.sub(r"(ive) read_census (an?|another|a longer) ", r"\1 \2 ", message)
    message = re.sub(r"""(columns|where)=\{['"](\w+)['"]: ([^{}]*)\}""", r"--\1 \2=\3", message)
    message = re.sub(r"covariates=\{'(\w+)': \[\.\.\.\]\}", r"--future \1=VALUE,VALUE", message)
    message = message.replace("dayfirst=True", "--dayfirst").replace(
        "dayfirst=False", "--monthfirst"
    )
    return _KEYWORD.sub(flag, message)


def names(given: list[str] | None) -> list[str] | None:
    """The names in repeated options, each of which may list several."""
    return [name.strip() for item in given for name in _COMMA.split(item)] if given else None


def _split(option: str, text: str, example: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value.strip()):
        raise PopjaxError(f"{option} takes a name and a value, as in {example}; it got {text!r}.")
    return name.strip(), value.strip()


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def assignments(given: list[str] | None) -> dict[str, object]:
    """The fields that `--set` gives. A value is read as in a study file."""
    pairs = (_split("--set", item, "--set b=10") for item in given or ())
    return {name: _value(value) for name, value in pairs}


def held(given: list[str] | None) -> dict[str, object]:
    """`fixed`, from `--fixed`."""
    fixed: dict[str, Any] = {}
    for item in given or ():
        for part in [item] if ":" in item else _COMMA.split(item):
            if "=" not in part:
                fixed[part.strip()] = None
                continue
            name, value = _split("--fixed", part, "--fixed mu_a=0.96")
            path, colon, treatment = name.partition(":")
            if colon:
                others = fixed[path] if isinstance(fixed.get(path), dict) else {}
                fixed[path] = others | {treatment: _value(value)}
            else:
                fixed[path] = _value(value)
    return fixed


def column(given: str | None) -> str | bool | None:
    """A column's name, or False for "none"."""
    return False if given == "none" else given


def several_columns(given: list[str] | None) -> list[str] | str | bool | None:
    """One column, or a list of them."""
    return (column(given[0]) if len(given) == 1 else given) if given else None


def columns_by_name(given: list[str] | None) -> dict[str, str | list[str]] | None:
    """`columns`, from `--columns`. An observable that is named again has a column per replicate."""
    found: dict[str, list[str]] = {}
    for item in given or ():
        for part in re.split(r",(?=\s*\w+=)", item):
            name, value = _split("--columns", part, "--columns L=Larvae")
            found.setdefault(name, []).append(value)
    return {name: own[0] if len(own) == 1 else own for name, own in found.items()} or None


def rows_wanted(given: list[str] | None) -> dict[str, list[str]] | None:
    """`where`, from `--where`. A column that is named again may have either entry."""
    found: dict[str, list[str]] = {}
    for item in given or ():
        name, entry = _split("--where", item, "--where Species=hare")
        found.setdefault(name, []).append(entry)
    return found or None


def detection(given: list[str] | None) -> float | str | dict[str, float | str] | None:
    """`detection`, from `--detection`."""
    if given and len(given) == 1 and "=" not in given[0]:
        return _value(given[0])
    pairs = (_split("--detection", item, "--detection cases=0.4") for item in given or ())
    return {name: _value(value) for name, value in pairs} or None


def futures(given: list[str] | None) -> dict[str, float | list[float]]:
    """The `covariates` of a forecast, from `--future`."""
    found: dict[str, float | list[float]] = {}
    for item in given or ():
        name, listed = _split("--future", item, "--future snow=30,12")
        try:
            values = [float(value) for value in listed.split(",")]
        except ValueError:
            raise PopjaxError(f"--future takes numbers parted by commas, not {listed!r}.") from None
        found[name] = values[0] if len(values) == 1 else values
    return found
