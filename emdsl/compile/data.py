"""The table as one model reads it: its columns by role, and its rows by name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import lru_cache
from typing import Any
from unicodedata import normalize

import numpy as np
import polars as pl

from emdsl.compile.conditions import holds
from emdsl.compile.names import columns_used
from emdsl.errors import DataError
from emdsl.numerics.arrays import Floats, Ints, Mask, members
from emdsl.syntax import Diagnostic, ModelError, nodes, suggest
from emdsl.tables import Limits, Table
from emdsl.tables.ranges import find_ranges


@lru_cache(maxsize=16)  # every variable of every group asks, and each search takes a millisecond or two
def _without_ranges(texts: tuple[str, ...]) -> tuple[str, ...]:
    ranges = find_ranges(pl.Series(texts, dtype=pl.String)).rows
    return tuple(text for at, text in enumerate(texts) if at not in ranges)


class Data:
    """All rows of a table, or one `split by` group of them. Positions count within the group."""

    def __init__(self, model: nodes.Model, table: Table) -> None:
        self.model, self.table = model, table
        self.variables = tuple(name.name for name in model.variables)
        self.factors = tuple(name.name for name in model.factors)
        self.rows: Ints = np.arange(table.n_rows)
        self.positions = self.rows
        self.group: dict[str, str] = {}
        self._numbers: dict[str, Floats] = {}
        self._categories: dict[str, tuple[Ints, tuple[str, ...]]] = {}
        self._limits: dict[str, Limits] = {}
        self._before_hiding: dict[str, Floats] | None = None
        self._check_names()
        if not table.n_rows:
            raise DataError(f"{table.source} has a header but no rows")
        if codes := {code.text: (code.lower, code.upper, code.strict) for code in model.codes}:
            self.table = table.with_codes(self.variables, codes)
        self._kept: Mask | None = None  # `keep` itself reads every row
        self._kept = self._rows_to_keep()
        self._read_variables()

    def __len__(self) -> int:
        return len(self.rows)

    def _check_names(self) -> None:
        found: dict[str, Diagnostic] = {}
        owners: dict[str, str] = {}
        for use in columns_used(self.model):
            actual = self.table.resolve(use.name)
            if actual is None:
                shown = ", ".join(self.table.names[:12]) + (", ..." if len(self.table.names) > 12 else "")
                hint = suggest(use.name, [*self.table.names, *self.model.params]) or f"its columns are {shown}"
                found.setdefault(
                    use.name, Diagnostic(f"{self.table.source} has no column `{use.name}`", use.span, hint)
                )
            elif (owner := owners.setdefault(actual, use.name)) != use.name:
                message = f"`{use.name}` and `{owner}` both name the column `{actual}`"
                found.setdefault(use.name, Diagnostic(message, use.span, "spell it one way"))
        if found:
            raise ModelError(self.model.source, list(found.values()))

    def _rows_to_keep(self) -> Mask | None:
        """None for all. `split` leaves the others out, and until then their cells read as missing."""
        if self.model.keep is None:
            return None
        kept = holds(self.model.keep, self, flags=True)
        if not kept.any():
            raise self.error(f"`keep` selects no row of {self.table.source}", self.model.keep.span)
        return kept

    def _read_variables(self) -> None:
        hidden: dict[str, Any] = {} if self._kept is None else dict.fromkeys(self.variables, ~self._kept)
        for rule in self.model.missing_rules:
            chosen = holds(rule.where, self, flags=True)
            for column in rule.columns:
                hidden[column.name] = chosen | hidden.get(column.name, False)
        faults = []
        for name in self.variables:
            try:
                self._numbers[name] = self._read_variable(name, hidden.get(name))
            except DataError as error:
                faults.append(str(error))
        if faults:
            raise DataError("\n".join(faults))
        numbers = [name for name in self.variables if self._is_read_as_numbers(name)]
        self.table = self.table.with_notes(self.table.number_notes(numbers, self.model.missing_codes))

    def _is_read_as_numbers(self, name: str) -> bool:
        return True

    def _read_variable(self, name: str, hidden: Mask | None) -> Floats:
        missing = self.model.missing_codes
        values = self.table.numeric(name, missing, hidden)
        has_range_codes = any(not code.is_number for code in self.model.codes)
        if has_range_codes and (limits := self.table.limits(name, missing, hidden)).censored.any():
            self._limits[name] = limits
        return values

    def limits(self, name: str) -> Limits | None:
        """The ranges that a variable's own cells give, by position; None if no cell of the table gives one."""
        limits = self._limits.get(name)
        return limits if limits is None or len(self) == self.table.n_rows else limits.take(self.rows)

    def ranges_read_as_missing(self, name: str) -> Mask:
        """The cells that give a range, such as `<0.5`, in a text that the model lists under `missing`."""
        codes = self.model.missing_codes
        if codes and (others := _without_ranges(codes)) != codes and self._is_read_as_numbers(name):
            with suppress(DataError):  # such a text may be no range after all, as `9-1` is not
                return self.table.limits(name, others).censored[self.rows]
        return np.zeros(len(self), dtype=bool)

    def hiding(self, rows: Mapping[str, Ints]) -> Data:
        """The same data with these known cells missing too."""
        fewer = copy(self)
        fewer._before_hiding, fewer._numbers = self._numbers, dict(self._numbers)
        for name, own in rows.items():
            fewer._numbers[name] = self._numbers[name].copy()
            fewer._numbers[name][own] = np.nan
        return fewer

    def assuming(self, values: Mapping[str, float]) -> Data:
        """The same data with every missing cell of these variables set to one value."""
        filled = copy(self)
        filled._numbers = self._numbers | {
            name: np.where(np.isnan(self._numbers[name]), value, self._numbers[name]) for name, value in values.items()
        }
        return filled

    def as_number(self, name: str, text: nodes.Text) -> float | None:
        """What a text stands for beside a column that orders its texts, as dates do; otherwise None."""
        return None

    def holds_text(self, name: str) -> bool:
        return name not in self.variables and self.table.kind(name, self.model.missing_codes) in ("text", "date")

    def before_hiding(self) -> Data | None:
        if self._before_hiding is None:
            return None
        whole = copy(self)
        whole._numbers, whole._before_hiding = self._before_hiding, None
        return whole

    def error(self, message: str, span: nodes.Span, hint: str | None = None) -> ModelError:
        return ModelError(self.model.source, [Diagnostic(message, span, hint)])

    def numbers(self, name: str) -> Floats:
        if name not in self._numbers:
            self._numbers[name] = self.table.numeric(name, self.model.missing_codes, self._left_out())
        return self._numbers[name] if len(self) == self.table.n_rows else self._numbers[name][self.rows]

    def _left_out(self) -> Mask | None:
        return None if self._kept is None else ~self._kept

    def where(self, chosen: Mask) -> Ints:
        return self.positions if chosen.all() else np.flatnonzero(chosen)

    def at(self, values: Any, rows: Ints) -> Any:
        """values[rows], with no copy for all rows. Do not write to it."""
        return values if rows is self.positions else values[rows]

    def _all_categories(self, name: str) -> tuple[Ints, tuple[str, ...]]:
        if name not in self._categories:
            if name in self.factors:
                self.table.check_levels(name)
            self._categories[name] = self.table.categories(name, self.model.missing_codes)
        return self._categories[name]

    def categories(self, name: str) -> tuple[Ints, tuple[str, ...]]:
        codes, levels = self._all_categories(name)
        return codes if len(self) == self.table.n_rows else codes[self.rows], levels

    def grouping(self, names: Sequence[nodes.Name | nodes.Atom], rows: Ints | None, role: str) -> tuple[Ints, Ints]:
        """The group of each of `rows` (None for all), and the first position in each group."""
        positions = self.positions if rows is None else rows
        groups, size = np.zeros(len(positions), dtype=np.int64), min(len(positions), 1)
        for name in names:
            codes, levels = self.categories(name.name)
            codes = self.at(codes, positions)
            if (codes < 0).any():
                place = self.row_name(positions[np.argmax(codes < 0)])
                hint = "fill it in, give those rows a level of their own, or leave them out with `where`"
                hint += "; `method em` fills a factor that is a predictor" * (role == "a factor")
                raise self.error(f"{place}: `{name.name}` is missing, and {role} must be complete", name.span, hint)
            groups, size = _compact(groups * len(levels) + codes if size > 1 else codes, size * len(levels))
        first = np.empty(size, dtype=np.int64)
        first[groups[::-1]] = positions[::-1]
        return groups, first

    def as_level(self, name: str, text: str) -> str:
        """The level that a model's text stands for: a cell written "TRUE" or "1.50" has the level true or 1.5."""
        (codes, levels), text = self._all_categories(name), text.strip()
        for spelling in (text, normalize("NFC", text), text.lower() if text.lower() in ("true", "false") else text):
            if spelling in levels:
                return spelling
        written = codes[self.table.rows_with(name, text)]
        return levels[written.max()] if (written >= 0).any() else text

    def level(self, name: str, position: int) -> str:
        codes, levels = self._all_categories(name)
        code = codes[self.rows[position]]
        return levels[code] if code >= 0 else "(empty)"

    def split(self) -> Iterator[Data]:
        """The rows that `keep` selects, by `split by` group."""
        if not self.model.split_by and self._kept is None:
            yield self
            return
        kept = self.positions if self._kept is None else np.flatnonzero(self._kept)
        groups, _ = self.grouping(self.model.split_by, kept, "a `split by` column")
        for rows in (kept[own] for own in members(groups)):
            part = copy(self)
            part.rows, part.positions = rows, np.arange(len(rows))
            part.group = {name.name: self.level(name.name, rows[0]) for name in self.model.split_by}
            yield part

    def position(self, reference: nodes.CellRef) -> int | None:
        """Where a cell such as `x[3]` is; None if it is in another `split by` group."""
        if reference.row > self.table.n_rows:
            message = f"there is no row {reference.row:,}: {self.table.source} has {self.table.n_rows:,} rows"
            raise self.error(message, reference.span, "rows count from 1, and the header is not counted")
        if self._kept is not None and not self._kept[reference.row - 1]:
            raise self.error(f"`keep` leaves out row {reference.row:,}", reference.span)
        at = int(np.searchsorted(self.rows, reference.row - 1))
        return at if at < len(self) and self.rows[at] == reference.row - 1 else None

    def row_name(self, position: int) -> str:
        names = self.model.labels or self.model.key
        labels = ", ".join(f"{name.name} {self.level(name.name, position)}" for name in names)
        return f"row {self.rows[position] + 1}" + (f" ({labels})" if labels else "")

    def group_name(self, by: Sequence[str] = (), position: int = 0) -> str:
        keys = self.group | {name: self.level(name, position) for name in by}
        return ", ".join(f"{name} {level}" for name, level in keys.items())


def _compact(keys: Ints, size: int) -> tuple[Ints, int]:
    """Renumber keys from 0 without gaps, in order."""
    if size > 4 * len(keys) + 1000:
        present, groups = np.unique(keys, return_inverse=True)
        return groups, len(present)
    used = np.bincount(keys, minlength=size) > 0
    return keys if used.all() else (np.cumsum(used) - 1)[keys], int(used.sum())
