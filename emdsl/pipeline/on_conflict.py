"""What `--on-conflict` does before the fit, and the records and warnings that it leaves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emdsl.compile.bind import bind
from emdsl.compile.constraints import place_name
from emdsl.compile.data import Data
from emdsl.compile.names import names_in, sides
from emdsl.ir.system import HELPER, System
from emdsl.ir.transforms import FUNCTIONS
from emdsl.notices import Notice, count, listing
from emdsl.numerics.arrays import NO_INDEX, Floats, Ints, Mask
from emdsl.output.cells import CellTable
from emdsl.presolve.localising import localise_errors, plausibilities
from emdsl.presolve.skipping import without_conflicts
from emdsl.settings import Clock
from emdsl.syntax import nodes, walk


@dataclass(frozen=True)
class Disputed:
    """A cell that was left empty, or changed, because of a conflict."""

    variable: str
    row: int  # in the table, from 0
    rules: Mapping[int, str]  # the conflicting lines, and their text
    place: str  # the row or group at fault, in words
    old: float | None = None  # its observed value, if it was changed

    @property
    def name(self) -> str:
        return f"{self.variable}[{self.row + 1}]"

    @property
    def lines(self) -> str:
        return f"line{'s' * (len(self.rules) > 1)} {listing(map(str, self.rules))}"

    def record(self) -> dict[str, Any]:
        old = {} if self.old is None else {"old": self.old}
        rules = {"lines": list(self.rules), "rules": list(self.rules.values())}
        return {"row": self.row + 1, "variable": self.variable, **old, **rules, "place": self.place}


def skip_conflicts(data: Data, system: System, clock: Clock) -> tuple[System, list[Disputed]]:
    """The system of one `split by` group without its conflicts, and the cells that are to stay empty."""
    rest, conflicts = without_conflicts(system, clock)
    found: dict[int, Disputed] = {}
    for conflict in conflicts:
        rules, place = _describe(data, system, conflict.rows)
        for cell in conflict.cells.tolist():
            found.setdefault(cell, Disputed(*_address(system, cell), rules, place))
    return rest, sorted(found.values(), key=lambda cell: cell.row)


def repair(data: Data, clock: Clock) -> tuple[Data, list[Disputed]]:
    """The data with the fewest observed cells emptied that let every constraint hold, and those cells."""
    if not (changeable := _changeable_columns(data)):
        return data, []
    changes = [change for group in data.split() for change in _changes(group, changeable, clock)]
    if not changes:
        return data, []
    rows = {name: np.array([cell.row for cell in changes if cell.variable == name], dtype=int) for name in changeable}
    return data.hiding(rows), sorted(changes, key=lambda cell: cell.row)


def is_skipped(skipped: Sequence[Disputed], variable: str, rows: Ints) -> Mask:
    """Which of these rows of a variable are to stay empty."""
    return np.isin(rows, [cell.row for cell in skipped if cell.variable == variable])


def repair_records(repaired: Sequence[Disputed], cells: CellTable, variables: Sequence[str]) -> list[dict[str, Any]]:
    """Each changed cell with its old value, its rules, and the new value that `cells` has for it."""
    cells = cells.take(np.isin(cells.row, [cell.row for cell in repaired])) if repaired else cells.take(NO_INDEX)
    new = {(variables[at], row): value for at, row, value in zip(cells.variable, cells.row, cells.value, strict=True)}
    return [cell.record() | {"value": float(new[cell.variable, cell.row])} for cell in repaired]


def conflict_notices(skipped: Sequence[Disputed], repaired: Sequence[Disputed]) -> list[Notice]:
    notices = []
    if skipped:
        places = dict.fromkeys(f"{cell.place} ({cell.lines})" for cell in skipped)
        message = f"left {count(len(skipped), 'cell')} empty, where the constraints conflict: {listing(places)}"
        notices.append(Notice("conflict_skipped", message))
    if repaired:
        cells = (f"{cell.name} was {cell.old:,.15g} ({cell.lines})" for cell in repaired)
        message = f"changed {count(len(repaired), 'observed cell')} so that the constraints can hold: "
        notices.append(Notice("repaired", message + listing(cells, len(repaired))))
    return notices


def _address(system: System, cell: int) -> tuple[str, int]:
    return system.variables[system.cells.variable[cell]], int(system.cells.row[cell])


def _describe(data: Data, system: System, rows: Ints) -> tuple[dict[int, str], str]:
    """The lines of these rows of the constraints, and the place of the row that holds the most cells."""
    constraints = system.constraints
    origins = [constraints.origins[origin] for origin in constraints.origin[rows]]
    rules = dict(sorted({origin.statement.line: origin.statement.text for origin in origins}.items()))
    starts = constraints.function.linear.indptr
    widest = int(np.argmax(starts[rows + 1] - starts[rows]))
    place = place_name(data, origins[widest], constraints.place[rows[widest]]).partition(", ")[2]
    return rules, place or "the table"


def _changeable_columns(data: Data) -> list[str]:
    """The plain numeric variables, but for those that the model needs complete, or whose holes it counts."""
    model = data.model
    fixed = {
        name.name
        for name in (*model.factors, *model.dates, *model.censored, model.weights, model.sample_weights)
        if name
    }
    fixed |= {scale.column.name for scale in model.ordered}
    fixed |= {use.name for use in _needed_complete(model)}
    return [name for name in data.variables if name not in fixed]


def _needed_complete(model: nodes.Model) -> Iterator[nodes.Name | nodes.CellRef]:
    yield from (*model.split_by, *model.key, *(model.series.time if model.series else ()))
    yield from names_in(model.keep, *(line.where for line in model.equations), *(line.where for line in model.totals))
    for constraint in model.constraints:
        yield from (*constraint.by, *names_in(constraint.where, constraint.within))
        totals = [node for side in sides(constraint) for node in walk(side) if isinstance(node, nodes.Aggregate)]
        for total in totals:
            yield from names_in(total.where, total.argument if total.selection != "all" else None)
        if totals:  # a column beside a total stands for one known number
            inside = {id(use) for use in names_in(*totals)}
            beside = (use for use in names_in(*sides(constraint)) if id(use) not in inside)
            yield from (use for use in beside if isinstance(use, nodes.Name))


def _changes(data: Data, changeable: list[str], clock: Clock) -> list[Disputed]:
    rules_alone = copy(data)
    rules_alone.model = replace(data.model, equations=(), starts=())
    rows = dict.fromkeys(changeable, data.rows)
    system = bind(rules_alone.hiding(rows))[0]
    if (nonlinear := _cells_in_nonlinear_rows(system)).any():
        held = {
            name: system.cells.row[nonlinear & (system.cells.variable == at)] for at, name in enumerate(data.variables)
        }
        system = bind(rules_alone.hiding({name: np.setdiff1d(every, held[name]) for name, every in rows.items()}))[0]

    values = np.column_stack([data.numbers(name) for name in data.variables])
    observed, plausibility = np.full((2, len(system.cells)), np.nan)
    scores = plausibilities(values)
    for at, name in enumerate(data.variables):
        column = system.columns[name]
        observed[column.cells], plausibility[column.cells] = values[column.missing, at], scores[column.missing, at]
    lower, upper = _domains(bind(data)[0], system)
    system = replace(system, cells=replace(system.cells, lower=lower, upper=upper))
    return [
        Disputed(*_address(system, cell), *_describe(data, system, reasons), float(observed[cell]))
        for cell, reasons in localise_errors(system, observed, plausibility, clock).items()
    ]


def _cells_in_nonlinear_rows(system: System) -> Mask:
    constraints = system.constraints
    pattern = constraints.function.pattern()
    curved = constraints.function.nonlinear_rows() | (pattern @ (system.cells.variable == HELPER).astype(float) > 0)
    return np.bincount(pattern[np.flatnonzero(curved)].indices, minlength=len(system.cells)) > 0


def _domains(with_equations: System, system: System) -> tuple[Floats, Floats]:
    """The bounds that the equations' transforms put on the cells of `system`, as a log does: each (cells,)."""
    lower, upper = system.cells.lower.copy(), system.cells.upper.copy()
    for equation in with_equations.equations:
        for piece in (piece for piece in equation.pieces if piece.column in system.columns):
            least, most = FUNCTIONS[piece.transform].domain
            cells = system.columns[piece.column].cells_among(equation.rows)
            lower[cells], upper[cells] = np.maximum(lower[cells], least), np.minimum(upper[cells], most)
    return lower, upper
