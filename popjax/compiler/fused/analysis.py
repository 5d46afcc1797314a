"""Removes dead code, fuses multiplications into sums, and finds what differs between cells."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

from popjax.compiler.fused.ir import Block, Buffer, Conditional, Loop, Value
from popjax.compiler.fused.lowering import CellCode

Item: TypeAlias = Value | Buffer | Loop | Conditional


def blocks_of(statement: Loop | Conditional) -> tuple[Block, ...]:
    return (statement.head, statement.body) if isinstance(statement, Loop) else (statement.body,)


def statements(block: Block) -> Iterator[Value | Loop | Conditional]:
    """The statements of `block`, at every depth."""
    pending = [block]
    while pending:
        for statement in pending.pop().statements:
            yield statement
            if not isinstance(statement, Value):
                pending += blocks_of(statement)


def _reached(seeds: Iterable[Item], edges: Mapping[Item, Sequence[Item]]) -> set[Item]:
    found = set(seeds)
    pending = list(found)
    while pending:
        for item in edges.get(pending.pop(), ()):
            if item not in found:
                found.add(item)
                pending.append(item)
    return found


def _owners(code: CellCode) -> dict[Block, Loop | Conditional]:
    nested = (x for x in statements(code.root) if not isinstance(x, Value))
    return {block: statement for statement in nested for block in blocks_of(statement)}


def remove_dead_code(code: CellCode) -> None:
    """Keep only what the outputs need."""
    needs: dict[Item, list[Item]] = defaultdict(list)
    owners = _owners(code)
    for statement in statements(code.root):
        if isinstance(statement, Value):
            needs[statement] += statement.args
            if statement.op == "load":
                needs[statement].append(statement.data)
            elif statement.op == "store":
                needs[statement.data].append(statement)
                needs[statement] += filter(None, [owners.get(statement.block)])
            continue
        outer = blocks_of(statement)[0].parent
        needs[statement] += [statement.test, *([owners[outer]] if outer in owners else [])]
        if isinstance(statement, Loop):
            for carry in statement.carries:
                needs[carry.current] += carry.first, carry.following
                needs[carry.last] += carry.current, statement
        else:
            for result, *sources in statement.merged:
                needs[result] += *sources, statement
    live = _reached(code.outputs, needs)
    for block in (code.root, *owners):
        block.statements = [x for x in block.statements if x in live]
    for statement in owners.values():
        if isinstance(statement, Loop):
            statement.carries = [x for x in statement.carries if x.current in live]
        else:
            statement.merged = [row for row in statement.merged if row[0] in live]


def count_uses(code: CellCode) -> Counter[Value]:
    uses: Counter[Value] = Counter()
    for statement in statements(code.root):
        if isinstance(statement, Value):
            uses.update(statement.args)
        elif isinstance(statement, Loop):
            uses.update(x for c in statement.carries for x in (c.first, c.following))
            uses[statement.test] += 1
        else:
            uses.update(x for row in statement.merged for x in row[1:])
            uses[statement.test] += 1
    return uses


def contract(code: CellCode) -> None:
    """Round a b + c once, where nothing else uses a b.

    It is done here and not by LLVM, so that the result is the same for any number of lanes. A
    product with two uses is left alone, or x - x might not be zero.
    """
    uses, absorbed = count_uses(code), set()
    for value in statements(code.root):
        if isinstance(value, Value) and value.op in ("add", "sub") and value.dtype.kind == "f":
            for side in (1, 0):
                product, other = value.args[side], value.args[1 - side]
                if product.op == "mul" and uses[product] == 1 and product.block is value.block:
                    value.op = "fma" if value.op == "add" else ("fms", "fnma")[side]
                    value.args = (*product.args, other)
                    absorbed.add(product)
                    break
    for block in {product.block for product in absorbed}:
        block.statements = [x for x in block.statements if x not in absorbed]


def varying(code: CellCode) -> set[Item]:
    """The values and buffers that may differ between cells, and where cells may part ways.

    The rest are computed once for all lanes. That keeps a time loop's counter a plain number, and
    so turns an access to a history into one load of a vector.
    """
    affects: dict[Item, list[Item]] = defaultdict(list)
    owners = _owners(code)
    for statement in statements(code.root):
        if isinstance(statement, Value):
            target = statement.data if statement.op == "store" else statement
            for source in statement.args:
                affects[source].append(target)
            if statement.op == "load":
                affects[statement.data].append(statement)
            elif statement.op == "store":
                block = statement.block
                while block is not target.block:
                    affects[owners[block]].append(target)
                    assert block.parent is not None
                    block = block.parent
            continue
        affects[statement.test].append(statement)
        if isinstance(statement, Loop):
            for carry in statement.carries:
                affects[carry.first].append(carry.current)
                affects[carry.following].append(carry.current)
                affects[carry.current].append(carry.last)
                affects[statement].append(carry.last)
        else:
            for result, *sources in statement.merged:
                affects[statement].append(result)
                for source in sources:
                    affects[source].append(result)
    return _reached([*code.inputs, *code.outputs], affects)
