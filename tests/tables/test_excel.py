import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from emdsl.errors import DataError, UsageError
from emdsl.tables import open_table, render_table, stack_imputations, table_from_columns

nan = np.nan
ROWS = [
    ["région", "code", "day", "wage", "ok"],
    ["Genève", "007", datetime.datetime(2024, 1, 2), 1.5, True],
    ["Zürich", 10, datetime.datetime(2024, 1, 3), None, False],
    ["Genève", "x", datetime.datetime(2024, 1, 4), 0.123456789012345, True],
]


def workbook(rows=ROWS, top=0, left=0, edit=None):
    book = openpyxl.Workbook()
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if value is not None:
                book.active.cell(top + i + 1, left + j + 1, value)
    if edit:
        edit(book)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def load(content):
    return openpyxl.load_workbook(io.BytesIO(content))


def repacked(content, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(file, "w") as target:
        for name in source.namelist():
            target.writestr(name, change(source.read(name)) if name.endswith("sheet1.xml") else source.read(name))
    return file.getvalue()


def prefixed(xml):
    return re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")


def highlighted(sheet):
    return {cell.coordinate: cell.value for row in sheet.rows for cell in row if cell.fill.fgColor.rgb == "FFFFF2CC"}


@pytest.mark.parametrize(
    ("content", "place"),
    [
        (workbook(), "D3"),
        (workbook(top=3, left=25), "AC6"),
        (workbook([["Wages in 2024"], [], *ROWS[:2], [], *ROWS[2:], [], ["Source: our survey"]]), "D6"),
        (workbook([*ROWS[:3], [*ROWS[3][:3], "0,123456789012345", True]]), "D3"),
        (repacked(workbook(), prefixed), "D3"),
    ],
    ids=["plain", "offset", "titled", "number as text", "prefixed"],
)
def test_layouts_read_alike_and_are_filled_in_place(read, content, place):
    table = read(content, "data.xlsx")
    assert_array_equal(table.numeric("wage"), [1.5, nan, 0.123456789012345])
    assert table.categories("région")[1] == ("Genève", "Zürich")
    assert table.texts("code", range(3)) == ["007", "10", "x"]
    assert table.kind("day") == "date"
    written = render_table(table.filled({"wage": ([1], [0.1 + 0.2])}), "out.xlsx")
    assert highlighted(load(written).active) == {place: 0.1 + 0.2}
    again = read(written, "out.xlsx")
    assert again.numeric("wage").tolist() == [1.5, 0.1 + 0.2, 0.123456789012345]
    assert again.to_native().drop("wage").equals(table.to_native().drop("wage"))


def test_a_sheet_as_csv(read):
    text = render_table(read(workbook(), "data.xlsx").filled({"wage": ([1], [2.0])}), "out.csv").decode()
    assert text.splitlines()[1:3] == ["Genève,007,2024-01-02,1.5,true", "Zürich,10,2024-01-03,2,false"]


def test_other_sheets_formats_and_formulas_survive(read):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        book.add_worksheet("About").write("A1", "Read me")
        sheet = book.add_worksheet("Data & more")
        sheet.write_row("A1", ["id", "share", "twice"])
        sheet.write_column("A2", [7, 8], book.add_format({"num_format": "000"}))
        sheet.write("B2", 0.5, book.add_format({"num_format": "0.0%"}))
        sheet.write_blank("B3", None, book.add_format({"num_format": "yyyy-mm-dd"}))
        sheet.write_formula("C2", "=2*B2", value=1)
    table = read(file.getvalue(), "data.xlsx", ["share"])
    book = load(render_table(table.filled({"share": ([1], [0.25]), "twice": ([1], [0.5])}), "out.xlsx"))
    sheet = book["Data & more"]
    assert (book["About"]["A1"].value, sheet["C2"].value) == ("Read me", "=2*B2")
    assert [sheet[place].number_format for place in ("A2", "B2", "B3")] == ["000", "0.0%", "0.0%"]
    assert highlighted(sheet) == {"B3": 0.25, "C3": 0.5}


def test_a_row_that_the_sheet_does_not_store_is_filled(read):
    table = read(workbook([["a", "b"], [1, 2], [], [3, 4]]), "data.xlsx")
    written = render_table(table.filled({"b": ([1], [6.0]), "a": ([1], [5.0])}), "out.xlsx")
    assert list(load(written).active.values) == [("a", "b"), (1, 2), (5, 6), (3, 4)]


def test_an_imputed_formula_leaves_no_trace_in_the_order_of_calculation(read):
    file = io.BytesIO(workbook([["a", "b"], [1, "=NA()"], [3, 4]]))
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("xl/calcChain.xml", '<calcChain><c r="B2" i="1"/></calcChain>')
    written = render_table(read(file.getvalue(), "data.xlsx").filled({"b": ([0], [2.0])}), "out.xlsx")
    assert "xl/calcChain.xml" not in zipfile.ZipFile(io.BytesIO(written)).namelist()
    assert highlighted(load(written).active) == {"B2": 2}


def test_choosing_a_sheet(read):
    def add(book):
        sheet = book.create_sheet("Later")
        sheet.append(["price", "n"])
        sheet.append([9, 1])

    content = workbook(edit=add)
    assert "--sheet" in read(content, "data.xlsx").notes[0]
    for choice in ({"sheet": "later"}, {"sheet": 2}, {"sheet": "2"}, {"expected": ["price"]}):
        assert read(content, "data.xlsx", **choice).names == ("price", "n")
    with pytest.raises(UsageError, match='"Sheet", "Later"'):
        read(content, "data.xlsx", sheet="other")


@pytest.mark.parametrize("change", [bytes, prefixed])
@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1"])
def test_errors_and_uncalculated_formulas_are_not_taken_for_missing(read, cell, change):
    content = repacked(workbook([["a", "b"], [1, 2], [2, cell], [3, 4]], top=1, left=1), change)
    with pytest.raises(DataError, match=f'Row 2, column "b" .* "{re.escape(cell)}"'):
        read(content, "data.xlsx").numeric("b")


def test_the_error_na_is_missing(read):
    assert_array_equal(read(workbook([["a", "b"], [1, "#N/A"], [2, 3]]), "data.xlsx").numeric("b"), [nan, 3])


def test_merged_cells_count_in_each_row_and_are_pointed_out(read):
    rows = [["g", "a"], ["x", 1], [None, 2], ["y", 3]]
    table = read(workbook(rows, edit=lambda book: book.active.merge_cells("A2:A3")), "data.xlsx")
    assert table.categories("g")[0].tolist() == [0, 0, 1]
    assert "A2:A3" in table.notes[0]


def test_a_value_imputed_under_a_merged_range_is_not_hidden(read):
    rows = [["g", "a", "b"], ["x", 1, None], ["y", 3, 4]]
    table = read(workbook(rows, edit=lambda book: book.active.merge_cells("B2:C2")), "data.xlsx")
    assert highlighted(load(render_table(table.filled({"b": ([0], [9.0])}), "out.xlsx")).active) == {"C2": 9}


def test_text_stays_text():
    texts = ["=1+1", "+1", "@SUM(A1)", "{=A1}", "http://example.org", "<r>x</r>", "007", "1e5"]
    sheet = load(render_table(open_table({"=name": texts}), "out.xlsx")).active
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in sheet["A"]] == [
        (text, "s", None) for text in ["=name", *texts]
    ]


def test_a_csv_as_a_sheet(read):
    table = read("id,price,long,note\n007,1.50,12345678901234567890,=A1\n008,,1,x\n").filled({"price": ([1], [2.5])})
    sheet = load(render_table(table, "out.xlsx")).active
    assert list(sheet.values)[1] == ("007", 1.5, "12345678901234567890", "=A1")
    assert (sheet["B2"].number_format, sheet["D2"].data_type) == ("0.00", "s")
    assert highlighted(sheet) == {"B3": 2.5}


def test_what_excel_cannot_hold_becomes_text():
    frame = pd.DataFrame(
        {"zoned": pd.to_datetime(["2024-01-02"], utc=True), "old": [datetime.date(1850, 1, 2)], "big": [2**60 + 1]}
    )
    values = list(load(render_table(open_table(frame), "out.xlsx")).active.values)[1]
    assert values == ("2024-01-02 00:00:00+00:00", "1850-01-02", str(2**60 + 1))


def test_too_much_for_a_sheet():
    with pytest.raises(DataError, match="1,048,576"):
        render_table(table_from_columns({"a": np.zeros(2**20)}), "out.xlsx")
    with pytest.raises(DataError, match="32,767"):
        render_table(table_from_columns({"a": ["x" * 40_000]}), "out.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [(workbook([]), "is empty"), (workbook(ROWS[:1]), "no rows"), (workbook()[:900], "damaged")],
    ids=["empty", "header only", "cut short"],
)
def test_refusals(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content, "data.xlsx")


def without_references(xml):
    return re.sub(rb'(<(?:c|row)) r="\w+"', rb"\1", xml)


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1"])
def test_cells_that_do_not_state_their_place(read, cell):
    table = read(repacked(workbook([["a", "b"], [1, 2], [2, cell], [3, 4]]), without_references), "data.xlsx")
    assert table.texts("b", range(3)) == ["2", cell, "4"]
    assert highlighted(load(render_table(table.filled({"b": ([1], [3.0])}), "out.xlsx")).active) == {"B3": 3}


def test_a_shared_formula_that_was_never_calculated(read):
    def shared(xml):
        xml = re.sub(rb"<f>A2</f><v ?/?>(</v>)?", b'<f t="shared" ref="B2:B3" si="0">A2</f><v>1</v>', xml)
        return re.sub(rb"<f>A3</f><v ?/?>(</v>)?", b'<f t="shared" si="0"/>', xml)

    table = read(repacked(workbook([["a", "b"], [1, "=A2"], [2, "=A3"], [3, 4]]), shared), "data.xlsx")
    with pytest.raises(DataError, match="Row 2, .* never calculated"):
        table.numeric("b")


def test_the_zero_that_xlsxwriter_stores_for_a_formula_is_no_observation(read):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([["x", "y", "given"], [0, 5], [2, "=A3*2"]]):
            sheet.write_row(row, 0, cells)
        sheet.write_formula("C2", "=A2", value=0)
        sheet.write_formula("C3", "=A3", value=2)
    table = read(file.getvalue(), "data.xlsx")
    assert table.numeric("given").tolist() == [0, 2]
    with pytest.raises(DataError, match=r'Row 2, .* "=A3\*2", which is a formula that was never calculated'):
        table.numeric("y")


@pytest.mark.parametrize("first", [10**19 + 1, 10**17 + 1, 2**53, 10**15 + 1])
def test_long_identifiers_stay_distinct(read, first):
    wanted = [str(first), str(first + 1)]

    def exact(xml):
        return xml.replace(b"<v>71</v>", b"<v>%d</v>" % first).replace(b"<v>72</v>", b"<v>%d</v>" % (first + 1))

    sheet = read(repacked(workbook([["id", "a"], [71, 1], [72, 2]]), exact), "data.xlsx")
    assert list(sheet.categories("id")[1]) == wanted
    decimals = pl.DataFrame({"id": wanted, "a": [1, 2]}).cast({"id": pl.Decimal(30, 0)})
    for table in (stack_imputations(sheet, []), open_table(decimals), read("id,a\n{},1\n{},2\n".format(*wanted))):
        assert [row[-2] for row in load(render_table(table, "out.xlsx")).active.values][1:] == wanted


@pytest.mark.parametrize("year", [1900, 1904])
def test_times_durations_and_the_first_dates_stay_as_they_were(read, year):
    moment = datetime.datetime
    rows = [
        ("time", "day", "moment", "elapsed"),
        (datetime.time(9, 30), moment(year, 1, 2), moment(year, 1, 1, 12), datetime.timedelta(hours=36)),
        (datetime.time(0, 0), moment(year, 2, 28), moment(year, 3, 1, 6), datetime.timedelta(hours=100, seconds=5)),
    ]

    def calendar(book):
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904 if year == 1904 else book.epoch

    table = read(workbook(rows, edit=calendar), "data.xlsx")
    assert (
        render_table(table, "out.csv").decode().splitlines()[1]
        == f"09:30:00,{year}-01-02,{year}-01-01 12:00:00,36:00:00"
    )
    anew = load(render_table(stack_imputations(table, []), "out.xlsx")).active
    assert [row[2:] for row in anew.values] == rows
