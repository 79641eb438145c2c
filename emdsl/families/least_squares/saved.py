"""Least squares with saved coefficients. Their uncertainty comes from the saved covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from emdsl.compile.lower import lower
from emdsl.compile.scaling import CellScale, constrained
from emdsl.families.least_squares.cells import LeastSquaresCells
from emdsl.families.saved_equations import (
    SavedEquation,
    check_levels,
    covariance_notices,
    incomplete_rows,
    saved_directions,
    saved_for,
)
from emdsl.family import CellDistribution, Parameters
from emdsl.inference.hessian import cell_spread
from emdsl.ir.problem import Folded
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, joined
from emdsl.optimise.kkt import Local
from emdsl.optimise.least_squares import direct_first
from emdsl.optimise.search import Search
from emdsl.settings import Settings


@dataclass(frozen=True)
class SavedLeastSquares(Parameters):
    equations: Sequence[SavedEquation]

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        return _given([saved_for(self.equations, equation) for equation in system.equations], system, settings)


def _given(saved: Sequence[SavedEquation], system: System, settings: Settings) -> CellDistribution:
    for equation, fitted in zip(system.equations, saved, strict=True):
        check_levels(system, equation, fitted, incomplete_rows(system, [equation]))
    variances = np.array([fitted.variance for fitted in saved])
    reference = variances.max(initial=0.0)  # NaN where the fit had no variance
    relative = np.maximum(variances / reference, 1e-12) if reference > 0 else np.ones(len(saved))
    unit = float(CellScale.of(system).spread.max()) ** 2
    lowered, count = lower(system, list(relative * unit)), len(system.cells)
    whole, names = lowered.problem, [equation.names for equation in system.equations]
    coefficients = joined(
        [[fitted.coefficients.get(name, 0.0) for name in wanted] for fitted, wanted in zip(saved, names, strict=True)]
    )
    residuals = whole.residuals.restrict(np.arange(count), np.append(np.zeros(count), coefficients))
    causes = tuple(
        cause for cause in whole.nonlinearities if cause.line in whole.residual_lines[residuals.nonlinear_rows()]
    )
    nothing = Folded(sparse.csr_array((count, count)), np.zeros(count), 0.0, 0)
    problem = constrained(system, lowered.scale, residuals, whole.residual_lines, nothing, whole.start[:count], causes)
    optimum = direct_first(lambda chosen: Search(problem, system, lowered.scale, chosen).run(thorough=False), settings)

    coupling = Local(whole, np.append(optimum.x, coefficients)).gauss_newton.tocsr()[:count][:, count:]

    def response_to(field: str) -> Floats:
        """The sum of squares of the cells' moves as the coefficients move along each saved direction."""
        directions = np.vstack(
            [np.zeros((0, 0))] if not saved else [rows[:-1] for rows in saved_directions(saved, names, field)]
        )
        squares = np.zeros(count)
        for first in range(0, directions.shape[1], 32):
            squares += (optimum.kkt.respond(coupling @ directions[:, first : first + 32])[0] ** 2).sum(axis=1)
        return squares * lowered.scale.spread**2

    error_variance = reference / unit
    spread = cell_spread(problem, optimum, lowered.scale, system.cells)
    if error_variance > 0:
        spread = spread.plus(response_to("root") / error_variance)
    spread = replace(
        spread,
        variance=np.where(response_to("undetermined") > 1e-14 * lowered.scale.spread**2, np.nan, spread.variance),
    )
    inflation, df = (
        max((fitted.inflation for fitted in saved), default=1.0),
        min((fitted.df for fitted in saved), default=0),
    )
    return LeastSquaresCells(
        system.cells, spread, error_variance * inflation, df, optimum.backend, optimum.reason, covariance_notices(saved)
    )
