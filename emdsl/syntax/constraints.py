"""Constraint statements: lists and chains written out as relations, and checked."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

from emdsl.syntax.clauses import clauses_of, row_filter
from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.expressions import expression
from emdsl.syntax.grammar import parts, span_of
from emdsl.syntax.names import cite, quote_name, shorten
from emdsl.syntax.nodes import Aggregate, CellRef, Constraint, EitherOr, Expr, Indicator, Name, Number, Relation, Span
from emdsl.syntax.scope import Scope, columns_in, name_of
from emdsl.syntax.traversal import walk

if TYPE_CHECKING:
    from lark import Token

    from emdsl.syntax.grammar import Tree

# Words that a user may follow with '=' by mistake. Common names of columns, such as `total`, are left out.
_DECLARATIONS = (
    "var",
    "factor",
    "label",
    "weights",
    "weight",
    "split",
    "method",
    "integer",
    "param",
    "missing",
    "start",
    "twoway",
)


def constraint(tree: Tree, text: str, span: Span, scope: Scope) -> Constraint | None:
    """The checked constraint, or None once its errors are reported."""
    children = parts(tree)[:-1]
    clauses = clauses_of(tree, ["by", "where", "within"], scope)
    where = row_filter(clauses, scope)
    by = scope.require_columns(map(name_of, parts(clauses["by"])), "by") if "by" in clauses else ()
    operators = _operators(children)
    within = None
    if "within" in clauses:
        with scope.recovering():
            within = tolerance_of(clauses["within"], operators, scope)
    sides = [_side(side, scope) for side in children[::2]]
    if any(len(side) < len(parts(written)) for side, written in zip(sides, children[::2], strict=True)):
        return None

    _check_lists(sides, scope)
    relations = []
    for operator, (lefts, rights) in zip(operators, itertools.pairwise(sides), strict=True):
        scope.count_expansion(len(rights) * _size(lefts) + len(lefts) * _size(rights), span)
        relations += [Relation(left, operator, right) for left in lefts for right in rights]
    for relation in relations:
        _check_softmax(relation, scope)
        _require_var(relation, scope)
    if by and not any(isinstance(node, Aggregate) for side in sides for item in side for node in walk(item)):
        hint = "without sum, mean or softmax the rule already holds in each row; for totals write: sum(y) = total by g"
        raise Mistake("'by' needs an aggregate to group", span_of(clauses["by"]), hint)
    return Constraint(tuple(relations), by, where, within, text, span)


def either_or(tree: Tree, text: str, span: Span, scope: Scope) -> EitherOr:
    children = parts(tree)[:-1]
    where = row_filter(clauses_of(tree, ["where"], scope), scope)
    first = [child for child in children if getattr(child, "data", None) != "alternative"]
    alternatives = tuple(_alternative(chain, scope) for chain in (first, *map(parts, children[len(first) :])))
    relations = [relation for alternative in alternatives for relation in alternative]
    if not any(scope.may_hold_var(side) for relation in relations for side in (relation.left, relation.right)):
        _require_var(relations[0], scope)
    return EitherOr(alternatives, where, text, span)


def _alternative(chain: list[Any], scope: Scope) -> tuple[Relation, ...]:
    operators = _operators(chain)
    sides = []
    for side in chain[::2]:
        if len(parts(side)) > 1:
            raise Mistake("an either-or rule cannot hold a list", span_of(side), "write one rule for each column")
        sides.append(expression(parts(side)[0], scope))
        for node in walk(sides[-1]):
            if isinstance(node, Aggregate | CellRef):
                message = "an either-or rule cannot hold an aggregate or a cell"
                raise Mistake(message, node.span, "it holds in each row; choose rows with 'where'")
    return tuple(map(Relation, sides, operators, sides[1:]))


def _operators(chain: list[Any]) -> list[Any]:
    return [_operator(symbol, side) for symbol, side in zip(chain[1::2], chain[2::2], strict=True)]


def _operator(symbol: Token, following: Tree) -> Any:
    span = span_of(symbol)
    if symbol.type == "UNEQUAL":
        raise Mistake("a constraint cannot use '!='", span, "use =, <= or >=; to choose rows, put it after 'where'")
    if symbol.type in ("LESS", "GREATER"):
        hint = f"write {symbol}=, with a small margin if the limit itself must be avoided"
        first = following
        while not isinstance(first, str) and parts(first):
            first = parts(first)[0]
        if symbol == "<" and first == "-" and span_of(first).column == span.end_column:
            hint = "'<-' does not assign: write an equation as y ~ x, a named number as param T = 43, a bound with <="
        raise Mistake(f"a constraint cannot use the strict '{symbol}'", span, hint)
    return "=" if symbol.type == "EQUALS" else symbol.value


def _side(tree: Tree, scope: Scope) -> list[Expr]:
    items = []
    for item in parts(tree):
        with scope.recovering():
            items.append(expression(item, scope))
    return items


def _size(items: list[Expr]) -> int:
    return sum(1 for item in items for _ in walk(item))


def _between(first: Expr, last: Expr) -> Span:
    return Span(first.span.line, first.span.column, last.span.end_line, last.span.end_column)


def _check_lists(sides: list[list[Expr]], scope: Scope) -> None:
    """Refuse the lists that a reader could take in two ways, such as `a >= 0, b >= 0` and `a, b = 1, 2`."""
    hint = "write each constraint on a line of its own"
    lists = [side for side in sides if len(side) > 1]
    if len(lists) > 1:
        raise Mistake("only one side of a constraint can be a list", _between(lists[1][0], lists[1][-1]), hint)
    if lists and all(isinstance(item, Number) for item in lists[0]):
        hint = "write one number, with no thousands separator"
        raise Mistake("a list of numbers cannot be a bound or a total", _between(lists[0][0], lists[0][-1]), hint)
    for before, side, after in zip(sides, sides[1:], sides[2:], strict=False):
        if len(side) > 1 and (scope.first_var(before[0]) or scope.first_var(after[0])):
            raise Mistake("a comma cannot join two constraints", _between(side[0], side[-1]), hint)


def _is_softmax(node: object) -> bool:
    return isinstance(node, Aggregate) and node.function == "softmax"


def _check_softmax(relation: Relation, scope: Scope) -> None:
    sides = (relation.left, relation.right)
    calls = [node for side in sides for node in walk(side) if isinstance(node, Aggregate) and _is_softmax(node)]
    if not calls:
        return
    call = calls[-1]
    if len(calls) > 1 or relation.operator != "=" or not any(side is call for side in sides):
        hint = "write: softmax(missing y) = 100; for anything else use sum, with y >= 0"
        raise Mistake("softmax must stand alone on one side of '='", call.span, hint)
    if call.selection == "observed":
        hint = "write softmax(missing y) or softmax(y)"
        raise Mistake("softmax shares a total among missing cells, so it cannot take 'observed'", call.span, hint)
    if not isinstance(call.argument, Name):
        raise Mistake("softmax takes one var and nothing else", call.argument.span, "for an expression, use sum")
    if not scope.may_hold_var(call.argument):
        hint = scope.near(call.argument.name, "var") or "declare the column with 'var'"
        raise Mistake(f"softmax takes a var, and {cite(call.argument.name)} is not one", call.argument.span, hint)


def _counts_filled_column(side: Expr, scope: Scope) -> bool:
    """Whether a total depends on a column with holes through the rows that it counts or chooses."""
    for node in walk(side):
        if isinstance(node, Indicator) and any(scope.kinds.get(leaf.name) == "factor" for leaf in columns_in(node)):
            return True
        where = node.where if isinstance(node, Aggregate) else None
        if where and (scope.may_hold_var(where) or any(leaf.name in scope.responses for leaf in columns_in(where))):
            return True
    return False


def _require_var(relation: Relation, scope: Scope) -> None:
    left, right = relation.left, relation.right
    if scope.has_open_ranges or any(
        scope.may_hold_var(side) or _counts_filled_column(side, scope) for side in (left, right)
    ):
        return
    for node in (node for side in (left, right) for node in walk(side) if isinstance(node, Indicator)):
        leaf = next(columns_in(node))
        hint = scope.near(leaf.name, "var", "factor") or f"declare it: factor {quote_name(shorten(leaf.name))}"
        raise Mistake("the count tests no var or factor, so there is nothing for it to restrict", leaf.span, hint)
    unknown = [leaf for side in (left, right) for leaf in columns_in(side) if leaf.name not in scope.kinds][:5]
    message = "the constraint names no var, so there is nothing for it to restrict"
    if isinstance(left, Name) and left.name in _DECLARATIONS and relation.operator == "=":
        keyword = {"weight": "weights", "split": "split by"}.get(left.name, left.name)
        raise Mistake(message, _between(left, right), f"a declaration has no '=': write {keyword} and then the name")
    for leaf in unknown:
        if near := scope.near(leaf.name, "var"):
            raise Mistake(message, leaf.span, near)
    if not unknown:
        raise Mistake(message, _between(left, right), "only var columns are imputed")
    written = quote_name(shorten(unknown[0].name))
    hint = f"to impute the column, declare it: var {written}"
    if isinstance(left, Name) and isinstance(right, Number) and relation.operator == "=":
        hint = f"to name a number, write: param {written} = {right.value:.15g}; {hint}"
    raise Mistake(message, unknown[0].span, hint)


def tolerance_of(clause: Tree, operators: list[str], scope: Scope) -> Expr:
    if any(operator != "=" for operator in operators):
        raise Mistake("'within' applies to '=' only", span_of(clause), "move the bound itself instead")
    tolerance = expression(parts(clause)[0], scope)
    hint = "a tolerance is made of numbers, params or a known column"
    for node in walk(tolerance):
        if isinstance(node, Aggregate | CellRef):
            raise Mistake("'within' cannot hold an aggregate or a cell", node.span, hint)
    if var := scope.first_var(tolerance):
        raise Mistake(f"'within' cannot hold the var {cite(var.name)}", var.span, hint)
    if isinstance(tolerance, Number) and tolerance.value < 0:
        raise Mistake("a tolerance cannot be negative", tolerance.span, "it applies on both sides of the total")
    return tolerance
