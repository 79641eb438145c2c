"""Mehrotra's predictor-corrector interior-point method on the quadratic model of `emdsl.optimise.kkt`.

It finds the active set where the active-set methods do not settle on one.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from emdsl.numerics.arrays import Floats, Ints, Sparse, reciprocal, row_sums
from emdsl.numerics.factor import Factor
from emdsl.optimise.kkt import Local

ROUNDS = 60
COMPLEMENTARITY = 1e-13  # a slack times its scaled dual, both in units of a column's spread


def active_set(local: Local, hessian: Sparse) -> tuple[Ints, Floats] | None:
    """The active set at the model's minimum, (limits,), and the step to it, (unknowns,). None without a minimum."""
    search = _InteriorPoint(local, hessian)
    for _ in range(ROUNDS):
        if not search.advance():
            return None
        if search.infeasibility < 1e-10 and (search.slack * search.scaled_dual).max(initial=0.0) < COMPLEMENTARITY:
            break
    if search.infeasibility > 1e-8:
        return None
    sides = -local.is_equality.astype(np.int8)
    active = search.scaled_dual > search.slack
    sides[search.limit[active]] = search.side[active]
    return sides, search.step


class _InteriorPoint:
    """The iterate. Each finite end of an inequality is the equation side * (change - end) + slack = 0.

    Attributes:
        limit, side, end: (ends,), each end's limit, -1 for a lower end or 1 for an upper, and its signed distance.
        slack, dual: (ends,), both positive.
        step: (unknowns,).
        rows: the constraint rows that have a finite end.
        multipliers: one for each of `rows`; zero except for the equalities.
    """

    def __init__(self, local: Local, hessian: Sparse) -> None:
        self.local, self.hessian, self.size = local, hessian.tocsr(), local.problem.size
        below, above = (
            np.flatnonzero(np.isfinite(to_bound) & ~local.is_equality) for to_bound in (local.to_lower, local.to_upper)
        )
        self.limit, self.side = np.append(below, above), np.repeat([-1, 1], [len(below), len(above)])
        self.end = np.append(local.to_lower[below], local.to_upper[above])
        inverse_curvature = np.append(local.inverse_curvature, local.row_inverse_curvature)[self.limit]
        self.inverse_curvature = np.where(inverse_curvature > 0, inverse_curvature, 1.0)
        self.slack = np.maximum(self.side * self.end, 1.0)
        self.dual = 1 / (self.slack * self.inverse_curvature)
        self.step, self.infeasibility = np.zeros(self.size), 1.0  # as a share of the starting point's
        self.equal = local.is_equality[self.size :]
        self.rows = np.flatnonzero(self.equal | np.isin(self.size + np.arange(len(self.equal)), self.limit))
        self.constraint_jacobian = local.constraint_jacobian[self.rows]
        self.multipliers = np.zeros(len(self.rows))

    @property
    def scaled_dual(self) -> Floats:
        """(ends,): the duals in the units of the slacks."""
        return self.dual * self.inverse_curvature

    def _by_limit(self, values: Floats) -> Floats:
        """(limits,): the sum of `values`, (ends,), over each limit's ends."""
        return np.bincount(self.limit, values, len(self.local.is_equality)).astype(float)

    def advance(self) -> bool:
        """One predictor and one corrector step. False if the model is not convex or the iterates diverge."""
        local, size, equal = self.local, self.size, self.equal[self.rows]
        barrier_curvature = self._by_limit(self.dual / self.slack)
        row_regularisation = reciprocal(barrier_curvature[size:][self.rows], 0.0)
        barrier_hessian = self.hessian + sparse.diags_array(barrier_curvature[:size])
        inverse_curvature = 1 / (1 / local.inverse_curvature + barrier_curvature[:size])
        lengths = (
            row_sums(
                self.constraint_jacobian,
                self.constraint_jacobian.data**2 * inverse_curvature[self.constraint_jacobian.indices],
            )
            + row_regularisation
        )
        matrix = sparse.block_array(
            [
                [barrier_hessian, self.constraint_jacobian.T],
                [self.constraint_jacobian, sparse.diags_array(-row_regularisation)],
            ],
            format="csr",
        )
        factor = Factor(
            matrix, np.sqrt(np.append(inverse_curvature, reciprocal(lengths))), leading=local.problem.cell_count
        )
        if factor.negative > len(self.rows):
            return False
        change, limit_duals = local.change(self.step), self._by_limit(self.side * self.dual)
        primal_residual = self.side * (change[self.limit] - self.end) + self.slack
        dual_residual = local.gradient + self.hessian @ self.step + limit_duals[:size]
        dual_residual += self.constraint_jacobian.T @ (limit_duals[size:][self.rows] + self.multipliers)
        equality_residual = (local.to_lower - change)[size:][self.rows]

        def direction(products: Floats) -> tuple[Floats, Floats, Floats, Floats, float]:
            """Newton's direction towards slack * dual = products, (ends,).

            Returns the changes in step, multipliers, slacks and duals, and a length that keeps the last two positive.
            """
            barrier_gradient = self._by_limit(
                self.side * (products - self.dual * (self.slack - primal_residual)) / self.slack
            )
            found = factor.solve(
                np.append(
                    -dual_residual - barrier_gradient[:size],
                    np.where(equal, equality_residual, -row_regularisation * barrier_gradient[size:][self.rows]),
                )
            )
            slack = -primal_residual - self.side * local.change(found[:size])[self.limit]
            dual = (products - self.dual * (self.slack + slack)) / self.slack
            fastest = np.append(-slack / self.slack, -dual / self.dual).max(initial=0.0)
            return found[:size], found[size:] * equal, slack, dual, 0.995 / max(fastest, 0.995)

        _, _, slack, dual, length = direction(np.zeros(len(self.limit)))
        gap, affine_gap = self.slack @ self.dual, (self.slack + length * slack) @ (self.dual + length * dual)
        target = (affine_gap / gap) ** 3 * gap / len(self.limit) if gap else 0.0
        step, multipliers, slack, dual, length = direction(target - length**2 * slack * dual)
        self.step, self.multipliers = self.step + length * step, self.multipliers + length * multipliers
        self.slack, self.dual = self.slack + length * slack, self.dual + length * dual
        self.infeasibility *= 1 - length
        return bool(np.isfinite(self.step).all() and self.scaled_dual.max(initial=0.0) < 1e30)
