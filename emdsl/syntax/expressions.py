"""Parse trees to arithmetic expressions and conditions."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.functions import AGGREGATES, LISTS, SCALAR_FUNCTIONS, call_parts, lag_parts, unknown_function
from emdsl.syntax.grammar import is_token, parts, span_of, ungrouped
from emdsl.syntax.limits import MAX_ROW
from emdsl.syntax.names import cite, quote, quote_name, shorten, unquote
from emdsl.syntax.nodes import (
    Aggregate,
    Binary,
    Call,
    CellRef,
    Compare,
    Condition,
    Expr,
    Indicator,
    InSet,
    Lag,
    Logical,
    Name,
    Negate,
    Not,
    Number,
    Span,
    Sum,
    Text,
)
from emdsl.syntax.scope import Scope, columns_in, name_of
from emdsl.syntax.traversal import walk

if TYPE_CHECKING:
    from lark import Token

    from emdsl.syntax.grammar import Tree

Place = Literal["statement", "aggregate", "where"]

_OPERATIONS: dict[str, Callable[..., float]] = {
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "log": math.log,
    "log1p": math.log1p,
    "sqrt": math.sqrt,
    "exp": math.exp,
    "logit": lambda share: math.log(share / (1 - share)),
}


def number(tree: Tree) -> Number:
    """A `number` or `signed` tree."""
    written = "".join(parts(tree))
    if not math.isfinite(value := float(written)):
        raise Mistake(f"the number {shorten(written)} is too large", span_of(tree), "the largest is about 1.8e308")
    return Number(value, span_of(tree))


def text_of(token: Token) -> Text:
    return Text(unquote(token.value), span_of(token))


def value_of(item: Any) -> Number | Text:
    """A quoted text or a signed number."""
    return text_of(item) if is_token(item) else number(item)


def text_param(name: Name, scope: Scope) -> Text | None:
    return Text(scope.text_params[name.name], name.span, name.name) if name.name in scope.text_params else None


def text_as_column(tree: Tree) -> Mistake:
    hint = f"a column name goes bare or in backticks: {quote_name(shorten(text_of(parts(tree)[0]).value))}"
    return Mistake("quoted text can only be compared, in a 'where'", span_of(tree), hint)


def expression(tree: Tree, scope: Scope, place: Place = "statement") -> Expr:
    built = _expression(tree, scope, place)
    _constant_value(built)
    return built


def _expression(tree: Tree, scope: Scope, place: Place) -> Expr:
    children, span = parts(tree), span_of(tree)
    match tree.data:
        case "number":
            return number(tree)
        case "column":
            return _numeric_name(children[0], scope)
        case "cell":
            return _cell(tree, scope, place)
        case "group":
            return _expression(children[0], scope, place)
        case "prefixed":
            operand = _expression(children[1], scope, place)
            if children[0] == "+":
                return operand
            return Number(0.0 - operand.value, span) if isinstance(operand, Number) else Negate(operand, span)
        case "sum":
            signs = (1, *(1 if sign == "+" else -1 for sign in children[1::2]))
            return Sum(tuple(_expression(child, scope, place) for child in children[::2]), signs, span)
        case "binary":
            return _binary(tree, scope, place)
        case "call":
            return _call(tree, scope, place)
        case "text":
            raise text_as_column(tree)
        case "range":
            raise Mistake("a range is a list of columns, not one value", span, "add the columns up with: sum(a .. b)")
        case "random":
            hint = "join conditions with 'or'"
            raise Mistake(
                "'|' forms a random effect, which only an equation can have", span, hint if place == "where" else None
            )
    raise Mistake("'.' stands for the other columns only on the right of an equation", span, "name the columns")


def _numeric_name(token: Token, scope: Scope) -> Name:
    name = name_of(token)
    if scope.is_a(name.name, "factor"):
        hint = "use a factor after 'by', or compare it in a 'where'; declare a numeric column with 'var'"
        raise Mistake(f"{cite(name.name)} is a factor, so it cannot be used in arithmetic", name.span, hint)
    scope.require_numeric(name.name, name.span)
    return name


def _cell(tree: Tree, scope: Scope, place: Place) -> CellRef:
    token, index = parts(tree)
    if place == "where":
        raise Mistake("a 'where' cannot refer to one cell", span_of(tree), "a condition tests each row by its columns")
    name = _numeric_name(token, scope)
    if scope.is_a(name.name, "param"):
        raise Mistake(f"{cite(name.name)} is a param, so it has no rows", span_of(tree))
    if index.data != "number" or not parts(index)[0].isdigit():
        raise Mistake("a row is one whole number, from 1 up", span_of(index), "to choose several rows, use 'where'")
    row = float(parts(index)[0])
    if row == 0:
        raise Mistake("there is no row 0", span_of(index), "rows count from 1, and the header is not counted")
    if row > MAX_ROW:
        raise Mistake("the row number is too large", span_of(index))
    return CellRef(name.name, int(row), span_of(tree))


def _binary(tree: Tree, scope: Scope, place: Place) -> Binary:
    left_tree, symbol, right_tree = parts(tree)
    if symbol == ":":
        raise Mistake("':' forms an interaction, which only an equation can have", span_of(symbol), "multiply with *")
    left, right = _expression(left_tree, scope, place), _expression(right_tree, scope, place)
    if symbol == "^" and place != "where" and (var := scope.first_var(right)):
        raise Mistake(f"an exponent cannot hold the var {cite(var.name)}", var.span, "write a^b as exp(b * log(a))")
    return Binary(symbol.value, left, right, span_of(tree))


def _call(tree: Tree, scope: Scope, place: Place) -> Expr:
    function, span = parts(tree)[0], span_of(tree)
    if function == "lag":
        return _lag(tree, scope, compared=False)
    if function not in SCALAR_FUNCTIONS + AGGREGATES:
        raise unknown_function(function, (*SCALAR_FUNCTIONS, *AGGREGATES, "lag"))
    selection, arguments, where = call_parts(tree)
    if function in SCALAR_FUNCTIONS:
        return Call(function.value, _expression(parts(arguments)[0], scope, place), span)
    if arguments.data == "side_with_range" or (arguments.data == "side" and len(parts(arguments)) > 1):
        return _across_row(tree, scope, place)
    if place == "where":
        raise Mistake(f"a 'where' cannot hold {function}(...)", span, "a condition tests each row by its columns")
    if place == "aggregate":
        raise Mistake(f"{function}(...) cannot stand inside another aggregate", span, "move it outside the brackets")
    argument: Expr
    if arguments.data in LISTS:
        argument = expression(parts(arguments)[0], scope, "aggregate")
    else:
        argument = Indicator(condition(arguments, scope), span_of(arguments))
    rows: Any = selection.data.removeprefix("only_") if selection else "all"
    holds_factor = any(scope.is_a(leaf.name, "factor") for leaf in columns_in(argument))
    if selection and not (scope.may_hold_var(argument) or holds_factor or scope.has_open_ranges):
        first = next(columns_in(argument), None)
        hint = (first and scope.near(first.name, "var")) or "declare the column with 'var'"
        raise Mistake(f"'{rows}' needs a var to tell which rows are {rows}", argument.span, hint)
    return Aggregate(function.value, rows, argument, condition(parts(where)[0], scope) if where else None, span)


def _across_row(tree: Tree, scope: Scope, place: Place) -> Expr:
    """`sum(a, b, c)` as `a + b + c`, and `mean` likewise."""
    function, span = parts(tree)[0], span_of(tree)
    selection, arguments, where = call_parts(tree)
    if function == "softmax":
        raise Mistake("softmax takes one var, not a range", span_of(arguments), "name the column alone")
    if extra := selection or where:
        message = f"with several columns {function} goes across the row, so it cannot select rows"
        raise Mistake(message, span_of(extra), "to add up rows as well, nest it: sum(sum(a .. b) where k > 0)")
    operands = tuple(_expression(item, scope, place) for item in parts(arguments))
    total = Sum(operands, (1,) * len(operands), span)
    return total if function == "sum" else Binary("/", total, Number(float(len(operands)), span), span)


def _lag(tree: Tree, scope: Scope, compared: bool) -> Lag:
    """A lag that stands alone in a comparison may be of a factor."""
    lagged, steps = lag_parts(tree, scope)
    if lagged.data != "column":
        hint = "lag each column by itself, as in: log(lag(a)) + lag(b, 2)"
        raise Mistake("here lag takes one column", span_of(lagged), hint)
    column = name_of(parts(lagged)[0]) if compared else _numeric_name(parts(lagged)[0], scope)
    if scope.is_a(column.name, "param"):
        raise Mistake(f"{cite(column.name)} is a param, so it has no lag", span_of(tree))
    return Lag(column, steps, span_of(tree))


def _constant_value(node: Expr) -> float | None:
    """The value of an expression made of numbers alone. Any such part must be finite."""
    match node:
        case Number():
            return node.value
        case Negate():
            return _apply(operator.neg, [_constant_value(node.operand)], node.span)
        case Sum(signs=signs):
            values = [_constant_value(operand) for operand in node.operands]
            return _apply(lambda *terms: sum(map(operator.mul, signs, terms)), values, node.span)
        case Call():
            return _apply(_OPERATIONS[node.function], [_constant_value(node.argument)], node.span)
        case Binary():
            values = [_constant_value(node.left), _constant_value(node.right)]
            if node.operator == "/" and values[1] == 0:
                raise Mistake("division by zero", node.right.span)
            return _apply(_OPERATIONS[node.operator], values, node.span)
    return None


def _apply(operation: Callable[..., float], values: list[float | None], span: Span) -> float | None:
    if None in values:
        return None
    try:
        value = operation(*values)
    except (ArithmeticError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise Mistake("this has no finite value", span)
    return value


def condition(tree: Tree, scope: Scope) -> Condition:
    children, span = parts(tree), span_of(tree)
    match tree.data:
        case "bracketed":
            return condition(children[0], scope)
        case "negation":
            return Not(condition(children[0], scope), span)
        case "conjunction":
            return Logical("and", tuple(condition(child, scope) for child in children), span)
        case "disjunction":
            return Logical("or", tuple(condition(child, scope) for child in children), span)
        case "membership":
            return _membership(tree, scope)
        case "exclusion":
            return Not(_membership(tree, scope), span)
    links = tuple(_comparison(children[index : index + 3], scope) for index in range(0, len(children) - 1, 2))
    return links[0] if len(links) == 1 else Logical("and", links, span)


def _compared(tree: Tree, scope: Scope) -> Expr | Text:
    """One side of a comparison, where a text or a factor may stand alone."""
    tree = ungrouped(tree)
    if tree.data == "text":
        return text_of(parts(tree)[0])
    if tree.data == "column":
        name = name_of(parts(tree)[0])
        return text_param(name, scope) or name
    if tree.data == "call" and parts(tree)[0] == "lag":
        return _lag(tree, scope, compared=True)
    return expression(tree, scope, "where")


def _comparison(link: list[Any], scope: Scope) -> Compare:
    left, right = _compared(link[0], scope), _compared(link[2], scope)
    symbol: Any = "==" if link[1] == "=" else link[1].value
    comparison = Compare(symbol, left, right, span_of(link[0], link[2]))
    _require_column(comparison)
    _check_comparable(left, right, scope)
    _check_comparable(right, left, scope)
    return comparison


def _membership(tree: Tree, scope: Scope) -> InSet:
    operand = _compared(parts(tree)[0], scope)
    if isinstance(operand, Text):
        raise Mistake("'in' tests a column, not a text", operand.span, "a column name goes bare or in backticks")
    options = tuple(_option(option, scope) for option in parts(parts(tree)[1]))
    membership = InSet(operand, options, span_of(tree))
    _require_column(membership)
    for option in options:
        _check_comparable(operand, option, scope)
    return membership


def _option(item: Any, scope: Scope) -> Number | Text:
    if not is_token(item) or item.type == "STRING":
        return value_of(item)
    if text := text_param(name_of(item), scope):
        return text
    hint = 'list numbers or quoted texts in round brackets: g in ("a", "b")'
    raise Mistake(f"unexpected '{shorten(item)}' in the list after 'in'", span_of(item), hint)


def _require_column(test: Compare | InSet) -> None:
    if not any(isinstance(node, Name) for node in walk(test)):
        raise Mistake("the comparison names no column", test.span, "a column name goes bare or in backticks")


def _check_comparable(side: Expr | Text, other: Expr | Text, scope: Scope) -> None:
    side = side.column if isinstance(side, Lag) else side
    if isinstance(side, Name) and side.name in scope.text_levels:
        _check_level(side.name, other, scope)
        return
    if not isinstance(other, Text) or (isinstance(side, Name) and scope.var_kinds.get(side.name) == "date"):
        return
    if not isinstance(side, Name):
        raise Mistake("a number cannot be compared with text", other.span, "write a number without quotes")
    if scope.is_a(side.name, "var") or scope.is_a(side.name, "param"):
        message = f"{cite(side.name)} is a {scope.kinds[side.name]}, so it cannot be compared with text"
        hint = "write a number without quotes; text that marks a missing cell is declared with 'missing'"
        if scope.is_a(side.name, "var") and re.search(r"[<>≤≥]\s*\d|\d\s*[-–+]", other.value):
            hint = f"to keep each cell inside the range that it gives, declare {cite(side.name)} with 'censored'"
        raise Mistake(message, other.span, hint)


def _check_level(column: str, other: Expr | Text, scope: Scope) -> None:
    """An ordered column of texts is compared with one of its levels, with "" for empty, or with another column."""
    levels = scope.text_levels[column]
    if isinstance(other, Name | Lag) or (isinstance(other, Text) and other.value.strip() in (*levels, "")):
        return
    listed = shorten(", ".join(quote(level, '"') for level in levels))
    raise Mistake(f"this is not a level of {cite(column)}", other.span, f"its levels are {listed}")
