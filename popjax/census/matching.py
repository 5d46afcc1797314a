"""Decides which column holds the counts of each of a model's observables."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence

from popjax.census import names
from popjax.census.cells import listed
from popjax.core.errors import PopjaxError, unknown_name, warn

#: For each observable, its column under each replicate's label, or under "" if it has just one.
Match = dict[str, dict[str, str]]


@dataclasses.dataclass(frozen=True)
class Variable:
    """A column of numbers.

    Attributes:
        name: What messages and options call it.
        heading: What the header says of it, if anything.
        group: What the row above the header says of it.
        extra: Whether it is a covariate or derived, and so is taken only by its exact name.
        fault: Why it cannot be read as counts, if it cannot.
    """

    name: str
    heading: str
    group: str
    extra: bool
    fault: str | None


def match_columns(
    observables: Sequence[str],
    variables: Sequence[Variable],
    given: Mapping[str, Sequence[str]],
    same: Callable[[str, str], bool],
    notes: list[str],
) -> Match:
    """The columns of the observables that have any. `same` says if two hold equal counts."""
    chosen = _given(observables, given)
    taken = {name for found in chosen.values() for name in found.values()}
    free = [variable for variable in variables if variable.name not in taken]
    summed = {part for name in chosen for part in summed_observables(name, observables)}
    left = [name for name in observables if name not in summed]
    counts = [variable for variable in free if not variable.extra]
    if not any(variable.heading for variable in variables):
        found = {} if chosen else _in_order(observables, counts, notes)
    else:
        # Of two rows of names either may be the stages, and "A" may be a stage or a replicate.
        swapped = [
            dataclasses.replace(v, heading=v.group, group=v.heading) if v.group else v
            for v in counts
        ]
        found = max(_side_by_side(left, counts), _side_by_side(left, swapped), key=len)
        found = found or _by_name(left, free, same)
        if not found and not chosen:
            found = _by_elimination(observables, counts)
    if found.get("N", {}).keys() == {""}:
        _check_total(found, free)
    chosen |= found
    if not chosen:
        raise PopjaxError(_no_match(observables, counts or variables))
    if len({tuple(columns) for columns in chosen.values()}) > 1:
        raise PopjaxError(
            "Each observable needs one column for each replicate, but they have "
            f"{listed(len(columns) for columns in chosen.values())}. List them all in columns=."
        )
    return {name: chosen[name] for name in (*observables, *chosen) if name in chosen}


def summed_observables(name: str, observables: Sequence[str]) -> list[str]:
    """The observables that a count is of: one, or the several in a name such as "L + P"."""
    return [name] if name in observables else [part.strip() for part in name.split("+")]


def _check_total(found: Match, variables: Sequence[Variable]) -> None:
    """Question a column called "n" or "Size", if another could be the count."""
    used = {column for columns in found.values() for column in columns.values()}
    (own,) = (variable for variable in variables if variable.name == found["N"][""])
    rivals = [v for v in variables if not (v.name in used or v.extra or v.fault)]
    # Beside its stages or classes, N is their total.
    rivals = [v for v in rivals if not (names.is_stage(v.heading) or names.is_serial(v.heading))]
    if not (rivals and names.is_doubtful_count(own.heading)):
        return
    sampled = any(names.is_sample_statistic(variable.heading) for variable in variables)
    if "size" in names.words(own.heading) or (sampled and own.heading == "n"):
        raise PopjaxError(_ambiguous("N", [*rivals, own]))
    warn(
        f"The column {own.name!r} is taken for the count N, though it could be a sample size or "
        f"nitrogen, and {listed(v.name for v in rivals)} could be the count. Say which, with "
        f"columns={{'N': {own.name!r}}} or columns={{'N': {rivals[0].name!r}}}."
    )


def _given(observables: Sequence[str], given: Mapping[str, Sequence[str]]) -> Match:
    chosen = {}
    for key, columns in given.items():
        parts = [
            _observable(part, observables) for part in summed_observables(str(key), observables)
        ]
        labels = columns if len(given) == 1 else [str(n + 1) for n in range(len(columns))]
        pairs = zip(labels if len(columns) > 1 else [""], columns, strict=True)
        chosen[" + ".join(parts)] = dict(pairs)
    return chosen


def _observable(key: str, observables: Sequence[str]) -> str:
    alike = [name for name in observables if name.casefold() == key.casefold()]
    if key not in observables and len(alike) != 1:
        raise PopjaxError(
            "In columns=: " + unknown_name("observable", key, observables, "The model")
        )
    return key if key in observables else alike[0]


def _in_order(observables: Sequence[str], counts: list[Variable], notes: list[str]) -> Match:
    classes = [name for name in observables if name != "N"]
    if "N" in observables and all(re.fullmatch(r"N\d+", name) for name in classes):
        observables = ["N"] if len(counts) == 1 else classes
    if len(counts) != len(observables):
        return {}
    notes.append("The file has no header, so its columns are taken in the model's order.")
    return {name: {"": v.name} for name, v in zip(observables, counts, strict=True)}


def _by_name(
    observables: Sequence[str], variables: list[Variable], same: Callable[[str, str], bool]
) -> Match:
    match: Match = {}
    for name in observables:
        # A model may have both n and N, or both P and "pupae": each keeps its own column.
        open_to = [v for v in variables if v.heading == name or v.heading not in observables]
        found = [v for v in open_to if _means(v, name)]
        if not found:
            others = [other for other in observables if other != name]
            open_to = [v for v in open_to if not any(_means(v, other) for other in others)]
            found = [v for v in open_to if _mentions(v, name)]
            if len(found) == 1 and not _mentions_in_full(found[0], name):
                raise PopjaxError(_ambiguous(name, found))
        if any(not same(found[0].name, other.name) for other in found[1:]):
            raise PopjaxError(_ambiguous(name, found))
        if found:
            match[name] = {"": found[0].name}
    owners: dict[str, str] = {}
    for name, columns in match.items():
        if (other := owners.setdefault(columns[""], name)) != name:
            raise PopjaxError(
                f"The column {columns['']!r} could be {other} or {name}. Say which, as with "
                f"columns={{{name!r}: {columns['']!r}}}."
            )
    return match


def _means(variable: Variable, observable: str) -> bool:
    if names.words(variable.heading) == names.words(observable):
        return True
    return not variable.extra and names.meaning(variable.heading) == names.meaning(observable)


def _mentions(variable: Variable, observable: str) -> bool:
    """Whether a column's name has the observable's in it, as "small larvae" and "L2" have L."""
    own = names.meaning(observable)
    within = len(own) == 1 and own[0] in names.meaning(variable.heading)
    # In "jar A" the letter is that of a replicate.
    return (
        within and not variable.extra and not names.is_replicate_tag(names.words(variable.heading))
    )


def _mentions_in_full(variable: Variable, observable: str) -> bool:
    found = names.words(variable.heading)
    return any(len(word) > 2 and names.meaning(word) == names.meaning(observable) for word in found)


def _side_by_side(observables: Sequence[str], counts: list[Variable]) -> Match:
    """Replicates in columns of their own, such as L1, P1, L2 and P2, or "jar 1" and "jar 2"."""
    match: Match = {}
    plain = True
    for name in observables:
        if any(_means(variable, name) and not variable.group for variable in counts):
            return {}
        tags = [(tag, v) for v in counts if (tag := _tag(v, name, len(observables) == 1))]
        if len(dict(tags)) < len(tags):
            return {}
        if tags:
            ordered = sorted(tags, key=lambda pair: names.natural_order(pair[0]))
            match[name] = {tag: variable.name for tag, variable in ordered}
            plain &= all(names.is_replicate_tag(names.words(tag)) for tag, _ in tags)
    labels = {tuple(columns) for columns in match.values()}
    used = [column for columns in match.values() for column in columns.values()]
    if len(labels) != 1 or len(used) < 2 * len(match) or len(set(used)) < len(used):
        return {}
    # L1 and L2 alone may be instars, and M and F are sexes.
    sexes = {label.casefold()[:1] for label in labels.pop()} == {"m", "f"}
    return match if plain or (len(match) > 1 and not sexes) else {}


def _tag(variable: Variable, observable: str, alone: bool) -> str | None:
    """The replicate that a column is from, if it counts `observable` in just one."""
    own = names.meaning(observable)
    if variable.group:
        counted = names.meaning(variable.heading) == own and not names.is_extra(variable.group)
        return variable.group if counted else None
    found = names.words(variable.heading)
    if alone and names.is_replicate_tag(found):
        return variable.heading
    # The stage comes first, unless the replicate is spelt out: "A_L" may be either way round.
    for cut in range(1, len(found)):
        head, tail = found[:cut], found[cut:]
        serial = len(tail) == 1 and names.is_serial(tail[0])
        if names.meaning(" ".join(head)) == own and (serial or names.is_replicate_tag(tail)):
            return tail[0].upper() if serial else " ".join(tail)
        if names.meaning(" ".join(tail)) == own and names.is_replicate_tag(head):
            return " ".join(head)
    return None


def _by_elimination(observables: Sequence[str], counts: list[Variable]) -> Match:
    """A lone column for a lone total, or columns whose initials are the observables."""
    totals = [name for name in observables if not re.fullmatch(r"N\d+", name)]
    if len(counts) == len(totals) == 1:
        return {totals[0]: {"": counts[0].name}}
    initials = {variable.heading[:1].upper(): variable.name for variable in counts}
    if len(counts) == len(observables) and set(initials) == set(observables):
        return {name: {"": initials[name]} for name in observables}
    return {}


def _ambiguous(observable: str, found: Sequence[Variable]) -> str:
    columns = [variable.name for variable in found]
    choice = f"columns={{{observable!r}: {columns[0]!r}}}"
    if len(columns) == 1:
        return f"The column {columns[0]!r} may or may not be {observable}. If it is, give {choice}."
    return (
        f"{observable} could be any of the columns {listed(columns)}. Choose one, as with "
        f"{choice}, or give a list of them if each is a replicate."
    )


def _no_match(observables: Sequence[str], counts: Sequence[Variable]) -> str:
    if len(observables) == 1 and len(counts) > 1:
        return _ambiguous(observables[0], counts)
    example = dict(zip(observables, (variable.name for variable in counts), strict=False))
    return (
        f"It is not clear which of the columns {listed(v.name for v in counts)} hold the model's "
        f"{', '.join(observables)}. Say so, as with columns={example}."
    )
