"""What publishers write around a number: currency and percent signs, brackets for a minus, flags and footnotes."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from emdsl.tables.column import number_texts
from emdsl.tables.numerals import plain_characters, unambiguous

DIGITS = r"[.,]?[0-9](?:[0-9.,'\u2019]|[ \u00a0\u202f\u2009][0-9])*(?:[eE][-+]?[0-9]+)?"
CURRENCY = r"(?:[A-Z]{0,3}\p{Sc}|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł|Kč|Rs\.?)"
# Eurostat's letters, which it writes in this order. Any others may be a unit or a multiple, as in "5 kg" or "3 M".
_LETTERS = "b?c?d?e?f?i?n?p?r?s?u?z?"
_FOOTNOTE = r"[*†‡§¶#]{1,3}|[⁰¹²³⁴-⁹ᵃᵇᶜᵈᵉᶠᵖʳ]+⁾?|\[[0-9a-zA-Z]{1,2}\]|\([a-zA-Z]\)|\([0-9]\)"
_FLAG = rf"\s+(?:{_LETTERS}|[EPR])|[epr]|(?:\s*(?:{_FOOTNOTE}))+"
_CELL = (
    rf"^(?P<outer>\()?(?P<sign>[-+])?(?P<before>{CURRENCY}\s*)?(?P<inner>\()?(?P<late_sign>[-+])?(?P<digits>{DIGITS})"
    rf"(?P<early_close>\))?(?P<after>\s*(?:%|{CURRENCY}))?(?P<close>\))?(?P<flag>{_FLAG})?$"
)
_UNITS_LIKE_FLAGS = ["in", "ns", "bn"]
# Eurostat's colon, which may carry a flag; the dots of the World Bank, OECD and UN; Stata's and SAS's .a to .z.
NO_NUMBER = rf"^(?::(?:\s*{_LETTERS})?|\.\.\.?|…|\.[a-z])$"
# Where these are the currency, the decimal mark is a point.
_POINT_CURRENCIES = re.compile(r"(US|A|AU|NZ|HK|S)?\$|[£¥₹₩₱฿]|USD|GBP|JPY|CNY|INR|AUD|Rs\.?")


@dataclass(frozen=True)
class Notation:
    """How a column writes its numbers, beyond the decimal mark."""

    before: str = ""
    after: str = ""
    brackets: bool = False  # around a negative number
    thousands: str = ""

    @property
    def symbol(self) -> str:
        return (self.before + self.after).strip()

    @property
    def implies_point(self) -> bool:
        return _POINT_CURRENCIES.fullmatch(self.before.strip()) is not None

    def write(self, values: np.ndarray, mark: str, guarded: bool = False) -> pl.Series:
        """Texts, null for NaN. With `guarded`, a fraction such as 1,125 gets a zero so as not to read as thousands."""
        text = number_texts(pl.Series(values), mark)
        if guarded or self.symbol or self.thousands:
            text = unambiguous(text)
        if self == Notation():
            return text
        return pl.Series([cell and self._dressed(cell) for cell in text], dtype=pl.String)

    def _dressed(self, number: str) -> str:
        digits = number.removeprefix("-")
        whole = digits[: len(digits) - len(digits.lstrip("0123456789"))]
        if self.thousands and whole:
            digits = f"{int(whole):,}".replace(",", self.thousands) + digits[len(whole) :]
        text = self.before + digits + self.after
        if not number.startswith("-"):
            return text
        return f"({text})" if self.brackets else f"-{text}"


@dataclass(frozen=True, eq=False)
class Stripped:
    """Cells without their notation; the arrays and series have one entry for each cell."""

    numbers: pl.Series  # as it was, where a cell is no number
    notation: Notation
    flags: pl.Series  # null where there is none
    bracketed: np.ndarray
    symbols: pl.Series  # null where there is none


def strip_notation(trimmed: pl.Series) -> Stripped:
    """Take the column's usual symbol, brackets and flags off each cell. A cell with another symbol is left alone."""
    parts = plain_characters(trimmed).str.extract_groups(_CELL).struct.unnest()

    def count(*groups: str) -> np.ndarray:
        return np.sum([parts[group].is_not_null().to_numpy() for group in groups], axis=0)

    opened, flags = count("outer", "inner"), parts["flag"].str.strip_chars()
    valid = (count("digits") == 1) & (opened == count("early_close", "close")) & (count("before", "after") < 2)
    valid &= opened + count("sign", "late_sign") < 2
    valid &= ~flags.is_in(_UNITS_LIKE_FLAGS).fill_null(False).to_numpy()
    # "$5 b" is more likely billions than a break in a series.
    valid &= ~(parts["before"].is_not_null() & (flags == "b")).fill_null(False).to_numpy()
    symbols = parts["before"].fill_null(parts["after"]).str.strip_chars().set(pl.Series(~valid), None).alias("")
    before = after = ""
    if symbols.count():
        usual = symbols == _commonest(symbols)
        valid &= usual.fill_null(True).to_numpy()
        affixes = parts.filter(usual).select(pl.concat_str("before", pl.lit("|"), "after", ignore_nulls=True))
        before, after = _commonest(affixes.to_series()).split("|")
    bracketed = valid & (opened == 1)
    sign = parts["sign"].fill_null(parts["late_sign"]).fill_null("").set(pl.Series(bracketed), "-")
    numbers = (sign + parts["digits"]).alias("").zip_with(pl.Series(valid), trimmed)
    notation = Notation(before, after, bool(bracketed.any()))
    return Stripped(numbers, notation, flags.set(pl.Series(~valid), None).alias(""), bracketed, symbols)


def thousands_separator(numbers: pl.Series, values: np.ndarray, mark: str) -> str:
    """The separator that most of a column's large numbers are written with, if any."""
    large = numbers.filter(np.abs(values) >= 10_000)  # some styles leave four digits together
    if large.is_empty():
        large = numbers.filter(np.abs(values) >= 1000)
    found = large.head(1000).str.extract(rf"^[-+]?[0-9]{{1,3}}([^0-9eE{mark}])[0-9]{{2}}").fill_null("")
    return _commonest(found) if len(found) else ""


def _commonest(text: pl.Series) -> str:
    """The first to appear, among equals."""
    return Counter(text.drop_nulls().head(10_000).to_list()).most_common(1)[0][0]
