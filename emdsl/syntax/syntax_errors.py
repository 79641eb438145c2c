"""Why a statement does not parse, in the user's terms."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from typing import TYPE_CHECKING

from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.grammar import span_of
from emdsl.syntax.names import quote_name, shorten, suggest
from emdsl.syntax.statements import CLAUSE_KEYWORDS, INFIX_KEYWORDS, LEADING_KEYWORDS
from emdsl.syntax.tokens import CLOSERS, COMPARATORS, NAMES, OPENERS, OPERAND_ENDS, OPERATORS, STRAY, spell, touching

if TYPE_CHECKING:
    from lark import Token

_AND = "join conditions with 'and'"
_OR = "join conditions with 'or'; a random effect goes in brackets, as in: y ~ x + (1 | g)"
_RANGE = "write a range of columns with two dots: a .. b"
_COMMENT = "a comment starts with #"
# Spellings from R, Python, SAS and Stata, longest first.
_HABITS = {
    "%in%": 'write \'in\', as in: g in ("a", "b")',
    "**": "write a power with ^",
    "<-": "an equation is written y ~ x, and a named number param T = 43",
    "&&": _AND,
    "||": "join conditions with 'or'; for uncorrelated random effects, write (1 | g) + (0 + x | g)",
    "...": _RANGE,
    "…": _RANGE,
    "=>": "write >=",
    "=<": "write <=",
    "<>": "write !=",
    "//": _COMMENT,
    "/*": _COMMENT,
    "&": _AND,
    "|": _OR,
    "!": "write 'not', or != for 'differs from'",
    ";": "write one statement a line, with nothing at its end",
    "$": "write the column's name alone, or a number without its unit; a name with $ in it goes in backticks",
    "%": "write a share as a fraction, such as 0.05; a name with % in it goes in backticks",
    "\\": "a line continues by itself after an operator or a comma, and inside brackets",
    "{": "use round brackets",
    "±": "write a tolerance as: = total within 0.5",
    "²": "write a power as a^2; a name with ² in it goes in backticks",
}
_EXAMPLES = {
    "_VAR": "var a, b",
    "_FACTOR": "factor g, h",
    "_LABEL": "label county",
    "_PARAM": "param T = 43",
    "_MISSING": 'missing "-999", or: missing a where flag == "N"',
    "_WEIGHTS": "weights w",
    "_SPLIT": "split by year",
    "_METHOD": "method em",
    "_START": "start a = 6, or: start a[9] = 2",
    "_INTEGER": "integer a, b",
    "_TWOWAY": "twoway a, b, c",
    "_CODE": 'code "-" = 0, or: code "*" = "1-9"',
    "_ORDERED": 'ordered a, b, or: ordered size = "S", "M", "L"',
    "_DATE": "date visit",
    "_CENSORED": "censored a, b",
    "_SAMPLE": "sample weights w",
    "_SKIP": 'skip a where smoker == "no"',
    "_CONSTANT": "constant size by school",
    "_KEY": "key area, year",
    "_KEEP": "keep year >= 2020",
    "_TOTAL": 'total y over area = "All"',
    "_SERIES": "series year by country, or: series log(`1960` .. `2020`)",
}
# The word that must follow a statement's list of columns.
_AFTER_COLUMNS = {"_SKIP": "where", "_CONSTANT": "by", "_TOTAL": "over"}
_OTHER_KEYWORDS = {
    **dict.fromkeys(("variable", "variables", "numeric"), "did you mean var?"),
    **dict.fromkeys(("class", "categorical"), "did you mean factor?"),
    **dict.fromkeys(("parameter", "const", "let"), "did you mean param?"),
}
_NAME_LISTS = (
    "_VAR",
    "_FACTOR",
    "_LABEL",
    "_INTEGER",
    "_SPLIT",
    "_WEIGHTS",
    "_ORDERED",
    "_DATE",
    "_CENSORED",
    "_SAMPLE",
    "_CONSTANT",
    "_KEY",
)
_FORMS = "an equation looks like y ~ x, a constraint like y >= 0, a declaration like var x, y"
_NAME_PIECES = NAMES | {"NUMBER", "DOT", STRAY}


def reject_grouped_digits(tokens: list[Token]) -> None:
    """Refuse `1,000` and `0,5`, which would otherwise be read as lists of two numbers."""
    numbers_are_listed = tokens[0].type in ("_MISSING", "_ORDERED")
    for index, token in enumerate(tokens[:-2]):
        if token.type in ("_IN", "_WHERE", "_RPAR"):
            numbers_are_listed = token.type == "_IN"
        comma, digits = tokens[index + 1 : index + 3]
        if (token.type, comma.type, digits.type) != ("NUMBER", "_COMMA", "NUMBER") or not touching(comma, digits):
            continue
        if not numbers_are_listed or digits == "000":
            hint = "write numbers with a decimal point and no thousands separator: 1000, 0.5, 1e6"
            raise Mistake("a number cannot hold a comma", span_of(token, digits), hint)


def explain(tokens: list[Token], at: int, expected: Collection[str]) -> Mistake:
    """The error for a statement that the parser gave up on at token `at`, which may be one past the end."""
    if found := _foreign_spelling(tokens, at) or _bad_range(tokens, at) or _bad_opening(tokens, at):
        return found
    if at == len(tokens):
        return _unfinished(tokens, expected)
    return _unquoted_name(tokens, at) or _stray(tokens[at]) or _unexpected(tokens, at, expected)


def _foreign_spelling(tokens: list[Token], at: int) -> Mistake | None:
    assigns = tokens[1:3] == ["<", "-"]
    for start in (1,) if assigns else (max(at - 1, 0), at):
        for end in (start + 3, start + 2, start + 1):
            written = spell(tokens[start:end])
            if end <= len(tokens) and (assigns or end > at) and written in _HABITS:
                message = f"'{written}' is not part of the language"
                return Mistake(message, span_of(tokens[start], tokens[end - 1]), _HABITS[written])
    return None


def _bad_range(tokens: list[Token], at: int) -> Mistake | None:
    """`1960 .. 2020`, `1960..2020` and `log(a) .. log(b)`: ranges whose ends are not names."""
    for start in range(max(at - 2, 0), min(at + 1, len(tokens) - 1)):
        for written in (tokens[start : start + 3], tokens[start : start + 2]):
            if ends := re.fullmatch(r"([0-9]+) ?\.\. ?([0-9]+)", spell(written)):
                hint = f"put names like these in backticks: `{shorten(ends[1])}` .. `{shorten(ends[2])}`"
                if any(token.type in COMPARATORS or token.type in ("_IN", "_LSQB") for token in tokens[:start]):
                    hint = "write a range of values as: 1 <= a <= 9"
                return Mistake("the ends of a range are column names", span_of(written[0], written[-1]), hint)
    if 0 < at < len(tokens) and tokens[at].type == "_DOTS" and tokens[at - 1].type == "_RPAR":
        hint = "put the range inside the function: log(a .. b)"
        return Mistake("the ends of a range are column names", span_of(tokens[at]), hint)
    return None


def _bad_opening(tokens: list[Token], at: int) -> Mistake | None:
    first = tokens[0]
    hint: str | None
    is_fragment = at == 0 or (at == len(tokens) and not any(token.type in COMPARATORS for token in tokens))
    if is_fragment and first.type in OPERATORS | {"_COMMA"}:
        hint = f"to continue the line above, move the '{first}' to the end of it"
        if first.type == "_TILDE":
            hint = "name the response on its left, as in y ~ x"
        return Mistake(f"a statement cannot start with '{first}'", span_of(first), hint)
    if first.type != "NAME" or len(tokens) == 1:
        return None
    if first in LEADING_KEYWORDS and tokens[1].type == "COLON":
        return Mistake(f"'{first}' takes no colon", span_of(tokens[1]), f"write: {_EXAMPLES['_' + first.upper()]}")
    if at != 1 or tokens[1].type not in NAMES | {"STRING", "NUMBER", "_BY"}:
        return None
    if first in (*CLAUSE_KEYWORDS, "and", "or"):
        return Mistake(
            f"a statement cannot start with '{first}'", span_of(first), "indent it to continue the line above"
        )
    hint = _OTHER_KEYWORDS.get(first.lower()) or suggest(first, LEADING_KEYWORDS)
    if hint or not any(token.type in COMPARATORS or token.type == "_TILDE" for token in tokens):
        return Mistake(f"unknown statement '{shorten(first)}'", span_of(first), hint or _FORMS)
    return None


def _open_bracket(tokens: list[Token]) -> Token | None:
    opened = []
    for token in tokens:
        if token.type in OPENERS:
            opened.append(token)
        elif token.type in CLOSERS and opened:
            opened.pop()
    return opened[-1] if opened else None


def _unclosed(bracket: Token) -> Mistake:
    return Mistake(f"this '{bracket}' is never closed", span_of(bracket), f"add a '{')' if bracket == '(' else ']'}'")


def _unfinished(tokens: list[Token], expected: Collection[str]) -> Mistake:
    last = tokens[-1]
    if last.type not in OPERAND_ENDS:
        hint = "finish the statement, or remove it" if last.type in OPERATORS | {"_COMMA"} else _usage(tokens)
        return Mistake(f"expected {_describe(expected)} after '{last}'", span_of(last), hint)
    if bracket := _open_bracket(tokens):
        return _unclosed(bracket)
    if (word := _AFTER_COLUMNS.get(tokens[0].type)) and word not in tokens:
        return Mistake(f"expected '{word}' after '{shorten(last)}'", span_of(last), _usage(tokens))
    if any(token.type in ("_WHERE", "_KEEP") for token in tokens):
        hint = 'compare it with something, as in: where flag == 1, or: where g in ("a", "b")'
        return Mistake("the condition has no comparison", span_of(last), hint)
    if tokens[0].type in _EXAMPLES:
        return Mistake(f"expected '=' and a value after '{shorten(last)}'", span_of(last), _usage(tokens))
    if any(token.type == "_OR" for token in tokens):
        return Mistake("each side of 'or' is a whole relation", span_of(last), "write, for example: a = 0 or a >= 5")
    return Mistake("this is not an equation, a constraint or a declaration", span_of(tokens[0], last), _FORMS)


def _unquoted_name(tokens: list[Token], at: int) -> Mistake | None:
    """`Solar.R`, `2019`, `2nd`, `unit price`: column names that need backticks."""
    token = tokens[at]
    in_list = tokens[0].type in _NAME_LISTS
    pieces = _NAME_PIECES | ({"MINUS", "SLASH"} if in_list else set())
    if token.type not in pieces or (token.type == STRAY and token[0] in "`\"'“”„‘’‚«"):
        return None
    start, end = at, at + 1
    while start > 0 and tokens[start - 1].type in pieces and touching(tokens[start - 1], tokens[start]):
        start -= 1
    while end < len(tokens) and tokens[end].type in pieces and touching(tokens[end - 1], tokens[end]):
        end += 1
    written, span = shorten(spell(tokens[start:end])), span_of(tokens[start], tokens[end - 1])
    if end - start == 1 and not (in_list and token.type == "NUMBER" and tokens[at - 1].type not in NAMES):
        return _adjacent_words(tokens, at)
    if not written.isprintable() or "`" in written or '"' in written:
        return None
    if tokens[end : end + 1] == ["("] and tokens[end - 1].type == "NAME":
        hint = {"as.factor": "declare the column with 'factor' and use its name alone"}.get(written)
        return Mistake(f"unknown function '{written}'", span, hint or "functions have plain names, such as log and sum")
    if re.fullmatch(r"[0-9][0-9_.]*", written) and not in_list:
        return Mistake(f"'{written}' is not a number", span, "write numbers like 1000000, 0.5 or 1e6")
    hint = f"put a column name like this in backticks: {quote_name(written)}"
    if not in_list and end - start == 2 and (tokens[start].type, token.type) == ("NUMBER", "NAME"):
        hint = f"write a product as {tokens[start]} * {shorten(token)}, or a column name as {quote_name(written)}"
    return Mistake(f"'{written}' is not a valid name", span, hint)


def _adjacent_words(tokens: list[Token], at: int) -> Mistake | None:
    if at == 0 or tokens[at - 1].type != "NAME" or tokens[at].type not in ("NAME", "NUMBER"):
        return None
    previous, token = tokens[at - 1], tokens[at]
    if tokens[0].type in ("_PARAM", "_START", "_METHOD") and token.type == "NUMBER":
        return None
    if previous.lower() in ("missing", "observed", "not") or _meant_keyword(token):
        return None
    end = at + 1
    while end < len(tokens) and tokens[end].type in ("NAME", "NUMBER"):
        end += 1
    separator = "a comma" if tokens[0].type in _EXAMPLES or "by" in tokens[:at] else "an operator"
    hint = f"if this is one name with spaces, put it in backticks: {quote_name(shorten(spell(tokens[at - 1 : end])))}"
    return Mistake(f"expected {separator} between '{shorten(previous)}' and '{shorten(token)}'", span_of(token), hint)


def _meant_keyword(token: Token) -> str | None:
    if token.type != "NAME":
        return None
    if token.lower() in INFIX_KEYWORDS:
        return f"keywords are in lower case: {token.lower()}"
    if token.lower() in ("if", "when", "for"):
        return "choose rows with 'where', and groups with 'by'"
    return suggest(token, ("where", "within")) if token.startswith(("wh", "wi")) and len(token) > 3 else None


def _stray(token: Token) -> Mistake | None:
    if token.type != STRAY:
        return None
    character = token[0]
    if character == "`":
        return Mistake("this backtick is never closed", span_of(token), "end the name with a backtick on the same line")
    if character in "\"'“”„‘’‚«":
        return Mistake("this quote is never closed", span_of(token), "end the text with a quote on the same line")
    name = unicodedata.name(character, "control or unassigned").lower()
    hint = "remove it; a column name that holds it goes in backticks"
    return Mistake(f"unexpected character '{character}' (U+{ord(character):04X}, {name})", span_of(token), hint)


def _unexpected(tokens: list[Token], at: int, expected: Collection[str]) -> Mistake:
    token = tokens[at]
    shown, span = f"'{shorten(token)}'", span_of(token)
    before = [earlier.type for earlier in tokens[:at]]
    if token.type in CLOSERS and not _open_bracket(tokens[:at]):
        return Mistake(f"this {shown} closes no bracket", span, "remove it, or add the opening bracket")
    if at == 0:
        return Mistake(f"a statement cannot start with {shown}", span, _FORMS)
    previous = tokens[at - 1]
    hint: str | None
    if token.type == "_RPAR" and "_NOT" in before and "_RPAR" not in expected and "EQUALS" in expected:
        return Mistake("the condition has no comparison", span_of(previous), "compare it with something: flag == 1")
    if previous.type == "_IN" or (before[-3:-2] == ["_IN"] or previous.type == "_COMMA") and "_IN" in before:
        hint = 'list numbers or quoted texts in round brackets: g in ("a", "b")'
        return Mistake(f"unexpected {shown} in the list after 'in'", span, hint)
    if previous.type not in OPERAND_ENDS:
        return Mistake(f"expected {_describe(expected)} after '{previous}', not {shown}", span, _usage(tokens))
    if bracket := _open_bracket(tokens):
        return _unclosed(bracket)
    hint = _meant_keyword(token) or _hint_for_misplaced(token, before) or _usage(tokens)
    return Mistake(f"unexpected {shown} after '{shorten(previous)}'", span, hint)


def _hint_for_misplaced(token: Token, before: list[str]) -> str | None:
    if before[0] == "_PARAM":
        return "a param is one plain number or one quoted text, as in: param T = 43"
    if before[0] in ("_WEIGHTS", "_SAMPLE"):
        return f"the weights are one column, as in: {_EXAMPLES[before[0]]}"
    if before[0] == "_KEEP" and token.type == "_COMMA":
        return "'keep' chooses rows, by comparisons joined with 'and' or 'or'; every column is kept"
    if before[0] in _NAME_LISTS and token.type == "COLON":
        return _RANGE
    if before[0] in _EXAMPLES and "_WHERE" not in before:
        return None
    if token.type == "_TILDE":
        return "an equation has one ~, outside any brackets, and stands on a line of its own"
    if "_WHERE" in before:
        return "a condition is made of comparisons, such as a > 0, joined by 'and' or 'or'"
    if token.type == "_OR":
        return "'or' joins whole relations, before any clause: a = 0 or a >= 5"
    if token.type == "_AND":
        return "write each constraint on a line of its own; all of them must hold"
    if token.type == "_IN":
        return "write a range as: 0 <= a <= 1"
    if "_TILDE" in before and token.type == "_COMMA":
        return "join the terms of an equation with +"
    if "_TILDE" in before and token.type in COMPARATORS:
        return "choose rows with 'where'; a constraint goes on a line of its own"
    if token.type == "NUMBER" and before[-1] == "NUMBER":
        return "write a number with no spaces in it"
    return "an operator may be missing" if token.type in NAMES | {"NUMBER", "_LPAR"} else None


def _usage(tokens: list[Token]) -> str | None:
    return f"write, for example: {_EXAMPLES[tokens[0].type]}" if tokens[0].type in _EXAMPLES else None


def _describe(expected: Collection[str]) -> str:
    if "_WEIGHTS" in expected:
        return "'weights'"
    if "STRING" in expected and "NAME" not in expected:
        return "a number or a quoted text" if "NUMBER" in expected else "a quoted text"
    if "NUMBER" in expected:
        return "a name or a number" if "NAME" in expected else "a number"
    if "NAME" in expected:
        return "a name"
    if "_LPAR" in expected:
        return "a list in round brackets"
    return "'in'" if "_IN" in expected else "'by'"
