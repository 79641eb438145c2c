import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from emdsl.errors import DataError
from emdsl.tables import open_table, render_table

nan = np.nan


@pytest.mark.parametrize("version", [8, 12, 13, 15])
def test_stata_with_extended_missing_values_and_labels(tmp_path, version):
    path = tmp_path / "data.bin"
    frame = pd.DataFrame({"x": [1.5, "a", None], "g": [1, 2, 1], "day": [datetime.date(2024, 1, 2)] * 3})
    labels = {"g": {1: "low", 2: "high"}}
    pyreadstat.write_dta(frame, path, version=version, missing_user_values={"x": ["a"]}, variable_value_labels=labels)
    table = open_table(path)
    assert_array_equal(table.numeric("x"), [1.5, nan, nan])
    assert table.categories("g")[1] == ("1", "2")
    assert render_table(table.filled({"x": ([1], [4.0])}), "out.csv").splitlines()[2] == b"4,2,2024-01-02"


def test_spss_with_user_missing_values(tmp_path):
    path = tmp_path / "data.sav"
    frame = pd.DataFrame({"x": [1.5, -9, 98], "g": ["Genève", "DK", "b"]})
    pyreadstat.write_sav(frame, path, missing_ranges={"x": [-9, {"lo": 97, "hi": 99}], "g": ["DK"]})
    table = open_table(path)
    assert_array_equal(table.numeric("x"), [1.5, nan, nan])
    codes, levels = table.categories("g")
    assert (codes.tolist(), levels) == ([0, -1, 1], ("Genève", "b"))


@pytest.mark.parametrize(("name", "write"), [("data.xpt", pyreadstat.write_xport), ("data.por", pyreadstat.write_por)])
def test_transport_files(tmp_path, name, write):
    write(pd.DataFrame({"X": [1.5, nan, 3]}), tmp_path / name)
    assert_array_equal(open_table(tmp_path / name).numeric("x"), [1.5, nan, 3])


@pytest.mark.parametrize(("name", "write"), [("data.dta", pyreadstat.write_dta), ("data.sav", pyreadstat.write_sav)])
def test_a_file_cut_short_is_refused(tmp_path, read, name, write):
    write(pd.DataFrame({"x": np.arange(1000.0)}), tmp_path / name)
    with pytest.raises(DataError, match="Cannot read|incomplete"):
        read((tmp_path / name).read_bytes()[:-2000], name)


def test_a_damaged_sas_file_is_refused(read):
    with pytest.raises(DataError, match="as a SAS file"):
        read(b"not SAS at all", "data.sas7bdat")
