"""Text to tokens, by the terminals of the grammar. Every word is a NAME at this stage."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from emdsl.syntax.diagnostics import Refusal
from emdsl.syntax.grammar import lalr_parser, span_of
from emdsl.syntax.limits import MAX_TOKENS
from emdsl.syntax.names import is_plain_name, quote, unquote

if TYPE_CHECKING:
    from lark import Token

# A character that the grammar has no use for. It becomes a token so that scanning never fails.
STRAY = "STRAY"
NAMES = frozenset({"NAME", "QUOTED_NAME"})
WORDS = NAMES | {"NUMBER", "STRING"}
COMPARATORS = frozenset({"EQUALS", "UNEQUAL", "AT_MOST", "AT_LEAST", "LESS", "GREATER"})
OPERATORS = COMPARATORS | {"PLUS", "MINUS", "STAR", "SLASH", "CARET", "COLON", "_TILDE", "_DOTS", "_BAR"}
OPENERS = frozenset({"_LPAR", "_LSQB"})
CLOSERS = frozenset({"_RPAR", "_RSQB"})
OPERAND_ENDS = WORDS | CLOSERS | {"DOT"}

_ASCII_SPELLING = {
    "AT_MOST": "<=",
    "AT_LEAST": ">=",
    "UNEQUAL": "!=",
    "MINUS": "-",
    "STAR": "*",
    "SLASH": "/",
    "CARET": "^",
    "_TILDE": "~",
}


def scan(text: str) -> list[Token]:
    """The tokens of cleaned text, each spelt in its plain form: `≥` as `>=`, curly quotes as straight ones."""
    from lark import Token

    tokens: list[Token] = []
    for number, line in enumerate(text.split("\n"), start=1):
        for kind, start, end in _scan_line(line):
            value = _plain_spelling(kind, line[start:end])
            tokens.append(Token(kind, value, start, number, start + 1, number, end + 1, end))
            if len(tokens) > MAX_TOKENS:
                message = f"the model is too large: the limit is {MAX_TOKENS:,} names, numbers and symbols"
                raise Refusal(message, span_of(tokens[-1]), "keep values in data columns, and group totals with 'by'")
    return tokens


def touching(left: Token, right: Token) -> bool:
    return left.line == right.line and left.end_column == right.column


def spell(tokens: Sequence[Token]) -> str:
    """The tokens on one line, with one space wherever the source has a gap."""
    return "".join(
        token.value if index == 0 or touching(tokens[index - 1], token) else " " + token.value
        for index, token in enumerate(tokens)
    )


@functools.cache
def keyword_terminals() -> dict[str, str]:
    return {t.pattern.value: t.name for t in lalr_parser().terminals if t.pattern.value.isalpha()}


@functools.cache
def _token_pattern() -> re.Pattern[str]:
    keywords = keyword_terminals().values()
    terminals = sorted((t for t in lalr_parser().terminals if t.name not in keywords), key=lambda t: -t.priority)
    # A quote that is never closed takes the rest of its line, which would otherwise be misread as symbols.
    stray = f"(?P<{STRAY}>[`\"'“”„‘’‚«].*|.)"
    return re.compile("|".join([*(f"(?P<{t.name}>{t.pattern.to_regexp()})" for t in terminals), stray]))


def _scan_line(line: str) -> Iterator[tuple[str, int, int]]:
    ignored = lalr_parser().lexer_conf.ignore
    for found in _token_pattern().finditer(line):
        kind, (start, end) = str(found.lastgroup), found.span()
        if kind == "NAME" and not is_plain_name(found[0]):
            yield from _split_at_symbol(found[0], start)
        elif kind not in ignored:
            yield kind, start, end


def _split_at_symbol(word: str, start: int) -> Iterator[tuple[str, int, int]]:
    """`area²` as the name `area` and a stray rest."""
    length = next(i for i, character in enumerate(word) if not is_plain_name("a" * bool(i) + character))
    if length:
        yield "NAME", start, start + length
    yield STRAY, start + length, start + len(word)


def _plain_spelling(kind: str, written: str) -> str:
    if kind == "STRING":
        return quote(unquote(written), "'" if written[0] in "'‘’‚" else '"')
    if kind == "QUOTED_NAME":
        return quote(unquote(written), "`")
    if kind == "NUMBER":
        return written.replace("−", "-").replace("–", "-")
    return _ASCII_SPELLING.get(kind, written)
