"""Structured linear algebra, with no optimiser behind it.

A response-only model is one step: the cells are eliminated row by row, and totals by a Schur complement. Bounds that
bind cost one more such step for each change of the set that binds. Equation (9) alternates between coefficients and
cells, accelerated, and Newton's method finishes. Totals on a transformed scale go straight to Newton's method.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from emdsl.backend import Backend

if TYPE_CHECKING:
    from emdsl.ir.problem import Problem, Solution
    from emdsl.numerics.arrays import Floats
    from emdsl.settings import Clock

ALTERNATING_ROUNDS = 60
NEWTON_ROUNDS = 200


class DirectBackend(Backend):
    description = "structured linear algebra for large problems: closed forms, alternating steps and Newton's method"
    solves_nonlinear = True

    def solve(self, problem: Problem, time_limit: float | None = None) -> Solution:
        from emdsl.ir.problem import Solution
        from emdsl.optimise.newton import refine
        from emdsl.settings import Clock

        clock, x = Clock(time_limit), problem.start
        if problem.residuals.products and not problem.constraints.size:
            x = _alternate(problem, x, clock)
        found = refine(problem, x, NEWTON_ROUNDS, clock, roughly=True)
        if found.converged:
            return Solution("solved", found.x)
        return Solution("failed", found.x, "Newton's method did not settle")


def _alternate(problem: Problem, x: Floats, clock: Clock) -> Floats:
    import numpy as np

    from emdsl.numerics.anderson import Anderson
    from emdsl.optimise.alternating import improve

    cells, coefficients = np.arange(problem.cell_count), np.arange(problem.cell_count, problem.size)
    mixer, best = Anderson(), problem.objective(x)
    point = x
    for _ in range(ALTERNATING_ROUNDS):
        clock.remaining()
        image = improve(problem, np.clip(improve(problem, point, cells), problem.lower, problem.upper), coefficients)
        reached = problem.objective(image)
        if not reached <= best:
            if point is x:
                break
            mixer.forget()
            point = x
            continue
        gain, x, best = best - reached, image, reached
        if gain <= 1e-3 * best:
            break
        point = np.clip(mixer.propose(point, image), problem.lower, problem.upper)
    return x
