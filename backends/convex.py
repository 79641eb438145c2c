"""Convex problems as a quadratic programme, through cvxpy and Clarabel."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from emdsl.backend import Backend

if TYPE_CHECKING:
    from emdsl.ir.problem import Problem, Solution
    from emdsl.settings import Clock

STATUS: dict[str, Any] = {
    "optimal": "solved",
    "optimal_inaccurate": "stopped",
    "user_limit": "stopped",
    "infeasible": "infeasible",
}
TOLERANCES = (1e-12, 1e-8, 1e-6)  # Clarabel gives no point at all where rounding keeps it from the one asked for


class CvxpyBackend(Backend):
    description = "cvxpy with Clarabel: complete predictors, bounds and linear constraints"
    modules = ("cvxpy",)
    how_to_install = "Run `pip install cvxpy`, which needs C++ and Rust compilers where it has no wheel"

    def solve(self, problem: Problem, time_limit: float | None = None) -> Solution:
        from emdsl.settings import Clock
        from emdsl.waiting import interruptible

        clock = Clock(time_limit)
        return interruptible(lambda: self._solve(problem, clock), clock)

    def _solve(self, problem: Problem, clock: Clock) -> Solution:
        import cvxpy as cp
        import numpy as np

        from emdsl.ir.problem import Solution

        # The unknown is the offset from the complete rows' own fit, so the folded term has no linear part.
        offset = cp.Variable(problem.size)
        x = offset + problem.folded.centre
        objective = cp.quad_form(offset, cp.psd_wrap((problem.folded.gram + problem.folded.gram.T) / 2))
        if problem.residuals.size:
            objective += cp.sum_squares(problem.residuals.linear @ x + problem.residuals.constant)

        rules = []
        limits = [(x, problem.lower, problem.upper)]
        if problem.constraints.size:
            rows = problem.constraints.linear @ x + problem.constraints.constant
            limits.append((rows, problem.row_lower, problem.row_upper))
        for values, lower, upper in limits:
            if len(at := np.flatnonzero(lower == upper)):
                rules.append(values[at] == lower[at])
            if len(at := np.flatnonzero(np.isfinite(lower) & (lower < upper))):
                rules.append(values[at] >= lower[at])
            if len(at := np.flatnonzero(np.isfinite(upper) & (lower < upper))):
                rules.append(values[at] <= upper[at])

        programme = cp.Problem(cp.Minimize(objective), rules)
        for tolerance in TOLERANCES:
            options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
            seconds = clock.remaining() or np.inf
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # "may be inaccurate": the status says so too
                    programme.solve(solver=cp.CLARABEL, warm_start=False, time_limit=seconds, **options)
                break
            except cp.SolverError:
                continue
        else:
            return Solution("failed", message="Clarabel made no progress")
        point = None if offset.value is None else offset.value + problem.folded.centre
        return Solution(STATUS.get(programme.status, "failed"), point, f"Clarabel ended with {programme.status}")
