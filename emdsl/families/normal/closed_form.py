"""`method em` for one equation with complete predictors. Least squares is then the maximum, with no iterations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.compile.design import term_values
from emdsl.compile.lower import Lowered
from emdsl.errors import EstimationError, TimeLimitError, UsageError
from emdsl.families.least_squares.fit import LeastSquaresFit
from emdsl.families.normal.structure import plain_piece
from emdsl.inference.estimates import FitSummary, Likelihood
from emdsl.inference.hessian import conditional_variances
from emdsl.numerics.arrays import NO_INDEX, Floats, gram
from emdsl.numerics.factor import Factor
from emdsl.optimise.verify import Optimum
from emdsl.settings import Settings


class RegressionFit(LeastSquaresFit):
    def summary(self, settings: Settings) -> FitSummary:
        likelihood = closed_form_likelihood(self.lowered, self.optimum)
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


def closed_form_likelihood(lowered: Lowered, optimum: Optimum) -> Likelihood:
    """The log-likelihood is None where an inequality binds or a constraint is nonlinear: the fit is then a mode."""
    system, problem = lowered.system, lowered.problem
    equation = system.equations[0]
    column = system.columns[equation.response.column]
    binding = np.flatnonzero(optimum.sides[problem.size :])
    observed = problem.folded.count + len(binding)
    variance = optimum.objective / observed if observed else np.nan

    value = None
    exact = problem.is_convex and not optimum.sides[~optimum.kkt.local.is_equality].any()
    if (
        exact
        and variance > 1e-25
        and problem.residuals.size == problem.cell_count
        and not system.cells.link[system.constraints.function.pattern().indices].any()
    ):
        weights = np.ones(len(column.values)) if equation.weights is None else equation.weights
        loads = np.zeros(problem.cell_count)
        loads[column.cells] = 1 / weights[column.missing]
        totals = Factor(gram(system.constraints.function.linear[binding].T.tocsr(), loads)).log_determinant
        known = np.log(equation.select(weights)[~np.isnan(equation.select(column.values))]).sum()
        value = float(-(observed * (np.log(2 * np.pi * variance * lowered.unit) + 1) - known + totals) / 2)

    if equation.stacked:
        return Likelihood(value, 0, (), np.zeros(0), np.zeros((0, 0)))
    pieces = [equation.response, *filter(None, map(plain_piece, equation.terms))]
    pieces.sort(key=lambda piece: system.variables.index(piece.column))
    filled = replace(system, constraints=system.constraints.take(NO_INDEX)).restrict(
        NO_INDEX, lowered.scale.to_data(optimum.x)
    )
    table = np.array([term_values(filled, equation, (piece,)) for piece in pieces])
    covariances = np.atleast_2d(np.cov(table, bias=True))
    unexplained = conditional_variances(problem, optimum) * lowered.scale.spread**2 * variance
    at = pieces.index(equation.response)
    covariances[at, at] += np.nansum(unexplained[column.cells_among(equation.rows)]) / table.shape[1]
    return Likelihood(value, 0, tuple(piece.label for piece in pieces), table.mean(axis=1), covariances)
