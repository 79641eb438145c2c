"""Read `series year, month by city`: each row's unit, and its time as one number."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from emdsl.errors import DataError
from emdsl.ir.dependence import Series
from emdsl.numerics.arrays import Floats, Ints
from emdsl.syntax import nodes, walk

if TYPE_CHECKING:
    from emdsl.compile.data import Data

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
PARTS_OF_A_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
# The words in a column's name that say how many of its steps make one of the column before it.
CYCLES = {"month": 12, "mon": 12, "quarter": 4, "qtr": 4, "week": 52, "hour": 24, "minute": 60, "second": 60}
_YEAR_AND_PART = (
    r"(?P<year>\d{4})[-/ .]?(?P<kind>[hsqmw])(?P<part>\d{1,2})",
    r"(?P<kind>[hsqmw])(?P<part>\d{1,2})[-/ .](?P<year>\d{4})",
)


def lags_in(*roots: nodes.Expr | nodes.Text) -> set[int]:
    return {node.steps for root in roots for node in walk(root) if isinstance(node, nodes.Lag)}


def lag_positions(data: Data, *roots: nodes.Expr | nodes.Text) -> dict[int, Ints]:
    """For each length of lag in these expressions, the row that it reads for each row; -1 where there is none."""
    return {steps: series_of(data).earlier(steps) for steps in lags_in(*roots)}


def series_of(data: Data) -> Series:
    statement = data.model.series
    assert statement is not None
    unit, first = data.grouping(statement.by, None, "a series' `by` column")
    # A row that holds a total over time has no time, and is a series by itself.
    is_total = np.zeros(len(data), dtype=bool)
    for total in data.model.totals:
        if any(total.over.name == name.name for name in statement.time):
            codes, levels = data.categories(total.over.name)
            is_total |= np.array(
                [*(level == data.as_level(total.over.name, total.root.value) for level in levels), False]
            )[codes]
    time, in_days, totals = np.zeros(len(data)), False, np.flatnonzero(is_total)
    if not is_total.all():
        time[~is_total], in_days = _combined(data, statement.time, np.flatnonzero(~is_total))
    units = level_names(data, statement.by, first) + tuple(f"row {row + 1}" for row in data.rows[totals])
    unit = np.where(is_total, len(first) + np.cumsum(is_total) - 1, unit)
    series = Series(unit, time, units, statement.span.line, in_days)
    before = series.earlier(1)
    if len(repeats := np.flatnonzero((before >= 0) & (time[before] == time))):
        names = [name.name for name in (*statement.by, *statement.time)]
        rows = f"{data.row_name(before[repeats[0]])} and {data.row_name(repeats[0])}"
        hint = f"name every column that tells series apart after `by`: series {statement.time[0].name} by ..."
        message = f"{rows} are the same point of one series ({data.group_name(names, repeats[0])})"
        raise data.error(message, statement.span, hint)
    return series


def column_times(names: Sequence[str]) -> Floats:
    """The times of a wide table's columns: what their names say, or else their places."""
    times = np.zeros(0) if (read := _read_periods(names)) is None else read[0]
    steps = np.diff(times)
    in_order = len(times) == len(names) and ((steps > 0).all() or (steps < 0).all())
    return times if in_order else np.arange(len(names), dtype=float)


def level_names(data: Data, factors: Sequence[nodes.Name], positions: Ints) -> tuple[str, ...]:
    """The levels of these factors in each of these rows, joined by colons."""
    parts = []
    for factor in factors:
        codes, levels = data.categories(factor.name)
        parts.append([levels[code] for code in codes[positions].tolist()])
    return tuple(map(":".join, zip(*parts, strict=True))) if parts else ("",) * len(positions)


def _combined(data: Data, names: Sequence[nodes.Name], rows: Ints) -> tuple[Floats, bool]:
    """Time in days, or else in the units of the coarsest column; and whether it is in days."""
    (time, in_days, _), steps = _one_column(data, names[0], rows), 1.0
    for index, name in enumerate(names[1:], 1):
        finer, is_date, cycle = _one_column(data, name, rows)
        words = re.split(r"[^a-z]+", name.name.lower())
        cycle = cycle or next((CYCLES[word] for word in words if word in CYCLES), 0)
        if is_date:
            time, in_days, steps = finer, True, 1.0
        elif index == 2 and "day" in words and (time > 12_000).all():  # months since the year 0, and then a day
            time, in_days, steps = _days(time - 1, finer), True, 1.0
        else:
            cycle = max(cycle, _span(finer))
            time, in_days, steps = time * cycle + finer, False, steps * cycle
    return (time - (steps > 1)) / steps, in_days


def _span(values: Floats) -> float:
    """The range of a cycle, with one step added to get from its end to its start."""
    distinct = np.unique(values)
    return float(np.ptp(distinct) + (np.diff(distinct).min() if len(distinct) > 1 else 1.0))


def _days(months: Floats, day: Floats) -> Floats:
    return (months - 1970 * 12).astype("datetime64[M]").astype("datetime64[D]").astype(float) + day - 1


def _one_column(data: Data, name: nodes.Name, rows: Ints) -> tuple[Floats, bool, float]:
    """The times in these rows, whether they are days, and the length of the cycle if their spelling shows one."""
    missing = data.model.missing_codes
    if name.name in data.variables and name.name not in data.factors:
        values, is_date = data.numbers(name.name)[rows], any(date.name == name.name for date in data.model.dates)
    elif data.table.kind(name.name, missing) in ("number", "empty"):
        values, is_date = data.table.numeric(name.name, missing)[data.rows[rows]], False
    else:
        codes, levels = data.categories(name.name)
        _require_complete(data, name, rows[codes[rows] < 0])
        used, codes = np.unique(codes[rows], return_inverse=True)
        if (read := _read_periods([levels[code] for code in used])) is not None:
            return read[0][codes], read[2], read[1]
        others = np.ones(data.table.n_rows, dtype=bool)
        others[data.rows[rows]] = False
        try:
            dates = data.table.dates(name.name, missing, others)
        except DataError as error:
            if data.table.kind(name.name, missing) == "date":
                raise
            hint = "a time is a number, a date, a month's name, or a period such as 2020Q1, 2020-W05 or wave3"
            raise data.error(f"`{name.name}` does not hold times: {error}", name.span, hint) from None
        values, is_date = dates.values[data.rows[rows]] / (1 if dates.unit == "days" else 86_400), True
    _require_complete(data, name, rows[~np.isfinite(values)])
    return (values, True, 0) if is_date else (*_unpacked(values), 0)


def _require_complete(data: Data, name: nodes.Name, missing: Ints) -> None:
    if len(missing):
        message = f"{data.row_name(missing[0])}: `{name.name}` is missing, and a series needs every time"
        raise data.error(message, name.span, "fill it in, or leave the row out with `keep`")


def _unpacked(values: Floats) -> tuple[Floats, bool]:
    """202012 and 202101 are a month apart, and 20201231 and 20210101 a day."""
    for scale in (1, 100):
        (year, month), day = np.divmod(values // scale, 100), values % scale + (scale == 1)
        if ((year >= 1700) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
            return (_days(year * 12 + month - 1, day), True) if (values % 1 == 0).all() else (values, False)
    return values, False


def _read_periods(levels: Sequence[str]) -> tuple[Floats, int, bool] | None:
    """Texts that name periods, as numbers; the length of their cycle, or 0; and whether the numbers are days."""
    texts = [level.strip().lower() for level in levels]
    if all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in texts):
        values, in_days = _unpacked(np.array([float(text) for text in texts]))
        return values, 0, in_days
    if all(text[:3] in MONTHS and text.rstrip(".").isalpha() for text in texts):
        return np.array([MONTHS.index(text[:3]) + 1.0 for text in texts]), 12, False
    for form in _YEAR_AND_PART:
        found = [match for text in texts if (match := re.fullmatch(form, text))]
        if len(found) == len(texts) and len({match["kind"] for match in found}) == 1:
            year, part = (np.array([float(match[field]) for match in found]) for field in ("year", "part"))
            if found[0]["kind"] == "w":  # an ISO year's first week is the one that holds 4 January
                return 7 * (np.floor((_days(year * 12, np.full(len(year), 4.0)) + 3) / 7) + part - 1) - 3, 0, True
            return year + (part - 1) / PARTS_OF_A_YEAR[found[0]["kind"]], 0, False
    found = [match for text in texts if (match := re.fullmatch(r"(\d{4})[-/–](\d{2}|\d{4})", text))]
    if len(found) == len(texts) and all((int(match[1]) + 1 - int(match[2])) % 100 == 0 for match in found):
        return np.array([float(match[1]) for match in found]), 0, False  # financial or school years
    found = [match for text in texts if (match := re.fullmatch(r"([^\d]+?)[ _-]?(\d+)", text))]
    if len(found) == len(texts) and len({match[1] for match in found}) == 1 and found[0][1][:3] not in MONTHS:
        return np.array([float(match[2]) for match in found]), PARTS_OF_A_YEAR.get(found[0][1], 0), False
    return None
