"""Least-squares refits on rows drawn with replacement."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.compile.lower import lower
from emdsl.families.least_squares.cells import by_cell
from emdsl.families.least_squares.fit import LeastSquaresFit, coefficients_by_name, solve_lowered
from emdsl.family import Resampler
from emdsl.inference.estimates import Coefficients
from emdsl.numerics.arrays import Floats, Mask, joined
from emdsl.optimise.kkt import Local
from emdsl.sampling.bootstrap import cells_in_totals, row_counts
from emdsl.settings import Settings

UNDRAWN = 1e-8  # the weight of a row that was not drawn: enough to impute its cells, too little to move the fit


class LeastSquaresResampler(Resampler):
    """Residuals that a total ties together keep their weight, and get fresh normal errors instead."""

    def __init__(self, fit: LeastSquaresFit, settings: Settings) -> None:
        self.fit, lowered, solution = fit, fit.lowered, fit.solution
        self.system = replace(lowered.system, cells=replace(fit.system.cells, start=lowered.scale.to_data(solution.x)))
        self.settings = replace(settings, backend="direct" if settings.backend == "auto" else settings.backend)
        self.df = by_cell(fit.system, fit.equation_df)
        self.variance = solution.conditional_variances() * lowered.scale.spread**2 * fit.variance
        self.fitted_variance = solution.cell_variances() * lowered.scale.spread**2 * fit.variance

        tied, self.kept, tied_residuals = cells_in_totals(fit.system), [], []
        for equation in fit.system.equations:
            height = len(fit.system.columns[equation.response.column].values)
            incomplete, kept = np.zeros((2, height), dtype=bool)
            for column in (fit.system.columns[piece.column] for piece in equation.pieces):
                incomplete[column.missing], kept[column.missing[tied[column.cells]]] = True, True
            self.kept.append(kept)
            tied_residuals.append(equation.select(kept)[equation.select(incomplete)])
        is_tied: Mask = joined(tied_residuals, bool)
        self.tied_jacobian = lowered.problem.residuals.jacobian(solution.x)[np.flatnonzero(is_tied)]
        self.hessian = Local(lowered.problem, solution.x).gauss_newton

    def replicate(self, generator: np.random.Generator) -> tuple[Floats, Coefficients]:
        # By the length of the response: `twoway` resamples cells, and the other equations share the rows drawn.
        counts = {rows: row_counts(np.zeros(rows, dtype=bool), generator) for rows in sorted(set(map(len, self.kept)))}
        equations = []
        for equation, kept in zip(self.system.equations, self.kept, strict=True):
            drawn = np.where(kept, 1.0, np.maximum(counts[len(kept)], UNDRAWN))
            equations.append(replace(equation, weights=drawn if equation.weights is None else drawn * equation.weights))
        lowered = lower(replace(self.system, equations=tuple(equations)))
        x = solve_lowered(lowered, self.settings, thorough=False)[0].x
        coefficients = coefficients_by_name(lowered, x)
        if not self.tied_jacobian.shape[0]:
            return lowered.scale.to_data(x), coefficients
        move = self._move_by_tied_errors(generator)
        change = (self.fit.lowered.to_raw @ move).tolist()
        moved = {key: value + step for (key, value), step in zip(coefficients.items(), change, strict=True)}
        return lowered.scale.to_data(x + move), moved

    def _move_by_tied_errors(self, generator: np.random.Generator) -> Floats:
        """How fresh errors move the coefficients, and how those move the cells under the true totals."""
        solution, count = self.fit.solution, self.fit.lowered.problem.cell_count
        errors = np.sqrt(self.fit.variance) * generator.standard_normal(self.tied_jacobian.shape[0])
        move = solution.respond(self.tied_jacobian.T @ errors)
        move[:count] = 0.0
        move[:count] = solution.respond_given_coefficients(-(self.hessian @ move)[:count])
        return move
