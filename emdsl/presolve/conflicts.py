"""Narrow a conflict down to a minimal set of lines and rows, and put it into words."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from emdsl.compile.constraints import place_name
from emdsl.compile.data import Data
from emdsl.errors import ConflictError, TimeLimitError
from emdsl.ir.system import HELPER, Constraints, Statement, System
from emdsl.notices import count, listing, number
from emdsl.numerics.arrays import NO_INDEX, Ints, linked, row_sums
from emdsl.presolve.linear import polytope, term_ranges
from emdsl.presolve.reduce import NO_LIMIT, Infeasible, presolve
from emdsl.presolve.rounding import TEST_SECONDS, rounding_fails
from emdsl.settings import Clock

Test = Callable[[System], bool]
ROWS_SHOWN = 4  # for each line


def presolve_fails(system: System, clock: Clock = NO_LIMIT) -> bool:
    try:
        presolve(system, clock)
    except Infeasible:
        return True
    return False


def explain(
    system: System,
    data: Data,
    conflicts: Test | None = None,
    suspects: Ints = NO_INDEX,
    also: Statement | None = None,
    clock: Clock = NO_LIMIT,
) -> ConflictError:
    """The error for a system that has no solution. It names a set of lines and rows of which none can be spared.

    Args:
        system: the system as it was before the presolve.
        data: the table, for the names of rows and groups.
        conflicts: says whether a system has no solution. By default, the presolve does.
        suspects: rows of the constraints to try first.
        also: a statement that `conflicts` takes for granted, which is named with the others.
        clock: once its limit passes, the smallest conflicting set so far is reported.
    """
    search = _Search(system, conflicts or partial(presolve_fails, clock=clock), clock, cheap=conflicts is None)
    try:
        rows, note = search.minimal_rows(suspects), []
    except TimeLimitError:
        rows, note = search.smallest, ["the time limit passed during the diagnosis, so some of these may play no part"]
    constraints = system.constraints.take(rows)
    statements = [constraints.origins[origin].statement for origin in constraints.origin]
    ordered = sorted(dict.fromkeys(statements + ([also] if also else [])), key=lambda statement: statement.line)
    lines = tuple(dict.fromkeys(statement.line for statement in ordered))
    subject = f"line {lines[0]} cannot" if len(lines) == 1 else f"lines {listing(map(str, lines), most=99)} cannot all"
    text = [f"{data.model.source.name}: the constraints conflict: {subject} hold"]
    if headline := _unattainable_total(constraints, data):
        text.append(headline)
    for statement in ordered:
        its_rows = [row for row, source in enumerate(statements) if source == statement]
        domain = statement.kind == "domain"
        text.append(f"  {statement.line} | {statement.text}" + (" limits its argument" if domain else ""))
        its_rows = [row for row in its_rows if not _defines_helper(system, constraints, row)]
        text += [f"      {_requirement(system, constraints, row, data)}" for row in its_rows[:ROWS_SHOWN]]
        if len(its_rows) > ROWS_SHOWN:
            text.append(f"      and {len(its_rows) - ROWS_SHOWN:,} more")
    if disagreement := _disagreeing_totals(constraints):
        text.append(disagreement)
    return ConflictError("\n".join(text + note), lines)


def explain_whole_numbers(system: System, data: Data, clock: Clock = NO_LIMIT) -> ConflictError:
    """The error for constraints that only fractions can meet. It names the `integer` line at fault, if one alone is."""
    lines = [Statement(statement.span.line, statement.text, "integer") for statement in data.model.integers]
    # One line may be hard to decide while another plainly fails, so all get a short search first.
    for seconds in (TEST_SECONDS / 20, TEST_SECONDS) if len(lines) > 1 else ():
        fails = partial(rounding_fails, clock=clock, seconds=seconds)
        for line, statement in zip(lines, data.model.integers, strict=True):
            integer = np.isin(system.cells.variable, [system.variables.index(name.name) for name in statement.columns])
            if fails(alone := replace(system, cells=replace(system.cells, integer=integer))):
                return explain(alone, data, fails, also=line, clock=clock)
    return explain(system, data, partial(rounding_fails, clock=clock), also=lines[-1], clock=clock)


def minimal_conflict(system: System, conflicts: Test, clock: Clock) -> Ints:
    """Rows of the constraints that conflict, and of which none can be spared."""
    return _Search(system, conflicts, clock, cheap=False).minimal_rows(NO_INDEX)


class _Search:
    """A deletion filter: drop whole lines, then unlinked blocks, then rows, as long as the rest still conflict."""

    def __init__(self, system: System, conflicts: Test, clock: Clock, cheap: bool) -> None:
        self.system, self.conflicts, self.clock = replace(system, equations=()), conflicts, clock
        self.smallest = np.arange(len(system.constraints))  # of the sets of rows that are known to conflict
        self.pattern = system.constraints.function.pattern()
        self.is_bound = np.diff(self.pattern.indptr) == 1
        self.tests_left = 400 if cheap and self.pattern.nnz < 20_000 else 50

    def fails(self, rows: Ints) -> bool:
        if not len(rows):
            return False
        part = replace(self.system, constraints=self.system.constraints.take(rows))
        self.clock.remaining()
        found = self.conflicts(part.restrict(np.unique(self.pattern[rows].indices), np.zeros(len(part.cells))))
        if found and len(rows) < len(self.smallest):
            self.smallest = rows
        return found

    def with_bounds(self, rows: Ints, among: Ints) -> Ints:
        """`rows`, and those of `among` that bound one of their cells."""
        bounds = among[self.is_bound[among]]
        cells = self.pattern.indices[self.pattern.indptr[bounds]]
        return np.union1d(rows, bounds[np.isin(cells, self.pattern[rows].indices)])

    def minimal_rows(self, suspects: Ints) -> Ints:
        constraints = self.system.constraints
        rows = np.arange(len(constraints))
        if self.fails(narrow := self.with_bounds(suspects, rows)):
            rows = narrow
        statement = constraints.attribute(
            lambda origin: 2 * origin.statement.line + (origin.statement.kind != "domain")
        )
        for key in sorted(np.unique(statement[rows]), key=lambda key: (key % 2, -key)):
            if self.fails(fewer := rows[statement[rows] != key]):
                rows = fewer
        labels = linked(self.pattern[rows])[0]
        while len(present := np.unique(labels)) > 1:
            half = labels < present[len(present) // 2]
            half = half if self.fails(rows[half]) else ~half
            rows, labels = rows[half], labels[half]
        if not self.is_bound[rows].all():
            rows = self._prune(rows, rows[~self.is_bound[rows]])
            rows = self.with_bounds(rows[~self.is_bound[rows]], rows) if not self.is_bound[rows].all() else rows
        return self._prune(rows, rows[self.is_bound[rows]])

    def _prune(self, rows: Ints, candidates: Ints) -> Ints:
        """Drop the candidates that are not needed, by bisection. After the last test allowed, some may remain."""
        pending = [candidates]
        while pending and self.tests_left > 0:
            self.tests_left -= 1
            batch = pending.pop(0)
            if self.fails(fewer := np.setdiff1d(rows, batch)):
                rows = fewer
            elif len(batch) > 1:
                pending += np.array_split(batch, 2)[::-1]
        return rows


def _defines_helper(system: System, constraints: Constraints, row: int) -> bool:
    return constraints.origins[constraints.origin[row]].helper and bool(constraints.is_equality[row])


def _range(lower: float, upper: float) -> str:
    if lower == upper:
        return number(lower)
    if np.isinf(lower) or np.isinf(upper):
        return f"at most {number(upper)}" if np.isinf(lower) else f"at least {number(lower)}"
    return f"between {number(lower)} and {number(upper)}"


def _requirement(system: System, constraints: Constraints, row: int, data: Data) -> str:
    origin = constraints.origins[constraints.origin[row]]
    place = place_name(data, origin, constraints.place[row])
    function = constraints.function.take(np.array([row]))
    known, cells, weights = function.constant[0], function.linear.indices, function.linear.data
    lower, upper = constraints.lower[row] - known, constraints.upper[row] - known
    if function.products or (system.cells.variable[cells] == HELPER).any():
        named = [system.cell_name(cell) for cell in function.pattern().indices if system.cells.variable[cell] != HELPER]
        return f"{place}: applies to {listing(named) or 'the missing cells'}"
    if (weights < 0).all():
        weights, lower, upper = -weights, -upper, -lower
    if len(cells) > 4:
        subject = f"the {'' if (weights == 1).all() else 'weighted '}sum of {count(len(cells), 'missing cell')}"
    else:
        parts = [
            f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else number(abs(weight), 6) + ' * '}"
            + system.cell_name(cell)
            for cell, weight in zip(cells, weights, strict=True)
        ]
        subject = " ".join(parts).removeprefix("+ ")
    target = _range(constraints.lower[row], constraints.upper[row])
    detail = f" (the known values give {number(known)}, and the line asks for {target})" if known else ""
    return f"{place}: {subject} must be {_range(lower + 0.0, upper + 0.0)}{detail}"


def _unattainable_total(constraints: Constraints, data: Data) -> str | None:
    """The commonest conflict, in one sentence: a single sum that the bounds on its cells put out of reach."""
    matrix = constraints.function.linear
    lengths = np.diff(matrix.indptr)
    sums = (lengths > 1) | constraints.attribute(lambda origin: origin.is_sum).astype(bool)
    sums = sums if sums.any() else constraints.function.constant != 0
    if sums.sum() != 1 or constraints.function.products:
        return None
    row = int(np.argmax(sums))
    region = polytope(constraints, np.full(matrix.shape[1], -np.inf), np.full(matrix.shape[1], np.inf))
    for bound in np.flatnonzero(~sums):
        cell, weight = matrix.indices[matrix.indptr[bound]], matrix.data[matrix.indptr[bound]]
        low, high = sorted((region.row_lower[bound] / weight, region.row_upper[bound] / weight))
        region.lower[cell], region.upper[cell] = max(region.lower[cell], low), min(region.upper[cell], high)
    known, lower, upper = constraints.function.constant[row], constraints.lower[row], constraints.upper[row]
    least, most = (known + row_sums(matrix, ends)[row] for ends in term_ranges(region))
    place = place_name(data, constraints.origins[constraints.origin[row]], constraints.place[row])
    if least == known > upper:
        return f"{place}: the observed cells already add up to {number(known)}, above the total of {number(upper)}"
    if least > upper:
        return f"{place}: the cells add up to at least {number(least)}, above the total of {number(upper)}"
    if most < lower:
        return f"{place}: the cells add up to at most {number(most)}, below the total of {number(lower)}"
    return None


def _disagreeing_totals(constraints: Constraints) -> str | None:
    """Two sets of totals over the same missing cells."""
    lines = constraints.lines
    if len(pair := np.unique(lines)) != 2 or not constraints.is_equality.all() or constraints.function.products:
        return None
    one, other = ((lines == line).astype(float) for line in pair)
    cover = constraints.function.linear.T @ one
    if not np.array_equal(cover, constraints.function.linear.T @ other):
        return None
    left = constraints.lower - constraints.function.constant
    return (
        f"for the same {count(int((cover != 0).sum()), 'missing cell')}, line {pair[0]} leaves {number(left @ one)} "
        f"and line {pair[1]} leaves {number(left @ other)}; `within` allows for totals that were rounded"
    )
