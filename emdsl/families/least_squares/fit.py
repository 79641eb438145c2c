"""A least-squares fit. Each missing cell is a parameter, as the indicator covariates of Theorem 4 make it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from emdsl.compile.lower import Lowered, lower
from emdsl.families.least_squares.cells import LeastSquaresCells
from emdsl.families.least_squares.checks import incomplete_predictors
from emdsl.families.saved_equations import equation_record
from emdsl.family import CellDistribution, Fitted, Resampler, Sampler, load_family
from emdsl.inference.estimates import Coefficients, FitSummary, Regression
from emdsl.inference.hessian import Spread, cell_spread, degrees_of_freedom
from emdsl.ir.system import System
from emdsl.ir.transforms import to_working
from emdsl.notices import Notice
from emdsl.numerics.arrays import NO_INDEX, Floats
from emdsl.optimise.kkt import Kkt
from emdsl.optimise.least_squares import direct_first, least_squares
from emdsl.optimise.search import Search
from emdsl.settings import Settings

MOST_COEFFICIENTS_WITH_COVARIANCE = 1_000


class LeastSquaresFit(Fitted):
    """Without `thorough`, the search makes one start only."""

    def __init__(self, system: System, settings: Settings, thorough: bool = True) -> None:
        self.system, self.lowered = system, lower(system)
        search = Search(self.lowered.problem, system, self.lowered.scale, settings)
        self.optimum, self.notices = search.run(thorough), search.notices
        self.df = degrees_of_freedom(self.lowered.problem, self.optimum)
        self.variance = self.optimum.objective / self.df if self.df > 0 else np.nan  # in the problem's units

    @property
    def rss(self) -> float:
        return self.optimum.objective * self.lowered.unit

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        if system is not self.system:
            return load_family("ancova.least_squares").load([self.to_record()]).conditional(system, settings)
        optimum = self.optimum
        spread = cell_spread(self.lowered.problem, optimum, self.lowered.scale, system.cells)
        return LeastSquaresCells(
            system.cells, spread, self.variance, self.df, optimum.backend, optimum.reason, (), self._posterior
        )

    def _posterior(self, spread: Spread) -> Sampler:
        from emdsl.families.least_squares.posterior import RegressionPosterior

        return RegressionPosterior(self, spread)

    def regressions(self) -> tuple[Regression, ...]:
        system, lowered = self.system, self.lowered
        estimates = by_equation(system, lowered.coefficients(self.optimum.x))
        errors = by_equation(system, np.sqrt(self.optimum.kkt.variances(lowered.to_raw) * self.variance))
        return tuple(
            Regression(equation.response.label, equation.line, equation.names, estimate, se)
            for equation, estimate, se in zip(system.equations, estimates, errors, strict=True)
        )

    def summary(self, settings: Settings) -> FitSummary:
        notices, regressions = list(self.notices), self.regressions()
        if self.df <= 0 and self.system.equations:
            message = "no degrees of freedom are left, so the fit is exact and has no standard errors"
            notices.append(Notice("no_degrees_of_freedom", f"line {self.system.equations[0].line}: {message}"))
        if incomplete_predictors(self.system):
            from emdsl.families.least_squares.guards import compare_with_em

            notices += compare_with_em(self, regressions, settings)
        return FitSummary(self.rss, self.df, regressions, tuple(notices))

    def to_record(self) -> dict[str, Any]:
        return _record(self.lowered, self.optimum.kkt, self.optimum.x, self.variance, self.df)

    def deviance(self, values: Floats, settings: Settings) -> float:
        """The rise in RSS when the cells are held at these values, and the coefficients fitted again."""
        system = self.system
        if not np.isfinite(to_working(system.cells.link, values)).all():
            return np.nan
        filled = replace(system, constraints=system.constraints.take(NO_INDEX)).restrict(NO_INDEX, values)
        held, optimum = direct_first(partial(least_squares, filled), settings)
        rise = optimum.objective * held.unit - self.rss
        rounding = 1e-12 * self.rss + 1e-20 * self.lowered.unit * self.lowered.problem.residual_count
        return 0.0 if rise < rounding else rise

    def resampler(self, settings: Settings) -> Resampler:
        from emdsl.families.least_squares.bootstrap import LeastSquaresResampler

        return LeastSquaresResampler(self, settings)


def coefficients_by_name(lowered: Lowered, x: Floats) -> Coefficients:
    equations = lowered.system.equations
    keys = ((equation.line, equation.response.label, name) for equation in equations for name in equation.names)
    return dict(zip(keys, lowered.coefficients(x).tolist(), strict=True))


def by_equation(system: System, values: Floats) -> list[Floats]:
    return np.split(values, np.cumsum([len(equation.names) for equation in system.equations]))[:-1]


def _record(lowered: Lowered, kkt: Kkt, x: Floats, variance: float, df: int) -> dict[str, Any]:
    """The coefficients, a square root of their covariance, and the directions that the data leave open."""
    problem, system = lowered.problem, lowered.system
    width = problem.size - problem.cell_count

    def rows(directions: Floats) -> list[list[float]]:
        """A saved direction ends with each equation's log variance, which least squares does not move."""
        return np.pad(directions.T, [(0, 0), (0, len(system.equations))]).tolist()

    root = None
    if df > 0 and width <= MOST_COEFFICIENTS_WITH_COVARIANCE:
        covariance = np.zeros((width, width))
        for first in range(0, width, 32):
            unit_vectors = np.eye(problem.size, min(32, width - first), -problem.cell_count - first)
            covariance[:, first : first + 32] = kkt.respond(unit_vectors)[0][problem.cell_count :]
        root = rows(lowered.to_raw[:, problem.cell_count :] @ covariance_root(covariance * variance))
    equations = [
        equation_record(equation, values, variance * lowered.unit, df)
        for equation, values in zip(system.equations, by_equation(system, lowered.coefficients(x)), strict=True)
    ]
    undetermined = rows(lowered.to_raw @ kkt.null_moves()) if kkt.factor.nullity else []
    return {"equations": equations, "covariance_root": root, "undetermined": undetermined}


def covariance_root(covariance: Floats) -> Floats:
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def fit_ancova(system: System, settings: Settings) -> Any:
    return LeastSquaresFit(system, settings).summary(settings)
