"""Levels, dates and skipped cells on their way out: into the table, the list of cells and the JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from emdsl.compile.coding import dates_of, levels_of
from emdsl.errors import EstimationError
from emdsl.ir.kinds import LevelProbabilities, censored_in_system, nearest_interval
from emdsl.ir.rules import ALWAYS
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.output.cells import FLAGS, CellTable
from emdsl.output.layout import figure

if TYPE_CHECKING:
    from emdsl.compile.data import Data
    from emdsl.syntax import Model
    from emdsl.tables import Table

Fills = Mapping[str, tuple[Ints, Floats]]  # the rows and values of each column's cells


def with_fills(data: Data, fills: Fills) -> Table:
    """The table with these cells set. NaN empties a cell."""
    levels, dates = levels_of(data), dates_of(data)
    as_text = {name for name, coded in levels.items() if not coded.is_numeric_scale}
    table = data.table.filled({name: fill for name, fill in fills.items() if name not in as_text and name not in dates})
    for name, (rows, values) in fills.items():
        if name in dates and len(rows):
            table = table.with_dates(name, rows, values, dates[name])
        elif name in as_text and len(rows):
            table = table.with_levels(
                name, rows, levels[name].codes(values), levels[name].names, data.model.missing_codes
            )
    return table


def left_empty(system: System, values: Floats) -> tuple[Mask, Mask]:
    """(cells,) each: those that are skipped, given these values of the filter questions; and those never modelled."""
    skipped, unfilled = np.zeros((2, len(values)), dtype=bool)
    rows: dict[str, Mask] = {}
    for name, kind in system.kinds.items():
        if kind.unfilled is not None:
            unfilled[system.columns[name].cells] = kind.unfilled[system.columns[name].missing]
        if kind.skipped is not None:
            truths = (_truth(system, values, np.array(index), None) for index in kind.skip_conditions)
            rows[name] = np.any([kind.skipped, *truths], axis=0) & np.isnan(system.columns[name].values)
    for _ in rows:  # as often as a chain of filters can be long
        for name in rows:
            rows[name] = np.any(
                [rows[other] for other in (name, *system.kinds[name].skip_filters) if other in rows], axis=0
            )
    for name, left_out in rows.items():
        skipped[system.columns[name].cells] = left_out[system.columns[name].missing]
    return skipped, unfilled & ~skipped


def _truth(system: System, values: Floats, conditions: Ints, positions: Ints | None) -> Mask:
    assert system.rules is not None
    positions = np.arange(len(system.table_rows)) if positions is None else positions
    filled = {name: system.columns[name].filled(values)[positions] for name in system.rules.states}
    return system.rules.each_holds(np.broadcast_to(conditions, len(positions)), positions, filled)


def check_rules(system: System, values: Floats) -> None:
    """Raise unless these cells, (cells,), are levels where they should be, lie in no gap, and obey every rule."""
    empty = np.logical_or(*left_empty(system, values))
    for name, kind in system.kinds.items():
        if len(kind.possible) > 1:
            cells = system.columns[name].cells
            lower, upper = nearest_interval(kind.possible, values[cells])
            margin = 0.0 if kind.levels else 1e-7 * np.maximum(np.abs(values[cells]), 1.0)
            if (outside := ((values[cells] < lower - margin) | (values[cells] > upper + margin)) & ~empty[cells]).any():
                cell = system.cell_name(cells[np.argmax(outside)])
                raise EstimationError(f"line {kind.line}: no value of {cell} was found that this allows")
    if system.rules is None:
        return
    if (guarded := system.rules.guarded) is not None:
        rows = guarded.rows
        broken = rows.broken(values) & _truth(system, values, guarded.condition, rows.place)
        pairs, of_row = np.unique(np.column_stack([guarded.choice, guarded.alternative]), axis=0, return_inverse=True)
        met = np.isin(guarded.choice, pairs[np.bincount(of_row, broken) == 0, 0]) & (guarded.choice != ALWAYS)
        if (broken := broken & ~met).any():
            statement, row = rows.origins[rows.origin[np.argmax(broken)]].statement, rows.place[np.argmax(broken)]
            place = f"line {statement.line}, row {system.table_rows[row] + 1}"
            raise EstimationError(f"{place}: no values were found that meet `{statement.text}`")
    if (totals := system.rules.totals) is not None:
        sums = totals.weights @ _truth(system, values, totals.condition, totals.position).astype(float)
        margin = 1e-6 * abs(totals.weights).max(axis=1).toarray().ravel()
        if (broken := (sums < totals.lower - margin) | (sums > totals.upper + margin)).any():
            raise EstimationError(f"{totals.names[np.argmax(broken)]}: no categories were found that meet this total")


def with_rule_records(records: list[dict[str, Any]], model: Model, systems: Sequence[System]) -> list[dict[str, Any]]:
    """The constraints' records, with the either-or rules, and with totals over categories counted as binding."""
    for rule in model.either_or:
        records.append(
            {"line": rule.span.line, "text": rule.text, "violation": 0.0, "active": True, "binding": 0, "cost": None}
        )
    for system in systems:
        for record in records:
            if binding := _bound_by_rules(system, record["line"]):
                record |= {"active": True, "binding": record["binding"] + binding, "cost": None}
    for record in records:
        record["active"] = record["binding"] > 0
    return records


def _bound_by_rules(system: System, line: int) -> int:
    """How many cells, rows or groups a line restricts in a way that no plain constraint shows."""
    found = sum(
        len(system.columns[name].cells)
        for name, kind in system.kinds.items()
        if kind.has_either_or and kind.line == line
    )
    if system.rules is not None and (guarded := system.rules.guarded) is not None:
        found += len(np.unique(guarded.choice[(guarded.rows.lines == line) & (guarded.choice != ALWAYS)]))
    if system.rules is not None and (totals := system.rules.totals) is not None:
        found += sum(totals.origins[origin].statement.line == line for origin in totals.origin)
    return found


def with_kinds(cells: CellTable, system: System, data: Data, values: Floats) -> CellTable:
    """`cells` are the system's own, in order. A factor has no error or interval, and no interval ends in a gap."""
    if not system.kinds and not dates_of(data):
        return cells
    value, se, lower, upper, flags = (
        array.copy() for array in (cells.value, cells.se, cells.lower, cells.upper, cells.flags)
    )
    for name, dates in dates_of(data).items():
        column_cells = system.columns[name].cells
        value[column_cells] = dates.rounded(value[column_cells])
    for name, kind in system.kinds.items():
        column_cells = system.columns[name].cells
        # Neither a level nor a cell that is known to lie beyond a limit is an extrapolation.
        expected = column_cells if kind.levels else censored_in_system(system, name)
        flags[expected] &= ~np.array(1 << FLAGS.index("extrapolated"), dtype=flags.dtype)
        if kind.is_factor:
            se[column_cells] = lower[column_cells] = upper[column_cells] = np.nan
        elif len(kind.possible) > 1:
            for ends, keep in ((lower, np.minimum), (upper, np.maximum)):
                ends[column_cells] = keep(
                    np.clip(ends[column_cells], *nearest_interval(kind.possible, ends[column_cells])),
                    value[column_cells],
                )
    skipped, unfilled = (mask[: len(cells)] for mask in left_empty(system, values))
    value[skipped] = se[skipped] = lower[skipped] = upper[skipped] = np.nan
    flags[skipped] = 1 << FLAGS.index("skipped")
    cells = replace(cells, value=value, se=se, lower=lower, upper=upper, flags=flags)
    return cells.take(~unfilled) if unfilled.any() else cells


def texts(data: Data, cells: CellTable, values: Floats) -> list[str | None]:
    """For each cell, its entry of `values` as a level or a date; None for a number."""
    found = np.full(len(cells), None, dtype=object)
    for at in np.unique(cells.variable):
        name = data.variables[at]
        shown = np.flatnonzero((cells.variable == at) & np.isfinite(values)) if is_text(data, name) else ()
        if not len(shown):
            continue
        if name in dates_of(data):
            found[shown] = dates_of(data)[name].texts(np.clip(values[shown], *_DATE_LIMITS[dates_of(data)[name].unit]))
        else:
            levels = levels_of(data)[name]
            found[shown] = np.array(levels.names, dtype=object)[
                np.minimum(levels.codes(values[shown]), len(levels.names) - 1)
            ]
    return found.tolist()


_DATE_LIMITS = {"days": (-700_000, 2_900_000), "seconds": (-6e10, 2.5e11)}  # within the years 1 to 9999


def is_text(data: Data, name: str) -> bool:
    levels = levels_of(data).get(name)
    return name in dates_of(data) or (levels is not None and not levels.is_numeric_scale)


def has_texts(data: Data) -> bool:
    return any(is_text(data, name) for name in data.variables)


def cell_probabilities(
    data: Data, cells: CellTable, found: Sequence[LevelProbabilities]
) -> list[dict[str, float] | None]:
    """For each cell with levels, the probability of each. A level that the constraints fix is certain."""
    given = {
        (column.column, row): dict(zip(column.levels, shares, strict=True))
        for column in found
        for row, shares in zip(column.rows.tolist(), column.probabilities.tolist(), strict=True)
    }
    result: list[dict[str, float] | None] = []
    for variable, row, value in zip(cells.variable.tolist(), cells.row.tolist(), cells.value.tolist(), strict=True):
        name = data.variables[variable]
        shares, levels = given.get((name, row)), levels_of(data).get(name)
        if shares is None and levels is not None:
            shares = {level: float(code == value) for level, code in zip(levels.names, levels.values, strict=True)}
        result.append(None if np.isnan(value) else shares)
    return result


def describe_cells(
    records: list[dict[str, Any]], data: Data, cells: CellTable, found: Sequence[LevelProbabilities]
) -> None:
    """Put levels, dates and probabilities into the cells' JSON."""
    for key in ("value", "lower", "upper") if has_texts(data) else ():
        for record, text in zip(records, texts(data, cells, getattr(cells, key)), strict=True):
            record[key] = record[key] if text is None else text
    if found or levels_of(data):
        for record, shares in zip(records, cell_probabilities(data, cells, found), strict=True):
            record |= {} if shares is None else {"probabilities": shares}


def shown_cell(data: Data, cell: CellTable, found: Sequence[LevelProbabilities]) -> list[str]:
    """The value, error and interval of a table of one cell. A level shows its probability for an error."""
    name, ends = data.variables[cell.variable[0]], (cell.value, cell.lower, cell.upper)
    value, lower, upper = (
        texts(data, cell, numbers)[0] or figure(numbers[0], 4 if at else 6) for at, numbers in enumerate(ends)
    )
    se = figure(cell.se[0], 4)
    if name in levels_of(data) and is_text(data, name):
        shares = cell_probabilities(data, cell, [column for column in found if column.column == name])[0]
        se = "" if shares is None else f"p {shares[value]:.2f}"
    return [value, se, lower, upper]


def text_columns(columns: dict[str, Any], data: Data, cells: CellTable) -> dict[str, Any]:
    """A frame's `value` holds numbers, so a level or a date goes in the further column `text`."""
    if not has_texts(data):
        return columns
    as_text = np.isin(cells.variable, [at for at, name in enumerate(data.variables) if is_text(data, name)])
    is_level = as_text & np.isin(cells.variable, [data.variables.index(name) for name in levels_of(data)])
    blank = {"value": as_text, "se": is_level, "lower": as_text, "upper": as_text}
    spelled = {
        f"{key}text": texts(data, cells, numbers)
        for key, numbers in (("", cells.value), ("lower_", cells.lower), ("upper_", cells.upper))
    }
    return columns | {key: np.where(mask, np.nan, columns[key]) for key, mask in blank.items()} | spelled


def probability_columns(data: Data, cells: CellTable, found: Sequence[LevelProbabilities]) -> dict[str, Any]:
    """One row for each level of each cell."""
    entries = [
        (row + 1, data.variables[variable], level, share)
        for row, variable, shares in zip(cells.row, cells.variable, cell_probabilities(data, cells, found), strict=True)
        for level, share in (shares or {}).items()
    ]
    rows, variables, levels, shares = zip(*entries, strict=True) if entries else ((),) * 4
    return {
        "row": np.array(rows, dtype=np.int64),
        "variable": list(variables),
        "level": list(levels),
        "probability": np.array(shares, dtype=float),
    }
