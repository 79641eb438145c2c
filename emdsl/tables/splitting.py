"""Cutting delimited text into records and fields that keep their quotes.

CSV libraries drop the quoting, pad short rows silently and refuse a stray inch mark. Here the delimiters and line
ends outside quotes are swapped for characters that the text lacks, and polars splits on those.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from emdsl.tables.column import emptied
from emdsl.tables.layout import HEADER_SEARCH_ROWS, could_name_columns, find_header
from emdsl.tables.names import loose
from emdsl.tables.numerals import looks_numeric
from emdsl.tables.sizes import MOST_COLUMNS

_QUOTED = r'(?s)^ *"(.*)" *$'
_LONE_RETURN = re.compile(rb"\r(?!\n)")
_WHOLE_FIELD = r'^(?:[^"]*|"(?:[^"]|"")*")$'
_SAMPLE_CHARACTERS = 300_000
_LONGEST_PREAMBLE = 500
_HEAD_LINES = _LONGEST_PREAMBLE + HEADER_SEARCH_ROWS


@dataclass(frozen=True, eq=False)
class Grid:
    """Lines as columns of fields, null where a line stops short. The arrays have one entry for each line."""

    fields: list[pl.Series]
    lengths: np.ndarray  # how many fields
    blank: np.ndarray  # not even a delimiter
    empty: np.ndarray  # no cell holds anything


@dataclass(frozen=True, eq=False)
class Records:
    """A text's lines. Those after the first few may be in `rest` instead, as columns of fields."""

    lines: list[str]
    separator: str  # stands in for the delimiter
    line_end: str
    ends_with_line_end: bool
    rest: tuple[pl.Series, ...] = ()

    def __len__(self) -> int:
        return len(self.lines) + (len(self.rest[0]) if self.rest else 0)

    def fields(self, index: int) -> list[str]:
        if index < len(self.lines):
            return self.lines[index].split(self.separator)
        return [column[index - len(self.lines)] for column in self.rest]

    def cells(self, index: int) -> list[str]:
        return [unquote(field) for field in self.fields(index)]

    def grid(self, start: int, width: int) -> Grid:
        """The lines from `start` on, as `width` columns, which must be the width of any `rest`."""
        lines = pl.Series(self.lines[start:], dtype=pl.String)
        fields = [series.alias("") for series in lines.str.split_exact(self.separator, width - 1).struct.unnest()]
        lengths = lines.str.count_matches(self.separator, literal=True).to_numpy().astype(np.int64) + 1
        blank = (lines.str.strip_chars() == "").to_numpy()
        empty = lines.str.contains(rf'^(?:[\s\x{{{ord(self.separator):x}}}]|"")*$').to_numpy()
        if not self.rest:
            return Grid(fields, lengths, blank, empty)
        n_rest = len(self.rest[0])
        hollow = np.arange(n_rest)
        for column in self.rest:
            hollow = hollow[column.gather(hollow).str.contains(r'^(?:\s|"")*$').to_numpy()] if len(hollow) else hollow
        return Grid(
            [pl.concat(parts, rechunk=False) for parts in zip(fields, self.rest, strict=True)],
            np.append(lengths, np.full(n_rest, width)),
            np.append(blank, np.zeros(n_rest, dtype=bool)),
            np.append(empty, np.isin(np.arange(n_rest), hollow)),
        )

    def width(self) -> int:
        """The most fields in any line that could be the header."""
        return max((line.count(self.separator) for line in self.lines[:_LONGEST_PREAMBLE]), default=0) + 1

    def head(self) -> list[list[str]]:
        """The rows among which to look for the header: the first, and as many more as a preamble takes."""
        lengths = [line.count(self.separator) for line in self.lines[:_LONGEST_PREAMBLE]]
        usual = max((length for length, count in Counter(lengths).items() if count > 1), default=0)
        start = lengths.index(usual) if usual else 0
        return [self.cells(index) for index in range(min(len(self.lines), start + HEADER_SEARCH_ROWS))]


def split_records(text: str, delimiter: str) -> Records:
    candidates = map(chr, itertools.chain(range(1, 9), range(14, 28), range(0xE000, 0x110000)))
    separator, terminator, gap = itertools.islice((c for c in candidates if c not in text and c != delimiter), 3)
    edge = re.escape(delimiter)
    # A quote opens a field only at its start and closes it only at its end; any other is an ordinary character.
    quoted = (
        rf'("(?:(?<![^{edge}\r\n]")|(?<=[{edge}\r\n] ")|(?<={edge}  "))[^"]*+(?:""[^"]*+)*+"(?= *(?:[{edge}\r\n]|\Z)))'
    )
    parts = re.split(quoted, text) if '"' in text else [text]
    outside = gap.join(parts[::2])
    first_end = re.search(r"\r*\n|\r", outside)
    line_end = first_end[0] if first_end else "\n"
    if "\r" in outside:
        outside = outside.replace("\r\r\n", "\n") if line_end == "\r\r\n" else outside
        outside = outside.replace("\r\n", "\n").replace("\r", "\n")
    if delimiter == " ":
        outside = re.sub(" +", " ", re.sub("(?m)^ +|(?<! ) +$", "", outside))
    parts[::2] = outside.replace("\n", terminator).replace(delimiter, separator).split(gap)
    lines = "".join(parts).split(terminator)
    ends_with_line_end = not lines[-1]
    if ends_with_line_end:
        lines.pop()
    return Records(lines, separator, line_end[-3:] if line_end != "\r\r\r\n" else "\r\n", ends_with_line_end)


def split_regular(text: str, delimiter: str, encoded: bytes | None = None) -> Records | None:
    """As `split_records`, but several times as fast, where polars' own reader is sure to split the same way.

    That is a long text whose later lines all have the same number of fields, none with a delimiter or a line end in
    it. For any other, None. `encoded` is the text as UTF-8, if the caller has that.
    """
    first = re.match(rf"(?:[^\n]*\n){{{_HEAD_LINES}}}(?=[^\ufeff])", text)
    if first is None or first[0].count('"') % 2 or delimiter == " " or not delimiter.isascii():
        return None
    head = split_records(first[0], delimiter)
    width, start = len(head.fields(len(head) - 1)), len(first[0].encode())
    if len(head) != _HEAD_LINES or not 1 < width <= MOST_COLUMNS:
        return None
    content = encoded or text.encode()
    rest, is_ended = np.frombuffer(content, dtype=np.uint8, offset=start), content.endswith(b"\n")
    n_lines = _count(rest, "\n") + (not is_ended)
    # polars refuses a line that is too long, so with this total none is too short.
    if _count(rest, delimiter) != n_lines * (width - 1) or (b"\r" in content and _LONE_RETURN.search(content, start)):
        return None
    settings: dict[str, Any] = {"separator": delimiter, "quote_char": None, "skip_lines": _HEAD_LINES}
    try:
        frame = pl.read_csv(content, has_header=False, infer_schema=False, empty_string_is_null=False, **settings)
    except (pl.exceptions.PolarsError, OSError):
        return None
    if frame.shape != (n_lines, width):
        return None
    if content.find(b'"', start) >= 0 and not all(column.str.contains(_WHOLE_FIELD).all() for column in frame):
        return None
    return replace(head, ends_with_line_end=is_ended, rest=tuple(column.alias("") for column in frame))


def _count(characters: np.ndarray, wanted: str) -> int:
    step = 2**18  # small enough for the comparison to stay in the cache
    return sum(
        int(np.count_nonzero(characters[at : at + step] == ord(wanted))) for at in range(0, len(characters), step)
    )


def unquote(field: str) -> str:
    match = re.match(_QUOTED, field)
    return match[1].replace('""', '"') if match else field


def unquote_all(fields: pl.Series, may_have_quotes: bool = True) -> pl.Series:
    """The cells that these fields stand for, null where empty."""
    if may_have_quotes and fields.str.contains('"', literal=True).any():
        trimmed = fields.str.strip_chars(" ")
        is_quoted = trimmed.str.starts_with('"') & trimmed.str.ends_with('"') & (trimmed.str.len_bytes() > 1)
        inner = trimmed.str.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"', literal=True)
        fields = inner.zip_with(is_quoted.fill_null(False), fields)
    return emptied(fields, fields.eq_missing(""))


def quote_all(text: pl.Series, delimiter: str, always: bool = False) -> pl.Series:
    """The fields that stand for these cells."""
    needed = text.str.contains_any([delimiter, '"', "\r", "\n"]) | always
    if not needed.any():
        return text
    return ('"' + text.str.replace_all('"', '""', literal=True) + '"').alias("").zip_with(needed.fill_null(False), text)


def guess_delimiter(text: str, expected: Sequence[str], usual: str) -> str:
    """The delimiter under which the header and the rows below it agree best; `usual` for a single column."""
    sample = text[:_SAMPLE_CHARACTERS]
    wanted = set(map(loose, expected))
    scores = {}
    for preference, delimiter in enumerate(" ,|;\t"):
        if delimiter not in sample:
            continue
        rows = split_records(sample, delimiter).head()
        if len(text) > len(sample) and 1 < len(rows) < HEADER_SEARCH_ROWS:
            rows.pop()  # cut short by the sampling
        header = find_header(rows, expected)
        if header is None or len(rows[header]) == 1:
            continue
        below = [len(row) for row in rows[header + 1 :] if len(row) > 1 or row[0].strip()]
        agreement = sum(length == len(rows[header]) for length in below) / len(below) if below else 0.0
        named = len(wanted.intersection(map(loose, rows[header])))
        has_title = any(cell.strip() for row in rows[:header] for cell in row)
        # Under "weight" the line 1,5 is a number, not the header of two columns.
        if has_title and not named and (agreement < 0.5 or looks_numeric(delimiter.join(rows[header]))):
            continue
        if delimiter == " " and (agreement < 1 or not _has_a_column_of_numbers(rows[header + 1 :])):
            continue
        # Tabs are seldom part of a cell, so they may as well stand between numbers that name columns.
        is_worded = could_name_columns(rows[header][: 1 if delimiter == "\t" else None], least_years=1)
        scores[delimiter] = (named, delimiter != " ", round(agreement, 1), is_worded, -header, preference)
    if wanted and not any(score[0] for score in scores.values()):
        lines = sample.splitlines()[:HEADER_SEARCH_ROWS]
        if len(wanted) == 1 and any(loose(unquote(line)) in wanted for line in lines):
            scores = {}
    if scores:
        return max(scores, key=scores.__getitem__)
    return usual if usual not in sample else next((d for d in ";\t|" if d not in sample), usual)


def _has_a_column_of_numbers(rows: Sequence[Sequence[str]]) -> bool:
    counts = Counter(position for row in rows for position, cell in enumerate(row) if looks_numeric(cell))
    return 2 * max(counts.values(), default=0) > len(rows)
