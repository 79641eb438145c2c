"""Work out each variable's kind: its levels, its range, and which of its cells are censored."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from emdsl.compile import bounds
from emdsl.compile.algebra import Values
from emdsl.compile.coding import levels_of
from emdsl.compile.conditions import known_value
from emdsl.compile.constraints import ConstraintBuilder
from emdsl.compile.names import names_in
from emdsl.compile.undecided import Conditions
from emdsl.ir.kinds import EVERY_NUMBER, Kind, Support, intersection, nearest_interval
from emdsl.ir.system import Column, Equation, Origin, Statement
from emdsl.notices import Notice, count, listing, number
from emdsl.numerics.arrays import Floats, Mask
from emdsl.syntax import nodes, quote_name


class KindBuilder:
    def __init__(
        self,
        constraints: ConstraintBuilder,
        conditions: Conditions,
        columns: Mapping[str, Column],
        equations: Sequence[Equation],
    ) -> None:
        self.constraints, self.conditions, self.columns, self.equations = constraints, conditions, columns, equations
        data = self.data = constraints.data
        self.kinds: dict[str, Kind] = {}
        lines = {name.name: name.span.line for name in data.model.variables}
        for name, levels in levels_of(data).items():
            self.change(name, levels=levels.names, values=levels.values, ordered=levels.ordered, line=lines[name])
        for name in (column.name for statement in data.model.integers for column in statement.columns):
            self.change(name, whole=True)
        for name in data.variables:
            self._add_limits(name, lines[name])
        for constraint in data.model.constraints:
            for relation in constraint.relations:
                self._classify(constraint, relation)
        for name in data.variables:
            self._warn_of_lost_limits(name, lines[name])

    def kind(self, name: str) -> Kind:
        return self.kinds.get(name, Kind())

    def change(self, name: str, **changes: object) -> None:
        self.kinds[name] = replace(self.kind(name), **changes)  # type: ignore[arg-type]

    def bound(self, statement: Statement, name: str, rows: Mask, lower: Floats | float, upper: Floats | float) -> None:
        """Bound the column's unknown cells in these rows. The ends are numbers, or (rows,)."""
        column = self.columns[name]
        chosen = rows[column.missing]
        positions = column.missing[chosen]
        lower, upper = (np.broadcast_to(end, len(rows))[positions] for end in (lower, upper))
        values = Values.of_cells(np.zeros(len(positions)), column.cells[chosen])
        self.constraints.add_rows(Origin(statement, "row"), values, lower, upper, positions, positions >= 0)

    def _censor(self, name: str, rows: Mask, lower: Floats, upper: Floats, line: int) -> None:
        kind = self.kind(name)
        intervals = np.tile([-np.inf, np.inf], (len(rows), 1)) if kind.censoring is None else kind.censoring
        intervals[rows, 0] = np.maximum(intervals[:, 0], lower)[rows]
        intervals[rows, 1] = np.minimum(intervals[:, 1], upper)[rows]
        self.change(name, censoring=intervals, censoring_line=kind.censoring_line or line)

    def _add_limits(self, name: str, line: int) -> None:
        """From cells such as `<0.5`."""
        if (limits := self.data.limits(name)) is None or not limits.censored.any():
            return
        lower, upper = limits.lower, limits.upper
        if self.kind(name).whole or self.kind(name).levels:
            lower = np.where(limits.open_lower, np.floor(lower) + 1, lower)
            upper = np.where(limits.open_upper, np.ceil(upper) - 1, upper)
        self._censor(name, limits.censored, lower, upper, line)
        self.bound(Statement(line, f"the limits written in {name}", "domain"), name, limits.censored, lower, upper)

    def _warn_of_lost_limits(self, name: str, line: int) -> None:
        if self.kind(name).censoring is None and (lost := np.flatnonzero(self.data.ranges_read_as_missing(name))).size:
            message = (
                f"line {line}: `{name}` gives a range in {count(len(lost), 'cell')}, the first in "
                f"{self.data.row_name(lost[0])}. `missing` discards it, so the fills can lie outside it. To keep it, "
                f"take that text out of `missing`, and write `censored {quote_name(name)}` and `method em`"
            )
            self.constraints.notices.append(Notice("censoring_ignored", message))

    def restrict(self, name: str, support: Support, line: int) -> None:
        # Bounds that contradict each other are left to the presolve, which names them.
        if narrowed := intersection(self.kind(name).support, support):
            self.change(name, support=narrowed, line=self.kind(name).line or line * (len(support) > 1))

    def _classify(self, constraint: nodes.Constraint, relation: nodes.Relation) -> None:
        data, line = self.data, constraint.span.line
        if (relation.operator == "=" and constraint.within is None) or not (
            name := bounds.subject_of([relation], data)
        ):
            return
        if bounds.degree(relation, name) != 1:
            if constraint.where is None and constraint.within is None:
                self.restrict(name, bounds.support_of(relation, name, data) or EVERY_NUMBER, line)
            return
        slack = 0.0
        if relation.operator == "=" and constraint.within is not None:
            if any(use.name in data.variables for use in names_in(constraint.within)):
                return
            slack = known_value(
                constraint.within,
                lambda use: (
                    data.model.params.get(use.name) if use.name in data.model.params else data.numbers(use.name)
                ),
            )
        lower, upper = bounds.interval(relation, name, data, slack)
        known, undecided = self.conditions.settle(constraint.where)
        # What `validate` hides was observed.
        values = (data.before_hiding() or data).numbers(name)
        rows, missing = known & (np.isfinite(lower) | np.isfinite(upper)), np.isnan(values)
        observed = np.count_nonzero(rows & ~missing)
        obeying = np.count_nonzero(rows & (values >= lower) & (values <= upper))
        is_constant = not np.ndim(lower) and relation.operator != "="
        everywhere = constraint.where is None or self._covers(name, self.conditions.possible(known, undecided))
        if is_constant and everywhere and 2 * obeying >= observed:
            self.restrict(name, ((float(lower), float(upper)),), line)
        elif (2 * obeying < observed or not observed) and (rows & missing).any():
            self._censor(name, rows & missing, lower, upper, line)

    def _covers(self, name: str, rows: Mask) -> bool:
        """Whether these rows hold all those in which an equation explains the column."""
        explaining = [equation for equation in self.equations if equation.response.column == name]
        return bool(explaining) and all(equation.select(rows).all() for equation in explaining)

    def add_either_or(self, rule: nodes.EitherOr, name: str, support: Support, applies: Mask) -> None:
        """A rule on one column is its range, with gaps."""
        if not support:
            raise self.data.error("no value meets any of these alternatives", rule.span)
        self.restrict(name, support, rule.span.line)
        self.change(name, has_either_or=len(self.kind(name).support) > 1)
        self.bound(Statement(rule.span.line, rule.text), name, applies, support[0][0], support[-1][1])
        values = self.columns[name].values
        lower, upper = nearest_interval(support, values)
        if len(broken := np.flatnonzero(((values < lower) | (values > upper)) & applies)):
            places = (f"{self.data.row_name(at)} ({number(values[at])})" for at in broken.tolist())
            self.constraints.notices.append(violation_notice(rule.span.line, rule.text, places, len(broken)))


def violation_notice(line: int, text: str, places: Iterable[str], total: int) -> Notice:
    shown = listing(places, total, most=3)
    return Notice(
        "observed_violation", f"line {line}: observed values alone break `{text}` in {count(total, 'row')}: {shown}"
    )
