"""Iteration over expressions and conditions."""

from __future__ import annotations

from collections.abc import Iterator

from emdsl.syntax.nodes import (
    Aggregate,
    Binary,
    Call,
    Compare,
    Condition,
    Expr,
    Indicator,
    InSet,
    Lag,
    Logical,
    Model,
    Negate,
    Not,
    Relation,
    Sum,
    Text,
)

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


def relations_of(model: Model) -> Iterator[Relation]:
    """The relations of the constraints and of the either-or rules."""
    for constraint in model.constraints:
        yield from constraint.relations
    for rule in model.either_or:
        for alternative in rule.alternatives:
            yield from alternative


def expressions_of(model: Model) -> Iterator[Expr | Condition]:
    """Every whole expression and condition that is evaluated on the data."""
    roots: list[Expr | Condition | None] = [model.keep]
    for statements in (model.missing_rules, model.equations, model.constraints, model.either_or, model.skips):
        roots += [statement.where for statement in statements]
    roots += [side for relation in relations_of(model) for side in (relation.left, relation.right)]
    roots += [constraint.within for constraint in model.constraints]
    roots += [clause for total in model.totals for clause in (total.where, total.within)]
    return (root for root in roots if root is not None)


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
        case Indicator():
            return (node.condition,)
        case Lag():
            return (node.column,)
        case InSet():
            return (node.operand, *node.options)
    return ()
