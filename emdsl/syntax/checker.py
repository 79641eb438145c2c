"""Parsed statements to a checked Model. Declarations are read first, since statements may come in any order."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from emdsl.syntax.codes import code_of
from emdsl.syntax.constraints import constraint, either_or
from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.equations import Equations
from emdsl.syntax.expressions import condition, expression, number, text_of, value_of
from emdsl.syntax.grammar import is_token, parts, span_of
from emdsl.syntax.names import cite, quote, shorten, suggest
from emdsl.syntax.nodes import (
    Aggregate,
    CellRef,
    Code,
    Constraint,
    EitherOr,
    Integer,
    MissingRule,
    Model,
    Name,
    Number,
    Ordered,
    Source,
    Span,
    Start,
    Text,
)
from emdsl.syntax.scope import Scope, name_of
from emdsl.syntax.structure import Structure, is_wide_series
from emdsl.syntax.tokens import NAMES
from emdsl.syntax.traversal import walk

if TYPE_CHECKING:
    from emdsl.syntax.grammar import Tree

_TYPESET_NEGATIVE = re.compile(r"[−–]([0-9.]+)")
_SHIPPED_METHODS = ("ancova", "em", "mixture")
# The statements that a model has at most one of, by their rules in the grammar.
_SINGLE = {
    "weights": "weights",
    "split": "split",
    "method": "method",
    "sample": "sample weights",
    "key": "key",
    "series": "series",
}


@dataclass(frozen=True)
class Statement:
    tree: Tree
    text: str
    span: Span


def build_model(source: Source, statements: list[Statement], scope: Scope) -> Model:
    """The model, which is only whole if `scope.diagnostics` is still empty afterwards."""
    builder = _Builder(scope)
    for read in (builder.read_declaration, builder.read_setting, builder.read_equation, builder.read_rule):
        for statement in statements:
            with scope.recovering():
                read(statement)
    structure = builder.structure
    has_rule = builder.constraints or builder.either_or or structure.totals or structure.constants
    if not scope.diagnostics and not builder.equations.found and not has_rule:
        if structure.series:
            hint = "add one such as y ~ 1; if each row is a series, give its columns as a range: series a .. c"
            scope.error(
                "this series names the time of each row, and the model has no equation", structure.series.span, hint
            )
        elif statements:
            hint = "add an equation such as y ~ x, or a constraint such as a + b = total"
            scope.error("the model has no equation and no constraint", statements[-1].span, hint)
        else:
            hint = "declare columns (var x, y) and add an equation (y ~ x); 'emdsl init DATA' writes a first model"
            scope.error("the model is empty", Span(1, 1, 1, 1), hint)
    return builder.model(source)


class _Builder:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.equations = Equations(scope)
        self.constraints: list[Constraint] = []
        self.either_or: list[EitherOr] = []
        self.structure = Structure(scope)
        self._codes: dict[str, Code] = {}
        self._ordered: list[Ordered] = []
        self._dates: list[Name] = []
        self._censored: list[Name] = []
        self._method_span: Span | None = None
        self._params: dict[str, float] = {}
        self._missing_codes: list[str] = []
        self._missing_rules: list[MissingRule] = []
        self._split_by: tuple[Name, ...] = ()
        self._method: Any = "ancova"
        self._starts: dict[tuple[str, int | None], Start] = {}
        self._integers: list[Integer] = []
        self._setting_lines: dict[str, int] = {}

    def model(self, source: Source) -> Model:
        return Model(
            source=source,
            variables=self.scope.names("var"),
            factors=self.scope.names("factor"),
            labels=tuple(self.scope.labels.values()),
            params=self._params,
            missing_codes=tuple(dict.fromkeys(self._missing_codes)),
            missing_rules=tuple(self._missing_rules),
            weights=self.scope.weights,
            split_by=self._split_by,
            method=self._method,
            starts=tuple(self._starts.values()),
            equations=tuple(self.equations.found),
            constraints=tuple(self.constraints),
            integers=tuple(self._integers),
            method_span=self._method_span,
            text_params=self.scope.text_params,
            codes=tuple(self._codes.values()),
            ordered=tuple(self._ordered),
            dates=tuple(self._dates),
            censored=tuple(self._censored),
            either_or=tuple(self.either_or),
            skips=tuple(self.structure.skips),
            sample_weights=self.scope.sample_weights,
            series=self.structure.series,
            constants=tuple(self.structure.constants),
            key=self.structure.key,
            keep=self.structure.keep,
            totals=tuple(self.structure.totals),
        )

    def read_declaration(self, statement: Statement) -> None:
        tree, scope = statement.tree, self.scope
        if tree.data in ("variables", "factors"):
            for token in parts(tree):
                scope.declare(name_of(token), "var" if tree.data == "variables" else "factor")
        elif tree.data == "params":
            for token, _, value in map(parts, parts(tree)):
                name = name_of(token)
                scope.declare(name, "param")
                with scope.recovering():
                    if is_token(value):
                        scope.text_params[name.name] = text_of(value).value
                    else:
                        self._params[name.name] = number(value).value
        elif tree.data == "dates":
            for name in map(name_of, parts(tree)):
                scope.declare_var_kind(name, "date")
                self._dates.append(name)
        elif tree.data == "censored":
            for name in map(name_of, parts(tree)):
                scope.declare_var_kind(name, "censored")
                self._censored.append(name)
        elif tree.data == "ordered":
            self._read_ordered(tree, statement.span)

    def read_setting(self, statement: Statement) -> None:
        kind, children = statement.tree.data, parts(statement.tree)
        if kind == "series" and is_wide_series(statement.tree):
            return
        if kind in _SINGLE:
            line = self._setting_lines.setdefault(kind, statement.span.line)
            if line != statement.span.line:
                raise Mistake(
                    f"'{_SINGLE[kind]}' is given twice", statement.span, f"a model has one; the first is on line {line}"
                )
        match kind:
            case "labels":
                self._read_labels(children)
            case "weights":
                self.scope.weights = name_of(children[0])
                self._check_weights(self.scope.weights)
            case "sample":
                self.scope.sample_weights = name_of(children[0])
                self._check_weights(self.scope.sample_weights)
            case "code":
                self._read_codes(children)
            case "key":
                self.structure.read_key(statement.tree)
            case "series":
                self.structure.read_series(statement.tree, statement.text, statement.span)
            case "split":
                self._split_by = self.scope.require_columns(map(name_of, children), "split by")
            case "method":
                self._read_method(children[0])

    def read_equation(self, statement: Statement) -> None:
        tree, text, span = statement.tree, statement.text, statement.span
        match tree.data:
            case "equation":
                self.equations.add_regression(tree, text, span)
            case "twoway":
                self.equations.add_twoway(tree, text, span)
            case "series" if is_wide_series(tree):
                self.equations.add_twoway(tree, text, span)

    def read_rule(self, statement: Statement) -> None:
        tree, text, span = statement.tree, statement.text, statement.span
        match tree.data:
            case "either_or":
                self.either_or.append(either_or(tree, text, span, self.scope))
            case "skip":
                self.structure.add_skip(tree, text, span)
            case "constant":
                self.structure.add_constant(tree, text, span)
            case "keep":
                self.structure.add_keep(tree)
            case "total":
                self.structure.add_total(tree, text, span)
            case "constraint":
                if checked := constraint(tree, text, span, self.scope):
                    self.constraints.append(checked)
            case "integer":
                self._integers.append(Integer(self._vars(parts(tree), "integer"), text, span))
            case "start":
                self._read_start(tree, span)
            case "missing":
                *items, last = parts(tree)
                if not is_token(last) and last.data == "where":
                    self._read_missing_rule(items, last, span)
                else:
                    self._read_missing_codes([*items, last])

    def _vars(self, tokens: list[Any], statement: str) -> tuple[Name, ...]:
        names = {name.name: name for name in map(name_of, tokens)}
        for name in names.values():
            self.scope.require_var(name, statement)
            if self.scope.is_a(name.name, "var"):
                self.scope.require_numeric(name.name, name.span)
        return tuple(names.values())

    def _read_ordered(self, tree: Tree, span: Span) -> None:
        names = [name_of(token) for token in parts(tree) if is_token(token)]
        for name in names:
            self.scope.declare_var_kind(name, "ordered")
        levels = () if is_token(last := parts(tree)[-1]) else tuple(map(value_of, parts(last)[1:]))
        self._ordered += [Ordered(name, levels, span) for name in names]
        if texts := tuple(level.value.strip() for level in levels if isinstance(level, Text)):
            self.scope.text_levels.update((name.name, texts) for name in names)
        _check_levels(levels)

    def _read_codes(self, meanings: list[Tree]) -> None:
        for meaning in meanings:
            with self.scope.recovering():
                code = code_of(meaning)
                earlier = self._codes.setdefault(code.text, code)
                if earlier is not code:
                    raise Mistake("this text already has a code", code.span, f"it is on line {earlier.span.line}")

    def _read_labels(self, tokens: list[Any]) -> None:
        for name in self.scope.require_columns(map(name_of, tokens), "label"):
            earlier = self.scope.labels.setdefault(name.name, name)
            if earlier is not name:
                hint = f"it is already a label, on line {earlier.span.line}"
                self.scope.error(f"{cite(name.name)} is declared twice", name.span, hint)

    def _check_weights(self, name: Name) -> None:
        if self.scope.is_a(name.name, "factor") or self.scope.is_a(name.name, "param"):
            message = f"the weights are a numeric column, and {cite(name.name)} is a {self.scope.kinds[name.name]}"
            raise Mistake(message, name.span)
        self.scope.require_numeric(name.name, name.span)

    def _read_method(self, token: Any) -> None:
        """Which methods are installed is not known here, so only a bare word that looks like a slip is refused."""
        if token.type == "NAME" and token not in _SHIPPED_METHODS and (hint := suggest(token.value, _SHIPPED_METHODS)):
            raise Mistake(f"unknown method {cite(token.value)}", span_of(token), hint)
        self._method = text_of(token).value if token.type == "STRING" else token.value
        self._method_span = span_of(token)

    def _read_start(self, tree: Tree, span: Span) -> None:
        target_tree, _, value_tree = parts(tree)
        if target_tree.data not in ("column", "cell"):
            hint = "write start a = 6 or start a[9] = 2, on the data's scale"
            raise Mistake("'start' takes a var or one of its cells", span_of(target_tree), hint)
        name = name_of(parts(target_tree)[0])
        self.scope.require_var(name, "start")
        value = expression(value_tree, self.scope)
        for node in walk(value):
            if isinstance(node, Name) and (self.scope.is_a(node.name, "param") or node.name in self.scope.excused):
                continue
            if isinstance(node, Name | CellRef | Aggregate):
                near = self.scope.near(node.name, "param") if isinstance(node, Name) else None
                raise Mistake("a starting value is made of numbers and params only", node.span, near)
        if not self.scope.is_a(name.name, "var"):
            return
        target = expression(target_tree, self.scope)
        assert isinstance(target, Name | CellRef)
        key = (name.name, target.row if isinstance(target, CellRef) else None)
        if earlier := self._starts.get(key):
            raise Mistake("this already has a starting value", target.span, f"it is on line {earlier.span.line}")
        self._starts[key] = Start(target, value, span)

    def _read_missing_rule(self, items: list[Any], where: Tree, span: Span) -> None:
        for item in items:
            if not is_token(item) or item.type not in NAMES:
                hint = "a spelling of missing applies to every row; for some rows write: missing a where a == -999"
                raise Mistake("'missing ... where' takes columns, not values", span_of(item), hint)
        columns = tuple({name.name: name for name in map(name_of, items)}.values())
        for column in columns:
            self.scope.require_filled(column, "missing")
        self._missing_rules.append(MissingRule(columns, condition(parts(where)[0], self.scope), span))

    def _read_missing_codes(self, items: list[Any]) -> None:
        for item in items:
            known = len(self._missing_codes)
            if not is_token(item):
                number(item)
                self._missing_codes.append("".join(parts(item)))
            elif item.type == "STRING":
                code = text_of(item).value
                # The typeset minus may be the data's own or a word processor's, so both spellings count.
                if negative := _TYPESET_NEGATIVE.fullmatch(code):
                    self._missing_codes.append("-" + negative[1])
                self._missing_codes.append(code)
            else:
                quoted = quote(shorten(name_of(item).name), '"')
                hint = f"add 'where' and a condition to hide a column's cells, or quote a spelling: missing {quoted}"
                raise Mistake("'missing' takes quoted spellings, or columns and a 'where'", span_of(item), hint)
            for spelling in self._missing_codes[known:]:
                if meaning := self._codes.get(spelling.strip()):
                    hint = f"the code is on line {meaning.span.line}; keep one of the two"
                    self.scope.error("this spelling of missing also has a 'code'", span_of(item), hint)


def _check_levels(levels: tuple[Number | Text, ...]) -> None:
    if len(levels) == 1:
        hint = 'list them from lowest to highest, each in its own quotes: "S", "M", "L"'
        raise Mistake("an ordered column has at least two levels", levels[0].span, hint)
    seen: set[float | str] = set()
    for level in levels:
        value = level.value.strip() if isinstance(level, Text) else level.value
        if type(level) is not type(levels[0]):
            raise Mistake("the levels are all numbers or all texts", level.span, "put each one in quotes")
        if value == "":
            raise Mistake("a level cannot be empty", level.span, "an empty cell is missing")
        if value in seen:
            raise Mistake("this level is listed twice", level.span)
        seen.add(value)
