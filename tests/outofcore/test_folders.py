"""How a folder of Parquet files is read and written. The pieces are worked on in this process."""

import contextlib
from datetime import date

import numpy as np
import polars as pl
import pytest

import emdsl
from emdsl.outofcore.pieces import find_pieces
from emdsl.tables import open_table


def write(folder, files):
    for name, columns in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame(columns).write_parquet(folder / name)
    return folder


def in_memory(folder):
    return open_table(folder).to_native()


def in_pieces(folder):
    return pl.concat([piece.frame() for piece in find_pieces(str(folder))])


@pytest.fixture(params=[in_pieces, in_memory])
def read(request):
    return request.param


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["001", "01", "1"], ["001", "01", "1"]),
        (["-3", "9", "10"], [-3, 9, 10]),
        (["1", "a%2Fb"], ["1", "a/b"]),
        (["1.5", "2.25"], [1.5, 2.25]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["2020-01-31", "2021-02-01"], [date(2020, 1, 31), date(2021, 2, 1)]),
        (["false", "true"], [False, True]),
        (["7", "__HIVE_DEFAULT_PARTITION__"], [7, None]),
        (["1", "12345678901234567890"], ["1", "12345678901234567890"]),
        (["inf", "nan"], ["inf", "nan"]),
    ],
)
def test_keys_keep_their_text_and_have_one_type(keys, expected, read, tmp_path):
    folder = write(tmp_path / "above=1" / "own=2", {f"k={key}/0.parquet": {"y": [at]} for at, key in enumerate(keys)})
    frame = read(folder).sort("y")
    assert frame.to_dict(as_series=False) == {"y": list(range(len(keys))), "k": expected}
    assert type(frame["k"][0]) is type(expected[0])


def test_files_that_differ_in_type_or_order_make_one_table(read, tmp_path):
    files = {
        "k=01/0.parquet": {"y": [1], "^t$": [None], "k": ["01"]},
        "k=02/0.parquet": {"k": ["02"], "^t$": ["a"], "y": [2.5]},
    }
    expected = {"y": [1.0, 2.5], "^t$": [None, "a"], "k": ["01", "02"]}
    assert read(write(tmp_path, files)).to_dict(as_series=False) == expected


@pytest.mark.parametrize(
    ("second", "columns", "said"),
    [
        ("1.parquet", {"z": [1]}, "only one of them has `y`"),
        ("1.parquet", {"y": ["a"]}, "`y` is Int64 in .*0.parquet, but String in .*1.parquet"),
        ("1.parquet", {"y": [0.5]}, "holds 9007199254740993, which would be rounded"),
        ("k=1/1.parquet", {"y": [1]}, "subfolder named k="),
    ],
)
def test_files_that_make_no_table_are_named(second, columns, said, read, tmp_path):
    with pytest.raises(emdsl.DataError, match=said):
        read(write(tmp_path, {"0.parquet": {"y": [2**53 + 1]}, second: columns}))


@pytest.fixture
def no_cluster(monkeypatch):
    monkeypatch.setattr("emdsl.outofcore.driver.connect", lambda settings: contextlib.nullcontext())
    monkeypatch.setattr(
        "emdsl.outofcore.pieces.results_on",
        lambda client, run, work, items, settings: (run(work, own) for own in items),
    )


@pytest.mark.parametrize("kind", [pl.Int32, pl.Float32, pl.String, pl.Decimal(10, 2)])
def test_the_output_has_one_schema_and_the_values_found_in_memory(kind, no_cluster, tmp_path):
    cells = {
        "01": [1, 2, 4, None],
        "001": [10, 20, 30, 41],
        "1": [4, None, 6, 8],
    }  # fills: 7/3, none, 6
    files = {
        f"k={key}/0.parquet": {"y": pl.Series(own).cast(kind), "n": [1, 2, 3, 4], "name": list("abcd")}
        for key, own in cells.items()
    }
    folder, text = write(tmp_path / "year=2020", files), "var y, n\nfactor k\nlabel name\ny ~ k"
    result = emdsl.solve(text, folder, scheduler="local", partitions=tmp_path / "out")
    for inner in ("out", "out/_cells"):
        assert len({str(pl.read_parquet_schema(file)) for file in (tmp_path / inner).glob("*.parquet")}) == 1
    filled = result.data.collect()
    assert filled.columns == ["y", "n", "name", "k"] and filled["n"].dtype == pl.Int64
    assert result.cells.collect()["value"].to_list() == pytest.approx([7 / 3, 6])
    np.testing.assert_allclose(filled["y"].cast(float), emdsl.solve(text, folder).data["y"].cast(float), rtol=1e-7)
