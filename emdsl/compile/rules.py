"""Compile the statements whose meaning depends on what is filled in: conditions on incomplete columns, either-or
rules, `skip`, and totals over categories. Whatever is decided already goes on to the plain constraints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from emdsl.compile.algebra import Values
from emdsl.compile.bounds import either_or_support
from emdsl.compile.category_totals import CategoryTotalBuilder, RuleEvaluator
from emdsl.compile.coding import tested_columns
from emdsl.compile.constraints import ConstraintBuilder
from emdsl.compile.data import Data
from emdsl.compile.kinds import KindBuilder, violation_notice
from emdsl.compile.names import names_in, spans_rows
from emdsl.compile.undecided import Conditions
from emdsl.ir.kinds import Kind
from emdsl.ir.rules import ALWAYS, Guarded, Rules
from emdsl.ir.system import Column, Equation, Origin, Statement
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.syntax import nodes, walk


class _EveryRow(ConstraintBuilder):
    """Keeps the rows without an unknown too: under a guard, such a row says whether the guard can be true."""

    keeps_known_rows = True
    span: nodes.Span

    def add_rows(self, origin: Origin, values: Values, lower: Any, upper: Any, first: Ints, *_: Any) -> Mask:
        if origin.helper:
            message = "a rule that depends on a missing cell can hold only sums and products of single columns"
            raise self.data.error(message, self.span)
        super().add_rows(origin, values, lower, upper, first, ~values.absent)
        return np.ones(len(first), dtype=bool)


class RuleBuilder:
    def __init__(
        self,
        constraints: ConstraintBuilder,
        conditions: Conditions,
        columns: Mapping[str, Column],
        equations: Sequence[Equation],
    ) -> None:
        self.constraints, self.conditions, self.columns = constraints, conditions, columns
        data = self.data = constraints.data
        self.kinds = KindBuilder(constraints, conditions, columns, equations)
        self.guarded = _EveryRow(data, columns, constraints.algebra)
        self.labels: list[tuple[int, int, int]] = []  # the condition, either-or rule and alternative of each run
        self.evidence: list[tuple[int, Floats]] = []
        self.skips: dict[str, list[nodes.Skip]] = {}
        for skip in data.model.skips:
            self._add_skip(skip)
        skipped = {name: kind.skipped for name, kind in self.kinds.kinds.items() if kind.skipped is not None}
        self.skipped = skipped
        constraints.evaluator = RuleEvaluator(data, columns, constraints.algebra, conditions, skipped)
        self.totals = CategoryTotalBuilder(data, columns, conditions)
        self._zero_if_skipped: set[str] = set()
        for constraint in data.model.constraints:
            for single in self._outside_skips(constraint):
                self._add(single)
        for index, rule in enumerate(data.model.either_or):
            self._add_either_or(index, rule)

    def _guard(self, constraint: nodes.Constraint, rows: Mask, label: tuple[int, int, int]) -> None:
        self.guarded.span = constraint.span
        if rows.any():
            self.guarded.add(constraint, rows)
        self.labels += [label] * (self.guarded.run_count - len(self.labels))

    def _add(self, constraint: nodes.Constraint) -> None:
        known, undecided = self.conditions.settle(constraint.where)
        sides = [side for relation in constraint.relations for side in (relation.left, relation.right)]
        if undecided is not None and spans_rows(*sides):
            message = "the rows of this total depend on missing cells"
            raise self.data.error(message, constraint.span, "a known column can be added up as `sum(w where ...)`")
        self._pin_skipped(constraint, sides)
        counted = [relation for relation in constraint.relations if self.totals.takes(relation, known)]
        if counted:
            self.totals.add(replace(constraint, relations=tuple(counted)), known)
        plain = replace(
            constraint, relations=tuple(relation for relation in constraint.relations if relation not in counted)
        )
        if undecided is None or known.any():
            self.constraints.add(plain, known)
        if undecided is not None:
            self._guard(plain, self.conditions.undecided(undecided), (undecided, ALWAYS, 0))

    def _add_either_or(self, index: int, rule: nodes.EitherOr) -> None:
        if single := either_or_support(rule, self.data):
            skipped = self.kinds.kind(single[0]).skipped
            applies = np.ones(len(self.data), dtype=bool) if skipped is None else ~skipped
            self.kinds.add_either_or(rule, *single, applies)
            return
        relations = [relation for alternative in rule.alternatives for relation in alternative]
        known, undecided = self.conditions.settle(self._unless_skipped(rule.where, relations))
        rows = self.conditions.possible(known, undecided)
        for use in names_in(*(side for relation in relations for side in (relation.left, relation.right))):
            if use.name not in self.data.variables and use.name not in self.data.model.params:
                rows = rows & ~np.isnan(self.data.numbers(use.name))  # nothing to enforce, as for any constraint
        for at, alternative in enumerate(rule.alternatives):
            constraint = nodes.Constraint(alternative, (), None, None, rule.text, rule.span)
            self._guard(constraint, rows, (ALWAYS if undecided is None else undecided, index, at))

    def _add_skip(self, skip: nodes.Skip) -> None:
        data, (known, undecided) = self.data, self.conditions.settle(skip.where)
        filters = tuple(tested_columns(skip.where))
        inherited = [skipped for name in filters if (skipped := self.kinds.kind(name).skipped) is not None]
        # A question whose filter was not asked was not asked either.
        known = reduce(np.logical_or, inherited, known)
        answered = np.any([~np.isnan(self.columns[name.name].values) for name in skip.columns], axis=0)
        for name in (name.name for name in skip.columns):
            kind = self.kinds.kind(name)
            self.skips.setdefault(name, []).append(skip)
            self.kinds.change(
                name,
                skipped=known if kind.skipped is None else kind.skipped | known,
                skip_conditions=(*kind.skip_conditions, *([] if undecided is None else [undecided])),
                skip_filters=(*kind.skip_filters, *filters),
            )
        if len(broken := np.flatnonzero(known & answered)):
            self.constraints.notices.append(
                violation_notice(skip.span.line, skip.text, map(data.row_name, broken.tolist()), len(broken))
            )
        elif undecided is not None:
            self.evidence.append(
                (undecided, self._skip_evidence(known, self.conditions.undecided(undecided), answered))
            )

    @staticmethod
    def _skip_evidence(skipped: Mask, undecided: Mask, answered: Mask) -> Floats:
        """(rows,): the log likelihood ratio for a skip that the follow-up questions give.

        An answer rules it out. No answer speaks for it, unless a missing filter always takes its follow-ups with it.
        """
        asked = ~skipped & ~undecided
        expected = undecided.sum() * asked.sum() / max(asked.sum() + skipped.sum(), 1)
        usual = (np.count_nonzero(asked & answered) + 0.5) / (asked.sum() + 1)
        seen = np.count_nonzero(undecided & answered)
        is_usual = seen > 0 and seen >= usual * expected - 2 * np.sqrt(usual * expected)
        rate = usual if is_usual else seen / max(expected, seen + 1)
        return np.where(answered, -np.inf, -np.log1p(-rate))

    def _unless_skipped(
        self, where: nodes.Condition | None, relations: Sequence[nodes.Relation]
    ) -> nodes.Condition | None:
        names = dict.fromkeys(use.name for relation in relations for use in names_in(relation.left, relation.right))
        skips = dict.fromkeys(skip for name in names for skip in self.skips.get(name, ()))
        parts: list[nodes.Condition] = [
            *(nodes.Not(skip.where, skip.span) for skip in skips),
            *([where] if where else []),
        ]
        return nodes.Logical("and", tuple(parts), parts[0].span) if skips else where

    def _outside_skips(self, constraint: nodes.Constraint) -> list[nodes.Constraint]:
        """A rule within a row does not apply where one of its columns is skipped."""
        if not self.skips:
            return [constraint]
        return [
            replace(
                constraint,
                relations=(relation,),
                where=constraint.where
                if spans_rows(relation.left, relation.right)
                else self._unless_skipped(constraint.where, [relation]),
            )
            for relation in constraint.relations
        ]

    def _pin_skipped(self, constraint: nodes.Constraint, sides: list[nodes.Expr]) -> None:
        """A cell that may turn out to be skipped then adds 0 to a sum."""
        for node in (node for side in sides for node in walk(side) if isinstance(node, nodes.Aggregate)):
            for use in names_in(node.argument) if not isinstance(node.argument, nodes.Indicator) else ():
                if not (conditions := self.kinds.kind(use.name).skip_conditions):
                    continue
                if node.function != "sum" or node.argument != use:
                    message = (
                        f"it is not known which cells of `{use.name}` are skipped, so only its plain sum can be fixed"
                    )
                    raise self.data.error(message, node.span)
                zero = nodes.Relation(use, "=", nodes.Number(0.0, use.span))
                for index in conditions if use.name not in self._zero_if_skipped else ():
                    rows = self.conditions.undecided(index) & np.isnan(self.columns[use.name].values)
                    pin = nodes.Constraint((zero,), (), None, None, constraint.text, constraint.span)
                    self._guard(pin, rows, (index, ALWAYS, 0))
                self._zero_if_skipped.add(use.name)

    def excuse_unreached(self, modelled: Mask) -> None:
        """Skipped cells, and a factor's holes that nothing reads, need no equation. Fix them, to be left empty."""
        for name, kind in list(self.kinds.kinds.items()):
            column, is_factor = self.columns[name], name in self.data.factors
            if kind.skipped is None and not is_factor:
                continue
            lost = np.zeros(len(self.data), dtype=bool)
            lost[column.missing] = ~modelled[column.cells]
            if name in self._implicit:
                continue
            lost &= is_factor if kind.skipped is None else kind.skipped | is_factor
            if lost.any():
                value = kind.values[0] if kind.levels else float(np.clip(1.0, *kind.support[0]))
                self.kinds.bound(Statement(kind.line, name, "domain"), name, lost, value, value)
                self.kinds.change(name, unfilled=lost if kind.skipped is None else lost & ~kind.skipped)

    @property
    def _implicit(self) -> set[str]:
        """The columns that conditions test and no equation explains. A family gives them an equation itself."""
        explained = {
            equation.response.name for equation in self.data.model.equations if isinstance(equation, nodes.Equation)
        }
        return set(self.conditions.states) - explained

    def reached(self, size: int) -> Mask:
        """(cells,): those that a rule or a condition brings into the model."""
        found = np.zeros(size, dtype=bool)
        if self.labels:
            found[self.guarded.build().function.pattern().indices] = True
        for name in self._implicit:
            found[self.columns[name].cells] = True
        return found

    def build(self) -> tuple[dict[str, Kind], Rules | None]:
        guarded, totals = self._guarded(), self.totals.build(self.skipped)
        self.constraints.notices += self.totals.notices
        if guarded is None and not self.conditions.found:
            return self.kinds.kinds, None
        rules = Rules(self.conditions.states, tuple(self.conditions.found), guarded, totals, tuple(self.evidence))
        return self.kinds.kinds, rules

    def _guarded(self) -> Guarded | None:
        if not self.labels:
            return None
        rows = self.guarded.build()
        condition, rule, alternative = np.array(self.labels)[rows.origin].T
        choice = np.where(rule == ALWAYS, ALWAYS, rule * len(self.data) + rows.place)
        guarded, kept = Guarded(rows, condition, choice, alternative), np.ones(len(rows), dtype=bool)
        if len(choosing := np.flatnonzero(rule != ALWAYS)):
            # An either-or rule is done with in a row whose known values meet an alternative, or break them all.
            constant = np.diff(rows.function.pattern().indptr)[choosing] == 0
            broken = constant & rows.broken(np.ones(rows.function.linear.shape[1]))[choosing]
            pairs, of_row = np.unique(
                np.column_stack([choice[choosing], alternative[choosing]]), axis=0, return_inverse=True
            )
            met, failed = np.bincount(of_row, ~constant | broken) == 0, np.bincount(of_row, broken) > 0
            hopeless = ~np.isin(choice[choosing], pairs[~failed, 0])
            kept[choosing] = ~np.isin(choice[choosing], pairs[met, 0]) & ~hopeless
            for index, statement in enumerate(self.data.model.either_or):
                places = np.unique(rows.place[choosing[hopeless & (rule[choosing] == index)]])
                if len(places) and (at := condition[rule == index][0]) != ALWAYS:
                    # Where the rule cannot hold, its condition must turn out false.
                    refuted = np.isin(np.arange(len(self.data)), places)
                    self.evidence.append((at, np.where(refuted, -np.inf, 0.0)))
                    places = places[self.conditions.found[at].known[places]]
                if len(places):
                    names = map(self.data.row_name, places)
                    self.constraints.notices.append(
                        violation_notice(statement.span.line, statement.text, names, len(places))
                    )
        return guarded.take(np.flatnonzero(kept)) if kept.any() else None


def sample_weights(data: Data) -> Floats | None:
    if (name := data.model.sample_weights) is None:
        return None
    weights = data.numbers(name.name)
    if (bad := ~(weights >= 0)).any() or not weights.any():
        at = int(np.argmax(bad))
        seen = "missing" if np.isnan(weights[at]) else "negative" if bad.any() else "0, like all the others"
        raise data.error(f"{data.row_name(at)}: the sample weight `{name.name}` is {seen}", name.span)
    return weights
