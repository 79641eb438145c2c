"""Totals such as `sum(sex == "F")` and `sum(w where sex == "F")`, whose rows depend on missing cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from emdsl.compile.algebra import Algebra, Values
from emdsl.compile.constraints import ConstraintBuilder, place_name
from emdsl.compile.data import Data
from emdsl.compile.expressions import Evaluator, Slots
from emdsl.compile.names import names_in
from emdsl.compile.undecided import Conditions
from emdsl.ir.rules import CategoryTotals
from emdsl.ir.system import Column
from emdsl.notices import Notice
from emdsl.numerics.arrays import Ints, Mask
from emdsl.syntax import nodes, walk


class RuleEvaluator(Evaluator):
    """Adds to the plain evaluator the indicators of conditions, and leaves skipped cells out of totals.

    An undecided indicator is an unknown, numbered by its condition and its row.
    """

    def __init__(
        self,
        data: Data,
        columns: Mapping[str, Column],
        algebra: Algebra,
        conditions: Conditions,
        skipped: Mapping[str, Mask],
    ) -> None:
        super().__init__(data, columns, algebra)
        self.conditions, self.skipped = conditions, skipped

    def _evaluate(self, node: nodes.Expr, slots: Slots) -> Values:
        if isinstance(node, nodes.Aggregate) and node.where and self.conditions.settle(node.where)[1] is not None:
            inside = nodes.Binary("*", node.argument, nodes.Indicator(node.where, node.span), node.span)
            node = replace(node, argument=inside, where=None)
        if not isinstance(node, nodes.Indicator):
            return super()._evaluate(node, slots)
        known, index = self.conditions.settle(node.condition)
        if index is None:
            return Values.of(known[slots.rows].astype(float))
        unknowns = np.where(self.conditions.undecided(index)[slots.rows], index * len(self.data) + slots.rows, -1)
        return Values.of_cells(known[slots.rows].astype(float), unknowns)

    def _selected(self, node: nodes.Aggregate, rows: Ints) -> Mask:
        if node.where is None:
            chosen = super()._selected(node, rows)
        else:
            among = np.zeros(len(self.data), dtype=bool)
            among[rows] = True
            chosen = (
                super()._selected(replace(node, where=None), rows) & self.conditions.settle(node.where, among)[0][rows]
            )
        for use in names_in(node.argument):
            chosen = chosen & ~self.skipped[use.name][rows] if use.name in self.skipped else chosen
        return chosen


class CategoryTotalBuilder:
    def __init__(self, data: Data, columns: Mapping[str, Column], conditions: Conditions) -> None:
        self.data, self.columns, self.conditions = data, columns, conditions
        self.waiting: list[tuple[nodes.Constraint, Mask]] = []
        self.notices: list[Notice] = []

    def takes(self, relation: nodes.Relation, rows: Mask) -> bool:
        """Whether a relation counts rows that are undecided. It raises if it also cannot be compiled."""
        aggregates = [
            n for side in (relation.left, relation.right) for n in walk(side) if isinstance(n, nodes.Aggregate)
        ]
        undecided = []
        for node in aggregates:
            if (
                isinstance(node.argument, nodes.Indicator)
                and self.conditions.settle(node.argument.condition)[1] is not None
            ):
                undecided.append(node)
            if node.where is not None and self._is_undecided(node.where, rows):
                if node.function != "sum" or node.selection != "all":
                    raise self.data.error(
                        "the rows of this total depend on missing cells, so it must be a plain `sum`", node.span
                    )
                undecided.append(node)
        for use in (use for node in aggregates if undecided for use in self._numbers_in(node)):
            if use.name in self.columns and len(self.columns[use.name].missing):
                message = f"the rows of this total depend on missing cells, so `{use.name}` must be complete"
                raise self.data.error(message, use.span)
        return bool(undecided)

    def _is_undecided(self, where: nodes.Condition, rows: Mask) -> bool:
        return self.conditions.settle(where, None if rows.all() else rows)[1] is not None

    @staticmethod
    def _numbers_in(node: nodes.Aggregate) -> list[nodes.Name | nodes.CellRef]:
        return [] if isinstance(node.argument, nodes.Indicator) else list(names_in(node.argument))

    def add(self, constraint: nodes.Constraint, rows: Mask) -> None:
        self.waiting.append((constraint, rows))

    def build(self, skipped: Mapping[str, Mask]) -> CategoryTotals | None:
        if not self.waiting:
            return None
        height = len(self.data)
        size = (len(self.conditions.found) + sum(len(waiting.relations) for waiting, _ in self.waiting)) * height
        algebra = Algebra(np.zeros(size, dtype=np.int8), np.zeros(size))
        builder = ConstraintBuilder(self.data, self.columns, algebra)
        builder.evaluator = RuleEvaluator(self.data, self.columns, algebra, self.conditions, skipped)
        for constraint, rows in self.waiting:
            builder.add(constraint, rows)
            if len(algebra.links) > size or builder.build().function.products:
                raise self.data.error("totals over categories can only be added and scaled", constraint.span)
        self.notices, totals = builder.notices, builder.build()
        if not len(totals):
            return None
        entries, constant = np.unique(totals.function.linear.indices), totals.function.constant
        names = tuple(
            place_name(self.data, totals.origins[origin], place)
            for origin, place in zip(totals.origin, totals.place, strict=True)
        )
        return CategoryTotals(
            totals.function.linear[:, entries],
            *np.divmod(entries, height),
            totals.lower - constant,
            totals.upper - constant,
            totals.origin,
            totals.place,
            names,
            totals.origins,
        )
