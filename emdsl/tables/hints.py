"""Why a cell is not a number, and what to do about it. No advice here discards what a cell says."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.notices import count, listing
from emdsl.tables import numerals
from emdsl.tables.column_numbers import Numbers
from emdsl.tables.names import shown
from emdsl.tables.notation import strip_notation

if TYPE_CHECKING:
    from emdsl.tables.table import Table

_DATE = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d))([ T]\d\d?:\d\d.*)?$"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED_DATE = rf"(?i)^(\d\d?[-/ ]?{_MONTH}[-/ ]?(\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}})([ T]\d\d?:\d\d.*)?$"
_DASHES = re.compile("[-–—]+|nil|none", re.I)
_BELOW_DETECTION = re.compile(r"<\s*[a-z.]+|b\.?d\.?l?\.?|n\.?d\.?|lo[dq]|trace|tr\.?|not detected", re.I)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0_]+[!?]")
_MOST_LISTED = 8


def look_like_dates(trimmed: pl.Series) -> bool:
    return bool((trimmed.str.contains(_DATE) | trimmed.str.contains(_NAMED_DATE)).all())


@dataclass(frozen=True, eq=False)
class Fault:
    """The cells of a column that are not numbers."""

    name: str
    texts: pl.Series
    first_row: int
    numbers: Numbers
    also_in: str | None  # a column of categories, in which `missing` would empty the same text


def not_a_number(place: str, fault: Fault) -> DataError:
    more = f" ({len(fault.texts)} such cells in all)" if len(fault.texts) > 1 else ""
    problem, advice = _diagnosis(fault)
    return DataError(f"{place} holds {shown(fault.texts[0])}, which {problem}{more}. {advice}.")


def _diagnosis(fault: Fault) -> tuple[str, str]:
    from emdsl.syntax import quote_name

    name, faulty, row, numbers = fault.name, fault.texts, fault.first_row, fault.numbers
    text, column, cell = faulty[0], quote_name(name), _literal(faulty[0])
    if np.isinf(numbers.values[row]) or text.lower().lstrip("+-") in ("inf", "infinity"):
        return "is infinite", f"If it stands for a missing value, add `missing {cell}` to the model"
    if text == name:
        return "is the column's name", "If the header is repeated there, delete that row"
    if numbers.ranged is not None and numbers.ranged[row]:
        return "is a range, not a number", f"To fill such cells within their limits, {_declare('censored', column)}"
    if text.startswith("="):
        return "is a formula that was never calculated", "Open the workbook in a spreadsheet program and save it"
    if _SPREADSHEET_ERROR.fullmatch(text):
        advice = f"Correct the formula, or, if its value is unknown, add `missing {cell}` to the model"
        return "is a spreadsheet's error", advice
    if re.search("[0-9]", text):
        return _with_digits(text, column, faulty, numbers)
    if np.isnan(numbers.values).all() and numbers.ranged is None and faulty.n_unique() > 1:
        return "is not a number", f"If the column holds categories, move {column} from `var` to `factor`"
    # Other words can be listed with this one only if none of them may stand for a value.
    words = [word for word in faulty.unique(maintain_order=True).head(_MOST_LISTED) if not _may_be_a_value(word)]
    listed = ", ".join(map(_literal, words if text in words else [text]))
    as_missing = f"add `missing {listed}` to the model"
    if fault.also_in is not None:
        as_missing += (
            f" (but write NA in these cells instead if it uses {shown(fault.also_in)}, which has that text too)"
        )
    if _DASHES.fullmatch(text):
        return "is not a number", f"If it stands for zero, add `code {cell} = 0`; if for a missing value, {as_missing}"
    if _BELOW_DETECTION.fullmatch(text):
        bounded = f'If it means below a limit such as 0.5, add `code {cell} = "<0.5"` and `method em`'
        return "is not a number", f"{bounded}; if it says nothing of the value, {as_missing}"
    return "is not a number", f"If it stands for a missing value, {as_missing}; if for a number, `code {cell} = NUMBER`"


def _may_be_a_value(text: str) -> bool:
    return bool(re.search("[0-9]|^[=#]", text) or _DASHES.fullmatch(text) or _BELOW_DETECTION.fullmatch(text))


def _with_digits(text: str, column: str, faulty: pl.Series, numbers: Numbers) -> tuple[str, str]:
    """Such a cell says something of its value, so calling it missing is no remedy."""
    stripped = strip_notation(pl.Series([text]))
    symbol, mark = stripped.notation.symbol, numbers.mark
    if symbol and numbers.notation.symbol and symbol != numbers.notation.symbol:
        return f"is not in {numbers.notation.symbol}, as other cells are", "Write the whole column in one unit"
    if mark and {tried for tried in ".," if not np.isnan(numerals.parse(stripped.numbers, tried)[0])} == set(".,") - {
        mark
    }:
        return f'is not a number where the decimal mark is "{mark}"', "Write the whole column with one mark"
    if symbol == "%":
        return "is a percentage among numbers that may be fractions", "Write the whole column one way"
    if look_like_dates(faulty) and np.isnan(numbers.values).all():
        return "is a date, not a number", f"Take {column} out of `var`, and {_declare('date', column)}"
    if text.endswith("-") and numerals.looks_numeric(text[:-1]):
        return "is not a number", "If it is a negative number, write it with a minus sign in front"
    advice = f"Write it as a number, or say which it stands for with `code {_literal(text)} = NUMBER`"
    if np.isnan(numbers.values).all():
        advice += f"; if the column holds categories, move {column} from `var` to `factor`"
    return "is not a number", advice


def _declare(kind: str, column: str) -> str:
    return f"add `{kind} {column}` and `method em` to the model"


def _literal(text: str) -> str:
    """As a model writes it."""
    return shown(text.replace('"', '""'), limit=200)


def ambiguous(place: str, text: str) -> DataError:
    number = next(iter(re.findall("[0-9]+[.,][0-9]{3}", text)), text)
    mark = "," if "," in number else "."
    return DataError(
        f"{place} holds {shown(text)}, which is ambiguous: it could be {text.replace(mark, '')} or "
        f'{text.replace(mark, ".")}. Give --thousands "{mark}" for the first or --decimal "{mark}" for the second.'
    )


def number_notes(table: Table, columns: Mapping[str, Numbers]) -> list[str]:
    """Warnings on the readings of these columns that could be wrong."""
    notes, flags = [], Counter[str]()
    flagged = {name: numbers.flagged for name, numbers in columns.items() if numbers.flagged is not None}
    for name, rows in flagged.items():
        flags.update(columns[name].flags.filter(rows).to_list())  # type: ignore[union-attr]
    if flagged:
        listed = listing([f"{shown(flag)} in {count(cells, 'cell')}" for flag, cells in flags.most_common()], most=30)
        notes.append(
            f"Marks after numbers in {table.source} were taken for flags or footnotes, and the numbers used: "
            f"{listed}. The first is {_first_cell(table, flagged)}."
        )
    if bracketed := {name: numbers.bracketed for name, numbers in columns.items() if numbers.bracketed is not None}:
        notes.append(
            f"Numbers in brackets in {table.source} were read as negative, in "
            f"{count(sum(int(rows.sum()) for rows in bracketed.values()), 'cell')}. "
            f"The first is {_first_cell(table, bracketed)}. "
            "If it is only a footnote's number, list its text under `missing`."
        )
    return notes


def _first_cell(table: Table, marked: Mapping[str, np.ndarray]) -> str:
    name, rows = next(iter(marked.items()))
    row = int(rows.argmax())
    return f"{shown(table.texts(name, [row])[0].strip())}, in row {row + 1} of column {shown(name)}"
