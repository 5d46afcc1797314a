"""Types that several packages share."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike

Json: TypeAlias = Mapping[str, "Json"] | Sequence["Json"] | str | float | None
# A number, list or array for each name, such as the starting value of each observable.
NamedValues: TypeAlias = Mapping[str, ArrayLike]
