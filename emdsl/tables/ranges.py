"""Cells that give a range in place of a number: `<0.5`, `65+`, `1-9`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from emdsl.tables.notation import CURRENCY, DIGITS
from emdsl.tables.numerals import plain_characters

_END = rf"[-+]?(?:{CURRENCY}\s*)?{DIGITS}(?:\s*(?:%|{CURRENCY}))?"
_PLAIN_END = r"[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?"
_LOW, _HIGH = f"(?P<low>{_END})", f"(?P<high>{_END})"
# Each form, and whether it leaves out its lower and its upper end.
_FORMS = (
    (rf"(?:<|＜|(?i:less than|fewer than|under|below))\s*{_HIGH}", False, True),
    (rf"(?:<=|=<|≤|≦|⩽|(?i:up to|at most))\s*{_HIGH}", False, False),
    (rf"{_HIGH}\s*(?i:(?:or|and) (?:less|fewer|under|below))", False, False),
    (rf"(?:>|＞|(?i:more than|greater than|over|above))\s*{_LOW}", True, False),
    (rf"(?:>=|≥|≧|⩾|(?i:at least))\s*{_LOW}", False, False),
    (rf"{_LOW}\s*(?:\+|(?i:(?:or|and) (?:more|over|above|older)))", False, False),
    (rf"{_LOW}\s*(?:[-–—]|(?i:to))\s*{_HIGH}", False, False),
    (rf"{_LOW}\s*(?:[-–—]|(?i:to))\s*(?:<|(?i:under|less than))\s*{_HIGH}", False, True),
    # As R's and pandas' `cut` write them. Round brackets at both ends are a negative number.
    (rf"\((?P<low>{_PLAIN_END}), ?(?P<high>{_PLAIN_END})\]", True, False),
    (rf"\[(?P<low>{_PLAIN_END}), ?(?P<high>{_PLAIN_END})\)", False, True),
    (rf"\[(?P<low>{_PLAIN_END}), ?(?P<high>{_PLAIN_END})\]", False, False),
)


@dataclass(frozen=True, eq=False)
class Limits:
    """What a column says of each row's value. Every array is (n_rows,).

    An observed cell has its value as both limits. A missing one has NaN, between -inf and inf unless the cell gives
    a range. `open_lower` and `open_upper` mark the limits that the value cannot equal, as in `<5` but not `≤5`.
    """

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    open_lower: np.ndarray
    open_upper: np.ndarray

    @property
    def censored(self) -> np.ndarray:
        """The missing cells that have a limit."""
        return np.isnan(self.values) & (np.isfinite(self.lower) | np.isfinite(self.upper))

    def take(self, rows: np.ndarray) -> Limits:
        return Limits(*(part[rows] for part in vars(self).values()))


@dataclass(frozen=True, eq=False)
class RangeTexts:
    """The cells that are ranges, and the text of each one's ends: null where it has no such end."""

    rows: np.ndarray
    lower: pl.Series
    upper: pl.Series
    open_lower: np.ndarray
    open_upper: np.ndarray


def find_ranges(trimmed: pl.Series) -> RangeTexts:
    """Split the cells that are written as ranges. The ends are left as text, to be read with the column's numbers."""
    likely = trimmed.str.contains(r"[0-9]") & trimmed.str.contains(r"[<>＜＞≤≥≦≧⩽⩾\[\]]|.[-–—+]|(?i:[a-z]{2})")
    rows = np.flatnonzero(likely.fill_null(False).to_numpy())
    text = plain_characters(trimmed.gather(rows))
    ends = {end: pl.Series([None] * len(rows), dtype=pl.String) for end in ("low", "high")}
    found, open_lower, open_upper = np.zeros((3, len(rows)), dtype=bool)
    for pattern, leaves_lower, leaves_upper in _FORMS:
        if found.all():
            break
        matches = text.str.contains(f"^{pattern}$").to_numpy() & ~found
        if matches.any():
            for end in text.str.extract_groups(f"^{pattern}$").struct.unnest():
                ends[end.name] = end.alias("").zip_with(pl.Series(matches), ends[end.name])
            found |= matches
            open_lower[matches], open_upper[matches] = leaves_lower, leaves_upper
    lower, upper = ends["low"].filter(found), ends["high"].filter(found)
    return RangeTexts(rows[found], lower, upper, open_lower[found], open_upper[found])
