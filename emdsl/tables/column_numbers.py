"""Reading one column as numbers, with all that its cells say besides."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from emdsl.tables import numerals
from emdsl.tables.column import NUMBER, Column, emptied, replaced
from emdsl.tables.notation import NO_NUMBER, Notation, strip_notation, thousands_separator
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.ranges import Limits, RangeTexts, find_ranges

# A cell's text, and what it stands for: a lower and an upper limit, equal for a number, and whether they are left out.
Codes = Mapping[str, tuple[float, float, bool]]
TableMarks = Callable[[], frozenset[str]]


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column's numbers, NaN where a cell is not one. Masks are (n_rows,), or None where no cell is marked."""

    values: np.ndarray
    mark: str | None = None  # the decimal mark, where the column or its table shows it
    notation: Notation = Notation()
    unreadable: np.ndarray | None = None  # neither a number nor missing; `ranged` cells are among them
    doubtful: np.ndarray | None = None  # could as well be read with the other decimal mark
    ranged: np.ndarray | None = None
    bracketed: np.ndarray | None = None
    flagged: np.ndarray | None = None
    flags: pl.Series | None = None  # (n_rows,)
    coded: np.ndarray | None = None  # a text that the model gives a meaning
    ranges: Limits | None = None  # of the `ranged` cells, and of those with a code for a range

    def without(self, rows: np.ndarray | None) -> Numbers:
        """With the cells of this mask plainly missing."""
        if rows is None or not rows.any():
            return self
        masks = ("unreadable", "doubtful", "ranged", "bracketed", "flagged", "coded")
        kept = {name: _or_none(mask & ~rows) for name in masks if (mask := getattr(self, name)) is not None}
        ranges = self.ranges and replace(
            self.ranges,
            lower=np.where(rows, -np.inf, self.ranges.lower),
            upper=np.where(rows, np.inf, self.ranges.upper),
        )
        return replace(self, values=np.where(rows, np.nan, self.values), ranges=ranges, **kept)  # type: ignore[arg-type]


def _or_none(mask: np.ndarray) -> np.ndarray | None:
    return mask if mask.any() else None


def no_limits(n_rows: int) -> Limits:
    closed = np.zeros(n_rows, dtype=bool)
    return Limits(np.full(n_rows, np.nan), np.full(n_rows, -np.inf), np.full(n_rows, np.inf), closed, closed.copy())


def typed_numbers(values: np.ndarray, missing: Sequence[str], codes: Codes, single: bool = False) -> Numbers:
    """From float64 `values`, which were 32-bit floats if `single`."""

    def matching(spellings: Sequence[str]) -> np.ndarray:
        wanted = numerals.missing_numbers(spellings)
        with np.errstate(over="ignore"):
            return np.isin(values, wanted.astype(np.float32).astype(np.float64) if single else wanted)

    numbers = _with_codes(Numbers(values), codes, {text: matching([text]) for text in codes})
    return numbers.without(matching(missing) if missing else None)


def text_numbers(
    column: Column, missing: Sequence[str], codes: Codes, style: NumberStyle, table_marks: TableMarks
) -> Numbers:
    """From a column of text, or of mixed types."""
    text = column.text()
    parsed = text.cast(pl.Float64, strict=False)
    if parsed.null_count() > text.null_count():
        text = text.str.strip_chars()
        parsed = text.cast(pl.Float64, strict=False)
    plain = parsed.to_numpy()
    if column.types is None and not codes and _are_plain_decimals(text, parsed, style):
        return replace(typed_numbers(plain, missing, {}), mark=".")
    # Spellings are looked up only among the cells that are not plain numbers, which are few.
    is_odd = np.isnan(plain)
    absent, odd = is_odd.copy(), text.filter(is_odd)
    absent[is_odd] = numerals.is_spelled_missing(odd, missing) | odd.str.contains(NO_NUMBER).fill_null(True).to_numpy()
    stated = np.zeros(len(text), dtype=bool)
    if missing:
        stated = text.is_in([spelling.strip() for spelling in missing]).fill_null(False).to_numpy()
    coded = {code: (text.fill_null("") == code.strip()).to_numpy() for code in codes}
    typed = np.zeros(len(text), dtype=bool) if column.types is None else column.types == NUMBER
    hidden = np.logical_or.reduce([absent, stated, typed, *coded.values()])
    text = emptied(text, hidden)
    if (is_odd & ~hidden).any() and text.filter(is_odd).str.contains(r"\d").any():
        numbers = _published_numbers(text, np.where(typed, plain, np.nan), style, table_marks)
    else:
        reading = numerals.read_numbers(text, style, table_marks)
        thousands = thousands_separator(text, reading.values, ",") if reading.mark == "," else ""
        values = np.where(typed, plain, reading.values)
        numbers = Numbers(values, reading.mark, Notation(thousands=thousands), doubtful=reading.doubtful)
    numbers = replace(numbers, unreadable=_or_none(np.isnan(numbers.values) & ~hidden))
    if missing:
        stated = stated | np.isin(numbers.values, numerals.missing_numbers(missing, numbers.mark))
    for code in codes:
        coded[code] = coded[code] | np.isin(numbers.values, numerals.missing_numbers([code], numbers.mark))
    return _with_codes(numbers, codes, coded).without(stated)


def _are_plain_decimals(text: pl.Series, parsed: pl.Series, style: NumberStyle) -> bool:
    """Whether every cell is empty, NA or a number as a program writes it, and one of the first proves the point."""
    if style.stated_mark == "," or not numerals.proves_point(text.head(100)):
        return False
    return parsed.null_count() == text.null_count() or bool((text.filter(parsed.is_null()) == "NA").all())


def _published_numbers(text: pl.Series, typed: np.ndarray, style: NumberStyle, table_marks: TableMarks) -> Numbers:
    """The cells and the ends of their ranges are read as one column, so that they share one decimal mark."""
    n_rows, ranges = len(text), find_ranges(text)
    cells = replaced(text, ranges.rows, pl.Series([None] * len(ranges.rows), dtype=pl.String))
    stripped = strip_notation(pl.concat([cells, ranges.lower, ranges.upper]))
    notation = stripped.notation
    reading = numerals.read_numbers(stripped.numbers, style, table_marks, _currency_mark(notation))
    thousands = thousands_separator(stripped.numbers, reading.values, reading.mark or ".")
    values = np.where(np.isnan(typed), reading.values[:n_rows], typed)
    if notation.symbol == "%":
        has_sign = stripped.symbols[:n_rows].is_not_null().to_numpy()
        bare = np.abs(values[~has_sign & ~np.isnan(values)])
        if len(bare) and 0 < bare.max() <= 1:  # 0.5 beside 94% may be a half or a half of a percent
            values[has_sign] = np.nan
    doubtful = None
    if reading.doubtful is not None:
        doubtful = reading.doubtful[:n_rows].copy()
        doubtful[ranges.rows] = reading.doubtful[n_rows:].reshape(2, -1).any(axis=0)
    limits = _limits(ranges, reading.values[n_rows:].reshape(2, -1), n_rows)
    is_number, flags = ~np.isnan(values), stripped.flags[:n_rows]
    return Numbers(
        values,
        reading.mark,
        replace(notation, thousands=thousands),
        doubtful=doubtful,
        ranged=_or_none(limits.censored),
        bracketed=_or_none(stripped.bracketed[:n_rows] & is_number),
        flagged=_or_none(flags.is_not_null().to_numpy() & is_number),
        flags=flags,
        ranges=limits if limits.censored.any() else None,
    )


def _currency_mark(notation: Notation) -> str | None:
    """The decimal mark that a currency implies; "" for one that is written either way; None for no currency."""
    if notation.symbol in ("", "%"):
        return None
    return "." if notation.implies_point else ""


def _limits(ranges: RangeTexts, ends: np.ndarray, n_rows: int) -> Limits:
    """`ends` is (2, ranges). A range with an end that is no number, or that runs backward, is none."""
    lower = np.where(ranges.lower.is_null().to_numpy(), -np.inf, ends[0])
    upper = np.where(ranges.upper.is_null().to_numpy(), np.inf, ends[1])
    sound = (lower < upper) | ((lower == upper) & np.isfinite(lower) & ~ranges.open_lower & ~ranges.open_upper)
    limits, rows = no_limits(n_rows), ranges.rows[sound]
    limits.lower[rows], limits.upper[rows] = lower[sound], upper[sound]
    limits.open_lower[rows], limits.open_upper[rows] = ranges.open_lower[sound], ranges.open_upper[sound]
    return limits


def _with_codes(numbers: Numbers, codes: Codes, coded: Mapping[str, np.ndarray]) -> Numbers:
    for code, rows in coded.items():
        if not rows.any():
            continue
        numbers, (lower, upper, strict) = numbers.without(rows), codes[code]
        numbers = replace(numbers, coded=rows if numbers.coded is None else numbers.coded | rows)
        if lower == upper:
            numbers.values[rows] = lower
            continue
        limits = (numbers.ranges or no_limits(len(rows))).take(np.arange(len(rows)))
        limits.lower[rows], limits.upper[rows] = lower, upper
        limits.open_lower[rows], limits.open_upper[rows] = strict and lower > -np.inf, strict and upper < np.inf
        numbers = replace(numbers, ranges=limits)
    return numbers
