"""What a backend sees: one constrained least-squares problem, centred, scaled and sparse.

    minimise    |residuals(x)|^2 + folded.value(x)
    subject to  lower <= x <= upper,  row_lower <= constraints(x) <= row_upper

The unknowns x are the cells, then the coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from emdsl.ir.functions import VectorFunction
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse


@dataclass(frozen=True)
class Folded:
    """The complete rows, whose sum of squares is minimum + (x - centre)' gram (x - centre)."""

    gram: Sparse
    centre: Floats
    minimum: float
    count: int

    def value(self, x: Floats) -> float:
        offset = x - self.centre
        return self.minimum + max(float(offset @ (self.gram @ offset)), 0.0)


@dataclass(frozen=True)
class Nonlinearity:
    line: int
    reason: str


@dataclass(frozen=True)
class Problem:
    cell_count: int
    residuals: VectorFunction  # of the rows that hold an unknown cell
    residual_lines: Ints
    folded: Folded
    constraints: VectorFunction
    row_lower: Floats
    row_upper: Floats
    constraint_lines: Ints
    lower: Floats
    upper: Floats
    start: Floats
    shares: Mask  # the unknowns under a softmax total, whose lower bound is a share of zero
    nonlinearities: tuple[Nonlinearity, ...]
    # A convex problem has one Hessian, so the check of an answer need not build and factor it again.
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def is_convex(self) -> bool:
        return not self.nonlinearities

    @property
    def residual_count(self) -> int:
        return self.residuals.size + self.folded.count

    def objective(self, x: Floats) -> float:
        residuals = self.residuals.value(x)
        with np.errstate(all="ignore"):
            return float(residuals @ residuals) + self.folded.value(x)

    def violations(self, x: Floats) -> Floats:
        reached = self.constraints.value(x)
        with np.errstate(invalid="ignore"):
            return np.maximum(np.maximum(self.row_lower - reached, reached - self.row_upper), 0.0)


@dataclass(frozen=True)
class Solution:
    """A backend's answer. `stopped` is a point that the optimiser could not improve or certify; it is rechecked."""

    status: Literal["solved", "stopped", "infeasible", "failed"]
    x: Floats | None = None
    message: str = ""
