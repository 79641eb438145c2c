import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import emdsl
from emdsl.errors import DataError, UsageError
from emdsl.tables import open_table, render_table


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def files(*contents):
        for number, content in enumerate(contents):
            (tmp_path / f"{number}.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return [f"{number}.csv" for number in range(len(contents))]

    return files


def test_rows_follow_each_other_under_the_first_header(files):
    paths = files('Title\n\n"g","x","y"\n"a",1,2.0\n\nSource: us\n', "Y,g,x\r\n,é,2\r\n6,b,03\r\n".encode("cp1252"))
    result = emdsl.solve("var x, y\ny ~ x\n", paths)
    assert result.cells["row"].to_list() == [2]
    assert result.cells["value"][0] == pytest.approx(4)
    table = open_table(paths).filled({"y": ([1], [4.0])})
    assert render_table(table, "out.csv").decode() == 'Title\n\n"g","x","y"\n"a",1,2.0\né,2,4\nb,03,6\n\nSource: us\n'
    assert table.sources == paths


@pytest.mark.parametrize("name", ["parquet", "xlsx", "dta", "sav"])
def test_typed_files(files, name):
    parts = [{"g": ["a"], "x": [1], "e": [None]}, {"g": ["b", "c"], "x": [2.5, None], "e": ["u", "v"]}]
    table = open_table(files(*(render_table(open_table(part), f"out.{name}") for part in parts)))
    assert_array_equal(table.numeric("x"), [1, 2.5, np.nan])
    again = open_table(files(render_table(table.filled({"x": ([2], [4.0])}), f"out.{name}")))
    assert (again.numeric("x").tolist(), again.texts("e", range(3))) == ([1, 2.5, 4], ["", "u", "v"])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("g;z\nb;1\n", 'beside 0.csv, 1.csv lacks "x" and adds "z"'),
        ("g,x\nb,1\n", '0.csv is text separated by ";" and 1.csv is text separated by ","'),
        ("g;x\nb;1.5\n", "1.csv has decimal points and 0.csv has decimal commas"),
        ("g;x\nb;1\nc;word\n", 'Row 2, column "x" of 1.csv holds "word"'),
        ("g;x\n", "1.csv has a header but no rows"),
    ],
)
def test_files_that_do_not_fit_are_named(files, second, message):
    with pytest.raises(DataError, match=message):
        open_table(files("g;x\na;1,5\n", second)).numeric("x")


def test_a_file_given_twice(files):
    with pytest.raises(UsageError, match="twice"):
        open_table([*files("g,x\na,1\n"), "./0.csv"])


def test_codes_must_mean_the_same(tmp_path):
    for label in ("male", "female"):
        frame, labels = pd.DataFrame({"sex": [1]}), {"sex": {1: label}}
        pyreadstat.write_sav(frame, tmp_path / f"{label}.sav", variable_value_labels=labels)
    with pytest.raises(DataError, match='one code means "female" .* and "male"'):
        open_table([tmp_path / "male.sav", tmp_path / "female.sav"])
