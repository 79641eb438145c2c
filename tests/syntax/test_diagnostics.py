import pickle

import pytest

from emdsl.syntax import Diagnostic, ModelError, Source, Span, quote_name, suggest


def rendered(line, column, width=1):
    return str(ModelError(Source(line, "m.emm"), [Diagnostic("cause", Span(1, column, 1, column + width), "fix")]))


def test_layout():
    assert rendered("y ~ abc", 5, 3) == "m.emm:1:5: error: cause\n  1 | y ~ abc\n    |     ^^^\n    = hint: fix"


@pytest.mark.parametrize(("before", "cells"), [("\t", 4), ("収入", 4), ("q\u0301", 1), ("\x1b", 6)])
def test_the_caret_is_under_its_character(before, cells):
    assert rendered(before + "x", len(before) + 1).split("\n")[2] == "    | " + " " * cells + "^"


def test_a_long_line_is_windowed():
    _, excerpt, carets, _ = rendered("a" * 5000 + "X" + "a" * 5000, 5001).split("\n")
    assert len(excerpt) < 120
    assert excerpt.index("X") == carets.index("^")


def test_control_characters_are_escaped_everywhere():
    error = ModelError(Source("\x1b[2J\ud800", "\x07"), [Diagnostic("\x1b", Span(1, 1, 1, 2), "\u202e")])
    assert str(error).replace("\n", "").isprintable()


def test_a_span_outside_the_text_still_renders():
    assert str(ModelError(Source(""), [Diagnostic("cause", Span(9, 1, 9, 2))])) == "<model>:9:1: error: cause"


def test_the_error_survives_pickling():
    error = ModelError(Source("a\nb"), [Diagnostic("two", Span(2, 1, 2, 2)), Diagnostic("one", Span(1, 1, 1, 2))])
    copy = pickle.loads(pickle.dumps(error))
    assert [diagnostic.message for diagnostic in copy.diagnostics] == ["one", "two"]
    assert (str(copy), copy.exit_status) == (str(error), 2)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("incme", "income"), ("AGE", "age"), ("aeg", "age"), ("unit_price", "`unit price`"), ("zip", None), ("", None)],
)
def test_suggest(name, expected):
    assert suggest(name, ["income", "age", "unit price"]) == (expected and f"did you mean {expected}?")


@pytest.mark.parametrize(
    ("name", "written"),
    [("größe", "größe"), ("sum", "sum"), ("a b", "`a b`"), ("1", "`1`"), ("a`b", "`a``b`"), ("a\nb", "`a\\u{a}b`")],
)
def test_quote_name(name, written):
    assert quote_name(name) == written
