"""The parser built from grammars/emm.lark, and access to the trees that it makes."""

from __future__ import annotations

import functools
import importlib.util
import os
import pkgutil
import sys
from typing import TYPE_CHECKING, Any

from emdsl.syntax.nodes import Span

if TYPE_CHECKING:
    import lark

    Tree = lark.Tree[Any]


@functools.cache
def lalr_parser() -> lark.Lark:
    import lark

    grammar = pkgutil.get_data("emdsl_grammars", "emm.lark")
    assert grammar is not None
    return lark.Lark(
        grammar.decode("utf-8"),
        parser="lalr",
        lexer="basic",
        start="statement",
        propagate_positions=True,
        cache=_table_cache(),
    )


def _table_cache() -> str | bool:
    """Building the parser's tables takes a tenth of a second. They are kept beside the bytecode, and trusted alike."""
    folder = os.path.dirname(importlib.util.cache_from_source(__file__))
    return not sys.dont_write_bytecode and os.access(folder, os.W_OK) and os.path.join(folder, "parser-tables")


def span_of(first: Any, last: Any = None) -> Span:
    """The span of a token or tree, or from the start of one to the end of another."""
    last = first if last is None else last
    start, end = getattr(first, "meta", first), getattr(last, "meta", last)
    return Span(start.line, start.column, end.end_line, end.end_column)


def is_token(item: object) -> bool:
    return isinstance(item, str)


def parts(tree: Tree) -> list[Any]:
    """The children of a tree. The grammar fixes which are tokens, but the type checker cannot know."""
    return tree.children


def ungrouped(tree: Tree) -> Tree:
    while tree.data == "group":
        tree = parts(tree)[0]
    return tree
