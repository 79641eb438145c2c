import gzip
import io
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from emdsl.errors import DataError, UsageError
from emdsl.tables import ReadOptions, delimited, open_table, render_table

nan = np.nan
CLEAN = "région,code,staff,wage\nGenève,007,1200,1.50\nZürich,010,,1234.25\nMálaga,3,15,\nGenève,4,7,-2.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "bom": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "dos": CLEAN.encode("cp850"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("1234.25", '"1,234.25"'),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "typographic": CLEAN.replace("-2.5", "\u22122.5").replace("1200", "１２００"),
    "header case": CLEAN.replace("région,code,staff,wage", " RÉGION ,Code, Staff,WAGE "),
    "title": "Staff, by region\n\n" + CLEAN,
    "padded title": "Staff survey,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\nMálaga", "\n\n,,,\nMálaga") + ",,,\n\n",
    "footnote": CLEAN + "\nSource: our survey\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
}


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


@pytest.mark.parametrize("expected", [(), ("région", "staff", "wage")])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values_and_its_own_bytes_back(read, form, expected):
    table = read(FORMS[form], expected=expected)
    assert_array_equal(table.numeric("staff"), [1200, nan, 15, 7])
    assert_array_equal(table.numeric("wage"), [1.5, 1234.25, nan, -2.5])
    codes, levels = table.categories("région")
    assert (codes.tolist(), levels) == ([0, 2, 1, 0], ("Genève", "Málaga", "Zürich"))
    assert render_table(table, "out.csv") == as_bytes(FORMS[form])


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.csv.gz", "out.parquet", "out.xlsx"])
@pytest.mark.parametrize("form", FORMS)
def test_imputed_values_read_back_exactly(read, form, name):
    filled = read(FORMS[form]).filled({"staff": ([1], [3000.0]), "wage": ([2], [0.1 + 0.2])})
    again = read(render_table(filled, name), name)
    assert again.numeric("staff").tolist() == [1200, 3000, 15, 7]
    assert again.numeric("wage").tolist() == [1.5, 1234.25, 0.1 + 0.2, -2.5]
    assert again.texts("code", [0, 1]) == ["007", "010"]


def test_only_the_imputed_cells_change(read):
    filled = read(EUROPEAN).filled({"staff": ([1], [30.0]), "wage": ([2], [1 / 3])})
    expected = EUROPEAN.replace("010;", "010;30").replace("15;", "15;0,3333333333333333")
    assert render_table(filled, "out.csv").decode() == expected


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", ["Москва", "Самара", "Новосибирск"]),
        ("cp1250", ["Łódź", "Gdańsk", "Świętokrzyskie"]),
        ("cp932", ["東京都", "ほっかいどう", "大阪府"]),
        ("gb18030", ["北京市", "上海市", "广东省"]),
    ],
)
def test_other_code_pages(read, encoding, words):
    text = f"{words[0]},x\n" + "".join(f"{word},1\n" for word in words)
    table = read(text.encode(encoding), expected=[words[0]])
    assert table.texts(words[0], range(3)) == words
    assert "--encoding" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3\n4,5\n", "Line 3 .* has 1 field, but the header has 2"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* has 3 fields"),
        ("a,a\n1,2\n", "duplicate header: columns 1 and 2"),
        ("a,b\n1,2\n-inf,3\n", 'Row 2, column "a" .* infinite'),
        ("a,b\n1e999,2\n", "infinite"),
        ("a,b\n1,2\n(D),3\n", r'missing "\(D\)"'),
        ("a,b\n1.5-,2\n", "minus sign in front"),
        ('a,b\n"1,234",2\n', 'could be 1234 or 1.234. Give --thousands "," .* --decimal ","'),
        ("a;b\n1.234;2\n", "ambiguous"),
        ('a,answers\n"1,234","1,2"\n', "ambiguous"),
        ("a,b\n1,2\na,b\n3,4\n", "Row 2, .* header is repeated"),
        ("a;b\n1.5;2\n2,5;3\n4.5;1\n", "one mark"),
        ('a,b\n1,"x\n2,y\n', "never closed"),
        ("a,b\n1,x\x00y\n2,abcdefghijklmnopqrstuvwxyz\n", "Line 2 .* NUL"),
        ("a,b\n1,Genève\n".encode() + b"2,\x96\n", "UTF-8 but for the byte 0x96 on line 3"),
        ("<html><table></table></html>", "HTML"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-5], "incomplete gzip"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content).numeric("a")


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ('a,b\n"1,234",2\n', {"thousands": ","}, 1234),
        ('a,b\n"1,234",2\n', {"decimal": ","}, 1.234),
        ("a;b\n1.234;2\n", {"thousands": "."}, 1234),
        ("a;b\n1.234;2\n", {"decimal": "."}, 1.234),
        ("a,b\n1.234,2\n", {}, 1.234),
        ("a\n1,5\n", {}, 1.5),
        ("x,y\na,b\n5,2\n", {"header_row": 2}, 5),
        ("a:b\n5:2\n", {"delimiter": ":"}, 5),
    ],
)
def test_options_settle_what_the_file_cannot(read, content, options, value):
    assert read(content, **options).numeric("a").tolist() == [value]


@pytest.mark.parametrize(
    "options",
    [
        {"delimiter": "ab"},
        {"delimiter": 5},
        {"decimal": ";"},
        {"decimal": ",", "thousands": ","},
        {"header_row": 0},
        {"encoding": "klingon"},
        {"format": "doc"},
        {"sheet": "one"},
    ],
)
def test_bad_options(read, options):
    with pytest.raises(UsageError, match="--" + next(iter(options)).replace("_", "-")):
        read(CLEAN, **options)


def test_an_imputed_fraction_cannot_be_taken_for_thousands(read):
    written = render_table(read("g;x\na;1\nb;\n").filled({"x": ([1], [1.125])}), "out.csv")
    assert written.endswith(b"b;1,1250\n")
    assert read(written).numeric("x").tolist() == [1, 1.125]


def test_missing_spellings_and_ignored_cells(read):
    table = read("a,b\nNA,1\n.,1\n#N/A,1\n-999.0,1\n(D),1\nword,1\n4,1\n")
    values = table.numeric("a", ["-999", "(D)"], ignore=np.arange(7) == 5)
    assert_array_equal(values, [nan] * 6 + [4])


def test_a_row_with_every_cell_missing_keeps_its_place(read):
    table = read("a,b\n1,2\n,\n3,4\n")
    assert_array_equal(table.numeric("a"), [1, nan, 3])
    assert "kept as data" in table.notes[0]
    assert_array_equal(read("a\n1\n\n3\n").numeric("a"), [1, nan, 3])


def test_a_total_row_is_pointed_out(read):
    assert '"Total", was read as data' in read("g,a\nx,1\ny,2\nTotal,3\n").notes[0]


def test_kinds(read):
    table = read("n,t,d,e\n1,x,2024-01-02,\n2,3,2024-01-03,NA\n")
    assert [table.kind(name) for name in table.names] == ["number", "text", "date", "empty"]
    assert read("n,d\n1,22 Mar 2021\n2,01apr2021\n").kind("d") == "date"


def test_codes_stay_text_in_a_frame(read):
    frame = read("zip,section,price,n\n007,1.1,1.50,1\n010,1.10,2.25,2\n").to_native()
    assert frame.rows() == [("007", "1.1", 1.5, 1), ("010", "1.10", 2.25, 2)]


def test_a_new_delimiter_is_quoted_everywhere(read):
    table = read("a\tb\nx,y\t1\nz\t2\n\nSource: us, them\n", "data.tsv")
    assert render_table(table, "out.csv") == b'a,b\n"x,y",1\nz,2\n\n"Source: us, them"\n'


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(EUROPEAN.encode()))))
    assert render_table(open_table("-", ReadOptions()), "-").decode() == EUROPEAN


def test_absent_file(tmp_path):
    with pytest.raises(DataError, match="does not exist"):
        open_table(tmp_path / "absent.csv")


def test_holes_are_counted_in_any_column(read):
    table = read("n,t,full,r\n1,x,a,<5\n,NA,b,:\n-9,,c,1\n")
    assert table.hole_counts(table.names, ["-9"]) == {"n": 2, "t": 2, "r": 1}
    assert table.filled({"n": ([1, 2], [2.0, nan])}).hole_counts(["n"]) == {"n": 1}


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "odd",
    [
        "1,2,3",
        '"a",""," b ""c"" "',
        ",,",
        "é,NA, 3 ",
        "",
        "1,2",
        "1,2,3,4",
        '"a,b",2',
        '"a\nb",2,3',
        '5",2,3',
        "1,\r2,3",
    ]
    + ['1,2,"a\nb,c,d"', "1,2\n1,2,3,4", "\ufeff1,2,3", "#1,2,3"],
)
def test_a_long_file_is_split_the_same_by_either_method(read, monkeypatch, odd, end):
    def outcome(content):
        try:
            table = read(content)
        except DataError as error:
            return str(error)
        return table.notes, table.to_native().rows(), render_table(table, "out.csv")

    lines = ["a,b,c", *["7,,9"] * 600]
    contents = [end.join([*lines[:at], odd, *lines[at:]]) + last for at, last in [(560, end), (580, end), (601, "")]]
    assert delimited.split_regular(end.join(lines), ",") is not None
    quick = list(map(outcome, contents))
    monkeypatch.setattr(delimited, "split_regular", lambda *_: None)
    assert quick == list(map(outcome, contents))
