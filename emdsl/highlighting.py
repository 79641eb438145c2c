"""The Pygments lexer for model files.

No word is reserved, so which words are keywords is left to the parser's own first stages. Pygments loads every
installed lexer whenever it searches them, so those stages are imported only once there is text to colour.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pygments.lexer import Lexer
from pygments.token import Comment, Error, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

if TYPE_CHECKING:
    from lark import Token

Piece = tuple[int, Any, str]  # an offset, a Pygments token type, and the text there


class EmmLexer(Lexer):
    """Colours `.emm` files. It takes any text, and marks what no model could hold as an error."""

    name = "emdsl"
    aliases = ["emm", "emdsl"]
    filenames = ["*.emm"]
    mimetypes = ["text/x-emm"]

    def get_tokens_unprocessed(self, text: str) -> Iterator[Piece]:
        from emdsl.syntax.diagnostics import Refusal
        from emdsl.syntax.statements import split_statements
        from emdsl.syntax.tokens import scan

        plain = _with_plain_spaces(text)
        try:
            statements = list(split_statements(scan(plain)))
        except Refusal:  # too large to be a model
            yield 0, Text, text
            return
        line_starts = [0, *itertools.accumulate(len(line) + 1 for line in plain.split("\n"))]
        done = 0
        for tokens in statements:
            for token, kind in zip(tokens, _kinds(tokens), strict=True):
                start, end = (line_starts[(token.line or 1) - 1] + (at or 0) for at in (token.start_pos, token.end_pos))
                yield from _between_tokens(text, done, start)
                yield start, kind, text[start:end]
                done = end
        yield from _between_tokens(text, done, len(text))


def _with_plain_spaces(text: str) -> str:
    """Text of the same length, with a space for each odd space and each mark that the parser drops."""
    from emdsl.syntax.characters import clean

    # The letter before it keeps a joiner, which is part of the spelling of some words.
    return re.sub(r"[^\n -~]", lambda found: found[0] if clean("\u0628" + found[0])[1:].strip() else " ", text)


def _between_tokens(text: str, start: int, end: int) -> Iterator[Piece]:
    for found in re.finditer(r"(#[^\r\n]*)|[^#]+", text[start:end]):
        yield start + found.start(), Comment.Single if found[1] else Whitespace, found[0]


def _kinds(statement: list[Token]) -> Iterator[Any]:
    from emdsl.syntax.functions import AGGREGATES, SCALAR_FUNCTIONS
    from emdsl.syntax.tokens import NAMES, OPERATORS, STRAY, keyword_terminals

    keywords, functions = keyword_terminals().values(), (*SCALAR_FUNCTIONS, *AGGREGATES, "lag")
    literals = {"NUMBER": Number, "STRING": String, STRAY: Error}
    for token, following in zip(statement, [*statement[1:], None], strict=True):
        if token.type in keywords:
            yield Keyword
        elif token.type == "NAME" and token in functions and following == "(":
            yield Name.Function
        elif token.type in NAMES:
            yield Name.Constant if statement[0].type == "_METHOD" else Name
        else:
            yield literals.get(token.type, Operator if token.type in (*OPERATORS, "DOT") else Punctuation)
