"""The Pygments lexer and the TextMate grammar, against models whose keywords are marked, and against each other."""

import json
import re
import subprocess
import sys

import pytest
import textmate
from hypothesis import given, settings
from hypothesis import strategies as st
from pygments.lexers import get_lexer_by_name, get_lexer_for_filename
from pygments.token import Comment, Error, Keyword, Name, Number, Operator, Punctuation, String
from support import MODELS, ROOT, shared

from emdsl.highlighting import EmmLexer
from emdsl.syntax.tokens import keyword_terminals

# One letter for each colour. A name has none.
LETTERS = {Keyword: "k", Name.Function: "f", Name.Constant: "m", Number: "n", String: "s", Comment.Single: "c"}
LETTERS |= {Operator: "o", Punctuation: "p", Error: "!"}
SCOPES = {"keyword.other": "k", "support.function": "f", "constant.language": "m", "constant.numeric": "n"}
SCOPES |= {"string.quoted": "s", "comment.line": "c", "keyword.operator": "o", "punctuation.emm": "p"}

# Keywords are in capitals, and @ is a column.
MARKED = """
VAR @, a,
@
FACTOR @
LABEL a, @
PARAM @ = 3, b = "where"  # total by
MISSING @ WHERE @ == "N"
MISSING -99, "<5"
MISSING -9 WHERE a > 0
WEIGHTS @
SAMPLE WEIGHTS @
SPLIT BY @
METHOD em
START @[2] = 1.5e3
INTEGER @ .. @
CODE "-" = 0
ORDERED @ = "S", "M"
DATE @
CENSORED @
SKIP @ WHERE @ NOT IN (1, 2) OR @ IN ("a") AND NOT (@ > 0)
CONSTANT @ BY @
KEY @
KEEP @ == 5
KEEP (@ == 5)
KEEP NOT a == 5
SERIES @ BY @
TWOWAY log(@), b
TOTAL @ OVER @ = "All" BY PREFIX WITHIN 2
TOTAL @
    OVER @ = "All"
    BY PARENT @
@ ~ @ + log(@) + (1 | @) WHERE @ > 0
@, a ~ . WHERE a > 0 AND
    @ IN (1, 2)
  @ >= 0
@ - 1 ≥ lag(@)
@ = 0 OR @ >= 5
`var` + `a by b` = @ WITHIN @
sum(MISSING a) + sum(OBSERVED @) + sum(@ WHERE a > 0) = @ BY @
sum(@) =  # a line that goes on
@ BY a
mean(
    @ WHERE a > 0
) <= @
    BY @
    WHERE @ > 0
"""


def by_pygments(text):
    return "".join(LETTERS.get(kind, " ") * len(piece) for _, kind, piece in EmmLexer().get_tokens_unprocessed(text))


def by_textmate(text):
    return "".join(SCOPES.get(".".join(scope.split(".")[:2]), " ") for scope in textmate.scopes(text))


def marked(column):
    """The model with that column, and whether each character is part of a keyword."""
    text = MARKED.replace("@", column)
    keyword = re.sub(r"\b[A-Z]{2,}\b", lambda word: "\0" * len(word[0]), text)
    return text.lower(), [character == "\0" for character in keyword]


def capitalised(text, chosen):
    return "".join(character.upper() if capital else character for character, capital in zip(text, chosen, strict=True))


def examples(page):
    return re.findall(r"^```emm[^\n]*\n(.*?)^```$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def assert_alike(text):
    assert "!" not in by_pygments(text)
    assert list(zip(text, by_textmate(text), strict=True)) == list(zip(text, by_pygments(text), strict=True))


def test_every_keyword_of_the_grammar_is_marked():
    assert {word.lower() for word in re.findall(r"\b[A-Z]{2,}\b", MARKED)} == set(keyword_terminals())


@pytest.mark.parametrize("colours", [by_pygments, by_textmate])
@pytest.mark.parametrize("column", ["x", "größe", "totals", "log", "sum", *keyword_terminals()])
def test_keywords_are_coloured_and_columns_of_the_same_name_are_not(colours, column):
    text, expected = marked(column)
    coloured = [letter == "k" for letter in colours(text)]
    assert capitalised(text, coloured) == capitalised(text, expected)


@pytest.mark.parametrize("colours", [by_pygments, by_textmate])
def test_each_colour(colours):
    text = 'method em\nlog(log) ~ x1 + `a#b` where g != "#" # c\nsum(x) ≤ 1.5e−3'
    assert colours(text) == "kkkkkk mm fffp   p o    o       kkkkk   oo sss ccc fffp p o nnnnnn"


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.emm")), ids=lambda path: path.stem)
def test_the_two_agree_on_the_example_models(path):
    assert_alike(path.read_text(encoding="utf-8"))


def test_the_two_agree_on_the_manual():
    found = [text for page in (ROOT / "docs").glob("*.md") for text in examples(page)]
    assert len(found) > 10
    for text in found:
        assert_alike(text)


def test_the_two_agree_on_the_design_of_the_language():
    page = shared("design/language.md")
    forms = re.findall(r"(?m)^\| (?:`([^`]+)`|`` ?(.+?) ?``)[ ,]", page.read_text(encoding="utf-8"))
    statements = [form.replace("\\|", "|") for pair in forms for form in pair if " " in form and "..." not in form]
    assert len(statements) > 12 and len(examples(page)) > 1
    for text in (*examples(page), *statements):
        assert_alike(text)


@given(st.text() | st.lists(st.sampled_from([*MARKED.lower().split(), *' \n\r\t\xa0\u200b\ufeff"`#²'])).map("".join))
@settings(max_examples=150, deadline=None, derandomize=True)
def test_any_text_comes_back_whole(text):
    pieces = list(EmmLexer().get_tokens_unprocessed(text))
    assert "".join(piece for _, _, piece in pieces) == text
    assert all(text.startswith(piece, at) for at, _, piece in pieces)


def test_a_word_processors_spaces_and_a_stray_character():
    assert by_pygments("\ufeffvar\xa0a\r\na $ 1") == " kkk      ! n"


def test_pygments_finds_the_lexer_without_loading_the_parser():
    assert type(get_lexer_by_name("emm")) is type(get_lexer_for_filename("a.emm")) is EmmLexer
    code = "import sys, emdsl.highlighting; assert not {'lark', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_editor_extension_names_the_grammar():
    (grammar,) = json.loads((textmate.FOLDER / "package.json").read_text())["contributes"]["grammars"]
    assert json.loads((textmate.FOLDER / grammar["path"]).read_bytes())["scopeName"] == grammar["scopeName"]
