"""Cutting delimited text into records and fields that keep their quotes.

CSV libraries drop the quoting, pad short rows silently and refuse a stray inch mark. Here the delimiters and line
ends outside quotes are swapped for characters that the text lacks, and polars splits on those.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from emdsl.tables.layout import HEADER_SEARCH_ROWS, could_name_columns, find_header
from emdsl.tables.names import loose
from emdsl.tables.numerals import looks_numeric

_QUOTED = r'(?s)^ *"(.*)" *$'
_SAMPLE_CHARACTERS = 300_000
_LONGEST_PREAMBLE = 500


@dataclass(frozen=True, eq=False)
class Records:
    lines: list[str]
    separator: str  # stands in for the delimiter
    line_end: str
    ends_with_line_end: bool

    def cells(self, index: int) -> list[str]:
        return [unquote(field) for field in self.lines[index].split(self.separator)]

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


def unquote(field: str) -> str:
    match = re.match(_QUOTED, field)
    return match[1].replace('""', '"') if match else field


def unquote_all(fields: pl.Series) -> pl.Series:
    """The cells that these fields stand for, null where empty."""
    if fields.str.contains('"', literal=True).any():
        trimmed = fields.str.strip_chars(" ")
        is_quoted = trimmed.str.starts_with('"') & trimmed.str.ends_with('"') & (trimmed.str.len_bytes() > 1)
        inner = trimmed.str.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"', literal=True)
        fields = inner.zip_with(is_quoted.fill_null(False), fields)
    return fields.set(fields.eq_missing(""), None)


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
