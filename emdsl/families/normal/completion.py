"""The most probable completion that meets the constraints which the E-step could not take."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse

from emdsl.families.normal.estep import Expectation
from emdsl.inference.hessian import Spread, cell_spread
from emdsl.ir.system import Constraints
from emdsl.ir.transforms import to_data, to_working
from emdsl.numerics.arrays import NO_INDEX, Floats, from_entries, linked
from emdsl.optimise.projection import nearest
from emdsl.settings import Settings

NO_BACKEND = "none"


@dataclass(frozen=True)
class Completion:
    spread: Spread  # conditional on the parameters
    penalty: float  # the squared Mahalanobis distance that the constraints moved the cells
    backend: str = NO_BACKEND
    reason: str = "the E-step alone meets every constraint"

    def with_parameters(self, added: Floats, conditional: Floats) -> Spread:
        """Add the parameters' variance, cut in the same ratio as the constraints cut the conditional one."""
        if self.backend == NO_BACKEND:
            return self.spread.plus(added)
        ratio = 1 + np.divide(added, conditional, out=np.zeros(len(added)), where=conditional > 0)
        return replace(
            self.spread, variance=self.spread.variance * ratio, free_variance=self.spread.free_variance * ratio
        )


def unconstrained(step: Expectation) -> Spread:
    frame = step.frame
    working = frame.cell_centre + frame.cell_spread * frame.read_cells()
    values = to_data(frame.system.cells.link, working).copy()
    return Spread.unbounded(values, working, step.variances * frame.cell_spread**2)


def complete(step: Expectation, constraints: Constraints, settings: Settings) -> Completion:
    """The frame must hold the means of `step`."""
    frame = step.frame
    system, cells = replace(frame.system, constraints=constraints), frame.system.cells
    spread = unconstrained(step)
    values, working = spread.value.copy(), spread.free_centre.copy()
    outside = (working < to_working(cells.link, cells.lower)) | (working > to_working(cells.link, cells.upper))
    outside |= ~frame.has_equation
    pending = constraints.is_equality | constraints.broken(values)
    pending[NO_INDEX if step.known is None else step.known.rows] = False
    if not outside.any() and not pending.any():
        return Completion(spread, 0.0)

    own = np.flatnonzero(frame.has_equation)
    table_rows = from_entries(np.ones(len(own)), frame.cell_row[own], own, (len(frame.order), len(cells)))
    row_labels, labels = linked(sparse.vstack([constraints.function.pattern(), table_rows], format="csr"))
    row_labels = row_labels[: len(constraints)]
    moving = np.append(labels[outside], row_labels[pending])
    kept = np.flatnonzero(np.isin(labels, moving))
    part = replace(system, constraints=constraints.take(np.flatnonzero(np.isin(row_labels, moving)))).restrict(
        kept, values
    )

    problem, optimum, scale = nearest(part, working[kept], step.cell_precision()[kept][:, kept], settings)
    moved = cell_spread(problem, optimum, scale, part.cells)
    spread = replace(spread, free_variance=spread.variance.copy())
    for field in fields(spread):
        getattr(spread, field.name)[kept] = getattr(moved, field.name)
    return Completion(spread, optimum.objective, optimum.backend, optimum.reason)
