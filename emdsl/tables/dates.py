"""Dates as days or seconds from 1970-01-01, and back in the column's own spelling or type."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.tables.column import DATE, Column
from emdsl.tables.names import shown
from emdsl.tables.notation import NO_NUMBER
from emdsl.tables.numerals import is_spelled_missing

Unit = Literal["days", "seconds"]
Place = Callable[[int], str]  # a row's place, for a message
_DAY = 86_400
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:size].lower(): number + 1 for number, name in enumerate(_MONTHS) for size in (3, 4, 9)}
_YEAR, _NAME = "(?P<year>[0-9]{4}|[0-9]{2})", r"(?P<name>[A-Za-z]{3,9})\.?"
_LONG_YEAR, _MONTH, _DAY_OF_MONTH = "(?P<year>[0-9]{4})", "(?P<month>[0-9]{1,2})", "(?P<day>[0-9]{1,2})"
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?"
    r"(?: ?(?P<half>[AaPp][Mm]))?(?: ?(?P<zone>Z|UTC|[-+][0-9]{2}(?::?[0-9]{2})?))?)?"
)
# The forms in which the order cannot be mistaken.
_PLAIN_FORMS = (
    rf"{_LONG_YEAR}[-/.]{_MONTH}[-/.]{_DAY_OF_MONTH}{_TIME}",
    rf"{_LONG_YEAR}(?P<month>[0-9]{{2}})(?P<day>[0-9]{{2}}){_TIME}",
    rf"{_DAY_OF_MONTH}\.?[-/ ]?{_NAME}[-/ ]?{_YEAR}{_TIME}",
    rf"{_NAME} {_DAY_OF_MONTH},? {_LONG_YEAR}{_TIME}",
    rf"{_LONG_YEAR}[-/M]{_MONTH}",
    rf"{_MONTH}[-/.]{_LONG_YEAR}",
    rf"{_NAME}[- ]{_LONG_YEAR}",
)
_ORDERED_FORMS = {
    "dmy": rf"{_DAY_OF_MONTH}[-/.] ?{_MONTH}[-/.] ?{_YEAR}{_TIME}",
    "mdy": rf"{_MONTH}[-/.] ?{_DAY_OF_MONTH}[-/.] ?{_YEAR}{_TIME}",
    "ymd": rf"(?P<year>[0-9]{{2}})[-/.]{_MONTH}[-/.]{_DAY_OF_MONTH}{_TIME}",
}
_SHORT_YEARS = range(1930, 2030)  # as in Excel
_EPOCH = datetime.datetime(1970, 1, 1)


@dataclass(frozen=True)
class _Spelling:
    """A cell that shows the column's form, and the fields that the column writes with no leading zero."""

    pattern: str
    example: str
    unpadded: frozenset[str] = frozenset()
    full_month_names: bool = False

    def write(self, moment: datetime.datetime) -> str:
        match = re.fullmatch(self.pattern, self.example)
        assert match is not None
        shown_as = {field: text for field, text in match.groupdict().items() if text is not None}
        name = _MONTHS[moment.month - 1][: None if self.full_month_names else 3]
        numbers = {"month": moment.month, "day": moment.day, "minute": moment.minute, "second": moment.second}
        numbers["hour"] = (moment.hour + 11) % 12 + 1 if "half" in shown_as else moment.hour
        fields = {field: f"{number:0{1 if field in self.unpadded else 2}}" for field, number in numbers.items()}
        fields["year"] = f"{moment.year:04}"[-len(shown_as["year"]) if moment.year in _SHORT_YEARS else 0 :]
        fields["fraction"] = f"{moment.microsecond:06}000"[: len(shown_as.get("fraction", ""))]
        for field, word in (("name", name), ("half", "AM" if moment.hour < 12 else "PM")):
            like = shown_as.get(field, "")
            fields[field] = word.upper() if like.isupper() else word.lower() if like.islower() else word
        text = self.example
        for field in sorted(fields.keys() & shown_as.keys(), key=match.start, reverse=True):
            text = text[: match.start(field)] + fields[field] + text[match.end(field) :]
        return text


@dataclass(frozen=True, eq=False)
class Dates:
    """A column of dates. `values` is (n_rows,), in `unit` from 1970-01-01, and NaN where missing.

    Times with a zone count in UTC; dates with no time are those of their own calendar.
    """

    values: np.ndarray
    unit: Unit
    step: float | None  # the finest difference that the column shows, in seconds; None for months
    dtype: pl.DataType
    spelling: _Spelling | None = None
    offset: int = 0  # seconds by which the spelling's clock is ahead of `values`
    in_date_cells: bool = False  # of a column that mixes them with text

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """The nearest values that the column can show, in `unit`."""
        return self._seconds(values) / (_DAY if self.unit == "days" else 1)

    def texts(self, values: np.ndarray) -> list[str | None]:
        """These values as the column spells them; None for NaN."""
        return self.cells(values).text().to_list()

    def cells(self, values: np.ndarray) -> Column:
        """These values in the column's own spelling or type."""
        seconds = self._seconds(values) + self.offset
        try:
            moments = [
                None if np.isnan(count) else _EPOCH + datetime.timedelta(seconds=count) for count in seconds.tolist()
            ]
        except OverflowError:
            raise DataError("A filled date lies outside the years 1 to 9999. Give the column bounds.") from None
        if self.spelling is not None:
            text = pl.Series([moment and self.spelling.write(moment) for moment in moments], dtype=pl.String)
            if self.dtype.is_numeric():
                return Column(text.cast(self.dtype))
            return Column(text, np.full(len(text), DATE, dtype=np.int8) if self.in_date_cells else None)
        cells = pl.Series(moments, dtype=pl.Datetime("us"))
        if zone := getattr(self.dtype, "time_zone", None):
            if self.step == _DAY:  # where a change of the clocks skips midnight, the day starts at one
                later = (cells + datetime.timedelta(hours=1)).dt.replace_time_zone(
                    zone, ambiguous="earliest", non_existent="null"
                )
                cells = cells.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null").fill_null(later)
            else:
                cells = cells.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        return Column(cells.cast(self.dtype))

    def _seconds(self, values: np.ndarray) -> np.ndarray:
        seconds = np.asarray(values, dtype=np.float64) * (_DAY if self.unit == "days" else 1)
        if self.step is not None:
            return np.round(seconds / self.step) * self.step
        known = np.isfinite(seconds)
        month = seconds[known].astype(np.int64).astype("M8[s]").astype("M8[M]")
        start, end = ((month + later).astype("M8[s]").astype(np.float64) for later in (0, 1))
        seconds[known] = np.where(seconds[known] - start <= end - seconds[known], start, end)
        return seconds


def read_dates(
    column: Column,
    missing: Sequence[str],
    ignore: np.ndarray | None,
    order: str | None,
    unit: Unit | None,
    place: Place,
) -> Dates:
    """See `Table.dates`. `order` is "dmy", "mdy" or "ymd" where the user has stated it."""
    dtype = column.cells.dtype
    is_typed = dtype == pl.Date or isinstance(dtype, pl.Datetime)
    absent = column.cells.is_null().to_numpy() if ignore is None else column.cells.is_null().to_numpy() | ignore
    if missing or not is_typed:
        text = column.text().str.strip_chars()
        absent = absent | is_spelled_missing(text, missing) | text.str.contains(NO_NUMBER).fill_null(True).to_numpy()
    rows = np.flatnonzero(~absent)
    spelling, offset, step = None, 0, None
    if is_typed:
        cells = column.cells.gather(rows)
        clock = cells.cast(pl.Datetime("us")) if dtype == pl.Date else cells.dt.replace_time_zone(None)
        local, utc = clock.dt.epoch("us").to_numpy() / 1e6, cells.dt.epoch("us").to_numpy() / 1e6
        step = _DAY if not (local % _DAY).any() else 1 if not (local % 1).any() else 1e-3
    elif len(rows):
        pattern, parts, local = _parse(text.gather(rows), order, lambda index: place(int(rows[index])))
        spelling, step = _spelling(pattern, parts, text.gather(rows), has_times=bool((local % _DAY).any()))
        utc = local - _offsets(parts["zone"])
        if step not in (None, _DAY):
            offset = int(_offsets(_fields(pl.Series([spelling.example]), pattern)["zone"])[0])
    else:
        local = utc = np.empty(0)
        spelling, step, dtype = _Spelling(_PLAIN_FORMS[0], "1970-01-01"), _DAY, pl.String()
    whole_days = step in (None, _DAY)
    unit = unit or ("days" if whole_days else "seconds")
    values = np.full(len(absent), np.nan)
    values[rows] = (local if whole_days else utc) / (_DAY if unit == "days" else 1)
    in_date_cells = column.types is not None and bool((column.types[rows] == DATE).any())
    return Dates(values, unit, step, dtype, spelling, offset, in_date_cells)


def _fields(text: pl.Series, pattern: str) -> pl.DataFrame:
    parts = text.str.extract_groups(f"^{pattern}$").struct.unnest()
    every = ("name", "month", "day", "hour", "minute", "second", "fraction", "half", "zone")
    return parts.with_columns(pl.lit(None, pl.String).alias(field) for field in every if field not in parts.columns)


def _parse(text: pl.Series, order: str | None, place: Place) -> tuple[str, pl.DataFrame, np.ndarray]:
    """The one form that reads every cell, the cells' fields, and their seconds by their own clock."""
    first = text[0]
    forms = {pattern: pattern for pattern in _PLAIN_FORMS if re.fullmatch(pattern, first)}
    if not forms:
        forms = {name: pattern for name, pattern in _ORDERED_FORMS.items() if re.fullmatch(pattern, first)}
        forms = {order: forms[order]} if order in forms else forms
    if not forms:
        raise DataError(f"{place(0)} holds {shown(first)}, which is not a date. Write dates such as 2021-03-22.")
    parts = {name: _fields(text, pattern) for name, pattern in forms.items()}
    seconds = {name: _local_seconds(fields) for name, fields in parts.items()}
    sound = [name for name in forms if not np.isnan(seconds[name]).any()]
    if not sound:
        index = max(int(np.isnan(reading).argmax()) for reading in seconds.values())
        like = f" in the same form as {shown(first)} above it" if index else ""
        raise DataError(
            f"{place(index)} holds {shown(text[index])}, which is not a date{like}. Correct it, or, if it says "
            f"nothing of the date, add `missing {shown(text[index])}` to the model."
        )
    # Points go with the day first, and a short year comes first only between hyphens.
    if "dmy" in sound and re.match(r"[0-9]+\.", first):
        sound = ["dmy"]
    elif len(sound) > 1 and not re.match("[0-9]+-", first):
        sound = [name for name in sound if name != "ymd"]
    for other in sound[1:]:
        if len(differing := np.flatnonzero(seconds[other] != seconds[sound[0]])):
            index = int(differing[0])
            readings = [f"{_in_words(seconds[name][index])} (--date-order {name})" for name in sound]
            raise DataError(
                f"{place(index)} holds {shown(text[index])}, and no date in the column settles the order: "
                f"it could be {' or '.join(readings)}."
            )
    years = parts[sound[0]]["year"]
    if years.str.contains("^2.$").any() and (early := years.str.contains("^3.$")).any():
        index = early.arg_true()[0]
        raise DataError(f"{place(index)} holds {shown(text[index])}, whose century is unclear. Write years in full.")
    zoned = parts[sound[0]]["zone"].is_not_null().to_numpy()
    if zoned.any() and not zoned.all():
        index = int(zoned.argmin())
        raise DataError(f"{place(index)} holds {shown(text[index])}, which has no time zone, though others have one.")
    return forms[sound[0]], parts[sound[0]], seconds[sound[0]]


def _in_words(seconds: float) -> str:
    moment = _EPOCH + datetime.timedelta(seconds=float(seconds))
    return f"{moment.day} {_MONTHS[moment.month - 1]} {moment.year}"


def _local_seconds(parts: pl.DataFrame) -> np.ndarray:
    """NaN where the fields are no date."""

    def number(field: str, default: int) -> np.ndarray:
        return parts[field].cast(pl.Int64).fill_null(default).to_numpy()

    named = parts["name"].str.to_lowercase().replace_strict(_MONTH_NUMBERS, default=0, return_dtype=pl.Int64)
    month = number("month", 0) + named.fill_null(0).to_numpy()
    year, day, hour = number("year", 0), number("day", 1), number("hour", 0)
    minute, second = number("minute", 0), number("second", 0)
    is_short = (parts["year"].str.len_bytes() == 2).fill_null(False).to_numpy()
    year = np.where(is_short, _SHORT_YEARS.start + (year - _SHORT_YEARS.start) % 100, year)
    half = parts["half"].str.to_lowercase().fill_null("").to_numpy()
    valid = (year > 0) & (month >= 1) & (month <= 12) & (minute < 60) & (second < 60)
    valid &= hour < np.where(half == "", 24, 13)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    valid &= days.astype("M8[M]") == months
    fraction = ("0." + parts["fraction"]).cast(pl.Float64).fill_null(0).to_numpy()
    return np.where(valid, days.astype(np.int64) * _DAY + hour * 3600 + minute * 60 + second + fraction, np.nan)


def _offsets(zones: pl.Series) -> np.ndarray:
    digits = zones.str.replace(":", "").str.pad_end(5, "0").cast(pl.Int64, strict=False).fill_null(0).to_numpy()
    return np.sign(digits) * (np.abs(digits) // 100 * 3600 + np.abs(digits) % 100 * 60)


def _spelling(pattern: str, parts: pl.DataFrame, text: pl.Series, has_times: bool) -> tuple[_Spelling, float | None]:
    """The column's spelling, after the fullest cell in its usual zone, and the step that it shows."""
    detail = sum(parts[field].is_not_null().to_numpy() * 1 for field in ("minute", "second"))
    detail = detail + parts["fraction"].str.len_bytes().fill_null(0).to_numpy()
    usual_zone = Counter(parts["zone"].head(1000).to_list()).most_common(1)[0][0]
    index = int((2 * detail + parts["zone"].eq_missing(usual_zone).to_numpy()).argmax())
    unpadded = {field for field in ("day", "month", "hour") if (parts[field].str.len_bytes() == 1).any()}
    if unpadded & {"day", "month"}:  # a field that is never below ten follows the other
        unpadded |= {field for field in ("day", "month") if not parts[field].str.starts_with("0").any()}
    full_names = bool((parts["name"].str.len_bytes() > 4).any() or parts["name"].str.contains("(?i)^ju[nl].").any())
    spelling = _Spelling(pattern, text[index], frozenset(unpadded), full_names)
    if parts["day"][index] is None:
        return spelling, None
    if not has_times:
        return spelling, _DAY
    return spelling, 60 if detail[index] == 1 else 10.0 ** -min(int(detail[index]) - 2, 6)
