"""Bind equations to the table: rows, weights, factor codes, and the domains of transforms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from emdsl.compile.data import Data
from emdsl.compile.hidden_factors import by_level, is_hidden
from emdsl.compile.undecided import Conditions
from emdsl.ir.system import Categories, Column, Equation, Piece, Term
from emdsl.notices import number
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.syntax import nodes

INTERCEPT = "(intercept)"


def _piece(atom: nodes.Atom) -> Piece:
    return Piece(atom.name, atom.transform, atom.power)


class EquationBuilder:
    """With `every_level`, no factor level is a reference: a saved fit then supplies coefficients by name."""

    def __init__(
        self, data: Data, columns: dict[str, Column], every_level: bool = False, among: Mask | None = None
    ) -> None:
        self.data, self.columns, self.every_level = data, columns, every_level
        self.among = among  # the only rows that an equation may take; None for all
        self.conditions = Conditions(data)
        self._plain: dict[tuple[str, str, float], Term] = {}  # a joint statement of p columns has p^2 of these terms

    def build(self, equation: nodes.Equation | nodes.TwoWay) -> Equation | None:
        """None where no row takes part."""
        takes_all = equation.where is None and self.among is None
        known, condition = self.conditions.settle(equation.where, self.among)
        rows = None if takes_all else np.flatnonzero(self.conditions.possible(known, condition))
        if rows is not None and not len(rows):
            return None
        if isinstance(equation, nodes.TwoWay):
            return replace(self._two_way(equation, rows), condition=condition)
        atoms = [equation.response, *(atom for term in equation.terms for atom in term)]
        for atom in dict.fromkeys(atom for atom in atoms if atom.transform != "identity" or atom.power != 1):
            self._check_domain(atom, rows)
        terms = [Term((INTERCEPT,))] if equation.intercept else []
        has_factor = any(atom.name in self.data.factors for atom in atoms)
        spanned = {frozenset(atom.label for atom in term) for term in equation.terms if has_factor}
        spanned |= {frozenset()} if equation.intercept else set()
        for term in equation.terms:
            terms += self._terms(term, rows, spanned, equation.response.name)
            if len(term) == 1 and term[0].name in self.data.factors:
                spanned.add(frozenset())
        return Equation(
            _piece(equation.response),
            tuple(terms),
            rows,
            self._weights(rows),
            equation.span.line,
            equation.text,
            condition=condition,
        )

    def _terms(self, term: nodes.Term, rows: Ints | None, spanned: set[frozenset[str]], response: str) -> list[Term]:
        if len(term) == 1 and term[0].name not in self.data.factors:
            if (key := (term[0].name, term[0].transform, term[0].power)) not in self._plain:
                self._plain[key] = self._term(term, rows, spanned, response)
            return [self._plain[key]]
        hidden = frozenset(atom.label for atom in term if is_hidden(self.data, atom))
        if not hidden:
            return [self._term(term, rows, spanned, response)]
        labels, others = frozenset(atom.label for atom in term), tuple(a for a in term if a.label not in hidden)
        rest = self._term(others, rows, {labels - hidden for labels in spanned if hidden <= labels}, response)
        contrasted = {name for name in hidden if labels - {name} in spanned and not self.every_level}
        return list(by_level(self.data, term, rest, contrasted, rows))

    def _term(self, term: nodes.Term, rows: Ints | None, spanned: set[frozenset[str]], response: str) -> Term:
        factors = [atom for atom in term if atom.name in self.data.factors]
        pieces = tuple(_piece(atom) for atom in term if atom not in factors)
        if not factors:
            return Term((":".join(atom.label for atom in term),), pieces)
        groups, first = self.data.grouping(factors, rows, "a factor")
        estimated = np.ones(len(first), dtype=bool)
        for factor in factors if not self.every_level else ():
            if frozenset(atom.label for atom in term if atom is not factor) in spanned:
                codes = self.data.categories(factor.name)[0]
                estimated &= codes[first] != self._reference(codes, rows, response)
        names = np.array([self._name(term, factors, position) for position in first], dtype=object)
        codes = np.full(len(self.data), -1)
        codes[slice(None) if rows is None else rows] = np.where(estimated, np.cumsum(estimated) - 1, -1)[groups]
        categories = tuple(Categories(factor.name, *self.data.categories(factor.name)) for factor in factors)
        return Term(tuple(names[estimated]), pieces, codes, tuple(names[~estimated]), factors=categories)

    def _name(self, term: nodes.Term, factors: list[nodes.Atom], position: int) -> str:
        return ":".join(
            f"{atom.name}[{self.data.level(atom.name, position)}]" if atom in factors else atom.label for atom in term
        )

    def _reference(self, codes: Ints, rows: Ints | None, response: str) -> int:
        """The first level with an observed response, so that the other levels' effects can be estimated."""
        chosen: Any = slice(None) if rows is None else rows
        observed = codes[chosen][~np.isnan(self.columns[response].values[chosen])]
        return int(observed.min() if len(observed) else codes[chosen].min())

    def _weights(self, rows: Ints | None) -> Floats | None:
        name = self.data.model.weights
        if name is None:
            return None
        weights = self.data.numbers(name.name)
        if (position := _first(~(weights > 0), rows)) is not None:
            seen = "missing" if np.isnan(weights[position]) else number(weights[position])
            message = f"{self.data.row_name(position)}: the weight `{name.name}` is {seen}, and must be positive"
            raise self.data.error(message, name.span, f"end the equation with `where {name.name} > 0`")
        return weights

    def _check_domain(self, atom: nodes.Atom, rows: Ints | None) -> None:
        if atom.transform == "identity" and atom.power == 1:
            return
        values = self.columns[atom.name].values
        position = _first(~np.isfinite(_piece(atom).of(values)) & ~np.isnan(values), rows)
        if position is None:
            return
        hint = "leave such rows out of the equation with `where`"
        if atom.transform == "log" and values[position] > -1:
            hint = f"use log1p({atom.name}), or {hint}"
        message = f"{atom.name} is {number(values[position])}, so {atom.label} has no value"
        raise self.data.error(f"{self.data.row_name(position)}: {message}", atom.span, hint)

    def _two_way(self, equation: nodes.TwoWay, rows: Ints | None) -> Equation:
        """Corollary 1: the columns end to end as one response, on a row factor and a column factor."""
        for atom in equation.columns:
            self._check_domain(atom, rows)
        names = tuple(atom.name for atom in equation.columns)
        height, parts = len(self.data), [self.columns[name] for name in names]
        response = "+".join(names)
        self.columns[response] = Column(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.missing + index * height for index, part in enumerate(parts)]),
            np.concatenate([part.cells for part in parts]),
        )
        weights = self._weights(rows)
        used = np.arange(height) if rows is None else rows
        row_codes = np.full(height, -1)
        row_codes[used] = np.arange(len(used)) - 1
        row_names = tuple(f"row[{row + 1}]" for row in self.data.rows[used])
        column_names = tuple(f"column[{name}]" for name in names)
        terms = (
            Term((INTERCEPT,)),
            Term(row_names[1:], (), np.tile(row_codes, len(names)), row_names[:1]),
            Term(column_names[1:], (), np.repeat(np.arange(len(names)) - 1, height), column_names[:1]),
        )
        return Equation(
            Piece(response, equation.columns[0].transform, equation.columns[0].power),
            terms,
            None if rows is None else (np.arange(len(names))[:, None] * height + rows).ravel(),
            None if weights is None else np.tile(weights, len(names)),
            equation.span.line,
            equation.text,
            stacked=names,
        )


def _first(faulty: Any, rows: Ints | None) -> int | None:
    found = np.flatnonzero(faulty) if rows is None else rows[faulty[rows]]
    return int(found[0]) if len(found) else None
