"""A problem's derivatives at a point, and the linear system of one set of binding constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from emdsl.ir.problem import Problem
from emdsl.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    bordered,
    gram,
    reciprocal,
    row_maxima,
    row_sums,
    scaled,
    widened,
)
from emdsl.numerics.factor import Factor
from emdsl.optimise.separable import SeparableHessian


class Local:
    """Derivatives of half the objective. Limits are listed for the unknowns first, then for the constraint rows."""

    def __init__(self, problem: Problem, x: Floats) -> None:
        self.problem, self.x = problem, x
        self.residuals = problem.residuals.value(x)
        jacobian = problem.residuals.jacobian(x)
        self.gradient = jacobian.T @ self.residuals + problem.folded.gram @ (x - problem.folded.centre)
        memo = problem.memo if not problem.residuals.products else {}
        if "hessian" not in memo:
            memo["hessian"] = SeparableHessian.of(problem) or gram(jacobian, None, problem.folded.gram)
        self.gauss_newton: Sparse | SeparableHessian = memo["hessian"]
        self.normals: Sparse = problem.constraints.jacobian(x)
        reached = np.append(x, problem.constraints.value(x))
        self.room_below = np.append(problem.lower, problem.row_lower) - reached
        self.room_above = np.append(problem.upper, problem.row_upper) - reached
        self.is_equality = np.append(problem.lower == problem.upper, problem.row_lower == problem.row_upper)
        diagonal = self.gauss_newton.diagonal()
        usual = (
            np.median(diagonal[: problem.cell_count][diagonal[: problem.cell_count] > 0])
            if diagonal[: problem.cell_count].any()
            else 1.0
        )
        self.softness = 1 / np.where(diagonal > 0, diagonal, usual)  # how far a unit of force moves each unknown
        self.row_softness = row_sums(self.normals, self.normals.data**2 * self.softness[self.normals.indices])

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gradient.sum() + self.gauss_newton.diagonal().sum() + self.normals.data.sum()))

    def curvature(self, multipliers: Floats) -> Sparse:
        """What the exact Hessian of the Lagrangian adds to the Gauss-Newton one."""
        own = self.problem.residuals.hessian(self.x, self.residuals)
        return own + self.problem.constraints.hessian(self.x, multipliers[self.problem.size :])

    def change(self, step: Floats) -> Floats:
        return np.append(step, self.normals @ step)

    def sides_within(self, distance: float) -> Ints:
        """-1 or 1 for each limit that is this near its lower or upper end, otherwise 0."""
        below = self.is_equality | (self.room_below > -distance)
        return np.where(below, -1, np.where(self.room_above < distance, 1, 0)).astype(np.int8)

    def pressure(self, sides: Ints, multipliers: Floats) -> Floats:
        """How far each binding limit holds the point back; negative where it pulls instead."""
        return sides * multipliers * np.append(self.softness, self.row_softness)


@dataclass(frozen=True)
class Step:
    direction: Floats
    multipliers: Floats
    consistent: bool


class Kkt:
    """[[H, A'], [A, 0]] over the unknowns that are not at a bound and the rows that bind."""

    def __init__(self, local: Local, hessian: Sparse, sides: Ints) -> None:
        size = local.problem.size
        self.local, self.hessian, self.sides = local, hessian, sides
        self.free, self.rows = np.flatnonzero(sides[:size] == 0), np.flatnonzero(sides[size:])
        memo = local.problem.memo if local.problem.is_convex and hessian is local.gauss_newton else {}
        if "factor" not in memo or not np.array_equal(memo["binding"], sides != 0):
            memo.update(binding=sides != 0, factor=self._factored())
        self.factor: Factor = memo["factor"]

    def _factored(self) -> Factor:
        local, hessian, free = self.local, self.hessian, self.free
        all_free = len(free) == local.problem.size
        normals = local.normals[self.rows] if all_free else local.normals[self.rows][:, free]
        scale = np.sqrt(local.softness[free])
        scale = np.append(scale, reciprocal(np.sqrt(row_sums(normals, scaled(normals, columns=scale).data ** 2))))
        if isinstance(hessian, SeparableHessian):
            return hessian.factor(free, normals, scale)
        matrix = bordered(hessian if all_free else hessian[free][:, free], normals)
        return Factor(matrix, scale, leading=int(np.searchsorted(free, local.problem.cell_count)))

    @property
    def curves_down(self) -> bool:
        """Whether some direction along the binding constraints has negative curvature."""
        return self.factor.negative > len(self.rows)

    def respond(self, force: Floats, row_change: Floats | None = None) -> tuple[Floats, Floats]:
        """The move of the unknowns, and the rows' multipliers, under a force (a vector, or one in each column)."""
        if row_change is None:
            row_change = np.zeros((len(self.rows), *force.shape[1:]))
        solution = self.factor.solve(np.concatenate([force[self.free], row_change]))
        move = np.zeros(force.shape)
        move[self.free] = solution[: len(self.free)]
        return move, solution[len(self.free) :]

    def step(self) -> Step:
        """The minimum of the quadratic model with every binding limit met exactly."""
        local, size = self.local, self.local.problem.size
        target = np.where(self.sides < 0, local.room_below, np.where(self.sides > 0, local.room_above, 0.0))
        direction = target[:size]
        wanted = target[size:][self.rows]
        move, row_multipliers = self.respond(
            -local.gradient - self.hessian @ direction, wanted - (local.normals @ direction)[self.rows]
        )
        direction = direction + move
        multipliers = np.zeros(len(self.sides))
        multipliers[size + self.rows] = row_multipliers
        force = local.gradient + self.hessian @ direction + local.normals.T @ multipliers[size:]
        multipliers[:size] = np.where(self.sides[:size] != 0, -force, 0.0)
        miss = np.abs((local.normals @ direction)[self.rows] - wanted)
        return Step(direction, multipliers, bool((miss <= 1e-7 * (1 + np.abs(wanted))).all()))

    def _padded(self, functions: Sparse) -> Sparse:
        functions = functions if len(self.free) == functions.shape[1] else functions[:, self.free]
        return widened(functions, self.factor.size)

    def variances(self, functions: Sparse) -> Floats:
        """The diagonal of F Z (Z'HZ)^-1 Z' F'; NaN for a linear function that the problem does not determine."""
        functions = self._padded(functions)
        variances = self.factor.forms(functions)
        natural = scaled(functions, columns=self.factor.scale)
        sizes = row_sums(natural, natural.data**2)
        variances[variances < 1e-13 * sizes] = 0.0
        if len(self.rows) and len(slight := np.flatnonzero((variances > 0) & (variances < 1e-3 * sizes))):
            variances[slight[self._fixed(functions[slight])]] = 0.0  # rounding error can pass for a slight variance
        variances[self.factor.undetermined(functions)] = np.nan
        return variances

    def _fixed(self, functions: Sparse) -> Mask:
        """Those that the binding rows fix. The Hessian is left out, and with it any bad conditioning."""
        normals = self.local.normals[self.rows][:, self.free]
        totals, moves = Factor(gram(normals.T.tocsr())), np.random.default_rng(0).standard_normal((len(self.free), 2))
        for _ in range(2):
            moves -= normals.T @ totals.solve(normals @ moves)
        return np.abs(widened(functions, len(self.free)) @ moves).max(axis=1) < 1e-9 * row_maxima(functions)

    def null_moves(self) -> Floats:
        """Two random directions in which the fit does not change; zero if there are none."""
        moves = np.zeros((self.local.problem.size, 2))
        vectors = self.factor.null_vectors()
        moves[self.free] = (vectors * (np.abs(vectors) > 1e-9) * self.factor.scale[:, None])[: len(self.free)]
        return moves
