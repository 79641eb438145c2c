"""Least squares with saved coefficients. Their uncertainty comes from the saved covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.compile.lower import lower
from emdsl.compile.scaling import CellScale, constrained
from emdsl.conditioning import NotSettled, cells_in_means, condition
from emdsl.conditioning.selection import joint_mode_notice
from emdsl.families.least_squares.cells import ConditionedCells, PredictedCells, by_cell
from emdsl.families.least_squares.solutions import given_coefficients
from emdsl.families.saved_equations import (
    SavedEquation,
    check_levels,
    covariance_notices,
    incomplete_rows,
    saved_directions,
    saved_for,
)
from emdsl.family import Parameters
from emdsl.inference.hessian import cell_spread
from emdsl.ir.problem import Folded
from emdsl.ir.system import System
from emdsl.ir.transforms import to_data
from emdsl.numerics.arrays import Floats, joined, scaled
from emdsl.optimise.kkt import Local
from emdsl.optimise.least_squares import direct_first
from emdsl.optimise.search import Search
from emdsl.optimise.verify import Optimum
from emdsl.settings import Settings


@dataclass(frozen=True)
class SavedLeastSquares(Parameters):
    equations: Sequence[SavedEquation]

    def conditional(self, system: System, settings: Settings) -> PredictedCells | ConditionedCells:
        saved = [saved_for(self.equations, equation) for equation in system.equations]
        for equation, fitted in zip(system.equations, saved, strict=True):
            check_levels(system, equation, fitted, incomplete_rows(system, [equation]))
        given, notices = _GivenCoefficients(saved, system, settings), covariance_notices(saved)
        try:
            found = given.means() or given.minimum()
        except NotSettled:
            found, notices = given.minimum(), [*notices, joint_mode_notice(system)]
        return replace(found, notices=notices)


class _GivenCoefficients:
    """The problem of the cells alone. `whole` is that of the cells and the coefficients, in the data's units."""

    def __init__(self, saved: Sequence[SavedEquation], system: System, settings: Settings) -> None:
        self.saved, self.system, self.settings, self.count = saved, system, settings, len(system.cells)
        variances = np.array([equation.variance for equation in saved])
        largest = variances.max(initial=0.0)  # NaN where the fit had no variance
        relative = np.maximum(variances / largest, 1e-12) if largest > 0 else np.ones(len(saved))
        unit, count = float(CellScale.of(system).spread.max()) ** 2, self.count
        lowered = lower(system, list(relative * unit))
        self.error_variance = largest / unit * max((equation.inflation for equation in saved), default=1.0)
        self.df = by_cell(system, np.array([equation.df for equation in saved] or [0.0]))
        self.whole, self.scale = whole, scale = lowered.problem, lowered.scale
        self.names = [equation.names for equation in system.equations]
        self.coefficients = joined(
            [[one.coefficients.get(name, 0.0) for name in names] for one, names in zip(saved, self.names, strict=True)]
        )
        residuals = whole.residuals.restrict(np.arange(count), np.append(np.zeros(count), self.coefficients))
        curved_lines = whole.residual_lines[residuals.nonlinear_rows()]
        causes = tuple(cause for cause in whole.nonlinearities if cause.line in curved_lines)
        nothing = Folded(sparse.csr_array((count, count)), np.zeros(count), 0.0, 0)
        self.problem = constrained(system, scale, residuals, whole.residual_lines, nothing, whole.start[:count], causes)

    @cached_property
    def optimum(self) -> Optimum:
        return direct_first(
            lambda chosen: Search(self.problem, self.system, self.scale, chosen).run(thorough=False), self.settings
        )

    def _squared_moves(self, x: Floats, field: str, respond: Callable[[Floats], Floats]) -> Floats:
        """The sum of squares of `respond` to the cells' gradient, as the coefficients move along each direction."""
        coupling = Local(self.whole, np.append(x, self.coefficients)).gauss_newton.tocsr()[: self.count]
        rows = [moves[:-1] for moves in saved_directions(self.saved, self.names, field)]
        coupling, directions = coupling[:, self.count :], np.vstack(rows or [np.zeros((0, 0))])
        batches = (directions[:, first : first + 32] for first in range(0, directions.shape[1], 32))
        return sum(((respond(coupling @ batch) ** 2).sum(axis=-1) for batch in batches), np.zeros(self.count))

    def minimum(self) -> PredictedCells:
        optimum, squares = self.optimum, self.scale.spread**2

        def moves(field: str) -> Floats:
            return self._squared_moves(optimum.x, field, lambda gradient: optimum.kkt.respond(gradient)[0]) * squares

        spread = cell_spread(self.problem, optimum, self.scale, self.system.cells)
        if self.error_variance > 0:
            inflation = max(equation.inflation for equation in self.saved)
            spread = spread.plus(moves("root") * inflation / self.error_variance)
        spread = replace(spread, variance=np.where(moves("undetermined") > 1e-14 * squares, np.nan, spread.variance))
        cells, point = self.system.cells, self.settings.point
        return PredictedCells(cells, spread, self.error_variance, point, optimum.backend, optimum.reason, df=self.df)

    def means(self) -> ConditionedCells | None:
        """None where no cell needs them."""
        system, point = self.system, self.settings.point
        if not (system.cells.link.any() and self.error_variance > 1e-14):
            return None
        is_linear = not (self.problem.residuals.products or system.constraints.function.products)
        x = self.problem.start if is_linear else self.optimum.x
        latent = given_coefficients(Local(self.problem, x), self.scale, self.error_variance)
        if not (as_means := cells_in_means(system, point, to_data(system.cells.link, latent.mean))).any():
            return None
        start = None if is_linear else self.scale.to_data(x)
        found = condition(latent, system.cells, system.constraints, start=start, clock=self.settings.clock)
        to_latent = scaled(sparse.eye_array(self.count, format="csr"), 1 / (self.scale.spread * self.error_variance))

        def moves(field: str) -> Floats:
            squares = self._squared_moves(x, field, lambda gradient: np.array(found.response(to_latent @ gradient)))
            return np.broadcast_to(squares, (2, self.count))

        found.undetermined = found.undetermined | (moves("undetermined")[0] > 1e-14 * self.scale.spread**2)
        on_link_scale, on_data_scale = moves("root")
        return ConditionedCells(found, as_means | (point == "mean"), (on_link_scale, on_data_scale), df=self.df)
