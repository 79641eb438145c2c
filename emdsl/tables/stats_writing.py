"""Writing Stata and SPSS files, with their labels and their own codes for missing."""

from __future__ import annotations

import re
import string
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from emdsl.errors import DataError, require
from emdsl.tables.column import LARGEST_EXACT_INTEGER, Column
from emdsl.tables.labels import Labels
from emdsl.tables.names import shown
from emdsl.tables.stats_files import PROGRAMS, StatsStore
from emdsl.tables.table import Table

_RESERVED = {
    "dta": re.compile(r"_(all|b|coef|cons|n|N|pi|pred|rc|skip)|byte|double|float|if|in|int|long|using|with|str(L|\d*)"),
    "sav": re.compile(r"(?i)all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with"),
}
_LONGEST_NAME = {"dta": 32, "sav": 64}
_LONGEST_TITLE = {"dta": 80, "sav": 255}
_LARGEST_STATA_LONG = 2_147_483_620
_STATA_RELEASE = 14  # the first with Unicode, and the last that every later edition opens


def render_stats_file(table: Table, found: str) -> bytes:
    """`found` is "dta" or "sav"."""
    program = PROGRAMS[found]
    pyreadstat = require("pyreadstat", "stats", f"Writing a {program} file")
    store = table.store if isinstance(table.store, StatsStore) else None
    names, columns, described = _valid_names(table.names, found), {}, {}
    for position, name in enumerate(names):
        labels = table.labels.get(position, Labels())
        if name != table.names[position] and not labels.title:
            labels = replace(labels, title=table.names[position])
        column = table.typed_column(position) if table.style.delimiter else table.column(position)
        _check_fills(table, position, labels)
        columns[name], described[name] = (_for_stata if found == "dta" else _for_spss)(column, labels)

    def each(part: str) -> dict[str, Any]:
        return {name: getattr(labels, part) for name, labels in described.items() if getattr(labels, part)}

    settings: dict[str, Any] = {
        "file_label": (store and store.title or "")[:64],
        "column_labels": {name: title[: _LONGEST_TITLE[found]] for name, title in each("title").items()},
        "variable_value_labels": each("values"),
    }
    if store and store.format == found:
        settings["variable_format"] = {
            name: display for name, display in each("display_format").items() if columns[name].dtype != pl.String
        }
    if found == "dta":
        settings["version"] = _STATA_RELEASE
        settings["missing_user_values"] = dict.fromkeys(each("has_extended_missing"), list(string.ascii_lowercase))
    else:
        ranges = {name: [{"lo": low, "hi": high} for low, high in spans] for name, spans in each("missing").items()}
        notes = [line[:80] for line in store.notes] if store else None
        settings |= {"missing_ranges": ranges, "variable_measure": each("measure"), "note": notes, "row_compress": True}
    with tempfile.TemporaryDirectory() as folder:  # pyreadstat writes only to a path
        path = Path(folder, f"table.{found}")
        try:
            getattr(pyreadstat, f"write_{found}")(pl.DataFrame(columns), path, **settings)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise DataError(f"Cannot write {table.source} as a {program} file: {error}. Write .csv instead.") from error
        return path.read_bytes()


def _valid_names(names: tuple[str, ...], found: str) -> list[str]:
    """Names that the program takes, and that differ by more than letter case where it ignores that."""
    fold = str if found == "dta" else str.lower

    def valid(name: str) -> str:
        name = re.sub(r"\W+" if found == "dta" else r"[^\w.@#$]+|^\.|\.$", "_", name)
        is_start = name[:1].isalpha() or (found == "dta" and name[:1] == "_")
        name = name if is_start and not _RESERVED[found].fullmatch(name) else f"v{name}"
        return name.encode()[: _LONGEST_NAME[found]].decode(errors="ignore")

    kept, taken, result = {fold(name) for name in names if valid(name) == name}, set(), []
    for name in names:
        candidate, copy = valid(name), 1
        while fold(candidate) in taken or (candidate != name and fold(candidate) in kept):
            copy += 1
            candidate = valid(name).encode()[: _LONGEST_NAME[found] - 6].decode(errors="ignore") + f"_{copy}"
        taken.add(fold(candidate))
        result.append(candidate)
    return result


def _check_fills(table: Table, position: int, labels: Labels) -> None:
    if position in table.fills:
        rows, values = table.fills[position]
        if (lost := labels.is_missing(Column(pl.Series(values).fill_nan(None)))).any():
            raise DataError(
                f"Row {rows[lost][0] + 1}, column {shown(table.names[position])} was filled with {values[lost][0]:g}, "
                "which the file declares to be a code for missing. Give the column bounds that leave such codes out."
            )


def _storable(column: Column) -> pl.Series:
    """As numbers, dates or text, which is all that these files hold. Nothing is rounded."""
    cells, dtype = column.cells, column.cells.dtype
    if dtype in (pl.Date, pl.Time) or (isinstance(dtype, pl.Datetime) and dtype.time_zone is None):
        return cells
    if dtype.is_float() or dtype == pl.Null:
        numbers = cells.cast(pl.Float64).fill_nan(None)
        return numbers if not numbers.is_infinite().any() else column.text()
    if column.is_typed_number:
        numbers = cells.cast(pl.Float64)
        if not dtype.is_decimal() and not (numbers.abs() > _LARGEST_STATA_LONG).any():
            return cells.cast(pl.Int32)
        if not (numbers.abs() >= LARGEST_EXACT_INTEGER).any():
            return numbers
    return column.text()


def _keyed_for(cells: pl.Series, values: dict[Any, str]) -> dict[Any, str]:
    """Value labels, with codes of the type that pyreadstat asks for."""
    if cells.dtype == pl.String:
        return {code: label for code, label in values.items() if isinstance(code, str)}
    numbers = {code: label for code, label in values.items() if isinstance(code, int | float)}
    if cells.dtype.is_integer():
        return {int(code): label for code, label in numbers.items() if float(code).is_integer()}
    return numbers if cells.dtype.is_float() else {}


def _for_stata(column: Column, labels: Labels) -> tuple[pl.Series, Labels]:
    """SPSS's user-missing values become .a to .z, labelled, since Stata would take them for values."""
    values, is_missing = dict(labels.values), labels.is_missing(column)
    cells = _storable(labels.known(column))
    if cells.dtype == pl.String:  # Stata labels no text
        return _storable(column), replace(labels, values={}, has_extended_missing=False)
    whole = {int(code): label for code, label in _keyed_for(cells, values).items() if float(code).is_integer()}
    whole = {code: label for code, label in whole.items() if abs(code) <= _LARGEST_STATA_LONG}
    if not cells.dtype.is_numeric() or not (is_missing.any() or labels.has_extended_missing):
        return cells, replace(labels, values=whole, has_extended_missing=False)
    codes = column.take(np.flatnonzero(is_missing)).values()
    if labels.has_extended_missing:
        letters = {f".{letter}": letter for letter in string.ascii_lowercase}
    else:
        letters = dict(zip(sorted(set(codes)), string.ascii_lowercase, strict=False))
        values = {code: f"{code:g}" for code in letters} | values
    mixed = np.array(cells.to_list(), dtype=object)
    mixed[is_missing] = [letters.get(code) for code in codes]
    tagged = {letter: values[code] for code, letter in letters.items() if code in values}
    whole = {code: label for code, label in whole.items() if code not in letters}
    return pl.Series(mixed.tolist(), dtype=pl.Object), replace(labels, values=whole | tagged, has_extended_missing=True)


def _for_spss(column: Column, labels: Labels) -> tuple[pl.Series, Labels]:
    """.a to .z become a labelled range of user-missing values, below all of the column's own."""
    values = dict(labels.values)
    cells = _storable(labels.known(column) if labels.has_extended_missing else column)
    if labels.has_extended_missing and cells.dtype.is_numeric():
        lowest = min(float(cells.min() or 0), 0.0)  # type: ignore[arg-type]
        first = -(10.0 ** len(f"{100 - lowest:.0f}")) - 1
        codes = {f".{letter}": first - place for place, letter in enumerate(string.ascii_lowercase + "_")}
        coded = column.text().replace_strict(codes, default=None, return_dtype=pl.Float64)
        cells, used = cells.cast(pl.Float64).fill_null(coded), set(coded.drop_nulls())
        values |= {code: values.get(tag, tag) for tag, code in codes.items() if code in used or tag in values}
        labels = replace(labels, missing=((min(codes.values()), first),))
    return cells, replace(labels, values=_keyed_for(cells, values))
