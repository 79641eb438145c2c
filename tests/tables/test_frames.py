import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from emdsl.errors import DataError, UsageError
from emdsl.tables import open_table, render_table, stack_imputations, table_from_columns

nan = np.nan
COLUMNS = {"g": ["b", "a", "b"], "x": [1.5, None, 3.0], "n": [1, 2, 3]}
KINDS = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table, "batch": pa.record_batch, "dict": dict}


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_comes_back_as_its_own_kind_and_is_not_changed(kind):
    frame = KINDS[kind](COLUMNS)
    table = open_table(frame)
    result = table.filled({"x": ([1], [2.25])}).to_native()
    assert type(result) is (pl.DataFrame if kind == "dict" else type(frame)) is type(table.like({"a": [1]}))
    assert open_table(result).numeric("x").tolist() == [1.5, 2.25, 3]
    assert_array_equal(open_table(frame).numeric("x"), [1.5, nan, 3])


@pytest.mark.parametrize(
    ("dtype", "value", "result"),
    [
        ("float64", 2.5, "float64"),
        ("float32", 0.5, "float32"),
        ("float32", 0.1, "float64"),
        ("float32", 2**24 + 1, "float64"),
        ("Float32", 0.1, "Float64"),
        ("Float64", 2.5, "Float64"),
        ("Int8", 2, "Int8"),
        ("Int8", 300, "Int64"),
        ("Int64", 2.5, "Float64"),
        ("int64[pyarrow]", 2, "int64[pyarrow]"),
        ("int64[pyarrow]", 2.5, "double[pyarrow]"),
        ("object", 2.5, "object"),
    ],
)
def test_pandas_keeps_its_index_and_any_dtype_that_holds_the_value(dtype, value, result):
    frame = pd.DataFrame({"x": pd.array([1, None, 3], dtype=dtype), "g": pd.Categorical(list("aba"))}, index=[9, 9, 2])
    filled = open_table(frame).filled({"x": ([1], [value])}).to_native()
    assert str(filled["x"].dtype) == result
    assert filled["x"].tolist() == pytest.approx([1, value, 3], abs=1e-7)
    pd.testing.assert_series_equal(filled["g"], frame["g"])


def test_large_integers_are_never_rounded_quietly():
    with pytest.raises(DataError, match="would be rounded"):
        open_table(pl.DataFrame({"x": [2**60 + 1, None]})).filled({"x": ([1], [0.5])}).to_native()


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_float_columns_are_not_copied(make):
    frame = make({"x": np.array([1.0, nan]), "y": np.array([3.0, 4.0])})
    table = open_table(frame)
    assert np.shares_memory(table.numeric("x"), frame["x"].to_numpy())
    result = table.filled({"x": ([1], [2.0])}).to_native()
    assert not np.shares_memory(result["x"].to_numpy(), frame["x"].to_numpy())
    if make is pl.DataFrame or int(pd.__version__.split(".")[0]) >= 3:
        assert np.shares_memory(result["y"].to_numpy(), frame["y"].to_numpy())


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"g": [10, 2, None, 10]}),
        pd.DataFrame({"g": pd.array([10, 2, None, 10], dtype="UInt8")}),
        pd.DataFrame({"g": pd.Categorical([10, 2, None, 10], categories=[10, 5, 2])}),
        pd.DataFrame({"g": ["10", 2, None, 10.0]}),
        pl.DataFrame({"g": [10, 2, -999, 10]}),
        pl.DataFrame({"g": [10.0, 2.0, nan, 10.0]}),
        pl.DataFrame({"g": [" 10", "2.0", "NA", "10"]}),
        pl.DataFrame({"g": ["10", "2", None, "10"]}, schema={"g": pl.Categorical}),
        pl.DataFrame({"g": ["10", "2", None, "10"]}, schema={"g": pl.Enum(["2", "7", "10"])}),
        pa.table({"g": pa.array(["10", "2", None, "10"]).dictionary_encode()}),
        {"g": np.array(["10", "2", "", "10"])},
        {"g": np.ma.array([10, 2, 5, 10], mask=[0, 0, 1, 0])},
        {"g": pd.Series([10, 2, None, 10], dtype="Int64")},
        {"g": [decimal.Decimal(10), decimal.Decimal("2.0"), None, 10]},
    ],
)
def test_levels_and_numbers_are_the_same_in_every_type(frame):
    table = open_table(frame)
    codes, levels = table.categories("g", ["-999"])
    assert (codes.tolist(), levels) == ([1, 0, -1, 1], ("2", "10"))
    assert_array_equal(table.numeric("g", ["-999"]), [10, 2, nan, 10])


@pytest.mark.parametrize(
    ("cells", "codes", "levels"),
    [
        ([2**62 + 1, None, -5, 2**62], [2, -1, 0, 1], ("-5", str(2**62), str(2**62 + 1))),
        (np.array([127, -128], dtype=np.int8), [1, 0], ("-128", "127")),
        (["1.10", "1.1", "01"], [2, 1, 0], ("01", "1.1", "1.10")),
        (["e\u0301", "é"], [0, 0], ("é",)),
        ([True, None, False], [1, -1, 0], ("false", "true")),
        (["NA", ""], [-1, -1], ()),
        ([None, None], [-1, -1], ()),
    ],
)
def test_levels(cells, codes, levels):
    found = open_table({"g": cells}).categories("g")
    assert (found[0].tolist(), found[1]) == (codes, levels)


@pytest.fixture(params=[*KINDS, "csv", "xlsx", "parquet"])
def table(request, read):
    if request.param in KINDS:
        return open_table(KINDS[request.param](COLUMNS))
    if request.param == "csv":
        return read("A title\n\ng,x,n\nb,1.5,1\na,,2\n\nb,3,3\n")
    return read(render_table(table_from_columns(COLUMNS), f"a.{request.param}"), f"a.{request.param}")


def test_imputations_stack_in_the_long_layout_of_mice(table, read):
    long = stack_imputations(table, [table.filled({"x": ([1], [value])}) for value in (7.0, 0.25)])
    expected = ".imp,.id,g,x,n\n" + "".join(
        f"{copy},1,b,1.5,1\n{copy},2,a,{value},2\n{copy},3,b,3,3\n" for copy, value in enumerate(["", "7", "0.25"])
    )
    others = [read(render_table(long, name), name) for name in ("b.xlsx", "b.parquet")]
    for form in (long, open_table(long.to_native()), *others):
        assert render_table(form, "out.csv").decode() == expected


def test_a_missing_code_can_be_emptied_in_the_stacked_input(read):
    table = read("x,y\n-999,1\n2,3\n")
    long = stack_imputations(table.filled({"x": ([0], [nan])}), [table.filled({"x": ([0], [5.0])})])
    assert render_table(long, "out.csv") == b".imp,.id,x,y\n0,1,,1\n0,2,2,3\n1,1,5,1\n1,2,2,3\n"


def test_a_folder_of_parquet_files_is_read_in_order(tmp_path):
    for number in (10, 9):
        pl.DataFrame({"x": [number]}).write_parquet(tmp_path / f"part.{number}.parquet")
    assert open_table(tmp_path).numeric("x").tolist() == [9, 10]


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ([1, 2], UsageError, "not list"),
        ({"x": [1], "y": [1, 2]}, DataError, "has 2 values"),
        ({"x": 1}, DataError, "must be a list"),
        ({"x": [1, np.inf]}, DataError, "infinite"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), DataError, "duplicate header"),
        ({"X": [1], "x ": [2]}, DataError, "Spell it exactly"),
        (pd.DataFrame({"x": pd.to_datetime(["2024-01-02"])}), DataError, "not a number"),
    ],
)
def test_refusals(data, error, message):
    with pytest.raises(error, match=message):
        open_table(data).numeric("x")


def test_the_light_modules_load_no_numerical_library():
    code = (
        "import sys, emdsl.tables, emdsl.tables.options, emdsl.tables.atomic, emdsl.tables.formats;"
        "print([name for name in ('numpy', 'polars') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
