"""A problem's derivatives at a point, and the Karush-Kuhn-Tucker (KKT) system of one active set.

A *limit* is the pair of bounds on one unknown or on one constraint row. Arrays of shape (limits,) list the unknowns
first and then the rows. An active set is such an array, `sides`: -1 where the lower bound is active or the limit is an
equality, 1 where the upper bound is active, and 0 elsewhere.
"""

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
    """The quadratic model of half the objective at `x`, (unknowns,), with the constraints linearised there.

    Attributes:
        residuals: (residuals,), of the rows that hold a missing cell.
        gradient: (unknowns,).
        gauss_newton: (unknowns, unknowns), the Gauss-Newton Hessian J'J, where J is the residuals' Jacobian.
        constraint_jacobian: (rows, unknowns).
        to_lower, to_upper: (limits,), each bound less the present value.
        is_equality: (limits,).
        inverse_curvature: (unknowns,), the reciprocal of the Hessian's diagonal. It is the Jacobi preconditioner D.
        row_inverse_curvature: (rows,), the diagonal of A D A', where A is the constraints' Jacobian.
    """

    def __init__(self, problem: Problem, x: Floats) -> None:
        self.problem, self.x = problem, x
        self.residuals = problem.residuals.value(x)
        jacobian = problem.residuals.jacobian(x)
        self.gradient = jacobian.T @ self.residuals + problem.folded.gram @ (x - problem.folded.centre)
        memo = problem.memo if not problem.residuals.products else {}
        if "hessian" not in memo:
            memo["hessian"] = SeparableHessian.of(problem) or gram(jacobian, None, problem.folded.gram)
        self.gauss_newton: Sparse | SeparableHessian = memo["hessian"]
        self.constraint_jacobian: Sparse = problem.constraints.jacobian(x)
        reached = np.append(x, problem.constraints.value(x))
        self.to_lower = np.append(problem.lower, problem.row_lower) - reached
        self.to_upper = np.append(problem.upper, problem.row_upper) - reached
        self.is_equality = np.append(problem.lower == problem.upper, problem.row_lower == problem.row_upper)
        diagonal = self.gauss_newton.diagonal()
        typical = (
            np.median(diagonal[: problem.cell_count][diagonal[: problem.cell_count] > 0])
            if diagonal[: problem.cell_count].any()
            else 1.0
        )
        self.inverse_curvature = 1 / np.where(diagonal > 0, diagonal, typical)
        self.row_inverse_curvature = row_sums(
            self.constraint_jacobian,
            self.constraint_jacobian.data**2 * self.inverse_curvature[self.constraint_jacobian.indices],
        )

    @property
    def is_finite(self) -> bool:
        return bool(
            np.isfinite(self.gradient.sum() + self.gauss_newton.diagonal().sum() + self.constraint_jacobian.data.sum())
        )

    def curvature(self, multipliers: Floats) -> Sparse:
        """(unknowns, unknowns): the Lagrangian's exact Hessian less the Gauss-Newton one, at (limits,) multipliers."""
        of_residuals = self.problem.residuals.hessian(self.x, self.residuals)
        return of_residuals + self.problem.constraints.hessian(self.x, multipliers[self.problem.size :])

    def change(self, step: Floats) -> Floats:
        """(limits,): the first-order change in every limited value under a step, (unknowns,)."""
        return np.append(step, self.constraint_jacobian @ step)

    def sides_within(self, distance: float) -> Ints:
        """(limits,): the active set of the bounds that are violated, or met to within `distance`."""
        below = self.is_equality | (self.to_lower > -distance)
        return np.where(below, -1, np.where(self.to_upper < distance, 1, 0)).astype(np.int8)

    def scaled_multipliers(self, sides: Ints, multipliers: Floats) -> Floats:
        """(limits,): the Lagrange multipliers in the units of the limits. At a minimum no inequality's is negative."""
        return sides * multipliers * np.append(self.inverse_curvature, self.row_inverse_curvature)


@dataclass(frozen=True)
class Step:
    direction: Floats  # (unknowns,)
    multipliers: Floats  # (limits,)
    consistent: bool  # whether the active constraints can all be met


class Kkt:
    """The factored KKT matrix [[H, A'], [A, 0]] of the active set `sides`, (limits,).

    H is `hessian`, (unknowns, unknowns), over the `free` unknowns, which are those not at a bound. A is the Jacobian
    of the active constraint `rows` over the same unknowns.
    """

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
        constraint_jacobian = (
            local.constraint_jacobian[self.rows] if all_free else local.constraint_jacobian[self.rows][:, free]
        )
        scale = np.sqrt(local.inverse_curvature[free])
        scale = np.append(
            scale,
            reciprocal(np.sqrt(row_sums(constraint_jacobian, scaled(constraint_jacobian, columns=scale).data ** 2))),
        )
        if isinstance(hessian, SeparableHessian):
            return hessian.factor(free, constraint_jacobian, scale)
        matrix = bordered(hessian if all_free else hessian[free][:, free], constraint_jacobian)
        return Factor(matrix, scale, leading=int(np.searchsorted(free, local.problem.cell_count)))

    @property
    def has_negative_curvature(self) -> bool:
        """Whether the Hessian reduced to the null space of A has a negative eigenvalue, by the matrix's inertia."""
        return self.factor.negative > len(self.rows)

    def respond(self, right_side: Floats, row_change: Floats | None = None) -> tuple[Floats, Floats]:
        """Solve H d + A' m = `right_side` and A d = `row_change`, which is zero by default.

        `right_side` is (unknowns,) and `row_change` (active rows,). Returns d, (unknowns,) and zero at the active
        bounds, and the multipliers m, (active rows,). All four may have a second axis, for several systems at once.
        """
        if row_change is None:
            row_change = np.zeros((len(self.rows), *right_side.shape[1:]))
        solution = self.factor.solve(np.concatenate([right_side[self.free], row_change]))
        move = np.zeros(right_side.shape)
        move[self.free] = solution[: len(self.free)]
        return move, solution[len(self.free) :]

    def step(self) -> Step:
        """The minimum of the quadratic model with every active limit held as an equality."""
        local, size = self.local, self.local.problem.size
        target = np.where(self.sides < 0, local.to_lower, np.where(self.sides > 0, local.to_upper, 0.0))
        direction = target[:size]
        wanted = target[size:][self.rows]
        move, row_multipliers = self.respond(
            -local.gradient - self.hessian @ direction, wanted - (local.constraint_jacobian @ direction)[self.rows]
        )
        direction = direction + move
        multipliers = np.zeros(len(self.sides))
        multipliers[size + self.rows] = row_multipliers
        lagrangian_gradient = (
            local.gradient + self.hessian @ direction + local.constraint_jacobian.T @ multipliers[size:]
        )
        multipliers[:size] = np.where(self.sides[:size] != 0, -lagrangian_gradient, 0.0)
        infeasibility = np.abs((local.constraint_jacobian @ direction)[self.rows] - wanted)
        return Step(direction, multipliers, bool((infeasibility <= 1e-7 * (1 + np.abs(wanted))).all()))

    def _padded(self, functions: Sparse) -> Sparse:
        functions = functions if len(self.free) == functions.shape[1] else functions[:, self.free]
        return widened(functions, self.factor.size)

    def variances(self, functions: Sparse) -> Floats:
        """(functions,): the diagonal of F Z (Z'HZ)^-1 Z' F', where the columns of Z span the null space of A.

        F is `functions`, (functions, unknowns). A linear function that is not estimable gets NaN.
        """
        functions = self._padded(functions)
        variances = self.factor.forms(functions)
        equilibrated = scaled(functions, columns=self.factor.scale)
        sizes = row_sums(equilibrated, equilibrated.data**2)
        variances[variances < 1e-13 * sizes] = 0.0
        if len(self.rows) and len(slight := np.flatnonzero((variances > 0) & (variances < 1e-3 * sizes))):
            variances[slight[self._fixed(functions[slight])]] = 0.0  # rounding error can pass for a slight variance
        variances[self.factor.undetermined(functions)] = np.nan
        return variances

    def _fixed(self, functions: Sparse) -> Mask:
        """(functions,): those in the row space of A. The Hessian is left out, and with it any bad conditioning."""
        constraint_jacobian = self.local.constraint_jacobian[self.rows][:, self.free]
        row_gram, moves = (
            Factor(gram(constraint_jacobian.T.tocsr())),
            np.random.default_rng(0).standard_normal((len(self.free), 2)),
        )
        for _ in range(2):
            moves -= constraint_jacobian.T @ row_gram.solve(constraint_jacobian @ moves)
        return np.abs(widened(functions, len(self.free)) @ moves).max(axis=1) < 1e-9 * row_maxima(functions)

    def null_moves(self) -> Floats:
        """(unknowns, 2): random null vectors, along which the fit does not change; zero if there are none."""
        moves = np.zeros((self.local.problem.size, 2))
        vectors = self.factor.null_vectors()
        moves[self.free] = (vectors * (np.abs(vectors) > 1e-9) * self.factor.scale[:, None])[: len(self.free)]
        return moves
