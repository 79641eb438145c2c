from emdsl.backend import Backend


class SlsqpBackend(Backend):
    description = "SciPy's SLSQP, for small problems"
    solves_nonlinear = True

    def solve(self, problem, time_limit=None):
        from scipy.optimize import Bounds, NonlinearConstraint, minimize

        from emdsl.ir.problem import Solution

        rows = NonlinearConstraint(problem.constraints.value, problem.row_lower, problem.row_upper)
        found = minimize(
            problem.objective,
            problem.start,
            method="SLSQP",
            bounds=Bounds(problem.lower, problem.upper),
            constraints=[rows] if problem.constraints.size else [],
            options={"ftol": 1e-14},
        )
        return Solution("solved" if found.success else "stopped", found.x, found.message)
