"""Evaluate the two sides of a constraint over rows or over groups of rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from emdsl.compile.algebra import Algebra, SideCondition, Values
from emdsl.compile.conditions import holds
from emdsl.compile.data import Data
from emdsl.compile.names import names_in
from emdsl.compile.times import series_of
from emdsl.ir.system import Column
from emdsl.notices import number
from emdsl.numerics.arrays import Ints, Mask, runs
from emdsl.syntax import nodes


@dataclass(frozen=True)
class Slots:
    """What an expression is evaluated for: each of `rows`, or each group of them."""

    rows: Ints
    first: Ints  # a row for each slot
    groups: Ints | None = None  # the slot of each of `rows`
    by: tuple[str, ...] = ()

    @staticmethod
    def each(rows: Ints) -> Slots:
        return Slots(rows, rows)


def columns_of(data: Data) -> dict[str, Column]:
    """The `var` columns, their missing cells numbered in order."""
    columns, taken = {}, 0
    for name in data.variables:
        values = data.numbers(name)
        missing = np.flatnonzero(np.isnan(values))
        columns[name] = Column(values, missing, taken + np.arange(len(missing)))
        taken += len(missing)
    return columns


class Evaluator:
    def __init__(self, data: Data, columns: Mapping[str, Column], algebra: Algebra) -> None:
        self.data, self.columns, self.algebra = data, columns, algebra
        self.side_conditions: list[tuple[SideCondition, Slots]] = []
        self.shares: list[Ints] = []

    def evaluate(self, node: nodes.Expr, slots: Slots) -> Values:
        with np.errstate(all="ignore"):
            values = self._evaluate(node, slots)
        self.side_conditions += [(condition, slots) for condition in self.algebra.conditions]
        self.algebra.conditions.clear()
        return values

    def _evaluate(self, node: nodes.Expr, slots: Slots) -> Values:
        size = len(slots.first)
        match node:
            case nodes.Number():
                return Values.of(np.full(size, node.value))
            case nodes.Name() if node.name in self.data.model.params:
                return Values.of(np.full(size, self.data.model.params[node.name]))
            case nodes.Name():
                return self._column(node.name, slots.rows) if slots.groups is None else self._constant(node, slots)
            case nodes.CellRef():
                return self._column(node.name, np.full(size, self.data.position(node)))
            case nodes.Lag() if slots.groups is None:
                before = series_of(self.data).earlier(node.steps)[slots.rows]
                lagged = self._column(node.column.name, before)
                return replace(lagged, absent=lagged.absent | (before < 0))
            case nodes.Lag():
                raise self.data.error("a lag belongs to one row, so it cannot stand beside a total", node.span)
            case nodes.Negate():
                return self.evaluate(node.operand, slots).times(-1)
            case nodes.Sum():
                parts = (self.evaluate(part, slots) for part in node.operands)
                return reduce(Values.plus, map(Values.times, parts, node.signs))
            case nodes.Call():
                return self.algebra.curve(self.evaluate(node.argument, slots), node.function)
            case nodes.Binary():
                return self._binary(node, self.evaluate(node.left, slots), self.evaluate(node.right, slots))
        if not isinstance(node, nodes.Aggregate):
            raise self.data.error("this method cannot use such an expression", node.span)
        if node.selection != "all" and (whole := self.data.before_hiding()) is not None:
            return self._with_hidden_cells(node, slots, Evaluator(whole, columns_of(whole), self.algebra))
        return self._aggregate(node, slots)

    def _with_hidden_cells(self, node: nodes.Aggregate, slots: Slots, whole: Evaluator) -> Values:
        """A total over the missing cells takes in the hidden ones, and so grows by their true values."""
        if node.selection == "observed":
            return whole._aggregate(node, slots)
        known = replace(node, function="sum", selection="observed")
        hidden = whole._aggregate(known, slots).plus(self._aggregate(known, slots).times(-1))
        if node.function != "mean":
            return self._aggregate(node, slots).plus(hidden.times(-1))
        assert slots.groups is not None
        total = self._aggregate(replace(node, function="sum"), slots).plus(hidden.times(-1))
        counts = np.bincount(slots.groups[whole._selected(node, slots.rows)], minlength=len(slots.first))
        return replace(total.times(1 / np.maximum(counts, 1)), absent=counts == 0)

    def _binary(self, node: nodes.Binary, left: Values, right: Values) -> Values:
        if node.operator == "*":
            return self.algebra.multiply(left, right)
        if node.operator == "/":
            return self.algebra.multiply(left, self.algebra.curve(right, "identity", -1.0))
        absent = left.absent | right.absent
        if not left.term_counts().any():
            return replace(Values.of(left.known**right.known), absent=absent)
        powers = np.unique(right.known[~absent])
        if len(powers) > 1:
            raise self.data.error("a missing cell needs the same power in every row", node.right.span)
        return replace(self.algebra.curve(left, "identity", powers[0] if len(powers) else 1.0), absent=absent)

    def _column(self, name: str, rows: Ints) -> Values:
        if name not in self.data.variables:
            return Values.of(self.data.at(self.data.numbers(name), rows), empty_is_absent=True)
        column = self.columns[name]
        if rows is self.data.positions:
            return Values.with_cells(column.values, column.missing, column.cells)
        return Values.of_cells(column.values[rows], column.cells_at(rows))

    def _constant(self, node: nodes.Name, slots: Slots) -> Values:
        """A column beside a total: one value for each group, which may be written on only some of its rows."""
        assert slots.groups is not None
        values = self.data.at(self.data.numbers(node.name), slots.rows)
        empty = np.isnan(values)
        if node.name in self.data.variables and empty.any():
            message = f"`{node.name}` has missing cells, so it cannot stand beside a total as a known value"
            raise self.data.error(message, node.span, f"write sum({node.name}), or do not declare it a `var`")
        chosen = np.full(len(slots.first), np.nan)
        differs = np.zeros(len(values), dtype=bool)
        for run in runs(len(values)):
            groups, in_run = slots.groups[run], values[run]
            new = np.isnan(chosen[groups]) & ~empty[run]
            chosen[groups[new][::-1]] = in_run[new][::-1]  # each group keeps its first value
            differs[run] = ~empty[run] & (in_run != chosen[groups])
        if differs.any():
            other = int(np.argmax(differs))
            one = int(np.argmax(~empty & (slots.groups == slots.groups[other])))
            group = self.data.group_name(slots.by, slots.rows[one]) or "the table"
            seen = " but ".join(f"{number(values[i])} in row {self.data.rows[slots.rows[i]] + 1}" for i in (one, other))
            hint = "a total must be the same on every row of its group; check the columns after `by`"
            raise self.data.error(f"`{node.name}` varies within {group}: it is {seen}", node.span, hint)
        return Values.of(chosen, empty_is_absent=True)

    def _selected(self, node: nodes.Aggregate, rows: Ints) -> Mask:
        if node.where is None and node.selection == "all":
            return np.ones(len(rows), dtype=bool)
        chosen = np.zeros(len(self.data), dtype=bool)
        chosen[rows] = True
        chosen = holds(node.where, self.data, chosen)
        if node.selection != "all":
            missing = np.zeros(len(self.data), dtype=bool)
            for use in names_in(node.argument):
                if use.name in self.data.variables:
                    missing[self.columns[use.name].missing] = True
            chosen &= missing == (node.selection == "missing")
        return chosen[rows]

    def _aggregate(self, node: nodes.Aggregate, slots: Slots) -> Values:
        assert slots.groups is not None
        selected = self._selected(node, slots.rows)
        rows, groups = (slots.rows, slots.groups) if selected.all() else (slots.rows[selected], slots.groups[selected])
        values = self.evaluate(node.argument, Slots.each(rows))
        if (bad := values.absent | ~np.isfinite(values.known)).any():
            message = f"{self.data.row_name(rows[np.argmax(bad)])}: this has no value, so it cannot be added up"
            hint = "declare a column with holes as a `var`, or leave the row out with `where`"
            raise self.data.error(message, node.argument.span, hint)
        if node.function == "softmax":
            self.shares += [term.curves[0].index for term in values.terms]
            self.side_conditions.append(
                (SideCondition(values, values.term_counts() > 0, 0.0, np.inf), Slots.each(rows))
            )
        total = values.summed(groups, len(slots.first))
        if node.function != "mean":
            return total
        counts = np.bincount(groups, minlength=len(slots.first))
        return replace(total.times(1 / counts), absent=(counts == 0) & (node.selection == "missing"))
