"""The algebra of an equation's terms: sums, removals, `.`, `:`, `*`, powers and transforms."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.expressions import expression, text_as_column
from emdsl.syntax.functions import AGGREGATES, TRANSFORMS, call_parts, unknown_function
from emdsl.syntax.grammar import parts, span_of, ungrouped
from emdsl.syntax.limits import MAX_EQUATION_TERMS
from emdsl.syntax.names import cite, quote_name, shorten
from emdsl.syntax.nodes import Atom, Number, Span, Term
from emdsl.syntax.scope import Scope, name_of

if TYPE_CHECKING:
    from emdsl.syntax.grammar import Tree

# What makes two terms the same: `a:b` is `b:a`.
TermKey = frozenset[tuple[str, str, float]]
Terms = dict[TermKey, Term]

_OWN_COLUMN = "add the derived column to the data, and declare it with 'var'"


def term_key(term: Term) -> TermKey:
    return frozenset((atom.name, atom.transform, atom.power) for atom in term)


def atom_of(tree: Tree, scope: Scope) -> Atom:
    """A `column` or `call` tree as a declared column under at most one transform."""
    if tree.data == "column":
        return _declared_column(tree, scope)
    function = parts(tree)[0]
    if function in (*AGGREGATES, "exp"):
        hint = f"the transforms are {', '.join(TRANSFORMS)}"
        raise Mistake(f"{function}(...) can be used in a constraint, but not in an equation", span_of(tree), hint)
    if function not in TRANSFORMS:
        raise unknown_function(function, TRANSFORMS)
    argument = ungrouped(call_parts(tree)[1])
    if argument.data != "column":
        hint = "for log(a + 1) write log1p(a); otherwise " + _OWN_COLUMN if function == "log" else _OWN_COLUMN
        raise Mistake(f"in an equation, {function} takes one column and nothing else", span_of(argument), hint)
    column = _declared_column(argument, scope)
    if scope.is_a(column.name, "factor"):
        message = f"{cite(column.name)} is a factor, so it has no {function}"
        raise Mistake(message, span_of(tree), "declare a numeric column with 'var'")
    return Atom(column.name, function.value, 1.0, span_of(tree))


def _declared_column(tree: Tree, scope: Scope) -> Atom:
    name, span = name_of(parts(tree)[0]).name, span_of(tree)
    if scope.is_a(name, "param"):
        raise Mistake(f"{cite(name)} is a param, and an equation takes columns", span, "params are for constraints")
    if name not in scope.kinds and name not in scope.excused:
        written = quote_name(shorten(name))
        declare = f"declare it: 'var {written}' if it is numeric, 'factor {written}' if it is categorical"
        if name in scope.labels:
            scope.error(f"{cite(name)} is only a label, so an equation cannot use it", span, declare)
        else:
            scope.error(f"{cite(name)} is not declared", span, scope.near(name, "var", "factor") or declare)
        scope.excused.add(name)
    return Atom(name, "identity", 1.0, span)


class RightSide:
    """Expands the right side of one equation."""

    def __init__(self, tree: Tree, responses: Collection[str], scope: Scope) -> None:
        self._scope = scope
        self._responses = responses
        self._errors_before = len(scope.diagnostics)
        self._has_dot = False
        self.intercept = True
        self.terms = self._sum(ungrouped(tree), outermost=True)

    def _expand(self, tree: Tree) -> Terms:
        tree = ungrouped(tree)
        span = span_of(tree)
        match tree.data:
            case "column" | "call":
                return _single((atom_of(tree, self._scope),))
            case "sum":
                return self._sum(tree, outermost=False)
            case "binary":
                return self._binary(tree)
            case "dot":
                return self._others(span)
            case "text":
                raise text_as_column(tree)
            case "cell":
                raise Mistake("an equation takes whole columns, not one cell", span, "choose rows with 'where'")
            case "number":
                hint = "coefficients are estimated; only 1 and 0 may stand alone, to keep or drop the intercept"
                raise Mistake("a number cannot be a term or part of one", span, hint)
        raise Mistake("a sign cannot stand inside a term", span, "remove a term with: y ~ . - a")

    def _sum(self, tree: Tree, outermost: bool) -> Terms:
        children: list[Any] = ["+", *parts(tree)] if tree.data == "sum" else ["+", tree]
        terms: Terms = {}
        for sign, operand in zip(children[::2], children[1::2], strict=True):
            if sign == "+" and operand.data == "prefixed":
                sign, operand = parts(operand)
            if outermost and operand.data == "number" and float(parts(operand)[0]) in (0, 1):
                self.intercept = (float(parts(operand)[0]) == 1) == (sign == "+")
                continue
            with self._scope.recovering():
                if sign == "+":
                    terms = _union(terms, self._expand(operand))
                else:
                    self._remove(terms, operand)
            _check_count(len(terms), span_of(tree))
        return terms

    def _remove(self, terms: Terms, operand: Tree) -> None:
        unwanted = self._expand(operand)
        removed = [terms.pop(key) for key in unwanted if key in terms]
        if removed or len(self._scope.diagnostics) > self._errors_before:
            return
        # `. - w` is a fair way to make sure of what `.` leaves out, but the other responses always stay.
        names_response = any(atom.name in self._responses for term in unwanted.values() for atom in term)
        if not self._has_dot or (names_response and len(self._responses) > 1):
            hint = "'-' removes a term and does not subtract; for a difference, " + _OWN_COLUMN
            raise Mistake("this is not among the terms before it, so it cannot be removed", span_of(operand), hint)

    def _others(self, span: Span) -> Terms:
        scope = self._scope
        self._has_dot = True
        scope.count_expansion(len(scope.kinds), span)
        weights = scope.weights.name if scope.weights else None
        names = [name for name, kind in scope.kinds.items() if kind != "param" and name != weights]
        terms = [(Atom(name, "identity", 1.0, span),) for name in names if name not in self._responses]
        return {term_key(term): term for term in terms}

    def _binary(self, tree: Tree) -> Terms:
        left_tree, symbol, right_tree = parts(tree)
        span = span_of(tree)
        if symbol == "/":
            hint = "for nesting write a + a:b; for a ratio write a:b^-1"
            raise Mistake("'/' cannot be used in an equation", span_of(symbol), hint)
        if symbol == "^":
            return self._power(self._expand(left_tree), right_tree, span)
        left, right = self._expand(left_tree), self._expand(right_tree)
        _check_count(len(left) * len(right), span)
        atoms = len(right) * sum(map(len, left.values())) + len(left) * sum(map(len, right.values()))
        self._scope.count_products(atoms, span)
        products = [self._multiply(first, second, span) for first in left.values() for second in right.values()]
        terms = _union(left, right) if symbol == "*" else {}
        for product in products:
            terms.setdefault(term_key(product), product)
        return terms

    def _multiply(self, first: Term, second: Term, span: Span) -> Term:
        atoms = {(atom.name, atom.transform): atom for atom in first}
        for atom in second:
            same = atoms.get((atom.name, atom.transform))
            if same is None:
                atoms[atom.name, atom.transform] = atom
            elif self._scope.kinds.get(atom.name) != "factor":
                atoms[atom.name, atom.transform] = _with_power(same, same.power + atom.power, span)
        return tuple(atoms.values())

    def _power(self, base: Terms, exponent_tree: Tree, span: Span) -> Terms:
        if len(base) > 1:
            hint = "^ is a power, not R's crossing: for both columns and their product write a*b"
            raise Mistake("a sum of terms cannot be raised to a power", span, hint)
        exponent = expression(exponent_tree, self._scope)
        if not isinstance(exponent, Number):
            raise Mistake("in an equation, a power is a plain number", exponent.span, "for example a^2 or a^0.5")
        term = next(iter(base.values()), ())
        for atom in term:
            if self._scope.is_a(atom.name, "factor"):
                message = f"{cite(atom.name)} is a factor, so it has no powers"
                raise Mistake(message, span, "declare a numeric column with 'var'")
        return _single(tuple(_with_power(atom, atom.power * exponent.value, span) for atom in term)) if term else {}


def _single(term: Term) -> Terms:
    return {term_key(term): term}


def _union(terms: Terms, more: Terms) -> Terms:
    for key, term in more.items():
        terms.setdefault(key, term)
    return terms


def _with_power(atom: Atom, power: float, span: Span) -> Atom:
    if power == 0:
        raise Mistake(f"{cite(atom.name)} to the power 0 is a constant", span, "remove it")
    if not math.isfinite(power):
        raise Mistake(f"the power of {cite(atom.name)} is too large", span)
    return dataclasses.replace(atom, power=power, span=span)


def _check_count(count: int, span: Span) -> None:
    if count > MAX_EQUATION_TERMS:
        message = f"the equation expands to more than {MAX_EQUATION_TERMS:,} terms"
        raise Mistake(message, span, "each * doubles the terms; list the interactions that you need, as a:b")
