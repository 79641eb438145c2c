"""Conditions that read missing cells. Each is worked out for every state that those cells can be filled with."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np

from emdsl.compile.coding import fills_levels, levels_of, tested_columns
from emdsl.compile.conditions import holds, known_value
from emdsl.compile.data import Data
from emdsl.compile.names import names_in
from emdsl.ir.rules import Condition, States
from emdsl.numerics.arrays import Floats, Mask
from emdsl.syntax import ModelError, nodes, walk
from emdsl.syntax.traversal import expressions_of

MOST_COMBINATIONS = 4_096


class Conditions:
    """Collects the conditions that stay undecided in some row."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.found: list[Condition] = []
        self.states: dict[str, States] = {}
        self._settled: dict[tuple[nodes.Condition, bytes], tuple[Mask, int | None]] = {}

    def settle(self, where: nodes.Condition | None, among: Mask | None = None) -> tuple[Mask, int | None]:
        """The rows of `among` where it is sure to hold; and its place in `found`, if other rows are undecided."""
        try:
            return holds(where, self.data, among), None
        except ModelError as error:
            data = self.data
            columns = [name for name in tested_columns(where) if name in data.variables]
            columns = [name for name in columns if np.isnan(data.numbers(name)).any()]
            if where is None or not columns:
                raise
            if not fills_levels(data.model.method):
                remedy = "`method em` fills the missing cells of a condition too"
                found = [replace(one, hint="; ".join(filter(None, [one.hint, remedy]))) for one in error.diagnostics]
                raise ModelError(data.model.source, found) from None
        if (key := (where, b"" if among is None else among.tobytes())) not in self._settled:
            self._settled[key] = self._enumerated(where, columns, among)
        return self._settled[key]

    def possible(self, known: Mask, index: int | None) -> Mask:
        """From a result of `settle`: the rows where the condition may hold."""
        return known if index is None else known | self.undecided(index)

    def undecided(self, index: int) -> Mask:
        rows = np.zeros(len(self.data), dtype=bool)
        rows[self.found[index].undecided] = True
        return rows

    def _enumerated(self, where: nodes.Condition, columns: list[str], among: Mask | None) -> tuple[Mask, int | None]:
        data = self.data
        self._check_comparisons(where, columns)
        states = [self.states.get(name) or self._states(name) for name in columns]
        if np.prod([float(len(state.lower)) for state in states]) > MOST_COMBINATIONS:
            message = "this condition reads too many incomplete columns at once"
            raise data.error(message, where.span, "split it into several statements")
        examples = [
            np.where(np.isfinite(state.lower), state.lower, np.nan_to_num(state.upper, posinf=0.0)) for state in states
        ]
        truth = np.array(
            [
                holds(where, data.assuming(dict(zip(columns, example, strict=True))), among)
                for example in product(*examples)
            ]
        )
        known = np.asarray(truth.all(axis=0))
        undecided = np.flatnonzero(truth.any(axis=0) & ~known)
        if not len(undecided):
            return known, None
        self.states |= dict(zip(columns, states, strict=True))
        table = truth[:, undecided].T.reshape(len(undecided), *map(len, examples))
        self.found.append(Condition(tuple(columns), known, undecided, table, where.span.line))
        return known, len(self.found) - 1

    def _check_comparisons(self, where: nodes.Condition, columns: list[str]) -> None:
        for node in walk(where):
            if isinstance(node, nodes.Compare | nodes.InSet) and self._threshold_test(node) is None:
                for use in names_in(node):
                    if use.name in columns and use.name not in levels_of(self.data):
                        message = f"`{use.name}` has missing cells, so a condition can only compare it with a constant"
                        raise self.data.error(
                            message, use.span, "a rule among several columns can be written with `or`"
                        )

    def _threshold_test(self, node: nodes.Compare | nodes.InSet) -> tuple[str, list[tuple[str, float]]] | None:
        """For a bare column against constants: its name, and each operator and constant that follow it."""
        params = self.data.model.params
        if isinstance(node, nodes.InSet):
            column, tests = node.operand, [("==", option) for option in node.options]
        elif isinstance(node.left, nodes.Name) and node.left.name not in params:
            column, tests = node.left, [(node.operator, node.right)]  # type: ignore[list-item]
        else:
            mirrored = node.operator.translate(str.maketrans("<>", "><"))
            column, tests = node.right, [(mirrored, node.left)]  # type: ignore[assignment, list-item]
        if not isinstance(column, nodes.Name) or column.name in params:
            return None
        found = []
        for operator, other in tests:
            if isinstance(other, nodes.Text):
                value = self.data.as_number(column.name, other)
            elif all(use.name in params for use in names_in(other)):
                value = known_value(other, lambda name: params[name.name])
            else:
                return None
            found += [] if value is None else [(operator, float(value))]
        return column.name, found

    def _states(self, name: str) -> States:
        """Cut at every constant that the model compares the column with, so that all conditions share the states."""
        if levels := levels_of(self.data).get(name):
            return States(np.array(levels.values), np.array(levels.values))
        sides: dict[float, set[bool]] = defaultdict(set)  # whether a state starts at the constant, or just above it
        for node in (node for root in expressions_of(self.data.model) for node in walk(root)):
            test = self._threshold_test(node) if isinstance(node, nodes.Compare | nodes.InSet) else None
            for operator, value in test[1] if test and test[0] == name else ():
                sides[value] |= (
                    {True} if operator in ("<", ">=") else {False} if operator in (">", "<=") else {True, False}
                )
        starts: Floats = np.array(
            [v if at else np.nextafter(v, np.inf) for v, starts_at in sides.items() for at in starts_at]
        )
        if any(column.name == name for whole in self.data.model.integers for column in whole.columns):
            starts = np.unique(np.ceil(starts))
            return States(np.append(-np.inf, starts), np.append(starts - 1, np.inf))
        starts = np.unique(starts)
        return States(np.append(-np.inf, starts), np.append(np.nextafter(starts, -np.inf), np.inf))
