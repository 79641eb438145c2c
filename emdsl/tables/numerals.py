"""Numbers written as text: missing codes, decimal marks and thousands separators."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

STANDARD_MISSING = ("", "na", "n/a", "nan", "null", ".", "#n/a")
OTHER_MARK = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'\u2019"
# The minus sign, and the full-width forms that East Asian keyboards type.
_TYPOGRAPHIC = {"\u2212": "-"} | {chr(ord(char) + 0xFEE0): char for char in "0123456789+-.,"}
_LOOKS_NUMERIC = re.compile(r"[-+\u2212]?[.,]?[0-9][0-9.,' \u00a0\u202f\u2019]*([eE][-+]?[0-9]+)?")
_AMBIGUOUS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


@dataclass(frozen=True)
class NumberStyle:
    """What is known about a table's numbers before looking at a column."""

    decimal: str | None = None
    thousands: str | None = None
    delimiter: str | None = None

    @property
    def stated_mark(self) -> str | None:
        return self.decimal or OTHER_MARK.get(self.thousands or "")


@dataclass(frozen=True, eq=False)
class Reading:
    """A column's numbers, NaN where a cell is not one. `doubtful` cells could as well be read the other way."""

    values: np.ndarray
    mark: str | None
    doubtful: np.ndarray | None = None


def looks_numeric(cell: str) -> bool:
    return _LOOKS_NUMERIC.fullmatch(cell.strip()) is not None


def plain_characters(text: pl.Series) -> pl.Series:
    return text.str.replace_many(list(_TYPOGRAPHIC), list(_TYPOGRAPHIC.values()))


def is_spelled_missing(trimmed: pl.Series, spellings: Sequence[str] = ()) -> np.ndarray:
    folded = [*STANDARD_MISSING, *(spelling.strip().lower() for spelling in spellings)]
    return trimmed.str.to_lowercase().is_in(folded).fill_null(True).to_numpy()


def missing_numbers(spellings: Sequence[str], mark: str | None = None) -> np.ndarray:
    """The numbers among the spellings of missing, written the model's way or the file's."""
    if not spellings:
        return np.empty(0)
    text = pl.Series([spelling.strip() for spelling in spellings], dtype=pl.String)
    values = text.cast(pl.Float64, strict=False).to_numpy()
    values = np.where(np.isnan(values), parse(text, mark or "."), values)
    return values[~np.isnan(values)]


def parse(trimmed: pl.Series, mark: str, thousands: str | None = None) -> np.ndarray:
    """Read numbers with this decimal mark. Separators count only between proper groups of digits."""
    separators = {None: OTHER_MARK[mark] + _SPACES + _APOSTROPHES, " ": _SPACES, "'": _APOSTROPHES}.get(
        thousands, thousands
    )
    whole = "[0-9]*"
    if separators:
        group = f"[{separators}]"
        whole += f"|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
        if mark == "." and "," in separators:
            whole += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    text = plain_characters(trimmed)
    valid = text.str.contains(f"^[-+]?(?:{whole})(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?$").fill_null(False)
    if separators:
        text = text.str.replace_many(list(separators), [""] * len(separators))
    values = text.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False).to_numpy()
    return np.where(valid.to_numpy(), values, np.nan)


def unambiguous(text: pl.Series) -> pl.Series:
    """The fraction 1,125 as 1,1250, which no one takes for thousands."""
    return (text + "0").alias("").zip_with(text.str.contains(_AMBIGUOUS).fill_null(False), text)


def proves_point(trimmed: pl.Series) -> bool:
    """Whether a cell has a point that cannot separate thousands."""
    return any(cell and "." in cell and not re.match(_AMBIGUOUS, cell) for cell in trimmed.to_list())


def proven_marks(trimmed: pl.Series) -> dict[str, int]:
    """For each decimal mark, how many cells are numbers with it alone."""
    marked = trimmed.filter(trimmed.str.contains(r"^[-+\u2212]?[.,]?[0-9]") & trimmed.str.contains("[.,]"))
    if marked.is_empty():
        return {}
    point, comma = ~np.isnan(parse(marked, ".")), ~np.isnan(parse(marked, ","))
    counts = {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}
    return {mark: count for mark, count in counts.items() if count}


def read_numbers(
    trimmed: pl.Series, style: NumberStyle, table_marks: Callable[[], frozenset[str]], currency_mark: str | None = None
) -> Reading:
    """Read a column whose missing cells are null, by its own evidence first and then the rest of the table's.

    For amounts of money, `currency_mark` is the decimal mark that the currency implies, or "" if it implies none.
    """
    plain = trimmed.cast(pl.Float64, strict=False)
    if plain.null_count() > trimmed.null_count():
        trimmed = plain_characters(trimmed)
        plain = trimmed.cast(pl.Float64, strict=False)
    all_plain = plain.null_count() == trimmed.null_count()
    if mark := style.stated_mark:
        return Reading(plain.to_numpy() if all_plain and mark == "." else parse(trimmed, mark, style.thousands), mark)
    if all_plain:
        pointed = trimmed.filter(trimmed.str.contains(".", literal=True))
        if pointed.is_empty():
            return Reading(plain.to_numpy(), None)
        if not pointed.head(100).str.contains(_AMBIGUOUS).all() or not pointed.str.contains(_AMBIGUOUS).all():
            return Reading(plain.to_numpy(), ".")
    elif counts := proven_marks(trimmed):
        mark = max(counts, key=counts.__getitem__)
        return Reading(parse(trimmed, mark, style.thousands), mark)

    doubtful = trimmed.str.contains(_AMBIGUOUS).fill_null(False)
    if not doubtful.any():
        return Reading(parse(trimmed, ".", style.thousands), None)
    mark = _settle(trimmed.filter(doubtful), style, table_marks())
    if currency_mark is not None and not table_marks() and style.thousands is None:
        mark = currency_mark or None
    elif currency_mark and style.delimiter != ";":
        mark = mark or currency_mark
    return Reading(parse(trimmed, mark or ".", style.thousands), mark, None if mark else doubtful.to_numpy())


def _settle(doubtful: pl.Series, style: NumberStyle, elsewhere: frozenset[str]) -> str | None:
    """The decimal mark for cells such as 1,234 and 1.234, or None if nothing tells."""
    has_comma = doubtful.str.contains(",", literal=True).any()
    if style.thousands is not None:  # stated, and neither of the two
        return "," if has_comma else "."
    if elsewhere == {"."}:
        return "."
    if elsewhere == {","}:
        # Beside commas as delimiters, "1,2" may be a list of answers: too little to risk a factor of a thousand on.
        return None if style.delimiter in (",", None) else ","
    return None if has_comma or style.delimiter == ";" or (elsewhere and style.delimiter == "\t") else "."
