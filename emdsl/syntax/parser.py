"""The front end's driver: text, tokens, statements, trees, Model."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from emdsl.errors import UsageError
from emdsl.syntax.characters import clean, printable
from emdsl.syntax.checker import Statement, build_model
from emdsl.syntax.decoding import read_text
from emdsl.syntax.diagnostics import Diagnostic, Mistake, ModelError, Refusal
from emdsl.syntax.grammar import is_token, lalr_parser, parts, span_of
from emdsl.syntax.limits import MAX_CHARACTERS, MAX_DEPTH
from emdsl.syntax.nodes import Model, Source, Span
from emdsl.syntax.params import with_text_params
from emdsl.syntax.ranges import Ranges
from emdsl.syntax.scope import Scope, name_of
from emdsl.syntax.statements import split_statements
from emdsl.syntax.syntax_errors import explain, reject_grouped_digits
from emdsl.syntax.tokens import COMPARATORS, NAMES, STRAY, scan, spell

if TYPE_CHECKING:
    from lark import Token

    from emdsl.syntax.grammar import Tree

_DATA_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".parquet", ".xlsx", ".xls", ".dta", ".sav", ".sas7bdat")
_COLUMN_DECLARATIONS = ("_VAR", "_FACTOR", "_ORDERED", "_DATE", "_CENSORED")


def parse(text: str, name: str = "<model>") -> Model:
    """Parse and check a model. A ModelError lists every error that can be found without the data.

    Args:
        text: The model.
        name: What error messages call it.
    """
    if not isinstance(text, str):
        raise UsageError(f"parse takes the text of a model, not {type(text).__name__}. To read a file, use load")
    if len(text) > MAX_CHARACTERS:
        message = f"the model is too large: it has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}"
        raise ModelError(Source("", name), [Diagnostic(message, Span(1, 1, 1, 1))])
    return _checked(Source(clean(text), name), None)


def resolve_ranges(model: Model, column_names: Iterable[str]) -> Model:
    """The model with each range `a .. b` written out, given the names of the table's columns in their order.

    The model's text is checked again, so of any changes made since `parse` only the params and the method are kept.
    A model with no range is returned as it is.
    """
    if not model.ranges:
        return model
    resolved = with_text_params(_checked(model.source, tuple(column_names)), model.text_params)
    return replace(resolved, params=model.params, method=model.method)


def _checked(source: Source, column_order: Sequence[str] | None) -> Model:
    scope = Scope()
    ranges = Ranges(column_order, scope)
    try:
        statements = _parse_statements(source.text, scope)
        ranges.write_out([statement.tree for statement in statements])
        if column_order is not None and scope.diagnostics:
            raise ModelError(source, scope.diagnostics)
        model = build_model(source, statements, scope)
    except Refusal as refusal:
        raise ModelError(source, [*scope.diagnostics, refusal.diagnostic]) from None
    if scope.diagnostics:
        raise ModelError(source, scope.diagnostics)
    return replace(model, ranges=tuple(ranges.open), column_order=tuple(column_order or ()))


def load(path: str | os.PathLike[str]) -> Model:
    """Read, parse and check a model file.

    Args:
        path: The file; "-" is standard input.
    """
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"load takes the path of a model file, not {type(path).__name__}")
    path = os.fspath(path)
    name = "<stdin>" if path == "-" else path
    try:
        return parse(read_text(path, name), name)
    except (ModelError, UsageError):
        if name.lower().endswith(_DATA_SUFFIXES):
            raise UsageError(f"{printable(name)} looks like a data file, not a model. The model comes first") from None
        raise


def _parse_statements(text: str, scope: Scope) -> list[Statement]:
    statements = []
    all_tokens = scan(text)
    for tokens in split_statements(all_tokens):
        try:
            statements.append(Statement(_parse_tree(tokens), spell(tokens), span_of(tokens[0], tokens[-1])))
        except Mistake as mistake:
            scope.report(mistake.diagnostic)
            scope.has_long_series |= tokens[0].type == "_SERIES"
            if _may_declare(tokens):
                doubtful = all_tokens if _hides_names(tokens) else tokens
                scope.excused.update(name_of(token).name for token in doubtful if token.type in NAMES)
    return statements


def _may_declare(tokens: list[Token]) -> bool:
    if tokens[0].type in (*_COLUMN_DECLARATIONS, "_PARAM"):
        return True
    return not any(token.type == "_TILDE" or token.type in COMPARATORS for token in tokens)


def _hides_names(tokens: list[Token]) -> bool:
    """Whether a declaration may mean names that it does not show: a range, or what follows an open backtick."""
    if tokens[0].type not in _COLUMN_DECLARATIONS:
        return False
    return any(
        token.type == "COLON" or token.endswith(".") or (token.type == STRAY and token[0] == "`") for token in tokens
    )


def _parse_tree(tokens: list[Token]) -> Tree:
    from lark import UnexpectedToken

    reject_grouped_digits(tokens)
    parser = lalr_parser().parse_interactive("")
    accepted = 0
    try:
        for token in tokens:
            parser.feed_token(token)
            accepted += 1
        tree = parser.feed_eof(tokens[-1])
    except UnexpectedToken as error:
        raise explain(tokens, accepted, error.expected) from None
    _check_depth(tree)
    return tree


def _check_depth(tree: Tree) -> None:
    """Everything after this recurses, so depth is measured here without recursion."""
    level = [tree]
    # The statement and its `side` are not nesting that the user wrote.
    for _ in range(MAX_DEPTH + 2):
        level = [child for node in level for child in parts(node) if not is_token(child)]
        if not level:
            return
    message = f"the expression is nested more than {MAX_DEPTH} levels deep"
    raise Mistake(
        message, span_of(tree), "each bracket, function and *, /, : or ^ in a row is a level; + and - are not"
    )
