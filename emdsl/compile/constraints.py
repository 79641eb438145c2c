"""Turn constraint statements into numbered rows, each of which remembers its line and its place in the table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emdsl.compile.algebra import Algebra, Values
from emdsl.compile.conditions import holds, known_value
from emdsl.compile.data import Data
from emdsl.compile.expressions import Evaluator, Slots
from emdsl.compile.names import names_in, sides, spans_rows
from emdsl.compile.times import lags_in
from emdsl.ir.functions import VectorFunction, stack
from emdsl.ir.system import Column, Constraints, Identity, Origin, Statement
from emdsl.notices import Notice, count, listing, number
from emdsl.numerics.arrays import Floats, Ints, Mask, joined
from emdsl.syntax import nodes, walk


def tolerance_for(size: Floats) -> Floats:
    """Nine digits, but never so much that a large total could be off by a whole unit, unless floats are."""
    return np.minimum(1e-9 * size, np.maximum(1e-13 * size, 1e-4))


def place_name(data: Data, origin: Origin, position: int) -> str:
    """`line 9, county Essex`."""
    place = data.row_name(position) if origin.scope == "row" else data.group_name(origin.by, position)
    return ", ".join(filter(None, [f"line {origin.statement.line}", place, origin.column]))


@dataclass(frozen=True)
class _Run:
    origin: Origin
    function: VectorFunction
    lower: Floats
    upper: Floats
    tolerance: Floats
    place: Ints


class ConstraintBuilder:
    keeps_known_rows = False

    def __init__(self, data: Data, columns: Mapping[str, Column], algebra: Algebra) -> None:
        self.data, self.algebra = data, algebra
        self.evaluator = Evaluator(data, columns, algebra)
        self.notices: list[Notice] = []
        self._runs: list[_Run] = []

    def add_domain(self, statement: Statement, cells: Ints, positions: Ints, domain: tuple[float, float]) -> None:
        values = Values.of_cells(np.zeros(len(cells)), cells)
        self.add_rows(Origin(statement, "row"), values, domain[0], domain[1], positions, cells >= 0)

    @property
    def run_count(self) -> int:
        return len(self._runs)

    def add(self, constraint: nodes.Constraint, selected: Mask | None = None) -> None:
        """`selected` are the rows that its `where` chooses, if those are known already."""
        statement = Statement(constraint.span.line, constraint.text)
        rows = self.data.where(holds(constraint.where, self.data) if selected is None else selected)
        if not len(rows) and not self.data.group:
            self.notices.append(Notice("no_rows", f"line {statement.line}: `where` selects no row"))
        for relation in constraint.relations if len(rows) else ():
            if self._is_in_this_group(relation):
                self._add_relation(constraint, relation, statement, rows)
            for condition, slots in self.evaluator.side_conditions:
                origin = Origin(statement, "row" if slots.groups is None else "group", slots.by, helper=True)
                self.add_rows(origin, condition.values, condition.lower, condition.upper, slots.first, condition.slots)
            self.evaluator.side_conditions.clear()

    def _is_in_this_group(self, relation: nodes.Relation) -> bool:
        references = [use for use in names_in(relation.left, relation.right) if isinstance(use, nodes.CellRef)]
        here = [self.data.position(reference) is not None for reference in references]
        if any(here) and not all(here):
            raise self.data.error("this links cells of different `split by` groups", references[0].span)
        return all(here)

    def _slots(self, constraint: nodes.Constraint, relation: nodes.Relation, rows: Ints) -> tuple[Slots, Any]:
        parts = [node for side in (relation.left, relation.right) for node in walk(side)]
        if any(isinstance(node, nodes.Aggregate) for node in parts):
            groups, first = self.data.grouping(constraint.by, rows, "a `by` column")
            return Slots(rows, first, groups, tuple(name.name for name in constraint.by)), "group"
        if any(isinstance(node, nodes.Name) and node.name not in self.data.model.params for node in parts):
            return Slots.each(rows), "row"
        return Slots.each(rows[:1]), "table"

    def _add_relation(
        self, constraint: nodes.Constraint, relation: nodes.Relation, statement: Statement, rows: Ints
    ) -> None:
        slots, scope = self._slots(constraint, relation, rows)
        symbol, subject = relation.operator, relation.left
        left, right = (self.evaluator.evaluate(side, slots) for side in (relation.left, relation.right))
        if not left.terms:
            left, right, subject = right, left, relation.right
            symbol = "=" if symbol == "=" else ">=" if symbol == "<=" else "<="
        is_sum = isinstance(subject, nodes.Aggregate) and subject.function != "mean" and not right.terms
        origin = Origin(statement, scope, slots.by, is_sum and subject.selection == "all")  # type: ignore[union-attr]

        slack = self.within(constraint.within, slots) if symbol == "=" else 0.0
        lower = np.full(len(right.known), -np.inf) if symbol == "<=" else right.known - slack
        upper = np.full(len(right.known), np.inf) if symbol == ">=" else right.known + slack
        moved = replace(right.times(-1), known=np.zeros(len(right.known)))
        values = left.plus(moved)

        defined = np.isfinite(left.known) & np.isfinite(right.known)
        for term in values.terms:
            defined[term.rows[~np.isfinite(term.multiplier)]] = False
        unknown = values.term_counts() > 0
        if (bad := unknown & ~defined & ~values.absent).any():
            place = place_name(self.data, origin, slots.first[np.argmax(bad)])
            hint = "look for a division by zero, the log of zero or the mean of no rows; `where` can leave it out"
            raise self.data.error(f"{place}: this constraint has no value", constraint.span, hint)
        rounding = self._rounding(relation, values)
        # Totals that share cells are checked against each other, so one of them takes the rounding of all.
        shared = np.full(len(rounding), np.linalg.norm(rounding)) if scope == "group" and symbol == "=" else rounding
        kept = self.add_rows(origin, values, lower, upper, slots.first, unknown & ~values.absent, shared)

        margin = tolerance_for(values.size) + rounding
        with np.errstate(invalid="ignore"):
            met = (values.known >= lower - margin) & (values.known <= upper + margin)
        if len(broken := np.flatnonzero(~kept & ~values.absent & ~met)):
            cases = (
                f"{place_name(self.data, origin, slots.first[at]).partition(', ')[2] or 'the table'} "
                f"({number(values.known[at])} against {number(right.known[at])})"
                for at in broken
            )
            what = count(len(broken), "row" if scope == "row" else "group")
            message = f"line {statement.line}: observed values alone break `{statement.text}` in {what}: "
            self.notices.append(Notice("observed_violation", message + listing(cases, len(broken), most=3)))

    def _rounding(self, relation: nodes.Relation, values: Values) -> Floats:
        """How far off each slot can be because a column holds 32-bit floats, as Stata's do by default."""
        names = {use.name for use in names_in(relation.left, relation.right)} - set(self.data.model.params)
        if not any(map(self.data.table.is_rounded_to_32_bits, names)):
            return np.zeros(len(values.size))
        return float(np.finfo(np.float32).eps) * np.nan_to_num(values.size, posinf=0.0)

    def within(self, width: nodes.Expr | None, slots: Slots) -> Floats | float:
        if width is None:
            return 0.0
        slack = self.evaluator.evaluate(width, slots)
        widths = np.where(slack.absent, 0.0, slack.known)
        if slack.term_counts().any() or not (widths >= 0).all():
            raise self.data.error("`within` needs a known number that is not negative", width.span)
        return widths

    def add_rows(
        self, origin: Origin, values: Values, lower: Any, upper: Any, first: Ints, wanted: Mask, rounding: Any = 0.0
    ) -> Mask:
        """Keep the wanted slots in which an unknown is left once like terms have cancelled."""
        function = values.function(len(self.algebra.links))
        function.linear.eliminate_zeros()
        wanted = wanted & ((np.diff(function.linear.indptr) > 0) | function.nonlinear_rows() | self.keeps_known_rows)
        slots = np.flatnonzero(wanted)
        lower, upper = (np.broadcast_to(np.asarray(end, dtype=float), len(wanted))[slots] for end in (lower, upper))
        self._runs.append(
            _Run(
                origin, function.take(slots), lower, upper, (tolerance_for(values.size) + rounding)[slots], first[slots]
            )
        )
        return wanted

    def build(self) -> Constraints:
        runs = self._runs
        return Constraints(
            function=stack([run.function for run in runs], len(self.algebra.links)),
            lower=joined([run.lower for run in runs]),
            upper=joined([run.upper for run in runs]),
            tolerance=joined([run.tolerance for run in runs]),
            origin=np.repeat(np.arange(len(runs)), [len(run.lower) for run in runs]).astype(np.int64),
            place=joined([run.place for run in runs], int),
            origins=tuple(run.origin for run in runs),
        )


def identities(model: nodes.Model) -> tuple[Identity, ...]:
    """The equalities that hold on every row and are linear in the columns."""
    found = []
    for constraint in model.constraints:
        if constraint.where is not None or constraint.within is not None:
            continue
        if spans_rows(*sides(constraint)) or lags_in(*sides(constraint)):
            continue
        found += [_linear_form(relation, model) for relation in constraint.relations if relation.operator == "="]
    return tuple(form for form in found if form is not None)


def _linear_form(relation: nodes.Relation, model: nodes.Model) -> Identity | None:
    """Read the weights off the origin and the unit vectors, and confirm them at one more point."""
    names = list(dict.fromkeys(u.name for u in names_in(relation.left, relation.right) if u.name not in model.params))
    points = np.vstack([np.zeros(len(names)), np.eye(len(names)), np.sqrt(2.0 + np.arange(len(names)))])
    at: dict[str, Any] = dict(zip(names, points.T, strict=True)) | dict(model.params)
    left, right = (known_value(side, lambda name: at[name.name]) for side in (relation.left, relation.right))
    with np.errstate(all="ignore"):
        gap = left - right
        weights = gap[1:-1] - gap[0]
        linear = np.isfinite(gap).all() and np.isclose(gap[-1] - gap[0], weights @ points[-1], rtol=1e-6)
    return Identity(dict(zip(names, weights, strict=True)), -gap[0]) if linear else None
