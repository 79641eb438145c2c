"""Whatever the input, the front end gives a Model or a printable EmdslError."""

import os
import re

from hypothesis import given, settings
from hypothesis import strategies as st

from emdsl.errors import EmdslError
from emdsl.syntax import parse, quote_name, resolve_ranges
from emdsl.syntax.decoding import decode

seeded = settings(
    max_examples=int(os.environ.get("EMDSL_FUZZ_EXAMPLES", 200)), derandomize=True, database=None, deadline=None
)

HEAD = "var y, a, `b c`\nfactor g\nparam T = -4\n"
STATEMENTS = [
    "label g, id",
    'missing "(D)", -999',
    'missing y where flag == "N"',
    "weights w",
    "split by year",
    "method em",
    "start y[9] = T / 2",
    "log(y), a ~ 0 + (`b c` + g)*g + `b c`^2 where k > 0",
    "y ~ . - a",
    "twoway y, a",
    "0 <= y, a[2] <= 1e6",
    "softmax(missing y) = total by g within 0.5",
    'sum(w * y where g not in ("n", 1)) >= -0.4 * mean(observed y)\n  where not (k < 1 or m != 2) and k = 3',
    "integer y",
    'code "-" = 0, "*" = "1-9"',
    'ordered size = "S", "M"',
    "censored y .. a",
    "date d",
    'param S = "n"',
    "sample weights v",
    "y = 0 or 5 <= y <= sum(a .. `b c`) where k > 0",
    'sum(g == "F" and not a > 0) = women by h',
    'skip a where g in (S, "no")',
    "series year, month by g",
    "series log(y .. a)",
    "g, y ~ log(lag(y, 2)) + (1 + a | h/i)\nfactor h, i",
    "y >= lag(y)",
    "constant a by g",
    "key g, code",
    "keep not (k == 5) and g != S",
    "total y over g = S by parent p within 2 where k > 0",
]
PIECE = re.compile(r'\w+|"[^"]*"|`[^`]*`|[<>=!]=|\S|\n')
PIECES = sorted(
    {*PIECE.findall(HEAD + "\n".join(STATEMENTS)), *"\"'`#\\&|;%≥−“²:/", "**", "1e999", "exp", "\n  ", "prefix"}
)
ANY_TEXT = st.text(st.characters(exclude_categories=()))


def outcome(read):
    try:
        read()
    except EmdslError as error:
        assert str(error).replace("\n", "").isprintable()


def test_the_seed_model_is_valid():
    parse(HEAD + "\n".join(STATEMENTS))


@seeded
@given(ANY_TEXT)
def test_any_text(text):
    outcome(lambda: parse(text))


@seeded
@given(st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"# coding: ", b"var y\ny ~ "]), st.binary())
def test_any_bytes(prefix, data):
    outcome(lambda: parse(decode(prefix + data, "m.emm")))


@seeded
@given(st.lists(st.sampled_from(PIECES), max_size=12), st.sampled_from(["", " "]))
def test_any_tokens(pieces, gap):
    outcome(lambda: parse(HEAD + gap.join(pieces)))


@seeded
@given(
    st.sampled_from(STATEMENTS),
    st.lists(st.tuples(st.integers(0, 99), st.integers(0, 2), st.sampled_from(["", *PIECES])), min_size=1, max_size=3),
)
def test_mutated_models(statement, edits):
    pieces = re.findall(rf"(?:{PIECE.pattern}) *", statement)
    for place, removed, inserted in edits:
        start = place % len(pieces)
        pieces[start : start + removed] = [inserted + " "]
    outcome(lambda: resolve_ranges(parse(f"{HEAD}{''.join(pieces)}\na ~ 1"), ["y", "a", "b c", "g"]))


@seeded
@given(ANY_TEXT | st.text('`\\u{}a1 e\u0301\u200b\u200d\xa0ˆ"#ب'))
def test_any_column_name_can_be_written(name):
    written = quote_name(name)
    model = parse(f"var {written}\n{written} ~ 1\nsum(missing {written}) = 1")
    assert model.equations[0].response.name == model.constraints[0].relations[0].left.argument.name == name
