"""A response-only equation from sums over pieces.

With G the complete rows' cross-products, B the totals' sums of design rows and S their covariance, the bordered matrix
[[G, B'], [B, -S]] gives the coefficients, each total's shift of its cells, and every standard error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from emdsl.compile.data import Data
from emdsl.compile.design import row_count, term_values
from emdsl.compile.equations import INTERCEPT
from emdsl.errors import EstimationError
from emdsl.families.least_squares.fit import MOST_COEFFICIENTS_WITH_COVARIANCE, covariance_root
from emdsl.families.saved_equations import equation_record
from emdsl.inference.estimates import CellEstimates, Likelihood, Regression
from emdsl.inference.hessian import Spread, summarise
from emdsl.ir.system import Equation, System
from emdsl.ir.transforms import to_data
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Ints, Sparse, from_entries, gram, joined, scaled
from emdsl.numerics.factor import Factor
from emdsl.outofcore.fitted import REASON, PartitionedTable
from emdsl.outofcore.pieces import Piece
from emdsl.outofcore.survey import Survey, bound
from emdsl.outofcore.totals import Totals, refusal
from emdsl.output.result import Part
from emdsl.syntax import Model


@dataclass(frozen=True)
class Layout:
    """Where each coefficient is, and how its column is centred and scaled; the response comes last."""

    equation: Equation  # of the skeleton
    centre: Floats
    spread: Floats

    @staticmethod
    def of(equation: Equation, survey: Survey) -> Layout:
        names, centred = (*equation.names, equation.response.label), INTERCEPT in equation.names
        scalings = [
            survey.scaling(name, centred) if name in survey.moments and name != INTERCEPT else (0.0, 1.0)
            for name in names
        ]
        return Layout(equation, *np.array(scalings).T)

    def rows(self, system: System) -> tuple[Sparse, Floats, Floats, Ints] | None:
        """A piece's design, response and weights, and the cell of each row or -1."""
        key = self.equation.line, self.equation.response
        equation = next((other for other in system.equations if (other.line, other.response) == key), None)
        if equation is None:
            return None
        place, height = {name: at for at, name in enumerate(self.equation.names)}, row_count(system, equation)
        values, columns = (
            np.empty((height, len(equation.terms))),
            np.empty((height, len(equation.terms)), dtype=np.int32),
        )
        for at, term in enumerate(equation.terms):
            column = np.array([place.get(name, -1) for name in term.names])[
                0 if term.codes is None else equation.select(term.codes)
            ]
            values[:, at] = (
                (term_values(system, equation, term.pieces) - self.centre[column]) / self.spread[column] * (column >= 0)
            )
            columns[:, at] = np.maximum(column, 0)
        design = sparse.csr_array(
            (values.ravel(), columns.ravel(), np.arange(height + 1) * values.shape[1]), shape=(height, len(place))
        )
        design.sum_duplicates()
        response = (term_values(system, equation, (equation.response,)) - self.centre[-1]) / self.spread[-1]
        weights = np.ones(height) if equation.weights is None else equation.select(equation.weights)
        return design, response, weights, system.columns[equation.response.column].cells_at(equation.rows)

    def to_raw(self) -> tuple[Floats, Sparse]:
        names, stretch = self.equation.names, self.spread[-1] / self.spread[:-1]
        first = np.zeros(len(names), dtype=int)  # only an equation with an intercept is centred, and that comes first
        entries = np.append(stretch, -stretch * self.centre[:-1])
        matrix = from_entries(
            entries, np.append(np.arange(len(names)), first), np.tile(np.arange(len(names)), 2), (len(names),) * 2
        )
        return np.where(np.arange(len(names)) == 0, self.centre[-1], 0.0), matrix


@dataclass(frozen=True)
class NormalEquations:
    layout: Layout
    totals: Ints  # those over this response
    factor: Factor
    unknowns: Floats  # the coefficients, then one multiplier for each total
    variance: float
    df: int

    def variances(self, functions: Sparse) -> Floats:
        return np.where(self.factor.undetermined(functions), np.nan, self.factor.forms(functions))


def _piece_sums(
    model: Model, totals: Totals, layouts: list[Layout], starts: list[Floats], piece: Piece
) -> tuple[Any, ...]:
    data, system = bound(model, piece.table())
    matrix, found = totals.matrix(model, data, system), []
    for layout, start in zip(layouts, starts, strict=True):
        empty = (sparse.csr_array((0, len(start))), np.zeros(0), np.zeros(0), np.zeros(0, dtype=int))
        design, response, weights, cells = layout.rows(system) or empty
        known, in_totals = cells < 0, matrix[:, cells[cells >= 0]]
        fitted = design @ start
        residual, precision = np.where(known, response - fitted, 0.0), weights * known
        predicted = in_totals @ (fitted[~known] + layout.centre[-1] / layout.spread[-1])
        found += [
            gram(design, precision),
            in_totals @ design[np.flatnonzero(~known)],
            gram(in_totals.T.tocsr(), 1 / weights[~known]),
            np.append(design.T @ (precision * residual), -predicted),
            np.array([precision @ residual**2, known.sum(), (~known).sum(), np.log(weights[known]).sum()]),
        ]
    return tuple(found)


@dataclass(frozen=True)
class Regressions:
    model: Model
    totals: Totals
    solutions: list[NormalEquations]
    parts: list[Part]
    level: float
    point: str
    notices: Sequence[Notice] = ()

    def cells(self, piece: Piece) -> tuple[Data, System, CellEstimates, Sparse]:
        data, system = bound(self.model, piece.table())
        matrix, size = self.totals.matrix(self.model, data, system), len(system.cells)
        working, variance, df = np.zeros(size), np.zeros(size), np.zeros(size)
        error_variance = np.zeros(size)
        for solution in self.solutions:
            if (rows := solution.layout.rows(system)) is None:
                continue
            at = np.flatnonzero(rows[3] >= 0)
            cells, residual_variance = rows[3][at], 1 / rows[2][at]
            shifts = scaled(matrix[solution.totals][:, cells].T.tocsr(), rows=-residual_variance)
            functions = sparse.hstack([rows[0][at], shifts], format="csr")
            working[cells] = solution.layout.centre[-1] + solution.layout.spread[-1] * (functions @ solution.unknowns)
            relative = residual_variance + solution.variances(functions)
            variance[cells] = (
                np.where(relative < 1e-9 * residual_variance, 0.0, relative) * solution.layout.spread[-1] ** 2
            )
            error_variance[cells], df[cells] = solution.variance, solution.df
        spread = Spread.unbounded(to_data(system.cells.link, working), working, variance)
        return data, system, summarise(spread, system.cells, error_variance, df, self.level, self.point), matrix


def fit_regressions(table: PartitionedTable, with_likelihood: bool) -> Regressions:
    model, skeleton, survey, totals, passes = table.model, table.skeleton, table.survey, table.totals, table.passes
    layouts = [Layout.of(equation, survey) for equation in skeleton.equations]
    starts = [np.zeros(len(layout.equation.names)) for layout in layouts]
    for _ in range(2):
        sums = passes.sums("Fitting", partial(_piece_sums, model, totals, layouts, starts))
        found = [
            _solve(table, layout, start, sums[5 * at : 5 * at + 5], with_likelihood)
            for at, (layout, start) in enumerate(zip(layouts, starts, strict=True))
        ]
        starts = [solution.unknowns[: len(start)] for (solution, _, _), start in zip(found, starts, strict=True)]
        # A close fit has lost digits of its sum of squares; the residuals of this one give them back.
        if not any(close for _, _, close in found):
            break
    used = joined([solution.totals for solution, _, _ in found], int)
    if len(np.unique(used)) < len(used):
        raise refusal(
            list(totals.index)[np.argmax(np.bincount(used))][0],
            "the total links several equations, which needs `method em`",
        )
    return Regressions(
        model,
        totals,
        [fit[0] for fit in found],
        [fit[1] for fit in found],
        passes.settings.level,
        passes.settings.point,
    )


def _solve(
    table: PartitionedTable, layout: Layout, start: Floats, sums: tuple[Any, ...], with_likelihood: bool
) -> tuple[NormalEquations, Part, bool]:
    products, border, covariance, right, (squares, known, cells, log_weights) = sums
    equation, width, unit = layout.equation, len(start), layout.spread[-1]
    totals = np.flatnonzero(covariance.diagonal())
    if not known and not len(totals):
        raise EstimationError(f"line {equation.line}: `{equation.response.column}` has no observed value")
    border, covariance = border[totals], covariance[totals][:, totals]
    right = np.append(right[:width], table.totals.target[totals] / unit + right[width:][totals])
    sizes = np.append(
        products.diagonal() + border.multiply(border).T @ (1 / covariance.diagonal()), covariance.diagonal()
    )
    matrix = sparse.block_array([[products, border.T], [border, -covariance]], format="csr")
    factor = Factor(matrix, 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0)))
    unknowns = factor.solve(right)
    rss, df = max(squares - unknowns @ right, 0.0), int(known) + factor.negative - factor.positive
    unknowns[:width] += start
    solution = NormalEquations(layout, totals, factor, unknowns, rss / df if df > 0 else np.nan, df)

    shift, to_raw = layout.to_raw()
    estimates, padded = (
        shift + to_raw @ unknowns[:width],
        sparse.hstack([to_raw, sparse.csr_array((width, len(totals)))], format="csr"),
    )
    errors = np.sqrt(solution.variances(padded) * solution.variance)
    likelihood = None
    if with_likelihood:
        size = known + len(totals)
        value = (
            -(size * (np.log(2 * np.pi * rss * unit**2 / size) + 1) - log_weights + Factor(covariance).log_determinant)
            / 2
            if rss
            else None
        )
        likelihood = Likelihood(value, 0, (), np.zeros(0), np.zeros((0, 0)))
    regression = Regression(equation.response.label, equation.line, equation.names, estimates, errors)
    saved = partial(_parameters, solution, estimates, padded)
    part = Part({}, table.family, "direct", REASON, int(cells), rss * unit**2, df, (regression,), likelihood, {}, saved)
    return solution, part, rss < 1e-3 * max(squares, abs(unknowns @ right))


def _parameters(solution: NormalEquations, estimates: Floats, to_raw: Sparse) -> dict[str, Any]:
    factor, root = solution.factor, None
    if solution.df > 0 and len(estimates) <= MOST_COEFFICIENTS_WITH_COVARIANCE:
        width = len(estimates)
        covariance = factor.solve(np.eye(factor.size, width))[:width] * solution.variance
        root = np.pad((to_raw[:, :width] @ covariance_root(covariance)).T, [(0, 0), (0, 1)]).tolist()
    moves = to_raw @ (factor.null_vectors() * factor.scale[:, None])
    variance = solution.variance * solution.layout.spread[-1] ** 2
    return {
        "equations": [equation_record(solution.layout.equation, estimates, variance, solution.df)],
        "covariance_root": root,
        "undetermined": np.pad(moves.T, [(0, 0), (0, 1)]).tolist() if factor.nullity else [],
    }
