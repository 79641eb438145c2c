"""The algebra of an equation's terms: sums, removals, `.`, `:`, `*`, powers and transforms."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from emdsl.syntax.diagnostics import Mistake
from emdsl.syntax.expressions import expression, text_as_column
from emdsl.syntax.functions import AGGREGATES, TRANSFORMS, lag_parts, only_argument, unknown_function
from emdsl.syntax.grammar import parts, span_of, ungrouped
from emdsl.syntax.limits import MAX_EQUATION_TERMS
from emdsl.syntax.names import cite, quote_name, shorten
from emdsl.syntax.nodes import Atom, Name, Number, RandomEffect, Span, Term
from emdsl.syntax.scope import Scope, name_of

if TYPE_CHECKING:
    from emdsl.syntax.grammar import Tree

# What makes two terms the same: `a:b` is `b:a`.
TermKey = frozenset[tuple[str, str, float, int]]
Terms = dict[TermKey, Term]

_OWN_COLUMN = "add the derived column to the data, and declare it with 'var'"


def term_key(term: Term) -> TermKey:
    return frozenset((atom.name, atom.transform, atom.power, atom.lag) for atom in term)


def atom_of(tree: Tree, scope: Scope) -> Atom:
    """A `column` or `call` tree as a declared column under at most one transform, and perhaps lagged."""
    if tree.data == "column":
        return _declared_column(tree, scope)
    function = parts(tree)[0]
    if function == "lag":
        lagged, steps = lag_parts(tree, scope)
        if lagged.data not in ("column", "call"):
            raise Mistake("in an equation, lag takes one column, or a transform of one", span_of(lagged), _OWN_COLUMN)
        atom = atom_of(lagged, scope)
        return dataclasses.replace(atom, lag=atom.lag + steps, span=span_of(tree))
    if function in (*AGGREGATES, "exp"):
        hint = f"the transforms are {', '.join(TRANSFORMS)}"
        raise Mistake(f"{function}(...) can be used in a constraint, but not in an equation", span_of(tree), hint)
    if function not in TRANSFORMS:
        raise unknown_function(function, (*TRANSFORMS, "lag"))
    argument = only_argument(tree)
    is_lag = argument.data == "call" and parts(argument)[0] == "lag"
    column = atom_of(argument, scope) if is_lag or argument.data == "column" else None
    if column is None or column.transform != "identity":
        hint = "for log(a + 1) write log1p(a); otherwise " + _OWN_COLUMN if function == "log" else _OWN_COLUMN
        raise Mistake(f"in an equation, {function} takes one column and nothing else", span_of(argument), hint)
    if scope.is_a(column.name, "factor"):
        message = f"{cite(column.name)} is a factor, so it has no {function}"
        raise Mistake(message, span_of(tree), "declare a numeric column with 'var'")
    if (kind := scope.var_kinds.get(column.name)) in ("ordered", "date"):
        message = f"{cite(column.name)} is declared with '{kind}', so it has no {function}"
        raise Mistake(message, span_of(tree), "use the column as it is")
    return Atom(column.name, function.value, 1.0, span_of(tree), column.lag)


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
    """Expands the right side of one equation, or the terms before the `|` of a random effect.

    `groups` names the equation's grouping factors when the tree is only a part of it.
    """

    def __init__(self, tree: Tree, responses: Collection[str], scope: Scope, groups: Collection[str] = ()) -> None:
        self._scope = scope
        self._responses = responses
        self._errors_before = len(scope.diagnostics)
        self._has_dot = False
        self._groups = {*groups, *_grouping_names(tree)}
        self.random_effects: list[RandomEffect] = []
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
            case "random":
                hint = "add it to the other terms: y ~ x + (1 + x | g)"
                raise Mistake("a random effect cannot be part of a term, or be removed", span, hint)
            case "range":
                raise Mistake("a range cannot stand here", span, "write, for example: y ~ a .. c, or: y ~ log(a .. c)")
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
                if sign == "+" and outermost and ungrouped(operand).data == "random":
                    self._add_random_effects(ungrouped(operand))
                elif sign == "+":
                    terms = _union(terms, self._expand(operand))
                else:
                    self._remove(terms, operand)
            _check_count(len(terms), span_of(tree))
        return terms

    def _add_random_effects(self, tree: Tree) -> None:
        terms_tree, group_tree = parts(tree)
        span = span_of(tree)
        varying = RightSide(terms_tree, self._responses, self._scope, self._groups)
        if varying.random_effects:
            raise Mistake("a random effect cannot hold another", span, "for nested groups write: (1 | a/b)")
        if not varying.terms and not varying.intercept and len(self._scope.diagnostics) == self._errors_before:
            raise Mistake("the random effect has no terms and no intercept", span, "an intercept alone is: (1 | g)")
        for group in _groups(group_tree, self._scope):
            effect = RandomEffect(group, tuple(varying.terms.values()), varying.intercept, span)
            self._scope.count_expansion(len(self.random_effects) + len(effect.terms), span)
            names = {name.name for name in group}
            for atom in (atom for term in effect.terms for atom in term if atom.name in names and not atom.lag):
                raise Mistake(f"{cite(atom.name)} is on both sides of '|'", atom.span, "it does not vary in its groups")
            if any(random_keys(effect) & random_keys(earlier) for earlier in self.random_effects):
                hint = "(x | g) has an intercept too; a slope alone is (0 + x | g)"
                raise Mistake("this repeats an earlier random effect of the same groups", span, hint)
            self.random_effects.append(effect)

    def _remove(self, terms: Terms, operand: Tree) -> None:
        unwanted = self._expand(operand)
        removed = [terms.pop(key) for key in unwanted if key in terms]
        if removed or self._scope.has_open_ranges or len(self._scope.diagnostics) > self._errors_before:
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
        left_out = self._groups | {weights.name for weights in (scope.weights, scope.sample_weights) if weights}
        names = [name for name, kind in scope.kinds.items() if kind != "param" and name not in left_out]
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
        atoms = {(atom.name, atom.transform, atom.lag): atom for atom in first}
        for atom in second:
            key = (atom.name, atom.transform, atom.lag)
            same = atoms.get(key)
            if same is None:
                atoms[key] = atom
            elif self._scope.kinds.get(atom.name) != "factor" and atom.name not in self._scope.text_levels:
                atoms[key] = _with_power(same, same.power + atom.power, span)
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
            self._scope.require_numeric(atom.name, span)
        return _single(tuple(_with_power(atom, atom.power * exponent.value, span) for atom in term)) if term else {}


def random_keys(effect: RandomEffect) -> set[tuple[frozenset[str], TermKey]]:
    """What the effect lets vary, and by which groups. The intercept is the empty term."""
    group = frozenset(name.name for name in effect.group)
    return {(group, term_key(term)) for term in (*effect.terms, *[()] * effect.intercept)}


def _grouping_names(tree: Tree) -> set[str]:
    groups = (parts(effect)[1] for effect in tree.find_data("random"))
    return {name_of(parts(column)[0]).name for group in groups for column in group.find_data("column")}


def _groups(tree: Tree, scope: Scope) -> list[tuple[Name, ...]]:
    """What follows a `|`: `a:b` is one grouping, and `a/b` is the two groupings `a` and `a:b`."""
    tree = ungrouped(tree)
    if tree.data == "column":
        name = name_of(parts(tree)[0])
        if scope.kinds.get(name.name) != "factor" and name.name not in scope.excused:
            hint = scope.near(name.name, "factor") or f"declare it: factor {quote_name(shorten(name.name))}"
            raise Mistake(
                f"the groups of a random effect are factors, and {cite(name.name)} is not one", name.span, hint
            )
        return [(name,)]
    if tree.data == "binary" and parts(tree)[1] in ("/", ":"):
        outer, inner = _groups(parts(tree)[0], scope), _groups(parts(tree)[2], scope)
        within = [scope.require_columns((*outer[-1], *group), "|") for group in inner]
        if parts(tree)[1] == "/":
            return outer + within
        if len(outer) == len(inner) == 1:
            return within
    hint = "write g, a:b for their combinations, or a/b for b within a; crossed groups are (1 | a) + (1 | b)"
    raise Mistake("these are not the groups of a random effect", span_of(tree), hint)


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
