"""Each kind of hint, followed as a user would: the run must then succeed, and no observed cell be lost."""

import re
import shlex
from pathlib import Path

import polars as pl
import pytest

MODEL = "var x, y\ny ~ x\n"


def write(cells, other="a", model=MODEL):
    rows = zip(range(1, 99), ["2.1", "3.9", "6.2", "7.8", "10.1", "", *cells], strict=False)
    Path("data.csv").write_text("x,y,g\n" + "".join(f"{x},{y},{other if x % 2 else 'b'}\n" for x, y in rows))
    Path("model.emm").write_text(model)


def solve(cli, *options):
    return cli("solve", "model.emm", "data.csv", "--backend", "direct", "--cells", "cells.csv", *options)


def follow(cli, *first_words):
    """Add the statements that the error quotes and that start with these words. Gives the filled cells by row."""
    refused = solve(cli)
    assert refused.status == 2
    statements = [quoted for quoted in re.findall("`([^`]+)`", refused.err) if quoted.split()[0] in first_words]
    assert len(statements) == len(first_words)
    Path("model.emm").write_text(Path("model.emm").read_text() + "\n".join(statements).replace("NUMBER", "14") + "\n")
    run = solve(cli)
    assert run.status == 0, run.err
    return dict(pl.read_csv("cells.csv").select("row", "value").rows())


@pytest.mark.parametrize("cells", [["(D)"], ["(D)", "x", "(D)"], ["-"], ["n.d."], ["inf"], ["#DIV/0!"], ['say ""no""']])
def test_missing(cli, cells):
    write([f'"{cell}"' for cell in cells])
    assert list(follow(cli, "missing")) == list(range(6, 7 + len(cells)))


def test_missing_spares_a_factor_with_the_same_text(cli):
    write(["S"], other="S", model="var x, y\nfactor g\ny ~ x + g\n")
    assert 'write NA in these cells instead if it uses "g"' in solve(cli).err
    write(["NA"], other="S", model="var x, y\nfactor g\ny ~ x + g\n")
    assert solve(cli).status == 0


@pytest.mark.parametrize("cell", ["-", "fourteen", "14 kg", "c. 14"])
def test_a_code(cli, cell):
    write([cell])
    assert list(follow(cli, "code")) == [6]


@pytest.mark.parametrize("cell", ["78115 x", "<0.5", "1-9", "65+", "5 kg", "5-", "12 or so", "€3 M", "=A1", "1.2.3"])
def test_a_cell_that_says_something_is_never_called_missing(cli, cell):
    write([cell])
    assert "Row 7" in (error := solve(cli).err) and "missing" not in error
    write(["(D)", cell, "-"])
    assert '`missing "(D)"`' in solve(cli).err


def test_a_factor(cli):
    write([], model="var x, y, g\ny ~ x + g\n")
    assert "move g from `var` to `factor`" in solve(cli).err
    write([], model="var x, y\nfactor g\ny ~ x + g\n")
    assert solve(cli).status == 0


@pytest.mark.parametrize(("choice", "value"), [(0, 2200), (1, 2.2)])
def test_the_decimal_mark(cli, choice, value):
    Path("data.csv").write_text('x,y\n1,"1,100"\n2,\n3,"3,300"\n4,"4,400"\n')
    Path("model.emm").write_text(MODEL)
    option = re.findall(r'--\w+ "."', solve(cli).err)[choice]
    assert solve(cli, *shlex.split(option)).status == 0
    assert pl.read_csv("cells.csv")["value"].to_list() == [pytest.approx(value)]


def test_a_footnote_in_brackets(cli):
    write(["(1)"])
    assert 'The first is "(1)"' in solve(cli).err
    write(["(1)"], model=MODEL + 'missing "(1)"\n')
    assert "brackets" not in solve(cli).err
    assert pl.read_csv("cells.csv")["row"].to_list() == [6, 7]


@pytest.mark.parametrize(
    ("statements", "value"), [('key g\ntotal y over g = "Total"\n', 7), ('keep g != "Total"\n', 2)]
)
def test_a_last_row_of_totals(cli, statements, value):
    Path("data.csv").write_text("g,y\na,1\nb,3\nc,\nTotal,11\n")
    Path("model.emm").write_text("var y\ny ~ 1\n")
    assert "`total ... over`, or leave it out with `keep`" in solve(cli).err
    Path("model.emm").write_text("var y\ny ~ 1\n" + statements)
    assert solve(cli).status == 0
    assert pl.read_csv("cells.csv")["value"].to_list() == [pytest.approx(value)]


def test_a_last_row_that_was_taken_for_padding(cli):
    Path("model.emm").write_text("var y\ny ~ 1\n")
    Path("data.csv").write_text("x,y\n1,1\n2,3\n,\n")
    assert "write NA in one of its cells" in solve(cli).err
    Path("data.csv").write_text("x,y\n1,1\n2,3\nNA,\n")
    assert solve(cli).status == 0
    assert pl.read_csv("cells.csv").select("row", "value").rows() == [(3, pytest.approx(2))]


@pytest.mark.parametrize(("cell", "lower", "upper"), [("<12", 0, 12), ("16+", 16, 99), ("15-17", 15, 17)])
def test_a_range(cli, cell, lower, upper):
    write([cell])
    assert lower <= follow(cli, "censored", "method")[7] <= upper


def test_a_word_for_below_detection(cli):
    Path("data.csv").write_text("x,y\n1,0.6\n2,1.1\n3,1.4\n4,2.2\n5,2.4\n1,BDL\n")
    Path("model.emm").write_text(MODEL)
    assert follow(cli, "code", "method")[6] < 0.5


def test_a_date(cli):
    Path("data.csv").write_text("x,y\n1,2021-03-01\n2,2021-03-09\n3,\n4,2021-03-21\n5,2021-03-29\n")
    Path("model.emm").write_text(MODEL)
    assert "Take y out of `var`, and add `date y` and `method em`" in solve(cli).err
    Path("model.emm").write_text("var x\ndate y\nmethod em\ny ~ x\n")
    assert solve(cli, "-o", "-").out.splitlines()[3] == "3,2021-03-15"
