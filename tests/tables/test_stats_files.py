import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from emdsl.errors import DataError
from emdsl.tables import open_table, render_table, stack_imputations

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


def test_a_32_bit_code_is_matched(tmp_path):
    pd.DataFrame({"y": np.array([2.1, 99.9], dtype=np.float32)}).to_stata(path := tmp_path / "data.dta")
    table = open_table(path)
    assert_array_equal(table.numeric("y", ["99.9"]), [np.float32(2.1), nan])
    assert table.is_rounded_to_32_bits("y") and not table.is_rounded_to_32_bits("index")


def written(table, path):
    path.write_bytes(render_table(table, path))
    return getattr(pyreadstat, f"read_{path.suffix[1:]}")(path, user_missing=True, output_format="dict")


@pytest.fixture
def survey(tmp_path):
    frame = pd.DataFrame(
        {"y": [1.5, -9, 2], "q": [1, 98, 99], "sex": [1, nan, 2], "day": [datetime.date(2024, 1, 2)] * 3}
    )
    pyreadstat.write_sav(
        frame,
        tmp_path / "survey.sav",
        file_label="Our survey",
        column_labels={"y": "Income, €"},
        variable_value_labels={"q": {1: "yes", 98: "refused"}, "sex": {1: "male", 2: "female"}},
        missing_ranges={"y": [-9], "q": [98, 99]},
        variable_measure={"q": "ordinal"},
        variable_format={"y": "F8.3"},
    )
    table = open_table(tmp_path / "survey.sav").filled({"y": ([1], [0.1 + 0.2])})
    return table.with_levels("sex", [1], [1], table.categories("sex")[1])


def test_spss_keeps_its_labels_and_the_user_missing_codes_of_other_columns(survey, tmp_path):
    assert (survey.value_labels("q"), survey.value_labels("y")) == ({"1": "yes"}, {})
    assert render_table(survey, "out.csv").splitlines()[2] == b"0.30000000000000004,98,2,2024-01-02"
    assert survey.to_native()["q"].to_list() == [1, 98, 99]
    values, after = written(survey, tmp_path / "out.sav")
    assert [cells[1] for cells in values.values()] == [0.1 + 0.2, 98, 2, datetime.date(2024, 1, 2)]
    before = pyreadstat.read_sav(tmp_path / "survey.sav", user_missing=True)[1]
    for part in ("file_label", "column_labels", "variable_value_labels", "missing_ranges", "original_variable_types"):
        assert getattr(after, part) == getattr(before, part)
    assert after.variable_measure["q"] == "ordinal"


def test_missing_codes_stay_missing_from_one_program_to_the_other(survey, tmp_path):
    values, metadata = written(survey, tmp_path / "out.dta")
    assert list(values["q"]) == [1, "a", "b"]
    assert metadata.variable_value_labels["q"] == {1: "yes", "a": "refused", "b": "99"}
    frame = pd.read_stata(tmp_path / "out.dta")
    assert (frame["sex"].tolist(), frame["y"][1]) == (["male", "female", "female"], 0.1 + 0.2)

    stata = open_table(tmp_path / "out.dta")
    assert render_table(stata, "out.csv").splitlines()[2].split(b",")[1] == b".a"
    assert stata.to_native()["q"].to_list() == [1, None, None]
    assert written(stata, tmp_path / "again.dta")[1].variable_value_labels == metadata.variable_value_labels
    values, metadata = written(stata, tmp_path / "again.sav")
    assert [metadata.variable_value_labels["q"][code] for code in values["q"]] == ["yes", "refused", "99"]
    assert_array_equal(open_table(tmp_path / "again.sav").numeric("q"), [1, nan, nan])


@pytest.mark.parametrize("name", ["out.dta", "out.sav"])
def test_any_table_is_written_with_its_names_as_labels(read, tmp_path, name):
    names = ["1960", "a b", "a_b", "with", "région", "x" * 70, "id"]
    table = read(",".join(names) + "\n1,2.5,007,x,é,,12345678901234567890\n,3,8,y,b,1,2\n")
    values, metadata = written(table.filled({"1960": ([1], [3e9])}), tmp_path / name)
    assert [label or column for column, label in metadata.column_names_to_labels.items()] == names
    assert [cells[0] for cells in values.values()] == [1, 2.5, "007", "x", "é", None, "12345678901234567890"]
    assert values["v1960"][1] == 3e9
    written(stack_imputations(table, [table]), tmp_path / name)
    assert open_table(tmp_path / name).names[:2] == (".imp", ".id")


def test_a_filled_value_may_not_be_a_code_for_missing(survey):
    with pytest.raises(DataError, match="Row 1, .* code for missing"):
        render_table(survey.filled({"y": ([0], [-9.0])}), "out.sav")
