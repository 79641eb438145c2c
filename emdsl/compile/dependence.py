"""Bind what makes rows depend on each other: series, lags, random effects and `constant`."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from emdsl.compile.algebra import Values
from emdsl.compile.equations import INTERCEPT, EquationBuilder
from emdsl.compile.times import column_times, level_names, series_of
from emdsl.ir.dependence import Constant, RandomEffect, Series
from emdsl.ir.system import Column, Equation, Origin, Piece, Statement, Term
from emdsl.notices import Notice, number
from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries
from emdsl.syntax import nodes

if TYPE_CHECKING:
    from emdsl.compile.constraints import ConstraintBuilder

NO_LAG = 0.5  # stands where a row has no lag, and so is left out of the fit; every transform has a value here


class DependenceBuilder:
    """Builds equations with `plain`, and adds to each how its rows depend on each other."""

    def __init__(self, plain: EquationBuilder) -> None:
        self.plain, self.data, self.columns = plain, plain.data, plain.columns

    @cached_property
    def series(self) -> Series | None:
        return None if self.data.model.series is None else series_of(self.data)

    def build(self, statement: nodes.Equation | nodes.TwoWay) -> Equation | None:
        """None where no row takes part."""
        if isinstance(statement, nodes.TwoWay):
            if self.series is not None:
                message = "this runs across the columns, and `series` on another line runs down the rows"
                raise self.data.error(message, statement.span, "a model can have one or the other")
            equation = self.plain.build(statement)
            return self._wide(equation) if equation and statement.series else equation
        terms = (*statement.terms, *(term for effect in statement.random_effects for term in effect.terms))
        longest = max((atom.lag for term in terms for atom in term), default=0)
        plain = copy(self.plain)
        if longest and self.series:
            plain.among = (self.series.earlier(longest) >= 0) & (True if plain.among is None else plain.among)
        unlagged = tuple(tuple(map(self._unlagged, term)) for term in statement.terms)
        if (equation := plain.build(replace(statement, terms=unlagged))) is None:
            return None
        effects = tuple(bound for effect in statement.random_effects for bound in self._effects(effect, equation.rows))
        if not longest or self.series is None:
            return replace(equation, series=self.series, random_effects=effects)
        # The terms are coded on the rows that have every lag, but the equation answers for the first rows' holes too.
        first = self.plain.build(replace(statement, terms=(), intercept=True))
        series, rows = replace(self.series, longest_lag=longest), equation.rows if first is None else first.rows
        return replace(equation, series=series, random_effects=effects, rows=rows)

    def _unlagged(self, atom: nodes.Atom) -> nodes.Atom:
        """A lag becomes a column of its own, which shares its cells with the column that it looks back on."""
        if not atom.lag or self.series is None:
            return atom
        if atom.name in self.data.factors:
            hint = f"add a column with the earlier level, or code `{atom.name}` as a `var` of zeros and ones"
            raise self.data.error("the lag of a factor cannot be a term", atom.span, hint)
        name = replace(atom, transform="identity", power=1.0).label
        if name not in self.columns:
            source, before = self.columns[atom.name], self.series.earlier(atom.lag)
            cells = np.where(before >= 0, source.cells_at(None)[before], -1)
            missing = np.flatnonzero(cells >= 0)
            self.columns[name] = Column(np.where(before >= 0, source.values[before], NO_LAG), missing, cells[missing])
        return replace(atom, name=name, lag=0)

    def _effects(self, effect: nodes.RandomEffect, rows: Ints | None) -> Iterator[RandomEffect]:
        used = self.data.positions if rows is None else rows
        covariates = {INTERCEPT: np.ones(len(used))} if effect.intercept else {}
        for term in effect.terms:
            covariates |= self._covariates(term, used, with_reference=not covariates)
        values = np.zeros((len(self.data), len(covariates)))
        values[used] = np.column_stack(list(covariates.values()))
        for group, levels, incidence, times in self._incidences(effect, used):
            yield RandomEffect(group, levels, incidence, tuple(covariates), values, times)

    def _incidences(
        self, effect: nodes.RandomEffect, rows: Ints
    ) -> Iterator[tuple[str, tuple[str, ...], Sparse, Floats | None]]:
        """For each variance: its name, its levels, (positions, levels), and the levels' times if they are a series."""
        codes, first = self.data.grouping(effect.group, rows, "the grouping of a random effect")
        names, statement, times = [name.name for name in effect.group], self.data.model.series, None
        if statement and self.series and {name.name for name in statement.time} == set(names):
            times = self.series.time[first]
        incidence = from_entries(np.ones(len(rows)), rows, codes, (len(self.data), len(first)))
        yield ":".join(names), level_names(self.data, effect.group, first), incidence, times

    def _covariates(self, term: nodes.Term, rows: Ints, with_reference: bool) -> dict[str, Floats]:
        """The term's columns on these rows, by name: one, or one for each level of its factors."""
        found = {"": np.ones(len(rows))}
        for atom in map(self._unlagged, term):
            if atom.name in self.data.factors:
                codes, first = self.data.grouping([atom], rows, "a factor in a random slope")
                levels = range(0 if with_reference else 1, len(first))
                columns = {
                    f"{atom.name}[{self.data.level(atom.name, first[at])}]": 1.0 * (codes == at) for at in levels
                }
            else:
                columns = {atom.label: self._slope_values(atom, rows)}
            found = {f"{a}:{b}".lstrip(":"): one * other for a, one in found.items() for b, other in columns.items()}
        return found

    def _slope_values(self, atom: nodes.Atom, rows: Ints) -> Floats:
        given = self.columns[atom.name].values[rows]
        values = Piece(atom.name, atom.transform, atom.power).of(given)
        if not np.isfinite(values).all():
            at = int(np.argmin(np.isfinite(values)))
            seen = "missing" if np.isnan(given[at]) else number(given[at])
            message = f"{self.data.row_name(rows[at])}: `{atom.name}` is {seen}, and a random slope needs {atom.label}"
            raise self.data.error(
                message, atom.span, "give it an ordinary slope only, or leave the row out with `where`"
            )
        return values

    def _wide(self, equation: Equation) -> Equation:
        """Rows and columns get random effects, so that a row or a column with nothing observed is still filled."""
        height, width = len(self.data), len(equation.stacked)
        times = column_times(equation.stacked)
        column, row = np.divmod(np.arange(height * width), height)
        rows, ones = tuple(f"row {at + 1}" for at in self.data.rows), np.ones((len(row), 1))

        def effect(group: str, levels: tuple[str, ...], codes: Ints, own_times: Floats | None) -> RandomEffect:
            incidence = from_entries(ones[:, 0], np.arange(len(codes)), codes, (len(codes), len(levels)))
            return RandomEffect(group, levels, incidence, (INTERCEPT,), ones, own_times)

        name = f"{equation.stacked[0]} .. {equation.stacked[-1]}"
        self.columns[name] = self.columns[equation.response.column]
        return replace(
            equation,
            response=replace(equation.response, column=name),
            terms=(Term((INTERCEPT,)),),
            series=Series(row, times[column], rows, equation.line),
            random_effects=(effect("row", rows, row, None), effect("column", equation.stacked, column, times)),
        )


def add_constants(builder: ConstraintBuilder) -> tuple[Constant, ...]:
    """Tie each cell of a `constant` column to its group's observed value, or else to the group's first cell."""
    data, found = builder.data, []
    for statement in data.model.constants:
        group, first = data.grouping(statement.by, None, "a `by` column")
        for name in statement.columns:
            if name.name in data.variables:
                values = data.numbers(name.name)
            else:
                codes = data.categories(name.name)[0]
                values = np.where(codes < 0, np.nan, codes)
            missing, anchor = np.isnan(values), first.copy()
            observed = np.flatnonzero(~missing)[::-1]
            anchor[group[observed]] = observed
            differs = ~missing & (values != values[anchor[group]])
            blocking = differs & np.isin(group, group[missing])
            if differs.any():
                other = int(np.argmax(blocking if blocking.any() else differs))
                seen = " but ".join(
                    f"{data.level(name.name, at)} in {data.row_name(at)}" for at in (anchor[group[other]], other)
                )
                place = data.group_name([by.name for by in statement.by], other)
                message = f"`{name.name}` is not constant within {place}: it is {seen}"
                if blocking.any():
                    raise data.error(message, name.span, "correct one of them, so that the group's holes have a value")
                builder.notices.append(Notice("observed_violation", f"line {statement.span.line}: {message}"))
            if name.name in data.variables:
                _tie(builder, Statement(statement.span.line, statement.text), name.name, anchor[group])
                found.append(Constant(name.name, group, statement.span.line))
    return tuple(found)


def _tie(builder: ConstraintBuilder, statement: Statement, name: str, anchors: Ints) -> None:
    """Each missing cell of the column equals its value in the row `anchors`, (rows,)."""
    column = builder.evaluator.columns[name]
    rows, others = column.missing, anchors[column.missing]
    one, other = (Values.of_cells(column.values[positions], column.cells_at(positions)) for positions in (rows, others))
    builder.add_rows(Origin(statement, "row"), one.plus(other.times(-1)), 0.0, 0.0, rows, rows != others)
