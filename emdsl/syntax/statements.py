"""Tokens to statements: which lines belong together, and which words are keywords."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from emdsl.syntax.tokens import CLOSERS, COMPARATORS, OPENERS, OPERAND_ENDS, OPERATORS, STRAY, WORDS, keyword_terminals

if TYPE_CHECKING:
    from lark import Token

_NAME_LISTS = (
    "var",
    "factor",
    "label",
    "weights",
    "split",
    "method",
    "integer",
    "date",
    "censored",
    "sample",
    "key",
    "constant",
)
LEADING_KEYWORDS = (
    *_NAME_LISTS,
    "param",
    "missing",
    "start",
    "twoway",
    "code",
    "ordered",
    "skip",
    "keep",
    "total",
    "series",
)
CLAUSE_KEYWORDS = ("by", "where", "within")
INFIX_KEYWORDS = (*CLAUSE_KEYWORDS, "and", "or", "in", "not")

_CONTINUERS = OPERATORS | OPENERS | {"_COMMA", "_AND", "_OR", "_IN", "_NOT"}
_OPERAND_STARTS = WORDS | {"_LPAR"}


def split_statements(tokens: list[Token]) -> Iterator[list[Token]]:
    """The tokens of each statement, with keywords given their own token types."""
    lines = [list(line) for _, line in itertools.groupby(tokens, key=lambda token: token.line)]
    statement = _Statement()
    for index, (line, bracketed) in enumerate(zip(lines, _inside_brackets(lines), strict=True)):
        if statement.tokens and not statement.continues_on(line, bracketed):
            yield statement.tokens
            statement = _Statement()
        statement.extend(line, lines[index + 1][:3] if index + 1 < len(lines) else [])
    if statement.tokens:
        yield statement.tokens


def _inside_brackets(lines: list[list[Token]]) -> list[bool]:
    """Whether each line starts inside a bracket that closes. One left open must not swallow the file."""
    depth_change = [0] * (len(lines) + 1)
    opened_on: list[int] = []
    for index, line in enumerate(lines):
        if _is_declaration(line) or _has_tilde(line):
            opened_on.clear()
        for token in line:
            if token.type in OPENERS:
                opened_on.append(index)
            elif token.type in CLOSERS and opened_on:
                depth_change[opened_on.pop() + 1] += 1
                depth_change[index + 1] -= 1
    return [depth > 0 for depth in itertools.accumulate(depth_change[:-1])]


def _has_tilde(line: list[Token]) -> bool:
    return any(token.type == "_TILDE" for token in line)


def _has_relation(line: list[Token]) -> bool:
    return any(token.type in COMPARATORS for token in itertools.takewhile(lambda token: token != "where", line))


def _is_declaration(line: list[Token]) -> bool:
    """Whether the line starts with two words that cannot follow each other inside any statement."""
    if len(line) < 2 or line[0] not in LEADING_KEYWORDS or line[1].type not in WORDS:
        return False
    # `missing y` may be the inside of a `sum(...)`.
    return line[0] != "missing" and line[1] not in INFIX_KEYWORDS


class _Statement:
    def __init__(self) -> None:
        self.tokens: list[Token] = []
        self._seen: set[str] = set()
        self._depth = 0

    def continues_on(self, line: list[Token], bracketed: bool) -> bool:
        if bracketed:
            return True
        last, indented = self.tokens[-1], line[0].column != 1
        dangling = last.type in _CONTINUERS or (indented and last.type in ("_BY", "_WHERE", "_WITHIN"))
        if dangling or (last.type == STRAY and last in ("&", "\\")):
            return not self._cannot_hold(line)
        if indented and self._awaits_over(line[0]):
            return len(line) > 1 and line[1].type in WORDS
        if not indented or line[0] not in (*CLAUSE_KEYWORDS, "and", "or"):
            return False
        if len(line) == 1 or line[1].type in _OPERAND_STARTS:
            return True
        # `where -a > 0` is a clause, but `by - a >= 0` is a statement about a column called `by`.
        return line[1].type == "MINUS" and line[0] != "by"

    def _awaits_over(self, word: Token) -> bool:
        return word == "over" and self.tokens[0].type == "_TOTAL" and "_OVER" not in self._seen

    def _cannot_hold(self, line: list[Token]) -> bool:
        """Whether the line is plainly a new statement, so that a dangling operator is blamed and not this line."""
        if _is_declaration(line):
            return True
        leader = self.tokens[0]
        is_list = leader.type != "NAME" and leader in _NAME_LISTS
        if _has_tilde(line):
            return (leader.type != "NAME" and leader in LEADING_KEYWORDS) or bool(self._seen & {"_TILDE", *COMPARATORS})
        if is_list or ("_TILDE" in self._seen and "_WHERE" not in self._seen):
            return _has_relation(line)
        return False

    def extend(self, line: list[Token], next_line: list[Token]) -> None:
        for index, token in enumerate(line):
            if token.type == "NAME" and token in keyword_terminals():
                ahead = line[index + 1 : index + 4] + (next_line if self._depth > 0 else [])
                if self._is_keyword(token, ahead) if self.tokens else _leads_statement(line):
                    token.type = keyword_terminals()[token]
            self._depth += (token.type in OPENERS) - (token.type in CLOSERS)
            self._seen.add(token.type)
            self.tokens.append(token)

    def _is_keyword(self, word: Token, ahead: list[Token]) -> bool:
        previous = self.tokens[-1].type
        earlier = self.tokens[-2].type if len(self.tokens) > 1 else None
        if previous in OPERAND_ENDS or previous == "_PREFIX":
            return word in INFIX_KEYWORDS or self._awaits_over(word)
        if word in ("prefix", "parent"):
            return previous == "_BY" and self.tokens[0].type == "_TOTAL"
        if word == "weights":
            return previous == "_SAMPLE"
        if word == "by":
            return previous == "_SPLIT"
        if word == "in":
            return previous == "_NOT" and earlier in OPERAND_ENDS
        if word == "not":
            if previous not in ("_WHERE", "_KEEP", "_AND", "_OR", "_NOT", "_LPAR", "_MISSING", "_OBSERVED"):
                return False
            if self._seen & {"_WHERE", "_KEEP"} and previous not in ("_MISSING", "_OBSERVED"):
                return _negates(ahead)
            # `sum(not a > 0)` counts rows, but `sum(not - a)` and `sum(not where ...)` add up a column called `not`.
            return (
                self._depth > 0 and bool(ahead) and ahead[0].type in _OPERAND_STARTS and ahead[0] not in INFIX_KEYWORDS
            )
        return word in ("missing", "observed") and (earlier, previous) == ("NAME", "_LPAR") and _selects(ahead)


def _leads_statement(line: list[Token]) -> bool:
    """Whether the first word is a keyword (`label a`) and not a column (`label >= 0`)."""
    if line[0] not in LEADING_KEYWORDS:
        return False
    if len(line) == 1 or line[1].type in WORDS or line[1].type == STRAY:
        return True
    if line[0] == "keep":
        return line[1].type == "_LPAR"
    if line[0] != "missing" or line[1].type not in ("MINUS", "PLUS") or line[-1].type in OPERATORS:
        return False
    return len(line) > 2 and line[2].type == "NUMBER" and not _has_relation(line)


def _negates(ahead: list[Token]) -> bool:
    """Whether a `not` before these tokens is the operator."""
    if ahead[:2] == ["in", "("] or ahead[:3] == ["not", "in", "("]:
        return False
    return not ahead or ahead[0].type in _OPERAND_STARTS or ahead[0].type == "MINUS"


def _selects(ahead: list[Token]) -> bool:
    """Whether a `missing` or `observed` before these tokens selects rows."""
    if not ahead or ahead[0].type not in _OPERAND_STARTS:
        return False
    starts_filter = ahead[0] == "where" and len(ahead) > 1 and ahead[1].type in _OPERAND_STARTS and ahead[1] != "where"
    return not starts_filter
