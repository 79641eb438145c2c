"""Whatever comes in, only EmdslError comes out, and what is read is right."""

import contextlib
import csv
import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from emdsl.errors import EmdslError
from emdsl.tables import open_table, render_table, stack_imputations

quick = settings(
    max_examples=60, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
PIECES = [
    *',,;\t|"\n\n\r .-#é\ufeff\x00\x01',
    "a",
    "b",
    "1",
    "2.5",
    "1,234",
    "NA",
    "inf",
    "007",
    "sep=",
    "\r\n",
    "9" * 20,
]
texts = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
words = st.lists(st.sampled_from(PIECES), max_size=3).map("".join) | st.text(max_size=4)
numbers = st.floats(allow_nan=False, allow_infinity=False)
CELLS = [
    words,
    st.floats(),
    st.integers(),
    st.booleans(),
    st.dates(),
    st.datetimes(timezones=st.sampled_from([None, datetime.UTC])),
    st.times(),
    st.timedeltas(),
    st.decimals(places=2),
    st.binary(max_size=2),
    st.lists(st.integers(0, 9), max_size=2),
]
columns = st.sampled_from([*CELLS, st.one_of(CELLS)]).flatmap(
    lambda cells: st.lists(st.none() | cells, min_size=3, max_size=3)
)
options = st.fixed_dictionaries(
    {},
    optional={
        "delimiter": st.sampled_from(",; \t1]^\\"),
        "header_row": st.integers(1, 4),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "cp1252", "utf-16"]),
    },
)


def exercise(table):
    for name in table.names[:3]:
        with contextlib.suppress(EmdslError):
            assert table.kind(name) in ("number", "text", "date", "empty")
            codes, levels = table.categories(name, ["-9"])
            assert len(codes) == table.n_rows and codes.max() == len(levels) - 1
            assert not np.isinf(table.numeric(name)).any()
            table = table.filled({name: ([0], [2.5])})
    for form in (table, stack_imputations(table, [table])):
        with contextlib.suppress(EmdslError):
            assert len(form.to_native()) == form.n_rows
        for name in ("out.csv", "out.tsv", "out.parquet", "out.xlsx", "out.dta", "out.sav"):
            with contextlib.suppress(EmdslError):
                assert render_table(form, name)


@quick
@given(texts | texts.map("a,b\n1,".__add__) | st.binary(max_size=40), options)
def test_arbitrary_text(read, content, options):
    with contextlib.suppress(EmdslError):
        exercise(read(content, **options))


@quick
@given(
    st.dictionaries(words, columns, min_size=1, max_size=2),
    st.sampled_from([dict, pd.DataFrame, pl.DataFrame, pa.table]),
)
@example({"a": [None, Decimal("sNaN")]}, pd.DataFrame)
def test_arbitrary_frames(data, make):
    try:
        frame = make(data)
    except (Exception, pl.exceptions.PanicException):  # the library itself refuses these values
        frame = data
    exercise(open_table(frame))


@quick
@given(st.dictionaries(words, columns, min_size=1, max_size=2))
def test_arbitrary_sheets(read, data):
    with contextlib.suppress(EmdslError):
        exercise(read(render_table(open_table(data), "data.xlsx"), "data.xlsx"))


@quick
@given(st.sampled_from(["data.xlsx", "data.parquet", "data.csv.gz"]), st.floats(0, 1), st.binary(max_size=4))
def test_damaged_files(read, name, place, junk):
    content = render_table(open_table({"a": [1.5, None], "b": ["x", "y"]}), name)
    start = int(place * len(content))
    with contextlib.suppress(EmdslError):
        exercise(read(content[:start] + junk + content[start + 2 :], name))


@quick
@given(
    st.lists(
        st.tuples(st.integers(0, 99), st.none() | numbers, words.filter(lambda word: "\x00" not in word)), min_size=1
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    numbers,
)
def test_what_the_csv_module_writes_is_read_and_written_back(read, rows, delimiter, quoting, imputed):
    def written(rows):
        file = io.StringIO()
        csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([("id", "x", "note"), *rows])
        return file.getvalue()

    table = read(written(rows), "data.txt", ["id", "x"], decimal=".")
    assert_array_equal(table.numeric("x"), np.array([row[1] for row in rows], dtype=float))
    assert table.texts("note", range(len(rows))) == [row[2] for row in rows]
    assert render_table(table, "out.txt").decode() == written(rows)
    output = render_table(table.filled({"x": ([0], [imputed])}), "out.txt").decode()
    assert float(list(csv.reader(io.StringIO(output, newline=""), delimiter=delimiter))[1][1]) == imputed
