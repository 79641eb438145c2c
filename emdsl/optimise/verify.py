"""Run a backend, and check its answer independently: feasibility, stationarity and second-order optimality."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.backend import Choice, load_backend
from emdsl.errors import EmdslError, EstimationError
from emdsl.ir.problem import Problem, Solution
from emdsl.numerics.arrays import Floats, Ints
from emdsl.optimise.kkt import Kkt, Local
from emdsl.optimise.newton import ZERO_MULTIPLIER, refine
from emdsl.settings import Clock

POLISH_ROUNDS = 25


class NoOptimum(EstimationError):
    """The backend gave up, or its point failed the recheck."""

    def __init__(self, message: str, x: Floats | None = None) -> None:
        super().__init__(message)
        self.x = x


class NoFeasiblePoint(NoOptimum):
    """The backend could not meet the constraints."""


@dataclass(frozen=True)
class Optimum:
    """A checked stationary point."""

    x: Floats  # (unknowns,)
    objective: float
    backend: str
    reason: str
    kkt: Kkt  # Gauss-Newton, with only the strongly active limits
    multipliers: Floats  # (limits,)

    @property
    def sides(self) -> Ints:
        """(limits,): the active set, as `emdsl.optimise.kkt` defines it."""
        return self.kkt.sides


def minimise(problem: Problem, choice: Choice, clock: Clock) -> Optimum:
    """Solve with the chosen backend, or with its fallback if that answer fails the check."""
    try:
        return _checked(problem, _run(problem, choice.name, clock), choice, clock)
    except NoOptimum:
        if choice.second is None:
            raise
    return minimise(problem, Choice(choice.second, f"`{choice.name}` was tried first and did not settle"), clock)


def _run(problem: Problem, name: str, clock: Clock) -> Solution:
    if not problem.size:
        return Solution("solved", problem.start)
    try:
        solution = load_backend(name).solve(problem, clock.remaining())
    except (EmdslError, MemoryError):
        clock.remaining()
        raise
    except Exception as error:  # a plug-in or an optimiser can fail in any way
        raise NoOptimum(f"the backend `{name}` failed: {type(error).__name__}: {error}") from error
    clock.remaining()
    return solution


def _relative_violation(problem: Problem, x: Floats) -> float:
    rows = problem.violations(x) / (1 + problem.constraints.magnitude(x))
    bounds = np.maximum(problem.lower - x, x - problem.upper) / (1 + np.abs(x))
    return float(np.nan_to_num(np.append(rows, bounds), nan=np.inf).max(initial=0.0))


def _checked(problem: Problem, solution: Solution, choice: Choice, clock: Clock) -> Optimum:
    who, x = f"the backend `{choice.name}`", solution.x
    said = f" ({solution.message})" if solution.message else ""
    if solution.status == "infeasible" and problem.constraints.size:
        raise NoFeasiblePoint(f"{who} found no values that meet the constraints{said}")
    if x is None or np.shape(x) != (problem.size,) or not np.isfinite(x).all():
        raise NoOptimum(f"{who} gave no estimate{said}")
    if solution.status in ("failed", "infeasible"):
        raise NoOptimum(f"{who} did not converge{said}", x)
    if _relative_violation(problem, x) > 1e-5:
        raise NoFeasiblePoint(f"{who} returned a point that breaks the constraints{said}", x)

    # An interior-point method stops just short of its bounds. Newton steps close that gap, and measure it.
    polished = refine(problem, x, POLISH_ROUNDS, clock)
    objective = problem.objective(polished.x)
    decrease = problem.objective(x) - objective
    if (
        not polished.converged
        or decrease > 1e-3 * objective + 1e-7 * max(problem.residual_count, problem.size)
        or _relative_violation(problem, polished.x) > 1e-8
    ):
        raise NoOptimum(f"{who} did not converge: its point is not a minimum", polished.x)

    assert polished.kkt is not None and polished.multipliers is not None
    x, kkt = polished.x, polished.kkt
    # An active limit with a zero multiplier carries no information, so it must not shrink a standard error.
    strongly_active = kkt.local.is_equality | (
        kkt.local.scaled_multipliers(kkt.sides, polished.multipliers) > ZERO_MULTIPLIER
    )
    if not problem.is_convex or not np.array_equal(strongly_active, kkt.sides != 0):
        # A slope that is zero but for rounding must not make its predictor's cells look determined.
        local = Local(problem, np.where(np.abs(x) < 1e-13, 0.0, x))
        kkt = Kkt(local, local.gauss_newton, kkt.sides * strongly_active)
    return Optimum(x, objective, choice.name, choice.reason, kkt, polished.multipliers)


def restarts_from_saddle(problem: Problem, optimum: Optimum) -> list[Problem]:
    """At a saddle point, the problem started a short way along the direction of negative curvature, once each way."""
    if problem.is_convex or optimum.objective < 1e-14:
        return []
    local = optimum.kkt.local
    exact = Kkt(local, local.gauss_newton + local.curvature(optimum.multipliers), optimum.sides)
    if exact.factor.negative <= optimum.kkt.factor.negative:
        return []
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    inverse = LinearOperator((problem.size,) * 2, lambda vector: exact.respond(vector.ravel())[0], dtype=float)
    try:
        direction = eigsh(inverse, 1, which="SA", v0=np.random.default_rng(0).random(problem.size), tol=1e-4)[1][:, 0]
    except (ArpackError, TypeError, ValueError):  # too few unknowns, or no convergence: any direction will do
        direction = np.random.default_rng(0).standard_normal(problem.size)
    direction *= 0.3 / direction[np.argmax(np.abs(direction).round(6))]
    starts = (np.clip(optimum.x + sign * direction, problem.lower, problem.upper) for sign in (1, -1))
    return [replace(problem, start=start) for start in starts]
