"""The cells' distribution under least squares: t distributions about the fitted values (Theorems 4 and 5)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from emdsl.family import CellDistribution, Sampler
from emdsl.inference.estimates import CellEstimates
from emdsl.inference.hessian import Spread, summarise
from emdsl.ir.system import Cells
from emdsl.notices import Notice
from emdsl.numerics.arrays import Floats
from emdsl.settings import Settings


@dataclass
class LeastSquaresCells(CellDistribution):
    cells: Cells
    spread: Spread  # for an error variance of 1
    error_variance: float  # NaN where there are no degrees of freedom
    df: float | Floats
    backend: str
    reason: str
    notices: Sequence[Notice] = ()
    posterior: Callable[[Spread], Sampler] | None = None

    def estimates(self, level: float) -> CellEstimates:
        return summarise(self.spread, self.cells, self.error_variance, self.df, level)

    def sampler(self, settings: Settings) -> Sampler:
        return super().sampler(settings) if self.posterior is None else self.posterior(self.spread)
