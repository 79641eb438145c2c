"""What a rule on one column says about it.

A bound that observed cells obey too is the column's range. One that holds only where the cell is missing is censoring:
the cell is missing because of where it lies, so its interval is data.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from emdsl.compile.conditions import known_value
from emdsl.compile.data import Data
from emdsl.compile.names import names_in, spans_rows
from emdsl.ir.kinds import EVERY_NUMBER, Support, intersection, union
from emdsl.syntax import nodes, walk

HIGHEST_DEGREE = 4


def subject_of(relations: Sequence[nodes.Relation], data: Data) -> str | None:
    """The one variable that these relations restrict within a row, if there is just one."""
    sides = [side for relation in relations for side in (relation.left, relation.right)]
    if spans_rows(*sides) or any(isinstance(node, nodes.Lag) for side in sides for node in walk(side)):
        return None
    names = [name for name in dict.fromkeys(use.name for use in names_in(*sides)) if name in data.variables]
    if len(names) > 1:
        names = [name for name in names if np.isnan(data.numbers(name)).any()]
    return names[0] if len(names) == 1 else None


def is_constant(relation: nodes.Relation, name: str, data: Data) -> bool:
    return all(use.name == name or use.name in data.model.params for use in names_in(relation.left, relation.right))


def _difference(relation: nodes.Relation, name: str, value: Any, data: Data) -> Any:
    """left - right, where the column has this value."""

    def read(use: nodes.Name) -> Any:
        if use.name == name:
            return value
        return np.float64(data.model.params[use.name]) if use.name in data.model.params else data.numbers(use.name)

    with np.errstate(all="ignore"):
        return known_value(relation.left, read) - known_value(relation.right, read)


def _degree(node: nodes.Expr, name: str) -> float:
    """Of the expression as a polynomial in the column; infinite if it is none."""
    match node:
        case nodes.Negate():
            return _degree(node.operand, name)
        case nodes.Sum():
            return max(_degree(part, name) for part in node.operands)
        case nodes.Binary(operator="*"):
            return _degree(node.left, name) + _degree(node.right, name)
        case nodes.Binary(operator="/") if not _degree(node.right, name):
            return _degree(node.left, name)
        case nodes.Binary(operator="^", right=nodes.Number(value=power)) if power >= 1 and float(power).is_integer():
            return _degree(node.left, name) * power
        case nodes.Name():
            return float(node.name == name)
    return np.inf if any(use.name == name for use in names_in(node)) else 0.0


def degree(relation: nodes.Relation, name: str) -> float:
    return max(_degree(relation.left, name), _degree(relation.right, name))


def interval(relation: nodes.Relation, name: str, data: Data, slack: Any = 0.0) -> tuple[Any, Any]:
    """The ends that a linear relation gives the column: numbers, or (rows,). Infinite where it says nothing."""
    offset = _difference(relation, name, np.float64(0.0), data)
    size = 2.0 ** np.ceil(np.log2(np.maximum(np.abs(offset), 1.0)))  # so that the slope loses no digits
    slope = (_difference(relation, name, size, data) - offset) / size
    slope = np.where(np.abs(np.abs(slope) - 1) < 1e-14, np.sign(slope), slope)
    least = -np.inf if relation.operator == "<=" else -slack
    most = np.inf if relation.operator == ">=" else slack
    with np.errstate(all="ignore"):
        one, other = (least - offset) / slope + 0.0, (most - offset) / slope + 0.0
    silent = np.isnan(one) | np.isnan(other) | (slope == 0)
    return np.where(silent, -np.inf, np.minimum(one, other)), np.where(silent, np.inf, np.maximum(one, other))


def support_of(relation: nodes.Relation, name: str, data: Data) -> Support | None:
    """The values that meet a polynomial relation with constant coefficients, such as `b * (b - 14) >= 0`."""
    if not is_constant(relation, name, data) or not 1 <= (order := degree(relation, name)) <= HIGHEST_DEGREE:
        return None
    if order == 1:
        lower, upper = interval(relation, name, data)
        return ((float(lower), float(upper)),)
    points = np.arange(order + 1) - order // 2
    coefficients = np.polyfit(points, _difference(relation, name, points, data), int(order))
    every = np.roots(np.where(np.abs(coefficients) > 1e-12 * np.abs(coefficients).max(), coefficients, 0.0))
    roots = sorted({float(f"{root.real:.10g}") + 0.0 for root in every if abs(root.imag) <= 1e-7 * abs(root)})
    found = [(root, root) for root in roots]
    for lower, upper in zip([-np.inf, *roots], [*roots, np.inf], strict=True):
        inside = np.clip(0.0, lower + 1, upper - 1) if np.isinf(upper - lower) else (lower + upper) / 2
        value = _difference(relation, name, np.float64(inside), data)
        if relation.operator != "=" and (value > 0) == (relation.operator == ">="):
            found.append((lower, upper))
    return union(tuple(found)) or None


def either_or_support(rule: nodes.EitherOr, data: Data) -> tuple[str, Support] | None:
    """For a rule that holds in every row and compares one column with constants: the column, and what it allows."""
    name = subject_of([relation for alternative in rule.alternatives for relation in alternative], data)
    if name is None or rule.where is not None:
        return None
    allowed = []
    for alternative in rule.alternatives:
        supports = [support_of(relation, name, data) for relation in alternative]
        if any(support is None for support in supports):
            return None
        allowed.append(reduce(intersection, filter(None, supports), EVERY_NUMBER))
    return name, union(*allowed)
