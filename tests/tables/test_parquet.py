import importlib.util
import io
import os

import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

from emdsl.tables import open_table, render_table, stack_imputations

MOMENTS = pd.to_datetime(["2021-01-01 10:00", "2021-01-02 10:00", "2021-01-03 10:00"]).tz_localize("+05:30")
WHOLE = pd.DataFrame(
    {
        "when": MOMENTS,
        "size": pd.Categorical(["S", "L", "L"], ["S", "M", "L"], ordered=True),
        "count": pd.array([1, 2, 3], "Int64"),
        "amount": pd.array([1, 2.5, 3], "Float64"),
        "month": pd.period_range("2020-01", periods=3, freq="M"),
    },
    index=pd.Index([5, 9, 7], name="key"),
)
WHOLE.attrs = {"origin": "synthetic"}


@pytest.fixture
def filled(read):
    holed = WHOLE.copy()
    holed.iloc[1, :4] = None
    table = read(holed.astype({"amount": "Int64"}).to_parquet(), "data.parquet")
    table = table.filled({"count": ([1], [2.0]), "amount": ([1], [2.5])}).with_levels("size", [1], [0], ["L"])
    return table.with_dates("when", [1], [MOMENTS[1].timestamp()], table.dates("when"))


def test_pandas_gets_back_its_index_types_and_zone(filled, capfd):
    back = pd.read_parquet(io.BytesIO(render_table(filled, "out.parquet")))
    assert_frame_equal(back, WHOLE)
    assert back.attrs == WHOLE.attrs
    assert "panic" not in capfd.readouterr().err
    assert not any("TIMEZONE" in name for name in os.environ)


def test_a_fixed_offset_in_other_outputs(filled):
    assert render_table(filled, "out.csv").splitlines()[2].startswith(b"2021-01-02 10:00:00+05:30,L,2,2.5,")
    assert filled.to_native()["when"].to_list() == MOMENTS.to_list()
    stacked = render_table(stack_imputations(filled, [filled]), "out.parquet")
    assert pd.read_parquet(io.BytesIO(stacked))["when"].to_list() == MOMENTS.to_list() * 2


def test_metadata_is_kept_without_pyarrow(filled, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    written = render_table(filled, "out.parquet")
    assert '"index_columns": ["key"]' in pl.read_parquet_metadata(io.BytesIO(written))["pandas"]
    assert pq.read_schema(io.BytesIO(written)).field("when").type.tz == "+05:30"


def test_a_folder_keeps_its_index(tmp_path):
    for part in range(3):
        WHOLE[["when", "count"]].iloc[[part]].to_parquet(tmp_path / f"part.{part}.parquet")
    back = pd.read_parquet(io.BytesIO(render_table(open_table(tmp_path), "out.parquet")))
    assert_frame_equal(back, WHOLE[["when", "count"]])
