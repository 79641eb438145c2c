"""`key`, `keep` and `total ... over`, on tables small enough to work out by hand."""

import numpy as np
import pandas as pd
import pytest
from support import codes, fit, message, nan

import emdsl
from emdsl.errors import ConflictError
from emdsl.syntax import ModelError


def filled(text, **columns):
    result = fit(f"var y; method em; {text}", columns)
    assert not result.warnings
    return result.data.y.tolist()


def test_a_flat_total_gives_a_part_and_the_parts_give_a_total():
    table = {"area": ["All", "a", "b"] * 2, "year": [1, 1, 1, 2, 2, 2], "y": [10, 4, nan, nan, 1, 2]}
    assert filled('key area, year; total y over area = "All"', **table) == [10, 4, 6, 3, 1, 2]
    assert filled('split by year; total y over area = "All"', **table) == [10, 4, 6, 3, 1, 2]


def test_codes_nest_by_prefix_and_a_range_covers_its_codes():
    code = ["10", "11", "111", "112", "31-33", "311", "32", "321", "3391", "4"]
    y = [100, nan, 5, 7, 60, 20, nan, 15, nan, nan]
    assert filled('total y over code = "10" by prefix', code=code, y=y) == [100, 12, 5, 7, 60, 20, 15, 15, 25, 28]


def test_codes_nest_by_parent_and_an_empty_parent_is_the_root():
    table = {"place": ["W", "E", "A", "fr", "de"], "p": ["", "W", "", "E", "E"], "y": [9, nan, 2, 3, nan]}
    assert filled('total y over place = "W" by parent p', **table) == [9, 7, 2, 3, 4]


def test_a_part_with_no_row_is_zero_and_a_subtotal_with_no_row_is_passed_over():
    table = {"area": list("aaaabbb"), "code": ["0", "1", "11", "12", "0", "11", "2"], "y": [5, 5, 2, 3, 9, nan, 1]}
    assert filled('key area, code; total y over code = "0" by prefix', **table)[5] == 8


def test_where_gives_one_column_two_breakdowns():
    table = {"place": ["All", "north", "south", "x", "y", "z"], "y": [10, 4, nan, 1, nan, 2]}
    regions = '("north", "south")'
    lines = "; ".join(f'total y over place = "All" where place {test} {regions}' for test in ("in", "not in"))
    assert filled(lines, **table) == [10, 4, 6, 1, 7, 2]


def test_rows_outside_keep_take_no_part_and_come_back_as_they_were(tmp_path):
    text = "area,kind,y\nAll,1,10\na,2,see note\na,1,4\nb,2,\nb,1,\n"
    (tmp_path / "in.csv").write_text(text)
    model = 'var y\nmethod em\nkey area\nkeep kind == 1\ntotal y over area = "All"\n'
    result = emdsl.solve(model, tmp_path / "in.csv")
    result.write(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == text[:-1] + "6\n"
    assert result.cells["row"].to_list() == [5]


def test_equations_apply_to_the_finest_rows():
    table = {"area": ["All", *"abcde"], "y": [nan, 1, 2, 3, 6, nan]}
    result = fit('var y; method em; y ~ 1; total y over area = "All"', table)
    assert result.data.y.tolist() == pytest.approx([15, 1, 2, 3, 6, 3])
    assert result.cells.se[0] == pytest.approx(result.cells.se[1]) and result.cells.se[0] > 0


def test_a_published_total_that_its_parts_miss_is_named():
    table = {"area": ["All", "a", "b"] * 2, "year": [1, 1, 1, 2, 2, 2], "y": [10, 4, 5, 3, 1, nan]}
    model = 'var y; method em; key area, year; total y over area = "All"'
    assert "row 1 (area All, year 1) has y 10 and its parts add up to 9" in message(
        fit(model, table), "observed_violation"
    )
    assert codes(fit(f"{model} within 1; y >= 0; y ~ 1", table)) == []


def test_a_total_below_its_published_parts_is_a_conflict_at_that_row():
    table = {"area": ["All", "a", "b", "c"], "y": [3, 4, nan, nan]}
    with pytest.raises(ConflictError, match=r"row 1 \(area All\): the observed cells already add up to 4"):
        fit('var y; method em; key area; total y over area = "All"; y >= 0', table)


@pytest.mark.parametrize(
    "lines, said",
    [
        ('total y over code = "0"', "rows 2 and 4 both have code 1.*differ in `p`"),
        ("key code, kind", "rows 2 and 4 both have code 1, kind a"),
        ('key code, id; total y over code = "O"', '`code` is never "O"'),
        ('keep kind == "b"', "`keep` selects no row"),
        ('keep p != "2"; y[4] = 1', "`keep` leaves out row 4"),
        ('keep p != "0"; total y over code = "0" by parent p', "a part of itself"),
        ('keep p != "1" and p != "0"; total y over code = "0" by parent p', 'its parent is "2", but no row has'),
        ('key code, id; total y over code = "0" by parent p', 'the parent of "1" is "0" here and "2" in a later row'),
    ],
)
def test_faults_of_the_layout_are_named(lines, said):
    table = {"code": list("0121"), "p": ["", "0", "1", "2"], "kind": ["a"] * 4, "id": range(4), "y": [1, 1, nan, 1]}
    with pytest.raises(ModelError, match=f"(?s){said}"):
        fit(f"var y; method em; y ~ 1; {lines}", table)


def test_overlapping_ranges_of_codes_are_refused():
    with pytest.raises(ModelError, match='"31-33" and "33-36", which overlap'):
        filled('total y over code = "0" by prefix', code=["0", "31-33", "33-36"], y=[3, 1, nan])


@pytest.mark.parametrize("seed", range(3))
def test_two_dimensions_give_the_fit_of_the_same_table_with_its_totals_in_columns(seed):
    generator = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([list("abcd"), list("vwxyz")], names=["r", "c"]).to_frame(index=False)
    cells["y"] = generator.normal(50, 10, 20)
    margins = [cells.groupby(by, as_index=False).y.sum() for by in "rc"]
    cells = cells.assign(by_r=cells.groupby("r").y.transform("sum"), by_c=cells.groupby("c").y.transform("sum"))
    cells.loc[generator.choice(20, 11, replace=False), "y"] = nan
    published = pd.concat([cells[["r", "c", "y"]], *margins], ignore_index=True).fillna({"r": "T", "c": "T"})
    ours = fit('var y; method em; y ~ 1; total y over r = "T"; total y over c = "T"', published).cells
    theirs = fit("var y; method em; y ~ 1; sum(y) = by_r by r; sum(y) = by_c by c", cells).cells
    np.testing.assert_allclose(ours[["value", "se"]], theirs[["value", "se"]], rtol=1e-6, atol=1e-8)
