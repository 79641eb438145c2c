"""Raking: the point strictly inside the bounds that meets linear constraints and stays close to a given one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from emdsl.numerics.arrays import Floats, Sparse, gram
from emdsl.numerics.bordered import suits_fronts
from emdsl.numerics.factor import Factor
from emdsl.numerics.multifrontal import Elimination, Factored, Products

ROUNDS = 30
MOST_ROWS_OF_A_CELL = 300  # beyond this, the products for the multifrontal method are too many
RIDGE = 1e-13  # lets rows be dependent
FARTHEST = 21.0  # on the log scale: a cell shrunk this much is on its way to the bound


@dataclass(frozen=True)
class Polytope:
    """row_lower <= matrix @ x <= row_upper and lower <= x <= upper."""

    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats


def inside(x: Floats, lower: Floats, upper: Floats, spread: Floats) -> Floats:
    """x, moved a little way in where it is on or past a bound."""
    margin = np.minimum(0.1 * spread, 0.25 * (upper - lower))
    return np.where(x <= lower, lower + margin, np.where(x >= upper, upper - margin, x))


def rake(region: Polytope, x: Floats, spread: Floats) -> Floats | None:
    """Newton's method on the dual, with a slack for each inequality. None if it finds no interior point."""
    loose = np.flatnonzero(region.row_lower < region.row_upper)
    slacks = -sparse.eye_array(len(region.row_lower), format="csr")[:, loose]
    matrix = sparse.hstack([region.matrix, slacks], format="csr")
    target = np.where(region.row_lower < region.row_upper, 0.0, region.row_lower)
    lower, upper = np.append(region.lower, region.row_lower[loose]), np.append(region.upper, region.row_upper[loose])
    x = inside(x, region.lower, region.upper, spread)
    spread = np.append(spread, (abs(region.matrix) @ spread)[loose])
    start = inside(np.append(x, (region.matrix @ x)[loose]), lower, upper, spread)
    path = _Path(start, lower, upper, spread)

    transposed, sizes = matrix.T.tocsr(), abs(matrix)
    solve = _dual_solver(transposed)
    position = np.zeros(len(start))
    values, slopes = path.at(position)
    for _ in range(ROUNDS):
        gap = target - matrix @ values
        step = transposed @ solve(slopes, gap)
        reach = np.abs(step[path.bounded]).max(initial=0.0)
        length = min(1.0, 4.0 / max(reach, 1e-300))
        # The dual is concave along the step, so its slope there says whether the step went too far.
        ascent = step @ (slopes * step)
        for _ in range(30):
            moved, moved_slopes = path.at(position + length * step)
            if reach < 1e-3 or step @ (moved - values) <= 1.5 * ascent:
                break
            length /= 2
        position, values, slopes = position + length * step, moved, moved_slopes
        if np.abs(position[path.bounded]).max(initial=0.0) > FARTHEST:
            return None
        if reach < 1e-7:
            met = np.abs(target - matrix @ values) <= 1e-11 * (sizes @ (np.abs(values) + 1e-3 * spread))
            return values[: len(x)] if met.all() else None
    return None


def _dual_solver(transposed: Sparse) -> Callable[[Floats, Floats], Floats]:
    """From the cells' weights and a right-hand side, the solution of (matrix @ diag(weights) @ matrix') x = right."""
    size = transposed.shape[1]
    if not suits_fronts(transposed.T.tocsr()) or np.diff(transposed.indptr).max() > MOST_ROWS_OF_A_CELL:
        return lambda weights, right: Factor(gram(transposed, weights)).solve(right)
    pattern = (abs(transposed).T @ abs(transposed) + sparse.eye_array(size)).tocsr().sorted_indices()
    elimination = Elimination(pattern)
    products = Products(elimination, transposed, transposed)

    def solve(weights: Floats, right: Floats) -> Floats:
        values = products.entries(weights)
        diagonal = values[elimination.diagonal]
        values[elimination.diagonal] = np.where(diagonal > 0, (1 + RIDGE) * diagonal, 1.0)
        return Factored(elimination, values).solve(right)

    return solve


class _Path:
    """A smooth increasing map from the real line onto each variable's range, through its start."""

    def __init__(self, start: Floats, lower: Floats, upper: Floats, spread: Floats) -> None:
        self.start, self.spread = start, spread
        self.below, self.above = start - lower, upper - start
        self.lower, self.upper = lower, upper
        self.bounded = np.isfinite(lower) | np.isfinite(upper)

    def at(self, position: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            grown = np.exp(position)
            ratio = self.below / self.above * grown
            width = self.below + self.above
            cases = [np.isfinite(width), np.isfinite(self.below), np.isfinite(self.above)]
            values = [
                self.lower + width * ratio / (1 + ratio),
                self.lower + self.below * grown,
                self.upper - self.above / grown,
            ]
            slopes = [width * ratio / (1 + ratio) ** 2, self.below * grown, self.above / grown]
        return np.select(cases, values, self.start + self.spread * position), np.select(cases, slopes, self.spread)
