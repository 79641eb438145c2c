"""Statements on how rows relate, and which take part: `key`, `keep`, `total`, `series`, `constant` and `skip`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

from emdsl.syntax.clauses import clauses_of, row_filter
from emdsl.syntax.constraints import tolerance_of
from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.expressions import condition, number, text_of, text_param
from emdsl.syntax.grammar import is_token, parts, span_of
from emdsl.syntax.names import cite, quote, shorten, suggest
from emdsl.syntax.nodes import CellRef, Condition, Constant, Lag, Logical, Name, Series, Skip, Span, Text, Total
from emdsl.syntax.scope import Scope, columns_in, name_of
from emdsl.syntax.traversal import walk

if TYPE_CHECKING:
    from emdsl.syntax.grammar import Tree


def is_wide_series(tree: Tree) -> bool:
    """Whether a `series` lists the columns that hold its values: it has a transform, or a range and no `by`."""
    columns, clauses = parts(tree)
    if any(item.data == "call" for item in parts(columns)):
        return True
    return columns.data == "side_with_range" and not any(clause.data == "by" for clause in parts(clauses))


class Structure:
    def __init__(self, scope: Scope) -> None:
        self.key: tuple[Name, ...] = ()
        self.keep: Condition | None = None
        self.totals: list[Total] = []
        self.series: Series | None = None
        self.constants: list[Constant] = []
        self.skips: list[Skip] = []
        self._scope = scope
        self._kept: list[Condition] = []

    def read_key(self, tree: Tree) -> None:
        self.key = self._scope.require_columns(map(name_of, parts(tree)), "key")

    def read_series(self, tree: Tree, text: str, span: Span) -> None:
        scope = self._scope
        scope.has_long_series = True
        items = parts(parts(tree)[0])
        for item in items:
            if item.data != "column":
                hint = "write: series year by country; a name such as `2020` goes in backticks"
                raise Mistake("the time of a series is one or more columns", span_of(item), hint)
        time = scope.require_columns((name_of(parts(item)[0]) for item in items), "series")
        clauses = clauses_of(tree, ["by"], scope)
        by = scope.require_columns(map(name_of, parts(clauses["by"])), "by") if "by" in clauses else ()
        _require_apart(time, by, "cannot be both the time of a series and its group")
        self.series = Series(time, by, text, span)

    def add_keep(self, tree: Tree) -> None:
        kept = condition(parts(tree)[0], self._scope)
        for node in walk(kept):
            if isinstance(node, Lag):
                raise Mistake("'keep' cannot hold a lag", node.span, "a series is made of the rows that are kept")
        self._kept.append(kept)
        self.keep = kept if len(self._kept) == 1 else Logical("and", tuple(self._kept), self._kept[0].span)

    def add_skip(self, tree: Tree, text: str, span: Span) -> None:
        *tokens, clause = parts(tree)
        columns = self._filled_columns(tokens, "skip")
        where = condition(parts(clause)[0], self._scope)
        _require_apart(columns, columns_in(where), "cannot decide whether it is itself skipped")
        self.skips.append(Skip(columns, where, text, span))

    def add_constant(self, tree: Tree, text: str, span: Span) -> None:
        *tokens, clause = parts(tree)
        columns = self._filled_columns(tokens, "constant")
        by = self._scope.require_columns(map(name_of, parts(clause)), "by")
        _require_apart(columns, by, "is on both sides of 'by'")
        self.constants.append(Constant(columns, by, text, span))

    def add_total(self, tree: Tree, text: str, span: Span) -> None:
        scope = self._scope
        *tokens, over_tree, _ = parts(tree)
        columns = scope.require_columns(map(name_of, tokens), "total")
        for column in columns:
            if not scope.is_a(column.name, "param"):
                scope.require_var(column, "total")
                scope.require_numeric(column.name, column.span)
        over_token, _, root_item = parts(over_tree)
        (over,) = scope.require_columns([name_of(over_token)], "over")
        _require_apart(columns, [over], "cannot be both what is added up and the column of codes")
        self._require_in_key(over)

        clauses = clauses_of(tree, ["prefix", "parent", "where", "within"], scope)
        if "prefix" in clauses and "parent" in clauses:
            raise Mistake("codes nest by prefix or by parent, not both", span_of(clauses["parent"]))
        nesting: Literal["flat", "prefix", "parent"] = "prefix" if "prefix" in clauses else "flat"
        parent = None
        if "parent" in clauses:
            nesting = "parent"
            (parent,) = scope.require_columns(map(name_of, parts(clauses["parent"])), "by parent")
            _require_apart([*columns, over], [parent], "cannot also be the column of parents")
        where = row_filter(clauses, scope)
        within = tolerance_of(clauses["within"], ["="], scope) if "within" in clauses else None
        self.totals.append(Total(columns, over, self._root(root_item), nesting, parent, where, within, text, span))

    def _require_in_key(self, over: Name) -> None:
        names = [name.name for name in self.key]
        if names and over.name not in names and not self._scope.has_open_ranges:
            hint = suggest(over.name, names) or f"add it to the key, on line {self.key[0].span.line}"
            raise Mistake(f"a total runs over a column of the key, and {cite(over.name)} is not one", over.span, hint)

    def _root(self, item: Any) -> Text:
        if not is_token(item):
            return Text("".join(parts(item)), number(item).span)
        if item.type == "STRING":
            return text_of(item)
        name = name_of(item)
        if root := text_param(name, self._scope):
            return root
        quoted = quote(shorten(name.name), '"')
        hint = self._scope.near(name.name, "param") or f"put the code in quotes: {quoted}"
        if self._scope.is_a(name.name, "param"):
            hint = "put the param's value in quotes, so that it keeps its spelling"
        raise Mistake("the code of the total row is a quoted text, or a param that is one", name.span, hint)

    def _filled_columns(self, tokens: list[Any], statement: str) -> tuple[Name, ...]:
        columns = self._scope.require_columns(map(name_of, tokens), statement)
        for column in columns:
            if not self._scope.is_a(column.name, "param"):
                self._scope.require_filled(column, statement)
        return columns


def _require_apart(first: Iterable[Name], second: Iterable[Name | CellRef], complaint: str) -> None:
    names = {name.name for name in first}
    for name in second:
        if name.name in names:
            raise Mistake(f"{cite(name.name)} {complaint}", name.span)
