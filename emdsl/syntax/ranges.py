"""Ranges of columns, written out in the parse trees so that the checker sees ordinary lists."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from emdsl.syntax.functions import SCALAR_FUNCTIONS
from emdsl.syntax.grammar import is_token, parts, span_of
from emdsl.syntax.names import cite, quote, quote_name, shorten, suggest
from emdsl.syntax.nodes import ColumnRange
from emdsl.syntax.scope import Scope, name_of
from emdsl.syntax.tokens import NAMES

if TYPE_CHECKING:
    from lark import Token

    from emdsl.syntax.grammar import Tree

# Rules of the grammar.
_DECLARATIONS = ("variables", "factors", "ordered", "dates", "censored")
_NAME_LISTS = (*_DECLARATIONS, "labels", "missing", "split", "integer", "skip", "constant", "key", "total", "by")


class Ranges:
    """Without the table's `column_order`, each range becomes its two ends and is listed in `open`."""

    def __init__(self, column_order: Sequence[str] | None, scope: Scope) -> None:
        self.open: list[ColumnRange] = []
        self._columns = column_order
        self._positions = {name: position for position, name in enumerate(column_order or ())}
        self._scope = scope

    def write_out(self, statements: list[Tree]) -> None:
        """Change the trees in place. A range that stands where no list can is left for the checker to refuse."""
        declarations = [tree for tree in statements if tree.data in _DECLARATIONS]
        declares_range = any(
            not is_token(item) and item.data == "range" for tree in declarations for item in parts(tree)
        )
        for tree in statements:
            self._rewrite(tree, in_terms=False)
        self._scope.has_open_ranges = bool(self.open)
        if self.open and declares_range:
            self._excuse_undeclared(statements)

    def _excuse_undeclared(self, statements: list[Tree]) -> None:
        """Any name that is not declared in so many words may lie inside a declared range."""
        used: set[str] = set()
        declared: set[str] = set()
        for tree in statements:
            names = (name_of(token).name for token in tree.scan_values(is_token) if token.type in NAMES)
            (declared if tree.data in (*_DECLARATIONS, "params") else used).update(names)
        self._scope.excused |= used - declared

    def _rewrite(self, tree: Tree, in_terms: bool) -> None:
        is_list = tree.data == "side"
        children: list[Any] = []
        for index, child in enumerate(parts(tree)):
            is_term = in_terms or (tree.data == "equation" and index == 1)
            if is_token(child):
                children.append(child)
            elif child.data == "range" and tree.data in _NAME_LISTS:
                children += self._tokens(child)
            elif is_list and (items := self._items(child)):
                children += items
                tree.data = "side_with_range"
            elif is_term and (items := self._items(child)):
                plus = _token("PLUS", "+", child)
                children.append(_tree("sum", [part for item in items for part in (plus, item)][1:], child))
            else:
                self._rewrite(child, is_term)
                children.append(child)
        tree.children = children

    def _items(self, tree: Tree) -> list[Tree]:
        """`a .. c` as a, b, c and `log(a .. c)` as log(a), log(b), log(c). Nothing for any other tree."""
        if tree.data == "range":
            return [_tree("column", [token], tree) for token in self._tokens(tree)]
        if tree.data == "group":
            return self._items(parts(tree)[0])
        if tree.data != "call" or len(parts(tree)) != 2:
            return []
        function, arguments = parts(tree)
        if function not in (*SCALAR_FUNCTIONS, "lag") or arguments.data != "side":
            return []
        first, *rest = parts(arguments)
        return [_tree("call", [function, _tree("side", [item, *rest], arguments)], tree) for item in self._items(first)]

    def _tokens(self, tree: Tree) -> list[Token]:
        written = ColumnRange(name_of(parts(tree)[0]), name_of(parts(tree)[1]), span_of(tree))
        names = self._names(written)
        self._scope.count_expansion(len(names), written.span)
        return [_token("QUOTED_NAME", quote(name, "`"), tree) for name in names]

    def _names(self, written: ColumnRange) -> Sequence[str]:
        ends = list(dict.fromkeys((written.first.name, written.last.name)))
        if self._columns is None:
            self.open.append(written)
            return ends
        if absent := [end for end in (written.first, written.last) if end.name not in self._positions]:
            for end in absent:
                listed = shorten(", ".join(map(quote_name, self._columns[:30])))
                hint = suggest(end.name, self._columns) or f"its columns are {listed}"
                self._scope.error(f"the table has no column {cite(end.name)}, which ends this range", end.span, hint)
            return ends
        first, last = self._positions[written.first.name], self._positions[written.last.name]
        if first > last:
            message = f"the range runs backwards: in the table, {cite(ends[0])} comes after {cite(ends[1])}"
            self._scope.error(message, written.span, f"write: {quote_name(ends[1])} .. {quote_name(ends[0])}")
            return ends
        return self._columns[first : last + 1]


def _token(kind: str, value: str, place: Tree) -> Token:
    from lark import Token

    span = span_of(place)
    return Token(kind, value, None, span.line, span.column, span.end_line, span.end_column)


def _tree(rule: str, children: list[Any], place: Tree) -> Tree:
    return type(place)(rule, children, place.meta)
