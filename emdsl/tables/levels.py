"""The levels of a categorical column, spelled alike whatever the file format."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from emdsl.tables.column import NUMBER, TEXT, Column, number_texts
from emdsl.tables.numerals import is_spelled_missing, missing_numbers

_NUMBER = re.compile(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+][0-9]{1,3})?")
_COMMA_NUMBER = re.compile(r"-?[0-9]+(,[0-9]+)?")
_LEADING_ZERO = re.compile(r"-?0[0-9]")


def categorize(
    column: Column, missing: Sequence[str], decimal_mark: Callable[[], str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Codes, -1 where missing, and the sorted levels. The work on text is done once for each distinct cell."""
    if column.cells.null_count() == len(column.cells):
        return np.full(len(column.cells), -1, dtype=np.int64), ()
    places, distinct = _factorize(column)
    trimmed = distinct.fill_null("").str.strip_chars()
    absent = is_spelled_missing(trimmed, missing)
    if len(missing_codes := missing_numbers(missing)):
        as_numbers = trimmed.str.replace(",", ".") if decimal_mark() == "," else trimmed
        # "099" is a code of its own, not the number 99.
        is_number = ~trimmed.str.contains("^-?0[0-9]").to_numpy()
        absent = absent | (is_number & np.isin(as_numbers.cast(pl.Float64, strict=False).to_numpy(), missing_codes))

    labels = [unicodedata.normalize("NFC", label) for label in trimmed.filter(~absent).to_list()]
    if all(map(_COMMA_NUMBER.fullmatch, labels)) and any("," in label for label in labels) and decimal_mark() == ",":
        labels = [label.replace(",", ".") for label in labels]
    if all(map(_NUMBER.fullmatch, labels)):
        labels = _plain_numbers(labels)
        levels = sorted(set(labels), key=lambda label: (Decimal(label), label))
    else:
        if all(label.lower() in ("true", "false") for label in labels):
            labels = [label.lower() for label in labels]
        levels = sorted(set(labels))
    code_of = {level: code for code, level in enumerate(levels)}
    codes = np.full(len(distinct), -1, dtype=np.int64)
    codes[~absent] = [code_of[label] for label in labels]
    return codes[places], tuple(levels)


def level_rows(column: Column, codes: np.ndarray, levels: Sequence[str]) -> dict[str, int]:
    """For each level, a row that has its commonest spelling. `codes` (n_rows,) and `levels` are the column's own."""
    places, _ = _factorize(column)
    rows = np.argsort(np.bincount(places)[places], kind="stable")
    examples = np.full(len(levels) + 1, -1)
    examples[codes[rows]] = rows
    return dict(zip(levels, examples.tolist(), strict=False))


def level_cells(column: Column, row_of: Mapping[Any, int], wanted: Sequence[str | None]) -> Column:
    """A cell for each `wanted` level, None being an empty one. A level that no row has takes the column's type."""
    cells = column.take(np.array([row_of.get(level, 0) for level in wanted], dtype=np.int64))
    if not (unseen := [index for index, level in enumerate(wanted) if level not in row_of]):
        return cells
    return cells.with_cells(np.array(unseen), _new_levels([wanted[index] for index in unseen], column))


def _new_levels(labels: Sequence[str | None], column: Column) -> Column:
    text, dtype = pl.Series(labels, dtype=pl.String), column.cells.dtype
    if column.types is not None:
        is_number = text.cast(pl.Float64, strict=False).is_not_null().to_numpy() & (column.types == NUMBER).any()
        return Column(text, np.where(is_number, NUMBER, TEXT).astype(np.int8))
    typed = None
    if dtype == pl.Boolean:
        typed = text.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None).cast(dtype)
    elif dtype == pl.Date:
        typed = text.str.to_date("%Y-%m-%d", strict=False)
    elif dtype.is_numeric() or not text.count():
        typed = text.cast(dtype, strict=False)
    return Column(typed if typed is not None and typed.count() == text.count() else text)


def _factorize(column: Column) -> tuple[np.ndarray, pl.Series]:
    """Each cell's place among the distinct cells, and those as text."""
    cells = column.cells
    if cells.dtype in (pl.Categorical, pl.Enum):
        keys = cells.to_physical()
    elif cells.dtype.is_integer() or cells.dtype.is_float():
        keys = cells
    else:
        cells = column.text()
        keys = cells.cast(pl.Categorical(pl.Categories.random())).to_physical()
    places, count = _dense(keys)
    examples = np.empty(count, dtype=np.int64)
    examples[places] = np.arange(len(places))
    return places, Column(cells.gather(examples)).text()


def _dense(keys: pl.Series) -> tuple[np.ndarray, int]:
    """Number the distinct keys, null among them, from 0."""
    low, high = keys.min(), keys.max()
    if isinstance(low, int) and isinstance(high, int) and high - low < max(len(keys), 2**16) and abs(high) < 2**62:
        offsets = (keys.cast(pl.Int64) - low).fill_null(high - low + 1).to_numpy()  # a lookup beats hashing
        seen = np.zeros(high - low + 2, dtype=bool)
        seen[offsets] = True
        numbers = np.cumsum(seen) - 1
        return numbers[offsets], int(numbers[-1]) + 1
    distinct = keys.unique()
    places = keys.replace_strict(distinct, pl.Series(np.arange(len(distinct))), return_dtype=pl.Int64)
    return places.to_numpy(), len(distinct)


def _plain_numbers(labels: list[str]) -> list[str]:
    """36.0 as 36 and 1.50 as 1.5, unless that would merge codes such as 1.1 and 1.10."""
    if all(label.isdigit() for label in labels):
        return labels
    whole = [label if _LEADING_ZERO.match(label) else re.sub(r"(?<=[0-9])\.0*$", "", label) for label in labels]
    shortest = number_texts(pl.Series([float(label) for label in whole])).to_list()
    plain = [
        label if _LEADING_ZERO.match(label) or label.lstrip("-").isdigit() else short
        for label, short in zip(whole, shortest, strict=True)
    ]
    return plain if len(set(plain)) == len(set(whole)) else whole
