"""A table as the rest of emdsl sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.tables import hints, numerals
from emdsl.tables.column import NUMBER, Column
from emdsl.tables.column_numbers import Codes, Numbers, no_limits, text_numbers, typed_numbers
from emdsl.tables.dates import Dates, Unit, read_dates
from emdsl.tables.labels import Labels
from emdsl.tables.levels import categorize, level_cells, level_rows
from emdsl.tables.names import loose, shown
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.ranges import Limits
from emdsl.tables.sizes import MOST_LEVELS
from emdsl.tables.stores import Store
from emdsl.tables.typing_text import as_typed

Kind = Literal["number", "text", "date", "empty"]
_EVIDENCE_ROWS, _EVIDENCE_COLUMNS = 5000, 200


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Cells as they were read, and in `fills` the rows and numbers imputed so far.

    Levels and dates are set in the store itself, and `edited` keeps their rows. All mappings are by column position.
    Rows count from 0 here, and from 1 in messages. Methods take a column's name as the model spells it.
    """

    names: tuple[str, ...]
    n_rows: int
    source: str
    store: Store
    notes: tuple[str, ...] = ()
    style: NumberStyle = NumberStyle()
    fills: Mapping[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    edited: Mapping[int, np.ndarray] = field(default_factory=dict)
    codes: Mapping[int, Codes] = field(default_factory=dict)
    labels: Mapping[int, Labels] = field(default_factory=dict)
    date_order: str | None = None
    parts: tuple[tuple[str, int], ...] = ()  # where the table is several files, each with its number of rows
    is_composed: bool = False  # made from a result, not read

    def __repr__(self) -> str:
        return f"<Table of {self.n_rows} rows and {len(self.names)} columns from {self.source}>"

    @property
    def sources(self) -> list[str]:
        """The files that the table was read from."""
        return [source for source, _ in self.parts] or [self.source]

    def resolve(self, name: str) -> str | None:
        """The column that a model's name stands for, or None."""
        position = self._find(name)
        return None if position is None else self.names[position]

    def numeric(self, name: str, missing: Sequence[str] = (), ignore: np.ndarray | None = None) -> np.ndarray:
        """The column as float64, NaN where missing or ignored. It may be the frame's own memory: do not write to it."""
        return self._checked(self._position(name), missing, ignore, ranges_allowed=False).values

    def limits(self, name: str, missing: Sequence[str] = (), ignore: np.ndarray | None = None) -> Limits:
        """As `numeric`, but a cell such as `<0.5`, `65+` or `1-9` is missing and lies within limits."""
        numbers = self._checked(self._position(name), missing, ignore, ranges_allowed=True)
        values, ranges = numbers.values, numbers.ranges or no_limits(self.n_rows)
        lower, upper = (np.where(np.isnan(values), end, values) for end in (ranges.lower, ranges.upper))
        censored = ranges.censored
        return Limits(values, lower, upper, ranges.open_lower & censored, ranges.open_upper & censored)

    def dates(
        self, name: str, missing: Sequence[str] = (), ignore: np.ndarray | None = None, unit: Unit | None = None
    ) -> Dates:
        """The column as dates, in `unit`: by default days, or seconds if a cell has a time of day."""
        position = self._position(name)
        column = self._known(position, self.store.column(position))
        return read_dates(column, missing, ignore, self.date_order, unit, lambda row: self._place(position, row))

    def categories(self, name: str, missing: Sequence[str] = ()) -> tuple[np.ndarray, tuple[str, ...]]:
        """Each row's code, -1 where missing, and the levels in order."""
        position = self._position(name)
        return categorize(self._known(position, self.column(position)), missing, lambda: self.decimal_mark(position))

    def is_rounded_to_32_bits(self, name: str) -> bool:
        """Whether the column holds 32-bit floats, as Stata's do by default, other than small whole numbers."""
        position = self._position(name)
        if self.store.floats(position) is not None or self.style.delimiter is not None:
            return False
        cells = self._known(position, self.store.column(position)).cells
        return cells.dtype == pl.Float32 and bool(
            ((cells.fill_nan(0) % 1 != 0) | (cells.fill_nan(0).abs() > 2**24)).any()
        )

    def check_levels(self, name: str) -> None:
        """Refuse a factor with more levels than a model can have, before they are spelled out."""
        if (
            self.n_rows > MOST_LEVELS
            and (found := self.column(self._position(name)).cells.drop_nulls().n_unique()) > MOST_LEVELS
        ):
            raise DataError(
                f"The factor {shown(name)} has {found:,} levels in {self.source}, and the limit is {MOST_LEVELS:,}. "
                "If it only identifies rows, declare it with `label`; otherwise merge levels."
            )

    def value_labels(self, name: str) -> dict[str, str]:
        """The label of each code, where a Stata or SPSS file has them. Codes are spelled as `categories` does."""
        labels = self.labels.get(self._position(name))
        if labels is None or not labels.values:
            return {}
        codes, levels = categorize(labels.known(Column.from_objects(labels.values)), (), lambda: ".")
        return {levels[code]: label for code, label in zip(codes, labels.values.values(), strict=True) if code >= 0}

    def kind(self, name: str, missing: Sequence[str] = ()) -> Kind:
        """What the column holds, judged without raising on its cells."""
        position = self.names.index(name) if name in self.names else self._position(name)
        column, numbers = self.store.column(position), self._read(position, missing)
        has_numbers = not np.isnan(numbers.values).all() or (
            position in self.fills and not np.isnan(self.fills[position][1]).all()
        )
        if numbers.unreadable is None:
            return "empty" if not has_numbers else "text" if column.cells.dtype == pl.Boolean else "number"
        if column.cells.dtype.is_temporal():
            return "date"
        others = column.take(np.flatnonzero(numbers.unreadable)).text().str.strip_chars()
        return "date" if not has_numbers and hints.look_like_dates(others) else "text"

    def hole_counts(self, names: Sequence[str], missing: Sequence[str] = ()) -> dict[str, int]:
        """How many cells are missing in each of these columns that has any, whatever else it holds."""
        counts = {}
        for name in names:
            position = self.names.index(name) if name in self.names else self._position(name)
            numbers = self._read(position, missing)
            holes = np.isnan(numbers.values)
            if numbers.unreadable is not None:
                holes &= ~numbers.unreadable
            if position in self.fills:
                holes[self.fills[position][0]] = np.isnan(self.fills[position][1])
            counts[name] = int(holes.sum())
        return {name: count for name, count in counts.items() if count}

    def has_ranges(self, name: str, missing: Sequence[str] = ()) -> bool:
        """Whether `limits` can read the column, though `numeric` cannot."""
        numbers = self._read(self._position(name), missing)
        return numbers.ranged is not None and np.array_equal(numbers.ranged, numbers.unreadable)  # type: ignore[arg-type]

    def number_notes(self, names: Sequence[str], missing: Sequence[str] = ()) -> list[str]:
        """Warnings on the flags that were passed over in these columns, and the brackets taken for a minus."""
        return hints.number_notes(self, {name: self._read(self._position(name), missing) for name in names})

    def rows_with(self, name: str, text: str) -> np.ndarray:
        """Where a cell is written like this."""
        return (self.column(self._position(name)).text().str.strip_chars() == text).fill_null(False).to_numpy()

    def texts(self, name: str, rows: Sequence[int] | np.ndarray) -> list[str]:
        """The cells as the user wrote them."""
        return self.column(self._position(name)).take(np.asarray(rows, dtype=np.int64)).text().fill_null("").to_list()

    def filled(self, values: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Table:
        """A table with these rows of these columns set to these numbers, whatever they held. NaN empties a cell."""
        fills = dict(self.fills)
        for name, (new_rows, new_values) in values.items():
            position = self._position(name)
            rows, numbers = self._cells_to_set(name, new_rows, new_values)
            if position in fills:
                rows, numbers = np.append(fills[position][0], rows), np.append(fills[position][1], numbers)
            if len(rows):
                rows, last = np.unique(rows[::-1], return_index=True)
                fills[position] = rows, numbers[::-1][last]
        return self._with(fills=fills)

    def with_levels(
        self, name: str, rows: np.ndarray, codes: np.ndarray, levels: Sequence[str], missing: Sequence[str] = ()
    ) -> Table:
        """A table with `rows` set to `levels[codes]`, as the column spells or types them. -1 or NaN empties a cell.

        Levels are named as `categories` names them under `missing`, but may be in any order, and may be new.
        """
        position = self._position(name)
        rows, numbers = self._cells_to_set(name, rows, codes)
        codes = np.nan_to_num(numbers, nan=-1).astype(np.int64)
        if ((codes < -1) | (codes >= len(levels)) | (np.abs(codes - numbers) > 0)).any():
            raise ValueError(f"{name}: need whole codes from -1 to {len(levels) - 1}")
        chosen, codes = np.unique(codes, return_inverse=True)
        wanted = [levels[code] if code >= 0 else None for code in chosen]
        row_of = self._level_rows(name, missing)
        if all(level in row_of for level in wanted):
            sources = np.array([row_of[level] for level in wanted if level is not None], dtype=np.int64)[codes]
            return self._edited(position, rows, lambda: self.store.with_copies(position, rows, sources))
        cells = level_cells(self.column(position), row_of, wanted).take(codes)
        return self._edited(position, rows, lambda: self.store.with_cells(position, rows, cells))

    def with_dates(self, name: str, rows: np.ndarray, values: np.ndarray, dates: Dates) -> Table:
        """A table with `rows` set to `values`, which count as in `dates`, this column's reading. NaN empties a cell."""
        rows, values = self._cells_to_set(name, rows, values)
        position = self._position(name)
        return self._edited(position, rows, lambda: self.store.with_cells(position, rows, dates.cells(values)))

    def with_codes(self, names: Sequence[str], codes: Codes) -> Table:
        """A table in which each text of `codes` stands, in these columns, for a number or a range."""
        return self._with(codes={**self.codes, **{self._position(name): codes for name in names}})

    def with_codes_written_out(self) -> Table:
        """A table whose cells hold the numbers that their codes stand for, to be read without the model."""
        values = {}
        for position in self.codes:
            if (numbers := self._read(position, ())).coded is not None:
                values[self.names[position]] = np.flatnonzero(numbers.coded), numbers.values[numbers.coded]
        return self.filled(values)

    def with_notes(self, notes: Sequence[str]) -> Table:
        """A table with these warnings on how it was read, besides its own."""
        return self._with(notes=tuple(dict.fromkeys([*self.notes, *notes])))

    def to_native(self) -> Any:
        """A frame of the kind that was passed in; polars for a file or a dict."""
        return self.store.native(self)

    def like(self, columns: Mapping[str, Any]) -> Any:
        """A new frame of the kind that `to_native` gives."""
        return self.store.like(columns)

    # The methods below serve the stores and writers of this package.

    def changed_rows(self, position: int) -> np.ndarray:
        """The rows of a column that were set, in order."""
        rows = self.fills[position][0] if position in self.fills else np.empty(0, dtype=np.int64)
        return np.union1d(rows, self.edited[position]) if position in self.edited else rows

    def column(self, position: int) -> Column:
        """The cells with the imputed values in place."""
        column = self.store.column(position)
        if position not in self.fills:
            return column
        rows, values = self.fills[position]
        if column.is_typed_number or column.types is not None:
            return column.filled(rows, values)
        return Column(column.text()).with_cells(rows, Column(self.imputed_texts(position)))

    def typed_column(self, position: int) -> Column:
        """As `column`, but text becomes numbers where nothing is lost by it."""
        column = self.store.column(position)
        if column.cells.dtype == pl.String:
            typed = as_typed(column.cells, self._read(position, ()), position in self.fills)
            if typed is not None:
                return typed.filled(*self.fills[position]) if position in self.fills else typed
        return self.column(position)

    def imputed_texts(self, position: int) -> pl.Series:
        """The imputed values of a column as text, in the style of its other numbers."""
        mark, notation = self.decimal_mark(position), self._stored_numbers(position, ()).notation
        return notation.write(self.fills[position][1], mark, guarded=mark == "," or self.style.delimiter == ";")

    def decimal_mark(self, position: int) -> str:
        """The mark that numbers written into this column take."""
        if mark := self.style.stated_mark or self._stored_numbers(position, ()).mark:
            return mark
        if len(self.proven_marks) == 1 and self.style.delimiter is not None:
            return next(iter(self.proven_marks))
        return "," if self.style.delimiter == ";" and not self.proven_marks else "."

    def _with(self, **changes: Any) -> Table:
        """A copy that keeps what has been worked out from the store."""
        table = replace(self, **changes)
        table.__dict__.update(_readings=self._readings, _levels_as_read=self._levels_as_read)
        if "proven_marks" in self.__dict__:
            table.__dict__["proven_marks"] = self.proven_marks
        return table

    def _level_rows(self, name: str, missing: Sequence[str]) -> dict[str, int]:
        position = self._position(name)
        found = {} if len(self.changed_rows(position)) else self._levels_as_read
        if (key := (position, tuple(missing))) not in found:
            found[key] = level_rows(self.column(position), *self.categories(name, missing))
        return found[key]

    def _edited(self, position: int, rows: np.ndarray, edit: Callable[[], Store]) -> Table:
        if position in self.fills:
            raise ValueError(f"{self.names[position]}: a column is filled with numbers or with levels, not both")
        if not len(rows):
            return self
        edited = {**self.edited, position: np.union1d(rows, self.changed_rows(position))}
        table = self._with(store=edit(), edited=edited)
        table.__dict__["_readings"] = {key: numbers for key, numbers in self._readings.items() if key[0] != position}
        return table

    def _cells_to_set(self, name: str, rows: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
        rows, values = np.asarray(rows, dtype=np.int64), np.asarray(values, dtype=np.float64)
        if rows.ndim != 1 or rows.shape != values.shape or ((rows < 0) | (rows >= self.n_rows)).any():
            raise ValueError(f"{name}: need one value for each row, and rows from 0 to {self.n_rows - 1}")
        return rows, values

    @cached_property
    def _readings(self) -> dict[tuple[Any, ...], Numbers]:
        """Columns of text as numbers, by position, spellings of missing and codes."""
        return {}

    @cached_property
    def _levels_as_read(self) -> dict[tuple[Any, ...], dict[str, int]]:
        """`level_rows` by position and spellings of missing. Every draw from one table needs the same ones."""
        return {}

    @cached_property
    def proven_marks(self) -> frozenset[str]:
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

    def _known(self, position: int, column: Column) -> Column:
        return self.labels[position].known(column) if position in self.labels else column

    def _stored_numbers(self, position: int, missing: Sequence[str]) -> Numbers:
        codes = self.codes.get(position, {})
        if (values := self.store.floats(position)) is not None:
            return typed_numbers(values, missing, codes)
        key = (position, tuple(missing), tuple(codes.items()))
        if key not in self._readings:
            column = self._known(position, self.store.column(position))
            if column.is_typed_number:
                values = column.cells.cast(pl.Float64).to_numpy()
                return typed_numbers(values, missing, codes, single=column.cells.dtype == pl.Float32)
            self._readings[key] = text_numbers(column, missing, codes, self.style, lambda: self.proven_marks)
        return self._readings[key]

    def _read(self, position: int, missing: Sequence[str], ignore: np.ndarray | None = None) -> Numbers:
        """The stored cells that count. The others are no fault, but still show how the column writes its numbers."""
        skipped = None if ignore is None else np.array(ignore, dtype=bool)
        if position in self.fills:
            skipped = np.zeros(self.n_rows, dtype=bool) if skipped is None else skipped
            skipped[self.fills[position][0]] = True
        return self._stored_numbers(position, missing).without(skipped)

    def _checked(
        self, position: int, missing: Sequence[str], ignore: np.ndarray | None, ranges_allowed: bool
    ) -> Numbers:
        """The column's numbers with the imputed ones in place, or an error at the first cell that is none."""
        numbers = self._read(position, missing, ignore)
        values = np.ascontiguousarray(numbers.values)  # it is read many times, and strides are slow
        faulty = np.isinf(values)
        if numbers.unreadable is not None:
            is_allowed = ranges_allowed and numbers.ranged is not None
            faulty |= numbers.unreadable & ~numbers.ranged if is_allowed else numbers.unreadable  # type: ignore[operator]
        if faulty.any():
            rows = np.flatnonzero(faulty)
            texts = self.store.column(position).take(rows).text().str.strip_chars()
            fault = hints.Fault(self.names[position], texts, rows[0], numbers, self._other_column_with(texts, position))
            raise hints.not_a_number(self._place(position, rows[0]), fault)
        if numbers.doubtful is not None and numbers.doubtful.any():
            rows = np.flatnonzero(numbers.doubtful)[:1]
            text = self.store.column(position).take(rows).text()[0].strip()
            raise hints.ambiguous(self._place(position, rows[0]), text)
        if position in self.fills:
            rows, imputed = self.fills[position]
            values = values.copy()
            values[rows] = imputed
            if ignore is not None:
                values[np.asarray(ignore, dtype=bool)] = np.nan
        return replace(numbers, values=values)

    def _other_column_with(self, texts: pl.Series, beside: int) -> str | None:
        """Another column, of words alone, that holds one of these texts too."""
        words = texts.unique(maintain_order=True).head(100).to_list()
        for position in range(min(len(self.names), _EVIDENCE_COLUMNS)):
            if position != beside and self.store.floats(position) is None:
                column = self.store.column(position)
                is_there = not column.is_typed_number and column.text().str.strip_chars().is_in(words).any()
                if is_there and np.isnan(self._stored_numbers(position, ()).values).all():
                    return self.names[position]
        return None

    def _place(self, position: int, row: int) -> str:
        source = self.source
        for source, n_rows in self.parts:  # noqa: B007
            if row < n_rows:
                break
            row -= n_rows
        return f"Row {row + 1}, column {shown(self.names[position])} of {source}"
