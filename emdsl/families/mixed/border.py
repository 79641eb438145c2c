"""The shared nodes' part of a solve: their Schur complement, once the local nodes are eliminated.

Forming it takes one local solve for each shared node, which makes the cost quadratic in a panel's periods when each
has an effect. A very large panel therefore solves by conjugate gradients, with the complement of a sample of its units
as the preconditioner. That also stands in for the shared nodes' uncertainty, which so many units make very small.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from emdsl.numerics.arrays import Floats, Ints, Sparse, runs

LARGEST_DENSE = 12_000_000  # entries in a dense temporary
MOST_GRADIENT_STEPS = 200
GRADIENT_TOLERANCE = 1e-3  # in standard errors of the shared nodes


def columns_at_once(height: int) -> int:
    return max(LARGEST_DENSE // max(height, 1), 1)


class Border(ABC):
    root: Floats  # (border, border): the lower Cholesky factor of the complement

    @abstractmethod
    def across(self, local: Floats) -> Floats:
        """The precision's (border, local) block times these values."""

    @abstractmethod
    def reach(self, border: Floats) -> Floats:
        """How far the local nodes' means fall when the border rises by these values."""

    def solve(self, right: Floats) -> Floats:
        return cho_solve((self.root, True), right, check_finite=False)


class ExactBorder(Border):
    """`coupling` is the precision's (local, border) block, and `corner` its (border, border) one."""

    def __init__(self, coupling: Sparse | Floats, corner: Floats, solve_local: Callable[[Floats], Floats]) -> None:
        self._coupling: Sparse = sparse.csc_array(coupling) if sparse.issparse(coupling) else coupling
        self._solve_local, self._reach = solve_local, None
        for some in runs(len(corner), columns_at_once(coupling.shape[0])):
            reach = solve_local(as_dense(self._coupling[:, some]))
            corner[:, some] -= self.across(reach)
            self._reach = reach if some == slice(0, len(corner)) else None
        self.root = np.linalg.cholesky((corner + corner.T) / 2).astype(float)

    def across(self, local: Floats) -> Floats:
        return self._coupling.T @ local

    def reach(self, border: Floats) -> Floats:
        return self._solve_local(self._coupling @ border) if self._reach is None else self._reach @ border


class IterativeBorder(Border):
    """`times` multiplies all nodes by the precision, and `root` is the factor of an approximate complement."""

    def __init__(
        self,
        root: Floats,
        places: tuple[Ints, Ints],
        times: Callable[[Ints, Floats], Floats],
        solve_local: Callable[[Floats], Floats],
    ) -> None:
        self.root, (self._local, self._border) = root, places
        self._times, self._solve_local = times, solve_local

    def across(self, local: Floats) -> Floats:
        return self._times(self._local, local)[self._border]

    def reach(self, border: Floats) -> Floats:
        return self._solve_local(self._times(self._border, border)[self._local])

    def solve(self, right: Floats) -> Floats:
        if right.ndim > 1:
            return np.column_stack([self.solve(column) for column in right.T])
        found, direction, previous = np.zeros(len(right)), np.zeros(len(right)), 1.0
        for _ in range(MOST_GRADIENT_STEPS):
            step = super().solve(right)
            if (size := float(step @ right)) < GRADIENT_TOLERANCE**2 * len(right):
                return found + step
            direction, previous = step + size / previous * direction, size
            whole = self._times(self._border, direction)
            change = whole[self._border] - self.across(self._solve_local(whole[self._local]))
            length = size / float(direction @ change)
            found, right = found + length * direction, right - length * change
        raise np.linalg.LinAlgError("conjugate gradients did not converge")


def as_dense(matrix: Sparse) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
