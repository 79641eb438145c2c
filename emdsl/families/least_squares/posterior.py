"""The posterior of regressions with complete predictors, under Jeffreys' prior."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from emdsl.errors import EstimationError
from emdsl.families.least_squares.fit import LeastSquaresFit, coefficients_by_name
from emdsl.inference.estimates import CellEstimates, Coefficients
from emdsl.numerics.arrays import Floats, Sparse, reciprocal, scaled
from emdsl.numerics.factor import Factor
from emdsl.optimise.kkt import Local
from emdsl.sampling.augmentation import DataAugmentation, State, refuse_undetermined
from emdsl.sampling.walk import Conditional, Walk


class RegressionPosterior(DataAugmentation):
    """Complete predictors, and one error variance. The parameters are the problem's unknowns and that variance."""

    def __init__(self, fit: LeastSquaresFit, cells: CellEstimates) -> None:
        problem, system, scale, solution = fit.lowered.problem, fit.system, fit.lowered.scale, fit.solution
        refuse_undetermined(system, cells.undetermined)
        self.lowered, self.solution, self.df, self.count = fit.lowered, solution, fit.df, problem.cell_count
        if self.df <= 0:
            line = system.equations[0].line
            raise EstimationError(f"line {line}: no degrees of freedom are left, so there is no variance to draw from")
        self.local = Local(problem, solution.x)
        self.hessian = self.local.gauss_newton.tocsr()
        self.whole = Factor(self.hessian, leading=self.count)
        self.inner = Factor(self.hessian[self.count :][:, self.count :])
        self.weights = self.hessian.diagonal()[: self.count] / scale.spread**2  # a cell's precision, times the variance
        self.cell_variances = reciprocal(self.weights, 0.0)

        rows, plain = system.constraints, (self.weights > 0) & (system.cells.link == 0)
        self.equalities = rows.take(proposed := rows.linear_equalities_among(plain))
        self.with_totals = scaled(self.equalities.function.linear, columns=self.cell_variances).T.tocsr()
        self.totals = Factor((self.equalities.function.linear @ self.with_totals).tocsr())
        typical = self.conditional((solution.x, solution.objective / self.df))
        walk = Walk(system, proposed, cells.value, typical.mean, typical.precision)
        super().__init__(walk, 0.0 if walk.is_free else 0.8)

    def first_parameters(self, generator: np.random.Generator) -> tuple[Floats, float]:
        variance = self.solution.objective / generator.chisquare(self.df)
        move = self.solution.respond(self.hessian @ self.whole.draw(generator))
        return self.solution.x + np.sqrt(variance) * move, variance

    def next_parameters(self, values: Floats, generator: np.random.Generator) -> tuple[Floats, float]:
        if self.walk.is_free:  # the first draw is exact, so no chain is needed
            return self.first_parameters(generator)
        problem, x = self.lowered.problem, self.solution.x.copy()
        x[: self.count] = np.where(self.weights > 0, self.lowered.scale.from_data(values), 0.0)
        x[self.count :] -= self.inner.solve(self._gradient(x)[self.count :])
        variance = problem.objective(x) / generator.chisquare(max(problem.residual_count - self.inner.positive, 1))
        x[self.count :] += np.sqrt(variance) * self.inner.draw(generator)
        return x, variance

    def _gradient(self, x: Floats) -> Floats:
        return self.local.gradient + self.hessian @ (x - self.local.x)

    def conditional(self, parameters: tuple[Floats, float]) -> Conditional:
        scale, x, variance = self.lowered.scale, parameters[0], max(parameters[1], 1e-32)
        mean = scale.working(x) - self.cell_variances * self._gradient(x)[: self.count] / scale.spread

        def propose(generator: np.random.Generator) -> Floats:
            cells = mean + np.sqrt(variance * self.cell_variances) * generator.standard_normal(self.count)
            if not len(self.equalities):
                return cells
            return cells + self.with_totals @ self.totals.solve(
                self.equalities.lower - self.equalities.function.value(cells)
            )

        return Conditional(mean, partial(_diagonal, self.weights / variance), propose)

    def coefficients(self, state: State) -> Coefficients:
        return coefficients_by_name(self.lowered, state.parameters[0])


def _diagonal(entries: Floats) -> Sparse:
    return sparse.diags_array(entries, format="csr")
