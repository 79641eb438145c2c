"""`method em` for one equation with complete predictors. Least squares is then the maximum, with no iterations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.compile.design import term_values
from emdsl.compile.lower import Lowered
from emdsl.errors import EstimationError, TimeLimitError, UsageError
from emdsl.families.least_squares.fit import LeastSquaresFit
from emdsl.families.least_squares.solutions import Means, Minimum
from emdsl.families.normal.structure import plain_piece
from emdsl.inference.estimates import FitSummary, Likelihood
from emdsl.numerics.arrays import NO_INDEX, Floats, gram
from emdsl.numerics.factor import Factor
from emdsl.optimise.verify import Optimum
from emdsl.settings import Settings


class RegressionFit(LeastSquaresFit):
    def summary(self, settings: Settings) -> FitSummary:
        likelihood = closed_form_likelihood(self.lowered, self.solution)
        if settings.trace:
            likelihood = self._traced(likelihood, settings)
        return replace(super().summary(settings), likelihood=likelihood)

    def _traced(self, closed_form: Likelihood, settings: Settings) -> Likelihood:
        """The iterations are for the reader (Table 1): by Theorem 3 they end where the closed form already is."""
        from emdsl.families.normal.fit import maximum_of
        from emdsl.families.normal.structure import read_structure
        from emdsl.families.normal.summary import likelihood
        from emdsl.families.normal.support import check_support

        try:
            check_support(self.system, read_structure(self.system))
            traced = likelihood(maximum_of(self.system, settings.clock), with_trace=True)
        except TimeLimitError:
            raise
        except (EstimationError, UsageError):
            return closed_form
        return replace(closed_form, iterations=traced.iterations, trace=traced.trace)

    def deviance(self, values: Floats, settings: Settings) -> float:
        """As a chi-square."""
        rise = super().deviance(values, settings)
        return rise and (rise * self.df / self.rss if self.rss > 0 else np.nan)


def _log_likelihood(lowered: Lowered, optimum: Optimum) -> tuple[float | None, float]:
    """And the maximum-likelihood variance. It is None where an inequality binds or a constraint is nonlinear."""
    system, problem, equation = lowered.system, lowered.problem, lowered.system.equations[0]
    column = system.columns[equation.response.column]
    binding = np.flatnonzero(optimum.sides[problem.size :])
    observed = problem.folded.count + len(binding)
    variance = optimum.objective / observed if observed else np.nan
    if (
        not problem.is_convex
        or optimum.sides[~optimum.kkt.local.is_equality].any()
        or not variance > 1e-25
        or problem.residuals.size != problem.cell_count
        or system.cells.link[system.constraints.function.pattern().indices].any()
    ):
        return None, variance
    weights = np.ones(len(column.values)) if equation.weights is None else equation.weights
    variances = np.zeros(problem.cell_count)
    variances[column.cells] = 1 / weights[column.missing]
    totals = Factor(gram(system.constraints.function.linear[binding].T.tocsr(), variances)).log_determinant
    known = np.log(equation.select(weights)[~np.isnan(equation.select(column.values))]).sum()
    return float(-(observed * (np.log(2 * np.pi * variance * lowered.unit) + 1) - known + totals) / 2), variance


def closed_form_likelihood(lowered: Lowered, solution: Minimum | Means) -> Likelihood:
    system, equation = lowered.system, lowered.system.equations[0]
    column = system.columns[equation.response.column]
    if isinstance(solution, Minimum):
        value, variance = _log_likelihood(lowered, solution.optimum)
    else:
        value, variance = None, solution.variance
    if equation.stacked:
        return Likelihood(value, 0, (), np.zeros(0), np.zeros((0, 0)))
    pieces = [equation.response, *filter(None, map(plain_piece, equation.terms))]
    pieces.sort(key=lambda piece: system.variables.index(piece.column))
    filled = replace(system, constraints=system.constraints.take(NO_INDEX)).restrict(
        NO_INDEX, lowered.scale.to_data(solution.x)
    )
    table = np.array([term_values(filled, equation, (piece,)) for piece in pieces])
    covariances = np.atleast_2d(np.cov(table, bias=True))
    unexplained = solution.conditional_variances() * lowered.scale.spread**2 * variance
    at = pieces.index(equation.response)
    covariances[at, at] += np.nansum(unexplained[column.cells_among(equation.rows)]) / table.shape[1]
    return Likelihood(value, 0, tuple(piece.label for piece in pieces), table.mean(axis=1), covariances)
