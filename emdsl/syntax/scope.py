"""What the checks of one model share: its declared names, the errors so far, and the room left under the limits."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Literal

from emdsl.syntax.diagnostics import Diagnostic, Mistake, Refusal
from emdsl.syntax.grammar import span_of
from emdsl.syntax.limits import MAX_ERRORS, MAX_EXPANDED_SIZE, MAX_PRODUCT_SIZE
from emdsl.syntax.names import cite, quote_name, shorten, suggest, unquote
from emdsl.syntax.nodes import CellRef, Name, Span
from emdsl.syntax.traversal import Node, walk

if TYPE_CHECKING:
    from lark import Token

Kind = Literal["var", "factor", "param"]
# The kinds of var that are more than a plain number.
VarKind = Literal["ordered", "date", "censored"]

_NAME_SEARCH_BUDGET = 30_000


def name_of(token: Token) -> Name:
    return Name(unquote(token.value) if token.type == "QUOTED_NAME" else token.value, span_of(token))


class Scope:
    def __init__(self) -> None:
        self.kinds: dict[str, Kind] = {}
        self.declared: dict[str, Name] = {}
        self.labels: dict[str, Name] = {}
        self.var_kinds: dict[str, VarKind] = {}
        self.text_levels: dict[str, tuple[str, ...]] = {}
        self.text_params: dict[str, str] = {}
        self.weights: Name | None = None
        self.sample_weights: Name | None = None
        self.responses: set[str] = set()
        self.has_long_series = False
        # Without the table a range shows only its ends, so a check that the columns between could satisfy must wait.
        self.has_open_ranges = False
        # Vars declared by `ordered`, `date` or `censored` alone, which `var` may name as well.
        self._implied_vars: set[str] = set()
        # Names that an error has already been reported for, or that a broken statement may have declared.
        self.excused: set[str] = set()
        self.diagnostics: list[Diagnostic] = []
        self._expanded_size = 0
        self._product_size = 0

    def report(self, diagnostic: Diagnostic) -> None:
        if diagnostic in self.diagnostics:
            return
        if len(self.diagnostics) == MAX_ERRORS:
            raise Refusal(f"more than {MAX_ERRORS} errors: checking stopped here", diagnostic.span)
        self.diagnostics.append(diagnostic)

    def error(self, message: str, span: Span, hint: str | None = None) -> None:
        self.report(Diagnostic(message, span, hint))

    @contextlib.contextmanager
    def recovering(self) -> Iterator[None]:
        """Report a Mistake, and go on after the block."""
        try:
            yield
        except Mistake as mistake:
            self.report(mistake.diagnostic)

    def declare(self, name: Name, kind: Kind) -> None:
        earlier = self.kinds.get(name.name)
        if earlier is None:
            self.kinds[name.name] = kind
            self.declared[name.name] = name
            return
        place = f"line {self.declared[name.name].span.line}"
        if name.name in self._implied_vars and kind == "var":
            self._implied_vars.remove(name.name)
        elif name.name in self._implied_vars:
            self._report_clash(name, kind)
        elif earlier == kind:
            self.error(f"{cite(name.name)} is declared twice", name.span, f"it is already a {kind}, on {place}")
        else:
            message = f"{cite(name.name)} cannot be both a {earlier} and a {kind}"
            self.error(message, name.span, f"it is declared as a {earlier} on {place}; keep one of the two")
            self.excused.add(name.name)

    def declare_var_kind(self, name: Name, kind: VarKind) -> None:
        if self.var_kinds.get(name.name) == kind:
            self.error(f"{cite(name.name)} is declared twice", name.span, f"it is already {_described(kind)}")
        elif name.name in self.var_kinds or self.kinds.get(name.name, "var") != "var":
            self._report_clash(name, kind)
        else:
            self.var_kinds[name.name] = kind
            if name.name not in self.kinds:
                self.declare(name, "var")
                self._implied_vars.add(name.name)

    def _report_clash(self, name: Name, kind: Kind | VarKind) -> None:
        earlier = self.var_kinds.get(name.name) or self.kinds[name.name]
        message = f"{cite(name.name)} cannot be both {_described(earlier)} and {_described(kind)}"
        self.error(
            message,
            name.span,
            f"it is first declared on line {self.declared[name.name].span.line}; keep one of the two",
        )
        self.excused.add(name.name)

    def is_a(self, name: str, kind: Kind) -> bool:
        """Whether the name is beyond doubt of this kind, so that an error may be based on it."""
        return self.kinds.get(name) == kind and name not in self.excused

    def names(self, kind: Kind) -> tuple[Name, ...]:
        return tuple(name for name in self.declared.values() if self.kinds[name.name] == kind)

    def first_var(self, node: Node) -> Name | CellRef | None:
        return next((leaf for leaf in columns_in(node) if self.is_a(leaf.name, "var")), None)

    def may_hold_var(self, node: Node) -> bool:
        return any(leaf.name in self.excused or self.is_a(leaf.name, "var") for leaf in columns_in(node))

    def near(self, name: str, *kinds: Kind) -> str | None:
        """A hint with the nearest declared name of these kinds."""
        # Each search reads every name, so a huge model gets these hints for its first errors only.
        if len(self.kinds) * len(self.diagnostics) > _NAME_SEARCH_BUDGET:
            return None
        return suggest(name, (other for other, kind in self.kinds.items() if kind in kinds))

    def require_var(self, name: Name | CellRef, statement: str) -> None:
        kind = self.kinds.get(name.name)
        if kind == "var" or name.name in self.excused:
            return
        message = f"'{statement}' takes var columns, and {cite(name.name)} is {f'a {kind}' if kind else 'not declared'}"
        hint = "only var columns are imputed"
        if kind is None:
            hint = self.near(name.name, "var") or f"declare it: var {quote_name(shorten(name.name))}"
        self.error(message, name.span, hint)

    def require_filled(self, name: Name, statement: str) -> None:
        """The column must be one whose missing cells can be filled: a var or a factor."""
        kind = self.kinds.get(name.name)
        if kind in ("var", "factor") or name.name in self.excused:
            return
        found = "a param" if kind else "not declared"
        message = f"'{statement}' takes var and factor columns, and {cite(name.name)} is {found}"
        written = quote_name(shorten(name.name))
        hint = self.near(name.name, "var", "factor") or f"declare it: var {written}, or: factor {written}"
        self.error(message, name.span, None if kind else hint)

    def require_numeric(self, name: str, span: Span) -> None:
        """Refuse a text param, or an ordered column of texts, where a number is needed."""
        if name in self.text_params:
            hint = "compare it in a 'where'; a numeric param has no quotes"
            raise Mistake(f"the param {cite(name)} is a text, so it cannot be used as a number", span, hint)
        if name in self.text_levels:
            hint = "compare it with one of its levels in a 'where', or count a level: sum(size == \"M\")"
            raise Mistake(f"the levels of {cite(name)} are texts, so it cannot be used as a number", span, hint)

    def require_columns(self, names: Iterable[Name], statement: str) -> tuple[Name, ...]:
        """The names, checked to be distinct and not params."""
        distinct: dict[str, Name] = {}
        for name in names:
            if name.name in distinct:
                self.error(f"{cite(name.name)} is listed twice after '{statement}'", name.span)
            elif self.is_a(name.name, "param"):
                self.error(f"'{statement}' takes columns, and {cite(name.name)} is a param", name.span)
            distinct.setdefault(name.name, name)
        return tuple(distinct.values())

    def count_expansion(self, size: int, span: Span) -> None:
        self._expanded_size += size
        if self._expanded_size > MAX_EXPANDED_SIZE:
            raise Refusal(f"the model expands to more than {MAX_EXPANDED_SIZE:,} terms and operands", span)

    def count_products(self, size: int, span: Span) -> None:
        self._product_size += size
        if self._product_size > MAX_PRODUCT_SIZE:
            message = f"the interactions of the model multiply more than {MAX_PRODUCT_SIZE:,} columns in all"
            raise Refusal(message, span, "list the interactions that you need, as a:b")


def _described(kind: Kind | VarKind) -> str:
    return kind if kind in ("ordered", "censored") else f"a {kind}"


def columns_in(node: Node) -> Iterator[Name | CellRef]:
    """The names that give an expression its value, as opposed to those that filter its rows."""
    return (leaf for leaf in walk(node, filters=False) if isinstance(leaf, Name | CellRef))
