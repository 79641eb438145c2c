"""Rules that hold `within` a tolerance, and that alone give a cell which has no equation.

The fit says nothing about where in the tolerance such a cell lies. It is put in the middle, and its rounding error is
taken to be uniform.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.inference.estimates import CellEstimates
from emdsl.ir.system import HELPER, System
from emdsl.numerics.arrays import Floats, Ints, entry_rows


@dataclass(frozen=True)
class RoundedRules:
    rows: Ints  # of the system's constraints
    cells: Ints  # (rows,): the cell that each gives

    @staticmethod
    def of(system: System) -> RoundedRules | None:
        rules = system.constraints
        two_sided = np.isfinite(rules.lower) & np.isfinite(rules.upper)
        stated = rules.attribute(lambda origin: origin.statement.kind == "constraint" and not origin.helper)
        if not (rounded := two_sided & ~rules.is_equality & stated.astype(bool)).any():
            return None
        unmodelled = system.cells.variable != HELPER
        for equation in system.equations:
            unmodelled[system.unknown_in(equation, equation.pieces)] = False
        pattern = rules.function.pattern()
        rows, cells = entry_rows(pattern), pattern.indices
        # Two tolerances on one cell need not have a middle in common.
        once = np.bincount(cells, rounded[rows], len(unmodelled)) == 1
        in_equality = np.bincount(cells, rules.is_equality[rows] & stated[rows].astype(bool), len(unmodelled)) > 0
        given = rounded[rows] & (unmodelled & once & ~in_equality)[cells]
        given &= np.bincount(rows, unmodelled[cells], len(rules))[rows] == 1
        return RoundedRules(rows[given], cells[given]) if given.any() else None

    def centred(self, system: System) -> System:
        lower, upper = system.constraints.lower.copy(), system.constraints.upper.copy()
        lower[self.rows] = upper[self.rows] = (lower[self.rows] + upper[self.rows]) / 2
        return replace(system, constraints=replace(system.constraints, lower=lower, upper=upper))

    def with_rounding_error(self, system: System, found: CellEstimates, level: float) -> CellEstimates:
        rules, cells = system.constraints, self.cells
        slopes = np.abs(rules.function.jacobian(found.value)[self.rows, cells])
        half_width: Floats = (rules.upper - rules.lower)[self.rows] / (2 * slopes)
        se, lower, upper, deduced = (getattr(found, name).copy() for name in ("se", "lower", "upper", "deduced"))
        value, exact = found.value[cells], deduced[cells]
        se[cells], deduced[cells] = np.hypot(se[cells], half_width / np.sqrt(3)), False
        lower[cells] = value - np.hypot(np.where(exact, 0.0, value - lower[cells]), level * half_width)
        upper[cells] = value + np.hypot(np.where(exact, 0.0, upper[cells] - value), level * half_width)
        return replace(found, se=se, lower=lower, upper=upper, deduced=deduced)
