"""Reaction diagrams, and the sums that they conserve."""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from popjax.core.errors import PopjaxError

_TERM = re.compile(r"\s*(\d+\.?\d*|\.\d+)?\s*\*?\s*([^\W\d]\w*)\s*")


class Reaction(NamedTuple):
    """How many of each species one collision uses and makes."""

    used: dict[str, Fraction]
    made: dict[str, Fraction]

    def gain(self, name: str) -> Fraction:
        """The net change in one species."""
        return self.made.get(name, Fraction()) - self.used.get(name, Fraction())


def parse_reaction(text: object) -> Reaction:
    """The reaction written as, for example, "A + N -> 1.5 N"."""
    unreadable = PopjaxError(
        f"Cannot read the reaction {text!r}. Write it as 'A + N -> 1.5 N', with '0' for an empty "
        "side, and a reversible reaction as two."
    )
    sides = re.split("->|→", text) if isinstance(text, str) else []
    if len(sides) != 2:
        raise unreadable
    reaction = Reaction({}, {})
    for side, counts in zip(sides, reaction, strict=True):
        for term in side.split("+") if side.strip() not in ("", "0", "∅") else ():
            match = _TERM.fullmatch(term)
            # "1e3" would otherwise be one of a species called e3.
            if not match or re.fullmatch(r"\s*[\d.]+[eE]\d+\w*\s*", term):
                raise unreadable
            counts[match[2]] = counts.get(match[2], Fraction()) + Fraction(match[1] or 1)
    if not any(reaction):
        raise unreadable
    return reaction


def conservation_laws(reactions: Sequence[str], species: Sequence[str]) -> np.ndarray:
    """A row of weights on `species` for each law, found exactly and in reduced echelon form."""
    parsed = [parse_reaction(text) for text in reactions]
    rows = [
        [*(reaction.gain(name) for reaction in parsed), *(Fraction(name == x) for x in species)]
        for name in species
    ]
    done = 0
    for column in range(len(rows[0])):
        pivot = next((i for i in range(done, len(rows)) if rows[i][column]), None)
        if pivot is not None:
            row = rows.pop(pivot)
            row = [x / row[column] for x in row]
            rows = [
                [a - other[column] * b for a, b in zip(other, row, strict=True)] for other in rows
            ]
            rows.insert(done, row)
            done += 1
    laws = [row[len(parsed) :] for row in rows if not any(row[: len(parsed)])]
    return np.array(laws, dtype=float).reshape(-1, len(species))
