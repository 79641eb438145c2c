"""Small synthetic files in the forms that agencies publish."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import emdsl
from emdsl.compile.data import Data
from emdsl.compile.spelling import file_notices
from emdsl.errors import DataError
from emdsl.tables import open_table, render_table, stack_imputations

nan = np.nan
# In each, @ is the hole in the column that is named, given with its values, the hole's spelling and the filled cell's.
FILES = {
    "preamble": (
        '\ufeff"Source","Our indicators",\r\n\r\n"Updated","2020-01-02",\r\n\r\n"Name","Code","1990","1991",\r\n'
        '"Alba","AL","1.5",@,\r\n"Brea, Rep.","BR","2","4.25",\r\n"Cora","CO","","7",\r\n',
        ("1991", [nan, 4.25, 7], '""', '"1234.5"'),
    ),
    "long preamble": (
        "".join(f"setting {n},{n}\n" for n in range(90)) + "\nsite,x,y\na,1,@\nb,2,3\n",
        ("y", [nan, 3], "", "1234.5"),
    ),
    "tabs and flags": (
        "unit,geo\\time\t2008 \t2009 \nN,AA\t10 \t@\nN,BB\t12 b\t1300 ep\nN,CC\t: c\t14 \n",
        ("2009", [nan, 1300, 14], ": ", "1234.5 "),
    ),
    "units": (
        "Well survey,,,\r\nid,depth,As,pH\r\n,m,ug/l,\r\nw1,@,< 0.5,7\r\nw2,12.2,13,6.5\r\n",
        ("depth", [nan, 12.2], "", "1234.5"),
    ),
    "units over numbers alone": ("t,v\ns,m/s\n1,@\n2,4\n", ("v", [nan, 4], "..", "1234.5")),
    "a dash for no unit": ("site,pH\n,-\na,@\nb,7\n", ("pH", [nan, 7], "", "1234.5")),
    "percent": ("school,rate\na,94%\nb,@\nc,0\n", ("rate", [94, nan, 0], "N/A", "1234.5%")),
    "dollars": ('g,pay\na,"$1,200"\nb,@\nc,$90\n', ("pay", [1200, nan, 90], "", '"$1,234.5"')),
    "euros": ("g;fee\na;€ 3,50\nb;@\nc;€ 1.000,00\n", ("fee", [3.5, nan, 1000], "…", "€ 1.234,5")),
    "footnotes": ("g,n\na,12*\nb,@\nc,7 (p)\nd,8[1]\ne,9²\n", ("n", [12, nan, 7, 8, 9], "...", "1234.5")),
}


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("form", FILES)
def test_a_published_form_needs_no_option_and_comes_back_but_for_its_holes(read, form, named):
    content, (name, values, hole, filled) = FILES[form]
    table = read(content.replace("@", hole), "data.txt", [name] * named)
    assert_array_equal(table.numeric(name), values)
    table = table.filled({name: (np.flatnonzero(np.isnan(values)), [1234.5])})
    assert render_table(table, "out.txt").decode() == content.replace("@", filled)


def test_a_preamble_and_years_on_a_worksheet(read):
    rows = {"Source": ["Updated", "Name", "Alba"], "Ours": ["today", "Code", "AL"]}
    rows |= {" " * n: [None, 1990 + n, n] for n in (1, 2, 3)}
    table = read(render_table(open_table(rows), "data.xlsx"), "data.xlsx")
    assert (table.names, table.n_rows) == (("Name", "Code", "1991", "1992", "1993"), 1)


@pytest.mark.parametrize(
    "first", ["Essex,(D),(D)", "Essex,m,s", ",s,s", "Essex,n/a,", "Essex,94%,$5", "in,x,x", ",-,-"]
)
def test_a_first_record_is_not_taken_for_units(read, first):
    assert read(f"county,a,b\n{first}\nKent,1,2\n,3,4\n").n_rows == 3


@pytest.mark.parametrize(
    ("cells", "values", "filled"),
    [
        (["(5)", "3"], [-5, 3], "(1200.25)"),
        (["($1,500.00)", "$(2)", "-$3"], [-1500, -2, -3], "($1,200.25)"),
        (["3,5 %", "\u22121 %"], [3.5, -1], "-1200,25 %"),
        (["12 500 €", "1,5 €"], [12500, 1.5], "-1 200,25 €"),
        (["CHF 1'200.50"], [1200.5], "-CHF 1'200.25"),
        (["£1.250"], [1.25], "-£1200.25"),
    ],
)
def test_numbers_are_read_and_filled_in_their_style(cells, values, filled):
    table = open_table({"a": [*cells, None]})
    assert_array_equal(table.numeric("a"), [*values, nan])
    table = table.filled({"a": ([len(cells)], [-1200.25])})
    assert table.texts("a", [len(cells)]) == [filled]


def test_whatever_is_filled_reads_back(read):
    generator = np.random.default_rng(0)
    values = np.append(generator.normal(size=40) * 10.0 ** generator.integers(-9, 20, 40), [1.125, 1200, -0.0])
    for example in ("$1,200", "(12,345.5)", "€ 3,50", "1.234.567,5", "7%", "1 234 €"):
        table = read(f"g;a\nx;{example}\n" + "x;\n" * len(values), decimal="." if "$" in example else None)
        written = render_table(table.filled({"a": (1 + np.arange(len(values)), values)}), "out.csv")
        assert read(written).numeric("a").tolist() == [table.numeric("a")[0], *values]


@pytest.mark.parametrize(
    "cells",
    [["1", "5 kg"], ["1", "5k"], ["1", "3 M"], ["1", "5b"], ["$1", "$5 b"], ["1", "5 bn"], ["1", "6 in"], ["$1", "€2"]]
    + [["0.5", "94%"], ["1", "(-5)"], ["1", "(5"], ["€1", "€1.200"]],
)
def test_what_may_be_another_unit_is_refused(cells):
    with pytest.raises(DataError, match="Row 2"):
        open_table({"a": cells}).numeric("a")


def test_flags_and_brackets_are_pointed_out_for_the_columns_used():
    data = {"x": [1, 2, 3, 4, 5], "y": ["2 b", "4.5 b", "6*", ":", "(1)"], "unused": ["1 e"] * 5}
    result = emdsl.solve("var x, y\ny ~ x\n", data)
    flags, brackets = (warning.message for warning in result.warnings if warning.code == "file")
    assert '"b" in 2 cells and "*" in 1 cell. The first is "2 b", in row 1 of column "y"' in flags
    assert "negative, in 1 cell" in brackets
    assert result.cells["value"][0] == pytest.approx(np.polyval(np.polyfit([1, 2, 3, 5], [2, 4.5, 6, -1], 1), 4))


def test_a_frame_loses_no_flag_and_no_sign_of_an_unused_column(read):
    table = read("a,b,c\n5%,5%,1 e\n,6%,\n").filled({"a": ([1], [7.0]), "c": ([1], [2.0])})
    assert table.to_native().rows() == [(5, "5%", "1 e"), (7, "6%", "2")]


def test_a_code_for_a_range_gives_its_cells_limits():
    model = emdsl.parse('var y\ncode "*" = "1-9", "s" = "<5"\nmethod em\ny ~ 1\n')
    limits = Data(model, open_table({"y": ["*", "12", "s", None]})).limits("y")
    assert (limits.lower.tolist(), limits.upper.tolist()) == ([1, 12, -np.inf, -np.inf], [9, 12, 5, np.inf])
    assert limits.open_upper.tolist() == [False, False, True, False]


def test_draws_hold_the_numbers_that_codes_stand_for(read):
    table = read("x,y\n0,-\n1,2\n2,\n").with_codes(["y"], {"-": (0, 0, False)})
    stacked = stack_imputations(table, [table.filled({"y": ([2], [4.0])})])
    assert_array_equal(read(render_table(stacked, "out.csv")).numeric("y"), [0, 2, nan, 0, 2, 4])


def test_flags_on_a_total_are_pointed_out():
    model = emdsl.parse("var y\ny ~ 1\nsum(y) = total\n")
    (notice,) = file_notices(Data(model, open_table({"y": [1, None], "total": ["5 p", "5 p"]})))
    assert '"p" in 2 cells' in notice.message
