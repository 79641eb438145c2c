"""Finding the table among title rows, empty rows and footnotes, in delimited text and on worksheets alike."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.tables.names import loose, shown
from emdsl.tables.numerals import is_spelled_missing, looks_numeric
from emdsl.tables.units import is_row_of_units

HEADER_SEARCH_ROWS = 60
TOTAL_ROW_ADVICE = "If it sums the others, say so with `key` and `total ... over`, or leave it out with `keep`."
_FOOTNOTE_ROWS = 30
_UNITS_EVIDENCE_ROWS = 200
_YEAR = re.compile("1[6-9][0-9][0-9]|2[01][0-9][0-9]")
_FOOTNOTE = re.compile(r"[*#©†]|\(?[0-9a-zA-Z]\) |(sources?|notes?|quelle|fuente|fonte|bron)\b|\S+( \S+){5}", re.I)
_TOTAL = re.compile(r"((grand )?total|totals|totale?|totaal|sum|summe|gesamt|insgesamt):?", re.I)


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int | None:
    """Which of the first rows names the columns; None if all are empty."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    used = [index for index, count in enumerate(filled) if count]
    if not used:
        return None
    by_shape = _first_full_row(rows, filled, _after_preamble(rows, filled, used))
    wanted = {loose(name) for name in expected} - {""}
    matches = {index: len(wanted.intersection(map(loose, rows[index]))) for index in used}
    by_names = max(used, key=lambda index: (matches[index], index == by_shape))
    # One name in a row of numbers is more likely a factor's level than a header.
    is_record = by_names > by_shape and matches[by_names] == 1 and any(map(looks_numeric, rows[by_names]))
    return by_shape if is_record else by_names


def could_name_columns(row: Sequence[str], least_years: int = 3) -> bool:
    """Whether a row holds only words, and perhaps a run of years at even steps."""
    numbers = [cell.strip() for cell in row if looks_numeric(cell)]
    if not numbers:
        return True
    if len(numbers) < least_years or not all(map(_YEAR.fullmatch, numbers)):
        return False
    steps = set(np.diff(list(map(int, numbers))).tolist())
    return 0 not in steps and (len(steps) <= 1 or (len(numbers) > 3 and min(steps) * max(steps) > 0))


def _after_preamble(rows: Sequence[Sequence[str]], filled: Sequence[int], used: Sequence[int]) -> Sequence[int]:
    """The `used` rows without the lines at the top that have fewer fields than the header below them."""
    lengths = Counter(len(rows[index]) for index in used)
    width = max((length for length, count in lengths.items() if count > 1), default=0)
    start = next(place for place, index in enumerate(used) if len(rows[index]) >= width)
    if start == 0 or 2 * lengths[width] <= len(used) - start:
        return used
    first, above = used[start], [rows[index] for index in used[:start]]
    is_apart = first > used[start - 1] + 1
    # Records above, or a header with one name too few, make a ragged table and no preamble.
    is_ragged = sum(any(map(looks_numeric, row)) for row in above) == len(above) - 1 > 0 and len(above[-1]) > 1
    is_ragged = is_ragged and len({len(row) for row in above}) == 1 and not any(map(looks_numeric, above[0]))
    least_years = 1 if is_apart or len(above[-1]) < width - 1 else 3
    is_header = filled[first] >= width - 2 and could_name_columns(rows[first], least_years)
    return used[start:] if is_header and (is_apart or not is_ragged) else used


def _first_full_row(rows: Sequence[Sequence[str]], filled: Sequence[int], used: Sequence[int]) -> int:
    lengths = Counter(len(rows[index]) for index in used if len(rows[index]) > 1)
    usual_length = max(lengths, key=lambda length: (lengths[length], length), default=1)
    widest = max((filled[index] for index in used if len(rows[index]) == usual_length), default=1)
    for index, following in zip(used, used[1:], strict=False):
        row = rows[index]
        # Only words can take the header's place, so that a short header above numbers is reported as ragged.
        words_follow = any(
            len(rows[later]) >= usual_length and filled[later] >= widest - 1 and could_name_columns(rows[later])
            for later in used
            if index < later <= index + 12 and not any(_has_numbers(rows[k]) for k in range(following, later))
        )
        is_title = (
            (filled[index] == 1 and widest > 1 and (bool(row[0].strip()) or widest > 2))
            or (row[0].startswith("#") and len(row) != usual_length)
            or (words_follow and (len(row) < usual_length or filled[index] < widest - 1))
            or (words_follow and len(row) > usual_length and filled[index] > usual_length and following > index + 1)
        )
        if not is_title:
            return index
    return used[-1]


def _has_numbers(row: Sequence[str]) -> bool:
    return sum(bool(cell.strip()) for cell in row) > 2 and any(map(looks_numeric, row))


def title_note(source: str, header: int, titles: Sequence[Sequence[str]]) -> list[str]:
    if not any(cell.strip() for row in titles for cell in row):
        return []
    return [
        f"The column names of {source} were taken from line {header + 1}, and what is above them as a title. "
        "If that is wrong, give --header-row."
    ]


def checked_header(header: int | None, stated: int | None, n_lines: int, source: str) -> int:
    if header is None and stated is None:
        raise DataError(f"{source} is empty.")
    if stated is None:
        return header or 0
    if stated > n_lines:
        raise DataError(f"--header-row is {stated}, but {source} has only {n_lines} lines.")
    return stated - 1


@dataclass(frozen=True, eq=False)
class Body:
    """The rows below a header."""

    source: str
    first_line: int  # the number, from 1, of the first of them in the file
    n_columns: int
    column: Callable[[int], pl.Series]
    row: Callable[[int], Sequence[str]]
    empty: np.ndarray  # no cell holds anything
    blank: np.ndarray  # not even a delimiter


def find_records(body: Body) -> tuple[np.ndarray, list[str]]:
    """Which rows are records, and notes on the choices that could matter."""
    notes: list[str] = []
    keep = ~body.blank if body.n_columns > 1 else np.ones(len(body.empty), dtype=bool)
    end = _end_of(~body.empty)
    if (footnotes := _footnote_start(body, end)) is not None:
        notes.append(
            f"From line {body.first_line + footnotes} on, {body.source} was taken for footnotes, not data: "
            f"{shown(body.row(footnotes)[0])}."
        )
        end = _end_of(~body.empty[:footnotes])
    elif padding := int(keep[end:].sum()):
        notes.append(
            f"{_rows(padding)} at the end of {body.source} {'was' if padding == 1 else 'were'} left out as padding. "
            "To keep such a row as a record, write NA in one of its cells."
        )
    keep[end:] = False
    if len(rows := np.flatnonzero(keep & ~body.empty)[:_UNITS_EVIDENCE_ROWS]) > 1:
        cells = body.row(int(rows[0]))[: body.n_columns]
        if is_row_of_units(cells, lambda position: body.column(position).gather(rows[1:])):
            keep[: rows[0] + 1] = False
            example = next(cell.strip() for cell in reversed(cells) if cell.strip())
            notes.append(
                f"Line {body.first_line + rows[0]} of {body.source} was taken for a row of units, such as "
                f"{shown(example)}. It is kept as it is, and not counted as a row."
            )

    hollow = np.flatnonzero(keep & body.empty)
    if len(hollow) and body.n_columns > 1:
        where = f"{_rows(len(hollow))} within {body.source}, from line {body.first_line + hollow[0]},"
        if _every_record_is_named(body, keep & ~body.empty):
            keep[hollow] = False
            notes.append(f"{where} left out as spacing, because every other row has a name or category.")
        else:
            notes.append(
                f"{where} kept as data with every cell missing: such rows are imputed and count toward totals. "
                "Delete any that are only spacing."
            )
    if end > 2 and _TOTAL.fullmatch(label := next((cell.strip() for cell in body.row(end - 1) if cell.strip()), "")):
        notes.append(f"The last row of {body.source}, {shown(label)}, was read as data. {TOTAL_ROW_ADVICE}")
    return keep, notes


def _rows(count: int) -> str:
    return "1 empty row" if count == 1 else f"{count} empty rows"


def _end_of(used: np.ndarray) -> int:
    return len(used) - int(used[::-1].argmax()) if used.any() else 0


def _footnote_start(body: Body, end: int) -> int | None:
    """Footnotes are lines of prose in the first column, below an empty row or marked as such."""
    if body.n_columns == 1:
        return None
    start = None
    for index in range(end - 1, max(0, end - _FOOTNOTE_ROWS - 1), -1):
        if body.empty[index]:
            continue
        first, *others = body.row(index)
        is_short = len(others) + 1 < body.n_columns
        is_marked = _FOOTNOTE.match(first.strip()) is not None
        if looks_numeric(first) or (any(cell.strip() for cell in others) and not (is_short and is_marked)):
            break
        is_apart = bool(body.empty[index - 1])
        if (is_apart and (is_marked or not others)) or (is_marked and not others):
            start = index
    return start


def _every_record_is_named(body: Body, records: np.ndarray) -> bool:
    """Whether some column of words is complete: then a row without even that is no record."""
    for position in range(body.n_columns):
        text = body.column(position).filter(records).str.strip_chars()
        is_worded = text.str.contains(r"\p{L}").all() and not is_spelled_missing(text).any()
        if is_worded and text.cast(pl.Float64, strict=False).null_count() == len(text):
            return True
    return False
