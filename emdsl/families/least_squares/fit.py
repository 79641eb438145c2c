"""A least-squares fit. Each missing cell is a parameter, as the indicator covariates of Theorem 4 make it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from emdsl.compile.lower import Lowered, lower
from emdsl.conditioning import cells_in_means, needs_means
from emdsl.families.least_squares.cells import ConditionedCells, PredictedCells, by_cell
from emdsl.families.least_squares.checks import incomplete_predictors
from emdsl.families.least_squares.solutions import Means, Minimum, means_if_needed, medians_of
from emdsl.families.least_squares.variances import relative_variances
from emdsl.families.saved_equations import equation_record, read_equations
from emdsl.family import Fitted, Resampler, Sampler
from emdsl.inference.estimates import CellEstimates, Coefficients, FitSummary, Regression
from emdsl.inference.hessian import cell_spread
from emdsl.ir.system import System
from emdsl.ir.transforms import to_working
from emdsl.notices import Notice
from emdsl.numerics.arrays import NO_INDEX, Floats
from emdsl.optimise.least_squares import direct_first, least_squares
from emdsl.optimise.search import Search
from emdsl.settings import Settings

MOST_COEFFICIENTS_WITH_COVARIANCE = 1_000


def solve_lowered(lowered: Lowered, settings: Settings, thorough: bool) -> tuple[Minimum | Means, list[Notice]]:
    """Without `thorough`, the search makes one start only."""
    if (means := means_if_needed(lowered, settings.clock)) is not None:
        return means, []
    search = Search(lowered.problem, lowered.system, lowered.scale, settings)
    return Minimum(lowered.problem, search.run(thorough)), search.notices


class LeastSquaresFit(Fitted):
    def __init__(self, system: System, settings: Settings, thorough: bool = True) -> None:
        self.system, self.relative = system, relative_variances(system, settings)
        self.lowered = lower(self.relative.weighted(system))
        self.solution, self.notices = solve_lowered(self.lowered, settings, thorough)
        self.df = self.solution.df
        self.variance = self.solution.objective / self.df if self.df > 0 else np.nan  # in the problem's units
        self.equation_df = np.maximum(self.df - self.relative.other_df, min(self.df, 1))

    @property
    def rss(self) -> float:
        if (self.relative.ratios == 1).all():
            return self.solution.objective * self.lowered.unit
        return float(self.lowered.squares(self.solution.x) @ self.relative.ratios)

    def conditional(self, system: System, settings: Settings) -> PredictedCells | ConditionedCells:
        if system is not self.system:
            return self._from_record(system, settings)
        solution, point, df = self.solution, settings.point, by_cell(system, self.equation_df)
        found: PredictedCells | ConditionedCells
        if isinstance(solution, Means):
            as_means = cells_in_means(system, point, solution.medians) | (point == "mean")
            found = ConditionedCells(solution.cells, as_means, solution.parameter_variances(), df=df)
        elif self.variance > 1e-12 and needs_means(system, point, self._unconstrained_medians(solution)):
            found = self._from_record(system, settings)
        else:
            optimum = solution.optimum
            spread = cell_spread(self.lowered.problem, optimum, self.lowered.scale, system.cells)
            found = PredictedCells(system.cells, spread, self.variance, point, optimum.backend, optimum.reason, df=df)
        return replace(found, posterior=self._posterior)

    def _unconstrained_medians(self, solution: Minimum) -> Floats | None:
        if not (self.system.cells.link.any() and len(self.system.constraints)):
            return None
        return medians_of(solution.optimum.kkt.local, self.lowered.scale)

    def _from_record(self, system: System, settings: Settings) -> PredictedCells | ConditionedCells:
        from emdsl.families.least_squares.saved import SavedLeastSquares

        return SavedLeastSquares(read_equations([self.to_record()])).conditional(system, settings)

    def _posterior(self, cells: CellEstimates) -> Sampler:
        from emdsl.families.least_squares.posterior import RegressionPosterior

        return RegressionPosterior(self, cells)

    def regressions(self) -> tuple[Regression, ...]:
        system, lowered = self.system, self.lowered
        estimates = by_equation(system, lowered.coefficients(self.solution.x))
        errors = by_equation(system, np.sqrt(self.solution.variances(lowered.to_raw) * self.variance))
        return tuple(
            Regression(equation.response.label, equation.line, equation.names, estimate, se)
            for equation, estimate, se in zip(system.equations, estimates, errors, strict=True)
        )

    def summary(self, settings: Settings) -> FitSummary:
        notices, regressions = [*self.relative.notices, *self.notices], self.regressions()
        if self.df <= 0 and self.system.equations:
            message = "no degrees of freedom are left, so the fit is exact and has no standard errors"
            notices.append(Notice("no_degrees_of_freedom", f"line {self.system.equations[0].line}: {message}"))
        if incomplete_predictors(self.system):
            from emdsl.families.least_squares.guards import compare_with_em

            notices += compare_with_em(self, regressions, settings)
        return FitSummary(self.rss, round(self.df), regressions, tuple(notices))

    def to_record(self) -> dict[str, Any]:
        """The coefficients, a square root of their covariance, and the directions that the data leave open."""
        lowered, solution, equations = self.lowered, self.solution, self.system.equations
        size, count = lowered.problem.size, lowered.problem.cell_count

        def rows(directions: Floats) -> list[list[float]]:
            """A saved direction ends with each equation's log variance, which least squares does not move."""
            return np.pad(directions.T, [(0, 0), (0, len(equations))]).tolist()

        root = None
        if self.df > 0 and (width := size - count) <= MOST_COEFFICIENTS_WITH_COVARIANCE:
            covariance = np.zeros((width, width))
            for first in range(0, width, 32):
                unit_vectors = np.eye(size, min(32, width - first), -count - first)
                covariance[:, first : first + 32] = solution.respond(unit_vectors)[count:]
            root = rows(lowered.to_raw[:, count:] @ covariance_root(covariance * self.variance))
        estimates = by_equation(self.system, lowered.coefficients(solution.x))
        variances = self.variance * lowered.unit * self.relative.ratios
        return {
            "equations": list(map(equation_record, equations, estimates, variances, self.equation_df.tolist())),
            "covariance_root": root,
            "undetermined": rows(lowered.to_raw @ solution.undetermined_directions()),
        }

    def deviance(self, values: Floats, settings: Settings) -> float:
        """The rise in RSS when the cells are held at these values, and the coefficients fitted again."""
        if not np.isfinite(to_working(self.system.cells.link, values)).all():
            return np.nan
        least = self.rss
        if self.system.cells.link.any() and len(self.system.constraints):
            cells = direct_first(partial(self.conditional, self.system), settings).estimates(settings.level)
            least = self._rss_at(cells.value if cells.median is None else cells.median, settings)
        rise = self._rss_at(values, settings) - least
        rounding = 1e-12 * least + 1e-20 * self.lowered.unit * self.lowered.problem.residual_count
        return 0.0 if rise < rounding else rise

    def _rss_at(self, values: Floats, settings: Settings) -> float:
        filled = replace(self.system, constraints=self.system.constraints.take(NO_INDEX)).restrict(NO_INDEX, values)
        lowered, optimum = direct_first(partial(least_squares, filled), settings)
        return optimum.objective * lowered.unit

    def resampler(self, settings: Settings) -> Resampler:
        from emdsl.families.least_squares.bootstrap import LeastSquaresResampler

        return LeastSquaresResampler(self, settings)


def coefficients_by_name(lowered: Lowered, x: Floats) -> Coefficients:
    equations = lowered.system.equations
    keys = ((equation.line, equation.response.label, name) for equation in equations for name in equation.names)
    return dict(zip(keys, lowered.coefficients(x).tolist(), strict=True))


def by_equation(system: System, values: Floats) -> list[Floats]:
    return np.split(values, np.cumsum([len(equation.names) for equation in system.equations]))[:-1]


def covariance_root(covariance: Floats) -> Floats:
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
