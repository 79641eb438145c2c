"""Which columns a model reads."""

from __future__ import annotations

from collections.abc import Iterator

from emdsl.syntax import nodes, walk
from emdsl.syntax.traversal import expressions_of

Use = nodes.Name | nodes.CellRef


def names_in(*roots: nodes.Expr | nodes.Condition | None) -> Iterator[Use]:
    for root in roots:
        if root is not None:
            yield from (node for node in walk(root) if isinstance(node, nodes.Name | nodes.CellRef))


def sides(constraint: nodes.Constraint) -> list[nodes.Expr]:
    return [side for relation in constraint.relations for side in (relation.left, relation.right)]


def constraint_statements(model: nodes.Model) -> list[nodes.Constraint | nodes.Total]:
    found: list[nodes.Constraint | nodes.Total] = [*model.constraints, *model.totals]
    return sorted(found, key=lambda statement: statement.span.line)


def spans_rows(*roots: nodes.Expr) -> bool:
    """Whether an expression holds a total or a single cell, and so belongs to one particular table."""
    return any(isinstance(node, nodes.Aggregate | nodes.CellRef) for root in roots for node in walk(root))


def columns_used(model: nodes.Model) -> list[Use]:
    uses: list[Use] = [*model.variables, *model.factors, *model.labels, *model.split_by]
    uses += [name for name in (model.weights, model.sample_weights) if name]
    uses += [*names_in(*expressions_of(model)), *model.key]
    uses += [*model.series.time, *model.series.by] if model.series else []
    uses += [name for constraint in model.constraints for name in constraint.by]
    uses += [name for constant in model.constants for name in constant.by]
    uses += [name for total in model.totals for name in (total.over, total.parent) if name]
    return [use for use in uses if use.name not in model.params]


def column_names(model: nodes.Model) -> list[str]:
    return list(dict.fromkeys(use.name for use in columns_used(model)))
