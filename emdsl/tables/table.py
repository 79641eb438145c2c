"""A table as the rest of emdsl sees it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.tables import numerals
from emdsl.tables.column import LARGEST_EXACT_INTEGER, NUMBER, Column, number_texts
from emdsl.tables.levels import categorize
from emdsl.tables.names import loose, shown
from emdsl.tables.numerals import NumberStyle, Reading
from emdsl.tables.stores import Store

Kind = Literal["number", "text", "date", "empty"]
_DATE = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d))([ T]\d\d?:\d\d.*)?$"
_EVIDENCE_ROWS = 5000


def _are_codes(text: pl.Series, values: np.ndarray) -> bool:
    """Whether numbers would lose something: 007, a telephone number, or sections 1.1 and 1.10."""
    if text.str.contains(r"^(\+|-?0[0-9])").any():
        return True
    if not text.str.contains(r"[.,][0-9]+0$").any():
        return False
    return text.str.replace(r"[.,]0+$", "").n_unique() > pl.Series(values + 0.0).drop_nans().n_unique()


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Cells as they were read, and in `fills` the rows and values imputed so far, by column position.

    Rows count from 0 here, and from 1 in messages. Methods take a column's name as the model spells it.
    """

    names: tuple[str, ...]
    n_rows: int
    source: str
    store: Store
    notes: tuple[str, ...] = ()
    style: NumberStyle = NumberStyle()
    fills: Mapping[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Table of {self.n_rows} rows and {len(self.names)} columns from {self.source}>"

    def resolve(self, name: str) -> str | None:
        """The column that a model's name stands for, or None."""
        position = self._find(name)
        return None if position is None else self.names[position]

    def numeric(self, name: str, missing: Sequence[str] = (), ignore: np.ndarray | None = None) -> np.ndarray:
        """The column as float64, NaN where missing or ignored. It may be the frame's own memory: do not write to it."""
        position = self._position(name)
        skipped = self._skipped(position, ignore)
        reading, unreadable = self._read(position, missing, skipped)
        values = np.ascontiguousarray(reading.values)  # it is read many times, and strides are slow
        infinite = np.isinf(values)
        if infinite.any() or (unreadable is not None and unreadable.any()):
            faulty = infinite if unreadable is None else infinite | unreadable
            raise self._not_a_number(position, faulty, infinite, reading.mark)
        if reading.doubtful is not None and reading.doubtful.any():
            raise self._ambiguous(position, int(reading.doubtful.argmax()))
        if position in self.fills:
            rows, imputed = self.fills[position]
            values = values.copy()
            values[rows] = imputed
            if ignore is not None:
                values[np.asarray(ignore, dtype=bool)] = np.nan
        return values

    def categories(self, name: str, missing: Sequence[str] = ()) -> tuple[np.ndarray, tuple[str, ...]]:
        """Each row's code, -1 where missing, and the levels in order."""
        position = self._position(name)
        return categorize(self.column(position), missing, lambda: self.decimal_mark(position))

    def kind(self, name: str, missing: Sequence[str] = ()) -> Kind:
        """What the column holds, judged without raising on its cells."""
        position = self.names.index(name) if name in self.names else self._position(name)
        column = self.store.column(position)
        reading, unreadable = self._read(position, missing, self._skipped(position, None))
        has_numbers = not np.isnan(reading.values).all() or (
            position in self.fills and not np.isnan(self.fills[position][1]).all()
        )
        if unreadable is None or not unreadable.any():
            return "empty" if not has_numbers else "text" if column.cells.dtype == pl.Boolean else "number"
        if column.cells.dtype.is_temporal():
            return "date"
        others = column.take(np.flatnonzero(unreadable)).text().str.strip_chars()
        return "date" if not has_numbers and others.str.contains(_DATE).all() else "text"

    def rows_with(self, name: str, text: str) -> np.ndarray:
        """Where a cell is written like this."""
        return (self.column(self._position(name)).text().str.strip_chars() == text).fill_null(False).to_numpy()

    def texts(self, name: str, rows: Sequence[int] | np.ndarray) -> list[str]:
        """The cells as the user wrote them."""
        return self.column(self._position(name)).take(np.asarray(rows, dtype=np.int64)).text().fill_null("").to_list()

    def filled(self, values: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Table:
        """A table with these cells set and remembered as imputed. NaN empties a cell."""
        fills = dict(self.fills)
        for name, (new_rows, new_values) in values.items():
            position = self._position(name)
            rows, numbers = np.asarray(new_rows, dtype=np.int64), np.asarray(new_values, dtype=np.float64)
            if rows.ndim != 1 or rows.shape != numbers.shape or ((rows < 0) | (rows >= self.n_rows)).any():
                raise ValueError(f"{name}: need one value for each row, and rows from 0 to {self.n_rows - 1}")
            if position in fills:
                rows, numbers = np.append(fills[position][0], rows), np.append(fills[position][1], numbers)
            if len(rows):
                rows, last = np.unique(rows[::-1], return_index=True)
                fills[position] = rows, numbers[::-1][last]
        table = replace(self, fills=fills)
        if "_table_marks" in self.__dict__:
            table.__dict__["_table_marks"] = self._table_marks
        return table

    def to_native(self) -> Any:
        """A frame of the kind that was passed in; polars for a file or a dict."""
        return self.store.native(self)

    def like(self, columns: Mapping[str, Any]) -> Any:
        """A new frame of the kind that `to_native` gives."""
        return self.store.like(columns)

    # The methods below serve the stores and writers of this package.

    def column(self, position: int) -> Column:
        """The cells with the imputed values in place."""
        column = self.store.column(position)
        if position not in self.fills:
            return column
        return column.filled(*self.fills[position], "." if column.is_typed_number else self.decimal_mark(position))

    def typed_column(self, position: int) -> Column:
        """As `column`, but text becomes numbers where nothing is lost by it."""
        column = self.store.column(position)
        if column.cells.dtype != pl.String:
            return self.column(position)
        skipped = self._skipped(position, None)
        reading, unreadable = self._read(position, (), skipped)
        if reading.doubtful is not None or (unreadable is not None and unreadable.any()):
            return self.column(position)
        text = column.cells.str.strip_chars().filter(~np.isnan(reading.values))
        if position not in self.fills and _are_codes(text, reading.values):
            return column
        numbers = pl.Series(reading.values).fill_nan(None)
        if len(text) and not text.str.contains(f"[{reading.mark or '.'}a-zA-Z]").any():
            if (np.abs(reading.values) >= LARGEST_EXACT_INTEGER).any():
                numbers = column.cells.str.strip_chars().cast(pl.Int64, strict=False)
                if numbers.count() != len(text) or position in self.fills:
                    return self.column(position)
            numbers = numbers.cast(pl.Int64)
        return Column(numbers).filled(*self.fills[position]) if position in self.fills else Column(numbers)

    def imputed_texts(self, position: int) -> pl.Series:
        """The imputed values of a column as they are written to delimited text."""
        mark = self.decimal_mark(position)
        text = number_texts(pl.Series(self.fills[position][1]), mark)
        return numerals.unambiguous(text) if mark == "," or self.style.delimiter == ";" else text

    def decimal_mark(self, position: int) -> str:
        """The mark that numbers written into this column take."""
        if mark := self.style.stated_mark or self._read(position, (), self._skipped(position, None))[0].mark:
            return mark
        if len(self._table_marks) == 1 and self.style.delimiter is not None:
            return next(iter(self._table_marks))
        return "," if self.style.delimiter == ";" and not self._table_marks else "."

    @cached_property
    def _table_marks(self) -> frozenset[str]:
        """The decimal marks that the table's columns of numbers prove."""
        marks: set[str] = set()
        rows = np.unique(np.linspace(0, self.n_rows - 1, min(self.n_rows, _EVIDENCE_ROWS)).astype(np.int64))
        for position in range(len(self.names)):
            if self.store.floats(position) is not None:
                continue
            column = self.store.column(position)
            if column.cells.dtype != pl.String:
                continue
            column = column.take(rows)
            text = column.cells.filter(column.cell_types() != NUMBER).str.strip_chars()
            text = text.filter(text.str.contains("[0-9]"))
            if len(proven := numerals.proven_marks(text)) == 1:
                (mark,) = proven
                if not np.isnan(numerals.parse(text, mark)).any():
                    marks.add(mark)
        return frozenset(marks)

    @cached_property
    def _positions(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        exactly: dict[str, list[int]] = {}
        loosely: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            exactly.setdefault(name, []).append(position)
            loosely.setdefault(loose(name), []).append(position)
        return exactly, loosely

    def _find(self, name: str) -> int | None:
        exactly, loosely = self._positions
        found = exactly.get(name) or loosely.get(loose(name), [])
        if len(found) <= 1:
            return found[0] if found else None
        if len({self.names[position] for position in found}) == 1:
            places = " and ".join(str(position + 1) for position in found)
            raise DataError(
                f"{self.source} has a duplicate header: columns {places} are called {shown(self.names[found[0]])}. "
                "Give each a name of its own."
            )
        choices = " or ".join(shown(self.names[position]) for position in found)
        raise DataError(
            f"{shown(name)} could be the column {choices} of {self.source}. Spell it exactly as one of them."
        )

    def _position(self, name: str) -> int:
        if (position := self._find(name)) is None:
            listed = ", ".join(map(shown, self.names[:20])) + (", ..." if len(self.names) > 20 else "")
            raise DataError(f"There is no column {shown(name)} in {self.source}. Its columns are {listed}.")
        return position

    def _skipped(self, position: int, ignore: np.ndarray | None) -> np.ndarray | None:
        """The rows whose stored cells do not count."""
        if position not in self.fills:
            return np.asarray(ignore, dtype=bool) if ignore is not None and np.any(ignore) else None
        skipped = np.zeros(self.n_rows, dtype=bool) if ignore is None else np.array(ignore, dtype=bool)
        skipped[self.fills[position][0]] = True
        return skipped

    def _read(
        self, position: int, missing: Sequence[str], skipped: np.ndarray | None
    ) -> tuple[Reading, np.ndarray | None]:
        """The stored cells as numbers, and which of them are neither numbers nor missing."""
        values = self.store.floats(position)
        codes = numerals.missing_numbers(missing)
        if values is None:
            column = self.store.column(position)
            if not column.is_typed_number:
                return self._read_text(column, missing, skipped)
            values = column.cells.cast(pl.Float64).to_numpy()
            if column.cells.dtype == pl.Float32:
                with np.errstate(over="ignore"):
                    codes = codes.astype(np.float32).astype(np.float64)
        if len(codes):
            skipped = np.isin(values, codes) if skipped is None else skipped | np.isin(values, codes)
        if skipped is not None and skipped.any():
            values = np.where(skipped, np.nan, values)
        return Reading(values, None), None

    def _read_text(
        self, column: Column, missing: Sequence[str], skipped: np.ndarray | None
    ) -> tuple[Reading, np.ndarray]:
        text = column.text().str.strip_chars()
        plain = text.cast(pl.Float64, strict=False).to_numpy()
        # Spellings are looked up only among the cells that are not plain numbers, which are few.
        absent = np.isnan(plain)
        absent[absent] = numerals.is_spelled_missing(text.filter(absent), missing)
        if missing:
            absent |= text.is_in([spelling.strip() for spelling in missing]).fill_null(False).to_numpy()
        typed = np.zeros(self.n_rows, dtype=bool) if column.types is None else column.types == NUMBER
        # An ignored cell is no fault, but it still shows how the column writes its numbers.
        hidden = absent | typed
        reading = numerals.read_numbers(text.set(pl.Series(hidden), None), self.style, lambda: self._table_marks)
        values = np.where(typed, plain, reading.values)
        absent |= np.isin(values, numerals.missing_numbers(missing, reading.mark))
        if skipped is not None:
            absent |= skipped
        values[absent] = np.nan
        doubtful = None if reading.doubtful is None else reading.doubtful & ~absent
        if doubtful is not None and not doubtful.any():
            doubtful = None
        return Reading(values, reading.mark, doubtful), np.isnan(values) & ~absent

    def _cell(self, position: int, row: int) -> tuple[str, str]:
        """A cell's place, for a message, and its text."""
        text = self.store.column(position).take(np.array([row])).text()[0]
        return f"Row {row + 1}, column {shown(self.names[position])} of {self.source}", text.strip()

    def _not_a_number(self, position: int, faulty: np.ndarray, infinite: np.ndarray, mark: str | None) -> DataError:
        row, count = int(faulty.argmax()), int(faulty.sum())
        place, text = self._cell(position, row)
        more = f" ({count} such cells in all)" if count > 1 else ""
        as_missing = f"If it stands for a missing value, add `missing {shown(text)}` to the model"
        if infinite[row] or text.lower().lstrip("+-") in ("inf", "infinity"):
            return DataError(f"{place} holds {shown(text)}, which is infinite{more}. {as_missing}.")
        if text == self.names[position]:
            return DataError(f"{place} holds the column's name. If the header is repeated there, delete that row.")
        if mark and not np.isnan(numerals.parse(pl.Series([text]), numerals.OTHER_MARK[mark])[0]):
            return DataError(
                f'{place} holds {shown(text)}, which is not a number where the decimal mark is "{mark}"{more}. '
                "Write the whole column with one mark, or state it with --decimal and --thousands."
            )
        advice = "if the column holds categories, declare it a factor"
        if numerals.looks_numeric(text.strip("()").rstrip("-")) and not numerals.looks_numeric(text):
            advice = "if it is a negative number, write it with a minus sign in front"
        elif numerals.looks_numeric(text.strip("-$€£¥%() \u00a0")) and not numerals.looks_numeric(text):
            advice = "if it is an amount, save the column as plain numbers, with no symbols or brackets"
        elif row == 0 and count == 1:
            advice = "if the row holds units, delete it; " + advice
        return DataError(f"{place} holds {shown(text)}, which is not a number{more}. {as_missing}; {advice}.")

    def _ambiguous(self, position: int, row: int) -> DataError:
        place, text = self._cell(position, row)
        mark = "," if "," in text else "."
        return DataError(
            f"{place} holds {shown(text)}, which is ambiguous: it could be {text.replace(mark, '')} or "
            f'{text.replace(mark, ".")}. Give --thousands "{mark}" for the first or --decimal "{mark}" for the second.'
        )
