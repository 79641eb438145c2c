"""The cells' distribution under least squares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from emdsl.conditioning import Conditioned
from emdsl.families.least_squares.solutions import MEANS_REASON
from emdsl.family import NO_BACKEND, CellDistribution, Sampler
from emdsl.inference.estimates import CellEstimates
from emdsl.inference.hessian import Spread, summarise
from emdsl.ir.system import Cells, System
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats, Mask
from emdsl.settings import Settings


def by_cell(system: System, by_equation: Floats) -> Floats:
    """(cells,): each cell takes the least of the numbers of the equations that it is in, or else of all."""
    if len(np.unique(by_equation)) < 2:
        return np.broadcast_to(by_equation.min(initial=np.inf), len(system.cells))
    found = np.full(len(system.cells), np.inf)
    for equation, number in zip(system.equations, by_equation, strict=True):
        np.minimum.at(found, system.unknown_in(equation, equation.pieces), number)
    return np.where(np.isfinite(found), found, by_equation.min())


@dataclass(kw_only=True)
class _LeastSquaresCells(CellDistribution):
    df: Floats  # (cells,)
    notices: Sequence[Notice] = ()
    posterior: Callable[[CellEstimates], Sampler] | None = field(default=None, repr=False)

    def sampler(self, settings: Settings) -> Sampler:
        return super().sampler(settings) if self.posterior is None else self.posterior(self.estimates(settings.level))


@dataclass
class PredictedCells(_LeastSquaresCells):
    """t distributions about the fitted values: those of a prediction (Theorems 4 and 5)."""

    cells: Cells
    spread: Spread  # for an error variance of 1
    error_variance: float  # NaN where there are no degrees of freedom
    point: str
    backend: str
    reason: str

    def estimates(self, level: float) -> CellEstimates:
        return summarise(self.spread, self.cells, self.error_variance, self.df, level, self.point)


@dataclass
class ConditionedCells(_LeastSquaresCells):
    """Where totals hold transformed cells."""

    conditioned: Conditioned
    as_means: Mask
    added: tuple[Floats, Floats]  # the coefficients' part of the variances, on the link scale and on the data's
    backend: str = NO_BACKEND
    reason: str = MEANS_REASON

    def estimates(self, level: float) -> CellEstimates:
        return self.conditioned.estimates(level, self.as_means, self.added, self.df)
