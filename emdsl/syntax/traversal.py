"""Iteration over expressions and conditions."""

from __future__ import annotations

from collections.abc import Iterator

from emdsl.syntax.nodes import Aggregate, Binary, Call, Compare, Condition, Expr, InSet, Logical, Negate, Not, Sum, Text

Node = Expr | Condition | Text


def walk(node: Node, *, filters: bool = True) -> Iterator[Node]:
    """The node and all its descendants, parents first, left to right.

    With `filters=False` the `where` inside an aggregate is left out.
    """
    pending = [node]
    while pending:
        current = pending.pop()
        yield current
        pending.extend(reversed(_children(current, filters)))


def _children(node: Node, filters: bool) -> tuple[Node, ...]:
    match node:
        case Negate() | Not():
            return (node.operand,)
        case Sum() | Logical():
            return node.operands
        case Binary() | Compare():
            return (node.left, node.right)
        case Call():
            return (node.argument,)
        case Aggregate():
            return (node.argument, node.where) if filters and node.where else (node.argument,)
        case InSet():
            return (node.operand, *node.options)
    return ()
