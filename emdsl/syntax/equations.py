"""Equations, and the `twoway` and wide `series` statements."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

from emdsl.syntax.clauses import clauses_of, row_filter
from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.expressions import text_as_column
from emdsl.syntax.grammar import parts, span_of, ungrouped
from emdsl.syntax.names import cite
from emdsl.syntax.nodes import Atom, Condition, Equation, Name, Span, TwoWay
from emdsl.syntax.scope import Scope
from emdsl.syntax.terms import RightSide, atom_of, random_keys, term_key
from emdsl.syntax.traversal import walk

if TYPE_CHECKING:
    from emdsl.syntax.grammar import Tree


class Equations:
    """The equations of a model, in order, with none repeated."""

    def __init__(self, scope: Scope) -> None:
        self.found: list[Equation | TwoWay] = []
        self._scope = scope
        self._first_line: dict[Hashable, int] = {}

    def add_regression(self, tree: Tree, text: str, span: Span) -> None:
        scope = self._scope
        errors_before = len(scope.diagnostics)
        left_tree, right_tree, _ = parts(tree)
        responses = self._responses(left_tree)
        where = row_filter(clauses_of(tree, ["where"], scope), scope)
        right = RightSide(right_tree, responses, scope)
        scope.responses.update(responses)
        effects = tuple(right.random_effects)
        terms = [*right.terms.values(), *(term for effect in effects for term in effect.terms)]
        repeated: dict[str, Atom | Name] = {
            atom.name: atom for term in terms for atom in term if atom.name in responses and not atom.lag
        }
        repeated |= {name.name: name for effect in effects for name in effect.group if name.name in responses}
        for name, atom in repeated.items():
            hint = "each name on the left is already a term for the others" if len(responses) > 1 else "remove it"
            scope.error(f"{cite(name)} is on both sides of the equation", atom.span, hint)
        if len(scope.diagnostics) > errors_before:
            return
        if len(responses) == 1 and not (right.terms or right.intercept or effects or scope.has_open_ranges):
            raise Mistake("the equation has no terms and no intercept", span_of(right_tree), "the mean alone is: y ~ 1")

        scope.count_expansion(len(responses) * (len(responses) + len(terms)), span)
        left = {term_key((atom,)): (atom,) for atom in responses.values()}
        # With the response counted among the terms, all the equations of one statement share this key.
        varying = frozenset(frozenset(random_keys(effect)) for effect in effects)
        shared = (frozenset(left) | frozenset(right.terms), right.intercept, varying, _condition_key(where))
        statement_id = self._first_line.setdefault(("statement", shared), span.line)
        for key, (response,) in left.items():
            self._require_new((key, statement_id), f"the equation for {cite(response.name)}", span)
            others = (term for term in left.values() if term[0] is not response)
            self.found.append(
                Equation(response, (*others, *right.terms.values()), right.intercept, where, text, span, effects)
            )

    def add_twoway(self, tree: Tree, text: str, span: Span) -> None:
        """A `twoway`, or a wide `series`."""
        scope, keyword = self._scope, str(tree.data)
        errors_before = len(scope.diagnostics)
        columns = tuple(self._responses(parts(tree)[0]).values())
        where = row_filter(clauses_of(tree, ["where"], scope), scope)
        if len(scope.diagnostics) > errors_before:
            return
        if len(columns) < 2:
            example = "twoway a, b, c" if keyword == "twoway" else "series a .. c"
            raise Mistake(f"{keyword} needs at least two columns", span, f"list the columns of the table: {example}")
        for column in columns:
            if scope.is_a(column.name, "factor"):
                hint = "only numeric columns, declared with 'var', add up to row and column effects"
                raise Mistake(f"{cite(column.name)} is a factor, so it cannot be in a {keyword}", column.span, hint)
            scope.require_numeric(column.name, column.span)
            if column.transform != columns[0].transform:
                hint = "row and column effects add up on one scale: transform all the columns alike, or none"
                raise Mistake(f"the columns of a {keyword} have different transforms", column.span, hint)
        self._require_new((term_key(columns), _condition_key(where)), f"this {keyword}", span)
        self.found.append(TwoWay(columns, where, text, span, series=keyword == "series"))

    def _responses(self, side: Tree) -> dict[str, Atom]:
        responses: dict[str, Atom] = {}
        for tree in parts(side):
            with self._scope.recovering():
                atom = self._response(ungrouped(tree))
                if responses.setdefault(atom.name, atom) is not atom:
                    raise Mistake(f"{cite(atom.name)} is listed twice", atom.span)
        return responses

    def _response(self, tree: Tree) -> Atom:
        if tree.data == "text":
            raise text_as_column(tree)
        if tree.data not in ("column", "call"):
            hint = "separate several responses with commas; a name with symbols in it goes in backticks"
            raise Mistake("a response is one column, or a transform of one", span_of(tree), hint)
        atom = atom_of(tree, self._scope)
        if atom.lag:
            raise Mistake("a lag cannot be a response", atom.span, "put it on the right: y ~ lag(y)")
        return atom

    def _require_new(self, key: Hashable, what: str, span: Span) -> None:
        line = self._first_line.setdefault(key, span.line)
        if line != span.line and not self._scope.has_open_ranges:
            raise Mistake(f"{what} repeats line {line}", span, "remove one of the two: it would count twice in the fit")


def _condition_key(where: Condition | None) -> Hashable:
    """A condition without its spans."""
    if where is None:
        return None
    fields = ("name", "value", "operator", "function", "signs", "steps", "param")
    return tuple(
        (type(node), len(getattr(node, "operands", ())), *(getattr(node, field, None) for field in fields))
        for node in walk(where)
    )
