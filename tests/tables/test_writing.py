import errno
import os
import signal

import numpy as np
import pytest

from emdsl.cli import main
from emdsl.errors import DataError, UsageError
from emdsl.tables import (
    check_destinations,
    check_table_format,
    open_table,
    render_table,
    table_from_columns,
    write_files,
)

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and named pipes")


@pytest.fixture
def earlier(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path in paths:
        path.write_bytes(b"old")
    return paths


def contents(folder):
    return [path.read_bytes() for path in sorted(folder.iterdir())]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), DataError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failure_on_the_second_file_leaves_both_whole(earlier, tmp_path, monkeypatch, failure, raised):
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise failure

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(raised):
        write_files(dict.fromkeys(earlier, b"new"))
    assert contents(tmp_path) == [b"old", b"old"]


def test_an_interrupt_waits_until_every_file_is_in_place(earlier, tmp_path, monkeypatch):
    rename = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (rename(*paths), signal.raise_signal(signal.SIGINT)))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    try:
        with pytest.raises(KeyboardInterrupt):
            write_files(dict.fromkeys(earlier, b"new"))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert contents(tmp_path) == [b"new", b"new"]


@posix
def test_links_and_permissions_are_kept(earlier, tmp_path):
    earlier[0].chmod(0o600)
    (link := tmp_path / "link.csv").symlink_to(earlier[0])
    write_files({link: b"new"})
    assert (link.is_symlink(), earlier[0].read_bytes(), earlier[0].stat().st_mode & 0o777) == (True, b"new", 0o600)


@posix
def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_files({pipe: b"new"})
    assert (os.read(reader, 10), pipe.is_fifo()) == (b"new", True)
    os.close(reader)


def test_standard_output(capsysbinary):
    write_files({"-": b"a\xe9\n"})
    assert capsysbinary.readouterr().out == b"a\xe9\n"


def test_the_input_is_overwritten_only_by_force(earlier, tmp_path):
    os.link(earlier[0], alias := tmp_path / "alias.csv")
    for output in (earlier[0], alias):
        with pytest.raises(UsageError, match="--force"):
            check_destinations([output], [earlier[0]])
        check_destinations([output], [earlier[0]], force=True)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (["a.csv", "./a.csv"], "same file"),
        (["-", "-"], "Only one"),
        (["."], "is a folder"),
        (["absent/a.csv"], "does not exist"),
        (["a\x00.csv"], "NUL"),
    ],
)
def test_bad_destinations(tmp_path, monkeypatch, outputs, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match=message):
        check_destinations(outputs, [])


@pytest.mark.parametrize(
    ("name", "message"), [("out", "Cannot tell"), ("out.xpt", "read but not written"), ("out.xlsx.gz", "compressed")]
)
def test_names_that_no_table_can_be_written_to(name, message):
    with pytest.raises(UsageError, match=message):
        check_table_format(name)


@pytest.mark.parametrize("name", ["-", "/dev/stdout", "/dev/fd/1"])
def test_standard_output_holds_the_table_alone(tmp_path, capsys, name):
    (model := tmp_path / "model.emm").write_text("var y\ny ~ 1\n")
    (data := tmp_path / "data.csv").write_text("g,y\na,1\nb,\nc,3\n")
    with pytest.raises(SystemExit):
        main(["solve", str(model), str(data), "-o", name])
    assert capsys.readouterr().out == "g,y\na,1\nb,2\nc,3\n"


def test_no_text_becomes_a_formula_in_a_table_that_we_compose():
    texts = ["=1+1", " +A1", "-2+3", "@SUM(A1)", "\tx", "-5", "a=b"]
    columns = {"=name": texts, "value": np.full(len(texts), -1.5)}
    lines = render_table(table_from_columns(columns), "cells.csv").decode().split("\n")
    assert [line.removesuffix(",-1.5") for line in lines[1:-1]] == [*("'" + text for text in texts[:5]), "-5", "a=b"]
    assert lines[0] == "'=name,value"
    assert render_table(open_table(columns), "out.csv").startswith(b"=name,value\n=1+1,")
