"""Giving a column of text the type of its numbers, for a frame, Parquet or a workbook."""

from __future__ import annotations

import numpy as np
import polars as pl

from emdsl.tables.column import LARGEST_EXACT_INTEGER, Column
from emdsl.tables.column_numbers import Numbers


def as_typed(cells: pl.Series, numbers: Numbers, is_filled: bool) -> Column | None:
    """`numbers`, which were read from `cells`, as a typed column; None where that would lose something.

    A column that has been filled is known to hold quantities, so it may lose a leading zero or a currency sign.
    """
    if any(part is not None for part in (numbers.doubtful, numbers.unreadable, numbers.flagged, numbers.coded)):
        return None
    values = numbers.values
    text = cells.str.strip_chars().filter(~np.isnan(values))
    if not is_filled and (numbers.notation.symbol or numbers.notation.brackets or _are_codes(text, values)):
        return None
    is_long = np.abs(values) >= LARGEST_EXACT_INTEGER
    if (
        not is_filled
        and is_long.any()
        and text.str.contains("[.,eE]").any()
        and text.str.contains("^[0-9]{16,}$").any()
    ):
        return None
    typed = pl.Series(values).fill_nan(None)
    if len(text) and not text.str.contains(f"[{numbers.mark or '.'}a-zA-Z]").any() and not np.nansum(values % 1):
        if is_long.any():
            typed = cells.str.strip_chars().cast(pl.Int64, strict=False)
            if typed.count() != len(text) or is_filled:
                return None
        typed = typed.cast(pl.Int64)
    return Column(typed)


def _are_codes(text: pl.Series, values: np.ndarray) -> bool:
    """Whether numbers would lose something: 007, a telephone number, or sections 1.1 and 1.10."""
    if text.str.contains(r"^(\+|-?0[0-9])").any():
        return True
    if not text.str.contains(r"[.,][0-9]+0$").any():
        return False
    return text.str.replace(r"[.,]0+$", "").n_unique() > pl.Series(values + 0.0).drop_nans().n_unique()
