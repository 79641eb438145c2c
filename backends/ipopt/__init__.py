"""Smooth problems of any kind: a Pyomo model, solved by IPOPT through cyipopt."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from emdsl.backend import Backend

if TYPE_CHECKING:
    from emdsl.ir.problem import Problem, Solution
    from emdsl.settings import Clock

# IPOPT's return codes. 3 and -2 are a step too small to take and a failed restoration, both common at a flat optimum.
STATUS: dict[int, Any] = {
    0: "solved",
    1: "solved",
    2: "infeasible",
    3: "stopped",
    6: "stopped",
    -1: "stopped",
    -2: "stopped",
}

OPTIONS = {
    "sb": "yes",
    "print_level": 0,
    "option_file_name": "",  # an ipopt.opt in the working directory must not change results
    "tol": 1e-12,
    "acceptable_tol": 1e-8,
    "bound_relax_factor": 0.0,
    "mu_init": 1e-3,
    "max_iter": 500,
    "diverging_iterates_tol": 1e8,
}


class IpoptBackend(Backend):
    description = "Pyomo with IPOPT: missing predictors and nonlinear constraints, and the convex cases too"
    solves_nonlinear = True
    modules = ("cyipopt",)
    how_to_install = (
        "Run `conda install -c conda-forge cyipopt`, or install IPOPT (`brew install ipopt pkg-config`, "
        "`apt install coinor-libipopt-dev`) and then run `pip install cyipopt`. The backend `direct` needs neither"
    )

    def solve(self, problem: Problem, time_limit: float | None = None) -> Solution:
        from emdsl.settings import Clock
        from emdsl.waiting import interruptible

        clock = Clock(time_limit)
        return interruptible(lambda: self._solve(problem, clock), clock)

    def _solve(self, problem: Problem, clock: Clock) -> Solution:
        import cyipopt

        from emdsl.ir.problem import Solution
        from emdsl_backends.ipopt.derivatives import Callbacks
        from emdsl_backends.ipopt.model import build_model

        callbacks = Callbacks(build_model(problem))
        programme = cyipopt.Problem(
            n=len(callbacks.start),
            m=len(callbacks.row_lower),
            problem_obj=callbacks,
            lb=callbacks.lower,
            ub=callbacks.upper,
            cl=callbacks.row_lower,
            cu=callbacks.row_upper,
        )
        seconds = clock.remaining()
        for name, value in (OPTIONS | ({"max_wall_time": float(seconds)} if seconds else {})).items():
            programme.add_option(name, value)
        x, report = programme.solve(callbacks.start)
        message = "IPOPT: " + report["status_msg"].decode().partition(". ")[0].rstrip(".")
        return Solution(STATUS.get(report["status"], "failed"), x[: problem.size], message)
