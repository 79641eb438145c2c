"""Evaluate `where` conditions, and arithmetic on known values."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from emdsl.compile.times import lag_positions
from emdsl.ir.transforms import apply
from emdsl.numerics.arrays import Floats, Mask
from emdsl.syntax import nodes

if TYPE_CHECKING:
    from emdsl.compile.data import Data

COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
ARITHMETIC = {"*": np.multiply, "/": np.divide, "^": np.power}


def known_value(node: nodes.Expr, read: Callable[[Any], Any]) -> Any:
    """The value of an expression that holds no unknown; `read` gives each name's value."""
    with np.errstate(all="ignore"):
        match node:
            case nodes.Number():
                return np.float64(node.value)
            case nodes.Name() | nodes.Lag():
                return read(node)
            case nodes.Negate():
                return -known_value(node.operand, read)
            case nodes.Sum():
                return sum(sign * known_value(part, read) for sign, part in zip(node.signs, node.operands, strict=True))
            case nodes.Binary():
                return ARITHMETIC[node.operator](known_value(node.left, read), known_value(node.right, read))
            case nodes.Call():
                return apply(node.function, known_value(node.argument, read))
    raise AssertionError("the checker allows no total or single cell here")


def holds(condition: nodes.Condition | None, data: Data, among: Mask | None = None, flags: bool = False) -> Mask:
    """The rows of `among` where the condition is true.

    With `flags`, an empty cell equals nothing, as suits a column of suppression flags. Otherwise it is an error,
    unless the rest of an `and` or `or` has already settled that row.
    """
    among = np.ones(len(data), dtype=bool) if among is None else among
    match condition:
        case None:
            return among
        case nodes.Not():
            return among & ~holds(condition.operand, data, among, flags)
        case nodes.Logical(operator="and"):
            for operand in condition.operands:
                among = holds(operand, data, among, flags)
            return among
        case nodes.Logical():
            found = np.zeros(len(data), dtype=bool)
            for operand in condition.operands:
                found |= holds(operand, data, among & ~found, flags)
            return found
        case nodes.InSet():
            test = _Comparison(data, among, flags)
            return among & np.any([test.run("==", condition.operand, option) for option in condition.options], axis=0)
    return among & _Comparison(data, among, flags).run(condition.operator, condition.left, condition.right)


class _Comparison:
    def __init__(self, data: Data, among: Mask, flags: bool) -> None:
        self.data, self.among, self.flags = data, among, flags

    def run(self, symbol: str, left: nodes.Expr | nodes.Text, right: nodes.Expr | nodes.Text) -> Mask:
        compare = COMPARISONS[symbol]
        # A comparison is false in a row that is too early in its series to have the lag.
        self.before = lag_positions(self.data, left, right)
        self.has_lags = self.before[max(self.before)] >= 0 if self.before else np.True_
        left, right = self._decoded(left, right), self._decoded(right, left)
        if isinstance(left, nodes.Text) or isinstance(right, nodes.Text):
            # Comparing with "" is how a model asks about empty cells.
            empty_allowed = any(isinstance(side, nodes.Text) and not side.value.strip() for side in (left, right))
            result = compare(self._text(left, right, empty_allowed), self._text(right, left, empty_allowed))
        elif self._is_text(left) and self._is_text(right):
            result = compare(self._text(left, right, False), self._text(right, left, False))
        else:
            equality = symbol in ("==", "!=")
            one, other = self._number(left, equality), self._number(right, equality)
            result = compare(_as_stored(one, other), _as_stored(other, one))
        return np.broadcast_to(result & self.has_lags, len(self.data))

    def _is_text(self, node: nodes.Expr) -> bool:
        node = _unlagged(node)
        is_column = isinstance(node, nodes.Name) and node.name not in self.data.model.params
        return is_column and self.data.holds_text(node.name)  # type: ignore[union-attr]

    def _decoded(self, node: nodes.Expr | nodes.Text, beside: nodes.Expr | nodes.Text) -> nodes.Expr | nodes.Text:
        """A date or an ordered level as its number."""
        if not isinstance(node, nodes.Text) or not isinstance(beside := _unlagged(beside), nodes.Name):
            return node
        value = self.data.as_number(beside.name, node)
        return node if value is None else nodes.Number(value, node.span)

    def _at(self, node: nodes.Expr | nodes.Text, values: Any) -> Any:
        """A column's values, moved down its series if the node is a lag."""
        return values[self.before[node.steps]] if isinstance(node, nodes.Lag) else values

    def _require(self, node: nodes.Name | nodes.Lag, missing: Mask) -> None:
        if not self.flags and (missing := missing & self.among & self.has_lags).any():
            name, place = _unlagged(node), self.data.row_name(self._at(node, self.data.positions)[np.argmax(missing)])
            hint = f'fill it in, or settle those rows first: `where {name.name} != "" and ...`'
            message = f"{place}: `{name.name}` is missing, and a column in `where` must be complete"
            raise self.data.error(message, name.span, hint)

    def _text(self, node: nodes.Expr | nodes.Text, beside: nodes.Expr | nodes.Text, empty_allowed: bool) -> Any:
        if isinstance(node, nodes.Text):
            beside = _unlagged(beside)
            is_column = isinstance(beside, nodes.Name) and beside.name not in self.data.model.params
            return self.data.as_level(beside.name, node.value) if is_column else node.value.strip()  # type: ignore[union-attr]
        if not isinstance(node, nodes.Name | nodes.Lag) or _unlagged(node).name in self.data.model.params:
            raise self.data.error("a number is compared with text", node.span, "remove the quotes")
        codes, levels = self.data.categories(_unlagged(node).name)
        codes = self._at(node, codes)
        if not empty_allowed:
            self._require(node, codes < 0)
        return np.array([*levels, ""])[codes]

    def _number(self, node: nodes.Expr, equality: bool) -> Any:
        if equality and isinstance(node, nodes.Name | nodes.Lag) and self._is_text(node):
            # Codes such as 11 and 31-33 share a column: the ones that are not numbers equal no number.
            codes, levels = self.data.categories(_unlagged(node).name)
            codes = self._at(node, codes)
            self._require(node, codes < 0)
            return np.array([*map(_as_number, levels), np.nan])[codes]
        return known_value(node, self._read)

    def _read(self, node: nodes.Name | nodes.Lag) -> Floats | np.float64:
        if (name := _unlagged(node).name) in self.data.model.params:
            return np.float64(self.data.model.params[name])
        values = self._at(node, self.data.numbers(name))
        self._require(node, np.isnan(values))
        return values


def _unlagged(node: Any) -> Any:
    return node.column if isinstance(node, nodes.Lag) else node


def _as_stored(value: Any, column: Any) -> Any:
    """A column of 32-bit floats, which is Stata's default, holds 0.1 as 0.10000000149; so 0.1 stands for that."""
    if np.ndim(value) or not np.ndim(column):
        return value
    with np.errstate(over="ignore"):
        single = np.float32(value)
        if float(str(single)) != value or float(single).is_integer():
            return value
        return float(single) if np.array_equal(column.astype(np.float32), column, equal_nan=True) else value


def _as_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return {"true": 1.0, "false": 0.0}.get(text.lower(), np.nan)
