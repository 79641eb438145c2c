"""Censored columns, dates and factors: read from, and written back to, every kind of table."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from emdsl.errors import DataError
from emdsl.tables import open_table, render_table, stack_imputations

nan, inf = np.nan, np.inf


def one_column(*cells):
    return open_table({"a": list(cells)})


@pytest.mark.parametrize(
    ("cell", "lower", "upper", "open_ends"),
    [
        ("<0.5", -inf, 0.5, (False, True)),
        ("< 0.5", -inf, 0.5, (False, True)),
        ("≤5", -inf, 5, (False, False)),
        ("<= -2", -inf, -2, (False, False)),
        ("<1e-3", -inf, 0.001, (False, True)),
        (">100", 100, inf, (True, False)),
        ("≥ 1,000", 1000, inf, (False, False)),
        ("65+", 65, inf, (False, False)),
        ("65 and over", 65, inf, (False, False)),
        ("1-9", 1, 9, (False, False)),
        ("1 – 9", 1, 9, (False, False)),
        ("-5--1", -5, -1, (False, False)),
        ("$10,000 to $19,999", 10_000, 19_999, (False, False)),
        ("(0.5,2]", 0.5, 2, (True, False)),
    ],
)
def test_a_range_is_missing_within_its_limits(cell, lower, upper, open_ends):
    table = one_column("2.5", cell, None)
    limits = table.limits("a")
    assert_array_equal(limits.values, [2.5, nan, nan])
    assert (limits.lower.tolist(), limits.upper.tolist()) == ([2.5, lower, -inf], [2.5, upper, inf])
    assert (limits.open_lower[1], limits.open_upper[1]) == open_ends
    assert limits.censored.tolist() == [False, True, False]
    assert table.has_ranges("a")
    with pytest.raises(DataError, match="`censored a`"):
        table.numeric("a")


@pytest.mark.parametrize("cell", ["9-1", "<", "1-2-3", "<LOD", "2021-03-01"])
def test_what_only_looks_like_a_range_is_refused(cell):
    with pytest.raises(DataError, match="Row 2"):
        one_column("<3", cell, "4").limits("a")


def test_limits_share_the_decimal_mark_and_are_filled_in_place(read):
    table = read("g;a\nx;<0,5\ny;1.200\nz;(D)\nw;>7\n")
    limits = table.limits("a", ["(D)"], ignore=np.arange(4) == 3)
    assert (limits.lower.tolist(), limits.upper.tolist()) == ([-inf, 1200, -inf, -inf], [0.5, 1200, inf, inf])
    filled = table.filled({"a": ([0, 2, 3], [0.25, 3, 8])})
    assert render_table(filled, "out.csv") == b"g;a\nx;0,25\ny;1.200\nz;3\nw;8\n"
    assert filled.to_native()["a"].to_list() == [0.25, 1200, 3, 8]
    with pytest.raises(DataError, match="ambiguous"):
        one_column("<1,500", "3").limits("a")


@pytest.mark.parametrize(
    ("cells", "zero", "few"), [(["-", "*", "12", None], "-", "*"), ([-1, -2, 12, None], "-1", "-2")]
)
def test_codes_stand_for_numbers_and_ranges(cells, zero, few):
    table = one_column(*cells).with_codes(["a"], {zero: (0, 0, False), few: (1, 9, False)})
    assert_array_equal(table.numeric("a"), [0, nan, 12, nan])
    assert (table.limits("a").lower.tolist(), table.limits("a").upper.tolist()) == ([0, 1, 12, -inf], [0, 9, 12, inf])


def days(*date):
    return (datetime.date(*date) - datetime.date(1970, 1, 1)).days


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y"],
)
def test_dates_are_days_and_go_back_in_their_spelling(read, spelling):
    def file(*dates):
        return "n;d\n" + "".join(f"1;{datetime.date(*date).strftime(spelling) if date else ''}\n" for date in dates)

    table = read(file((1999, 12, 25), None, (2021, 3, 1)))
    dates = table.dates("d")
    assert dates.unit == "days"
    assert_array_equal(dates.values, [days(1999, 12, 25), nan, days(2021, 3, 1)])
    filled = table.with_dates("d", [1], [days(2020, 2, 9) - 0.3], dates)
    assert render_table(filled, "out.csv").decode() == file((1999, 12, 25), (2020, 2, 9), (2021, 3, 1))


@pytest.mark.parametrize(
    ("cell", "moment", "later"),
    [
        ("2021-03-01 14:30", "2021-03-01T14:30Z", "2021-04-02 01:30"),
        ("2021-03-01T14:30:05.25Z", "2021-03-01T14:30:05.25Z", "2021-04-02T01:30:05.25Z"),
        ("2021-03-01T14:30:00+05:30", "2021-03-01T09:00Z", "2021-04-02T01:30:00+05:30"),
        ("3/13/2021 2:30 PM", "2021-03-13T14:30Z", "4/14/2021 1:30 AM"),
    ],
)
def test_times_are_seconds(cell, moment, later):
    dates = one_column(cell).dates("a")
    assert (dates.unit, dates.values[0]) == ("seconds", datetime.datetime.fromisoformat(moment).timestamp())
    assert dates.texts(dates.values + (31 * 24 + 11) * 3600) == [later]
    assert one_column(cell).dates("a", unit="days").values[0] == pytest.approx(dates.values[0] / 86_400, abs=1e-9)


def test_months_short_years_and_capitals():
    months = one_column("2021-03", "2021-12").dates("a")
    assert months.texts([days(2021, 5, 10), days(2021, 5, 20), nan]) == ["2021-05", "2021-06", None]
    assert one_column("25/12/45", "25/12/99").dates("a").values.tolist() == [days(1945, 12, 25), days(1999, 12, 25)]
    assert one_column("01MAR2021").dates("a").texts([days(2021, 5, 2)]) == ["02MAY2021"]


def test_the_order_of_day_and_month_is_never_guessed(read):
    content = "n,d\n1,03/04/2021\n2,05/06/2021\n"
    with pytest.raises(DataError, match=r"3 April 2021 \(--date-order dmy\) or 4 March 2021 \(--date-order mdy\)"):
        read(content).dates("d")
    assert read(content, date_order="dmy").dates("d").values[0] == days(2021, 4, 3)
    assert read(content, date_order="mdy").dates("d").values[0] == days(2021, 3, 4)


@pytest.mark.parametrize(
    "cells",
    [
        ("2021-03-01", "2021-02-30"),
        ("25/01/29", "25/01/31"),
        ("13/01/2021", "01/13/2021"),
        ("2021-03-01", "1 March 2021"),
        ("2021-03-01 10:00Z", "2021-03-01 10:00"),
        (None, 44000),
    ],
)
def test_what_is_no_date_is_refused(cells):
    with pytest.raises(DataError, match="Row 2"):
        one_column(*cells).dates("a")


MOMENTS = pd.to_datetime(["2021-03-01 00:00", "2021-07-08 00:00", "2021-07-15 00:00"])
TIMES = MOMENTS + pd.Timedelta(minutes=90)
TYPED_DATES = {
    "naive": pd.Series(MOMENTS),
    "with times": pd.Series(TIMES),
    "zoned days": pd.Series(MOMENTS.tz_localize("Europe/Berlin")),
    "zoned times": pd.Series(TIMES.tz_localize("America/New_York")),
    "fixed offset": pd.Series(TIMES.tz_localize("+05:30")),
    "objects": pd.Series(MOMENTS.date),
    "text": pd.Series(MOMENTS.strftime("%d/%m/%Y")),
    "arrow": pd.Series(MOMENTS.date, dtype="date32[pyarrow]"),
}
FACTORS = {
    "text": pd.Series(["b", "a", "a"]),
    "objects": pd.Series(["b", 1, 1], dtype=object),
    "codes": pd.Series([2, 1, 1], dtype="Int8"),
    "float codes": pd.Series([2.0, 1.0, 1.0]),
    "booleans": pd.Series([True, False, False], dtype="boolean"),
    "ordered": pd.Series(pd.Categorical(["b", "a", "a"], ["c", "b", "a"], ordered=True)),
    "categorical codes": pd.Series(pd.Categorical([2, 1, 1])),
    "arrow": pd.Series(["b", "a", "a"], dtype=pd.ArrowDtype(pa.string())),
}
FRAMES = {"pandas": lambda frame: frame, "arrow": pa.Table.from_pandas, "polars": pl.from_pandas}


def whole_and_holed(series, kind):
    whole = pd.DataFrame({"a": series, "n": [1, 2, 3]})
    return FRAMES[kind](whole), FRAMES[kind](whole.assign(a=series.where([True, False, True])))


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name in TYPED_DATES for kind in FRAMES if (name, kind) != ("fixed offset", "polars")],
)
def test_a_frame_gets_dates_of_its_own_type(name, kind):
    whole, holed = whole_and_holed(TYPED_DATES[name], kind)
    table, truth = open_table(holed), open_table(whole).dates("a")
    assert truth.values[2] - truth.values[1] == {"days": 7, "seconds": 7 * 86_400}[truth.unit]
    assert table.with_dates("a", [1], truth.values[[1]], table.dates("a")).to_native().equals(whole)
    assert np.isnan(open_table(holed).dates("a").values[1])


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name in FACTORS for kind in FRAMES if name != "objects" or kind == "pandas"]
)
def test_a_frame_gets_levels_of_its_own_type(name, kind):
    whole, holed = whole_and_holed(FACTORS[name], kind)
    table = open_table(holed)
    codes, levels = table.categories("a")
    assert codes.tolist() == [1, -1, 0]
    filled = table.with_levels("a", [1], [0], levels)
    assert filled.to_native().equals(whole)
    assert open_table(whole).with_levels("a", [1], [nan], levels).categories("a")[0].tolist() == [1, -1, 0]
    assert stack_imputations(table, [filled]).categories("a")[0].tolist() == [1, -1, 0, 1, 0, 0]
    if name != "booleans":
        new = table.with_levels("a", [1], [0], ["3"])
        assert new.texts("a", [0, 1, 2]) == [*table.texts("a", [0]), "3", *table.texts("a", [2])]
        assert (
            str(pa.table(new.to_native()).schema[0].type if name != "objects" else "")[:3]
            == (str(pa.table(holed).schema[0].type if name != "objects" else "")[:3])
        )


def test_levels_are_written_as_the_file_writes_them(read):
    table = read('s,t,c\n"M",TRUE,01\n"F",FALSE,02\nNA,,-9\n"F",TRUE,01\n')
    for name in table.names:
        table = table.with_levels(name, [2], [0], table.categories(name, ["-9"])[1], ["-9"])
    table = table.with_levels("s", [0], [0], ["X, or other"])
    expected = b's,t,c\n"X, or other",TRUE,01\n"F",FALSE,02\n"F",FALSE,01\n"F",TRUE,01\n'
    assert render_table(table, "out.csv") == expected


@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("stacked", [False, True])
def test_a_workbook_gets_cells_of_the_right_type(read, from_1904, stacked):
    book = openpyxl.Workbook()
    if from_1904:
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    first = ["R&D", True, 2, datetime.datetime(2021, 3, 1), 1.5]
    for row in (["s", "t", "c", "d", "x"], first, [None, None, None, "n/a", 99]):
        book.active.append(row)
    book.save(file := io.BytesIO())
    table = filled = read(file.getvalue(), "data.xlsx")
    for name in "stc":
        filled = filled.with_levels(name, [1], [0], table.categories(name)[1])
    filled = filled.with_dates("d", [1], [days(2021, 3, 8)], table.dates("d")).filled({"x": ([1], [2.5])})
    written = render_table(stack_imputations(table, [filled]) if stacked else filled, "out.xlsx")
    last = list(openpyxl.load_workbook(io.BytesIO(written)).active.rows)[-1][-5:]
    assert [cell.value for cell in last] == ["R&D", True, 2, datetime.datetime(2021, 3, 8), 2.5]
    assert {cell.fill.fgColor.rgb for cell in last} == {"FFFFF2CC"}


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.xlsx"])
def test_observed_cells_can_be_overwritten(read, name):
    table = read("x,g,d\n1,a,2021-03-01\n2,b,2021-03-02\n")
    repaired = table.filled({"x": ([0], [7.5])}).with_levels("g", [0], [1], ["a", "b"])
    repaired = repaired.with_dates("d", [1], [days(2022, 1, 1)], table.dates("d"))
    again = read(render_table(repaired, name), name)
    assert again.to_native().rows() == [(7.5, "b", "2021-03-01"), (2, "b", "2022-01-01")]
    assert table.texts("g", [0]) == ["a"]
