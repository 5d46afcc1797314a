"""What the rule for a primitive is given."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from popjax.compiler.fused.arrays import Array, Element, Position, Stored, tabulate
from popjax.compiler.fused.graph import Graph, Node
from popjax.compiler.fused.ir import Buffer, Builder


@dataclasses.dataclass(slots=True)
class Application:
    """One node of a graph, about to be lowered.

    Attributes:
        evaluate: Lowers a graph, given its inputs and the buffers that it may overwrite.
        is_spent: Whether an input is stored where nothing will read it after this node.
    """

    builder: Builder
    node: Node
    inputs: list[Array]
    evaluate: Callable[[Graph, Sequence[Array], frozenset[Buffer]], list[Array]]
    is_spent: Callable[[int], bool]

    def __getitem__(self, parameter: str) -> Any:
        return self.node.params[parameter]

    def result(
        self,
        element: Callable[[Position], Element],
        sources: Sequence[Array] | None = None,
        is_costly: bool = False,
        output: int = 0,
    ) -> Array:
        """An output, from its `element` at each position. By default it reads every input."""
        like = self.node.outputs[output]
        sources = self.inputs if sources is None else sources
        return tabulate(self.builder, like.shape, like.dtype, element, sources, is_costly)

    def blank(self, output: int = 0) -> Stored:
        """New memory for an output."""
        like = self.node.outputs[output]
        return Stored(self.builder, like.shape, like.dtype)

    def writable(self, place: int) -> Stored:
        """Memory that holds an input and may be overwritten: its own, if that is spent."""
        array = self.inputs[place]
        return (
            array if isinstance(array, Stored) and self.is_spent(place) else Stored.copy_of(array)
        )


Rule: TypeAlias = Callable[[Application], Array | list[Array]]
