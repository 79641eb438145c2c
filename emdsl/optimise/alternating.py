"""Least-squares steps in one set of unknowns while the others are held."""

from __future__ import annotations

import numpy as np

from emdsl.ir.problem import Problem
from emdsl.numerics.arrays import Floats, Ints, gram
from emdsl.numerics.factor import Factor


def improve(problem: Problem, x: Floats, moving: Ints) -> Floats:
    """(unknowns,): `x` after one Gauss-Newton step in the unknowns that `moving` indexes, ignoring the constraints.

    The step reaches their least-squares values wherever the residuals are linear in them.
    """
    jacobian = problem.residuals.jacobian(x)[:, moving]
    folded = problem.folded.gram[moving]
    gradient = jacobian.T @ problem.residuals.value(x) + folded @ (x - problem.folded.centre)
    if not len(moving) or not np.isfinite(gradient).all():
        return x
    factor = Factor(gram(jacobian) + folded[:, moving], leading=int(np.searchsorted(moving, problem.cell_count)))
    moved = x.copy()
    moved[moving] -= factor.solve(gradient, refine=False)
    return moved
