"""Write docs/api.md from the public docstrings."""

import dataclasses
import inspect
import re
from pathlib import Path
from typing import Any

import popjax as pj

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
HEAD = """# API reference

These are all the public names; every module path is private. `scripts/api_reference.py` writes this
page from the docstrings, which `help()` also shows. `popjax models NAME` describes each model.
"""


def signature(item: Any) -> str:
    if inspect.isclass(item) and (
        issubclass(item, BaseException | int)
        or inspect.isabstract(item)
        or item in (pj.Fit, pj.Census)
    ):
        return ""
    parts, starred = [], False
    for parameter in inspect.signature(item).parameters.values():
        if parameter.name == "self" or parameter.name.startswith("_"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and not starred:
            parts.append("*")
        starred |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        default = parameter.default
        if isinstance(default, float):
            default = float(f"{default:.8g}")
        plain = default is None or isinstance(default, int | float | str | tuple)
        if default is dataclasses.MISSING or not (plain or default is parameter.empty):
            default = ...
        text = str(parameter.replace(annotation=parameter.empty, default=default))
        parts.append(text.replace("Ellipsis", "..."))
    return f"({', '.join(parts)})"


def prose(item: Any) -> str:
    """The docstring as Markdown: argument lists become bullets."""
    lines, listing = [], False
    for line in inspect.cleandoc(item.__doc__ or "").splitlines():
        if line in ("Args:", "Attributes:", "Returns:", "Raises:"):
            listing = True
            lines += [] if line == "Args:" else [line, ""]
        elif listing and line.startswith("    "):
            lines.append(re.sub(r"^    (\*{0,2}\w+): ", r"- `\1`: ", line).strip())
        else:
            listing = listing and not line
            lines.append(line)
    return "\n".join(lines)


def summary(item: Any) -> str:
    return " ".join(inspect.cleandoc(item.__doc__ or "").split("\n\n")[0].split())


def own_names(item: Any) -> list[str]:
    """What a class defines. A family also has what its private bases add to `Model`."""
    if not inspect.isclass(item):
        return []
    owners = [item]
    if issubclass(item, pj.Model):
        owners += [
            c for c in item.__bases__ if c.__name__ not in pj.__all__ and item is not pj.Model
        ]
    return list(dict.fromkeys(key for owner in reversed(owners) for key in vars(owner)))


def entry(name: str, item: Any) -> str:
    parts = [f"### `{name}`", f"`pj.{name}{signature(item)}`", prose(item)]
    members = [
        f"- `.{key}{signature(member) if callable(member) else ''}`: {summary(member)}"
        for key in own_names(item)
        if not key.startswith("_")
        and (inspect.isfunction(member := getattr(item, key)) or isinstance(member, property))
        and member.__doc__
    ]
    if inspect.isclass(item) and issubclass(item, int):
        parts.append(", ".join(f"`{code.name}` = {code.value}" for code in item) + ".")
    return "\n\n".join(filter(None, [*parts, "\n".join(members)]))


def section_of(item: Any) -> str:
    if inspect.isfunction(item):
        return "Functions"
    return (
        "Families"
        if issubclass(item, pj.Model)
        else "Measures"
        if issubclass(item, pj.Measure)
        else "Other classes"
    )


def page() -> str:
    names = [name for name in pj.__all__ if not inspect.ismodule(getattr(pj, name))]
    parts = [HEAD.strip()]
    for section in ("Functions", "Measures", "Families", "Other classes"):
        parts.append(f"## {section}")
        parts += [entry(n, getattr(pj, n)) for n in names if section_of(getattr(pj, n)) == section]
    for space in (pj.models, pj.kernels):
        parts.append(f"## `pj.{space.__name__.rpartition('.')[2]}`")
        items = {name: getattr(space, name) for name in space.__all__}
        parts.append("\n".join(f"- `{k}{signature(v)}`: {summary(v)}" for k, v in items.items()))
    parts.append("## `pj.environments`")
    for name in pj.environments.__all__:
        parts.append(entry(f"environments.{name}", getattr(pj.environments, name)))
    parts.append("## `pj.capabilities`")
    for name in pj.capabilities.__all__:
        parts.append(entry(f"capabilities.{name}", getattr(pj.capabilities, name)))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
