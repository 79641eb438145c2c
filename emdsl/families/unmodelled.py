"""Thousands of linked cells that no equation reaches, as in an audit of a published table.

The presolve has already taken out every cell that the constraints fix, so any values that meet them will do. Least
squares would find some too, but by a search whose every step factors all the totals.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from emdsl.family import CellDistribution, Fitted
from emdsl.inference.estimates import CellEstimates, FitSummary
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats
from emdsl.numerics.bordered import are_many_linked
from emdsl.numerics.raking import rake
from emdsl.presolve.linear import polytope
from emdsl.presolve.reduce import data_moments
from emdsl.programmes import solve_programme
from emdsl.settings import Settings


class ArbitraryValues(Fitted, CellDistribution):
    reason = "no equation reaches these cells, so any values that meet the constraints will do"

    def __init__(self, system: System, values: Floats) -> None:
        self.system, self.values = system, values

    @staticmethod
    def if_large(system: System, settings: Settings) -> ArbitraryValues | None:
        """None for a part that has an equation, a nonlinear constraint, or few linked constraints."""
        function = system.constraints.function
        if system.equations or function.products or not are_many_linked(function.linear):
            return None
        region = polytope(system.constraints, system.cells.lower, system.cells.upper)
        if (values := rake(region, *data_moments(system))) is None:
            values = solve_programme(np.zeros(len(system.cells)), region, settings.clock).x
        return None if values is None else ArbitraryValues(system, values)

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        return self

    def estimates(self, level: float) -> CellEstimates:
        return replace(CellEstimates.bare(self.values), undetermined=np.ones(len(self.values), dtype=bool))

    def summary(self, settings: Settings) -> FitSummary:
        return FitSummary(0.0, 0)

    def to_record(self) -> dict[str, Any]:
        return {"equations": []}
