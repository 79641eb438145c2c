"""Mehrotra's interior-point method on the quadratic model, for when swapping limits does not settle which ones bind."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from emdsl.numerics.arrays import Floats, Ints, Sparse, reciprocal, row_sums
from emdsl.numerics.factor import Factor
from emdsl.optimise.kkt import Local

ROUNDS = 60
CLOSE = 1e-13  # a slack times its pressure, both in units of a column's spread


def binding_limits(local: Local, hessian: Sparse) -> tuple[Ints, Floats] | None:
    """The sides that bind at the model's minimum, and the step there. None if the model has no minimum."""
    search = _Search(local, hessian)
    for _ in range(ROUNDS):
        if not search.advance():
            return None
        if search.remaining < 1e-10 and (search.slack * search.pressure).max(initial=0.0) < CLOSE:
            break
    if search.remaining > 1e-8:
        return None
    sides = -local.is_equality.astype(np.int8)
    pressed = search.pressure > search.slack
    sides[search.limit[pressed]] = search.side[pressed]
    return sides, search.step


class _Search:
    """One slack and one price for each finite end of an inequality: side * (change - end) + slack = 0."""

    def __init__(self, local: Local, hessian: Sparse) -> None:
        self.local, self.hessian, self.size = local, hessian.tocsr(), local.problem.size
        below, above = (
            np.flatnonzero(np.isfinite(room) & ~local.is_equality) for room in (local.room_below, local.room_above)
        )
        self.limit, self.side = np.append(below, above), np.repeat([-1, 1], [len(below), len(above)])
        self.end = np.append(local.room_below[below], local.room_above[above])
        softness = np.append(local.softness, local.row_softness)[self.limit]
        self.softness = np.where(softness > 0, softness, 1.0)
        self.slack = np.maximum(self.side * self.end, 1.0)
        self.price = 1 / (self.slack * self.softness)
        self.step, self.remaining = np.zeros(self.size), 1.0  # the share of the first infeasibility that is left
        self.equal = local.is_equality[self.size :]
        self.rows = np.flatnonzero(self.equal | np.isin(self.size + np.arange(len(self.equal)), self.limit))
        self.normals = local.normals[self.rows]
        self.multipliers = np.zeros(len(self.rows))  # of the equalities

    @property
    def pressure(self) -> Floats:
        return self.price * self.softness

    def _by_limit(self, values: Floats) -> Floats:
        return np.bincount(self.limit, values, len(self.local.is_equality)).astype(float)

    def advance(self) -> bool:
        local, size, equal = self.local, self.size, self.equal[self.rows]
        stiffness = self._by_limit(self.price / self.slack)
        give = reciprocal(stiffness[size:][self.rows], 0.0)
        top = self.hessian + sparse.diags_array(stiffness[:size])
        softness = 1 / (1 / local.softness + stiffness[:size])
        lengths = row_sums(self.normals, self.normals.data**2 * softness[self.normals.indices]) + give
        matrix = sparse.block_array([[top, self.normals.T], [self.normals, sparse.diags_array(-give)]], format="csr")
        factor = Factor(matrix, np.sqrt(np.append(softness, reciprocal(lengths))), leading=local.problem.cell_count)
        if factor.negative > len(self.rows):
            return False
        change, prices = local.change(self.step), self._by_limit(self.side * self.price)
        primal = self.side * (change[self.limit] - self.end) + self.slack
        dual = local.gradient + self.hessian @ self.step + prices[:size]
        dual += self.normals.T @ (prices[size:][self.rows] + self.multipliers)
        missed = (local.room_below - change)[size:][self.rows]

        def direction(products: Floats) -> tuple[Floats, Floats, Floats, Floats, float]:
            """Newton's step towards slack * price = products, and how much of it keeps both positive."""
            push = self._by_limit(self.side * (products - self.price * (self.slack - primal)) / self.slack)
            found = factor.solve(
                np.append(-dual - push[:size], np.where(equal, missed, -give * push[size:][self.rows]))
            )
            slack = -primal - self.side * local.change(found[:size])[self.limit]
            price = (products - self.price * (self.slack + slack)) / self.slack
            fastest = np.append(-slack / self.slack, -price / self.price).max(initial=0.0)
            return found[:size], found[size:] * equal, slack, price, 0.995 / max(fastest, 0.995)

        _, _, slack, price, length = direction(np.zeros(len(self.limit)))
        now, then = self.slack @ self.price, (self.slack + length * slack) @ (self.price + length * price)
        aim = (then / now) ** 3 * now / len(self.limit) if now else 0.0
        step, multipliers, slack, price, length = direction(aim - length**2 * slack * price)
        self.step, self.multipliers = self.step + length * step, self.multipliers + length * multipliers
        self.slack, self.price = self.slack + length * slack, self.price + length * price
        self.remaining *= 1 - length
        return bool(np.isfinite(self.step).all() and self.pressure.max(initial=0.0) < 1e30)
