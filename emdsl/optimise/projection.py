"""The values nearest to given ones that meet a system's constraints."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from emdsl.compile.scaling import CellScale, constrained
from emdsl.ir.functions import FunctionBuilder
from emdsl.ir.problem import Folded, Problem
from emdsl.ir.system import HELPER, System
from emdsl.numerics.arrays import NO_INDEX, Floats, Sparse, scaled
from emdsl.optimise.search import Search
from emdsl.optimise.verify import Optimum
from emdsl.settings import Settings


def nearest(
    system: System, working: Floats, precision: Sparse, settings: Settings
) -> tuple[Problem, Optimum, CellScale]:
    """Minimise (cells - working)' precision (cells - working), both on the cells' link scale."""
    scale = CellScale.of(system)
    precision = scaled(precision, scale.spread, scale.spread)
    centre = np.where(precision.diagonal() > 0, (working - scale.centre) / scale.spread, 0.0)
    none = FunctionBuilder.zero(0, len(centre)).build()
    problem = constrained(system, scale, none, NO_INDEX, Folded(precision, centre, 0.0, 0), centre)
    return problem, Search(problem, system, scale, settings).run(thorough=False), scale


def project(system: System, values: Floats, settings: Settings) -> Floats:
    """Distance is measured in each column's own spread."""
    scale = CellScale.of(system)
    working = scale.working(np.nan_to_num(scale.from_data(values), posinf=5.0, neginf=-5.0))
    precision = sparse.diags_array((system.cells.variable != HELPER) / scale.spread**2, format="csr")
    _, optimum, scale = nearest(system, working, precision, replace(settings, backend="auto"))
    return np.clip(scale.to_data(optimum.x), system.cells.lower, system.cells.upper)
