"""Linear and mixed-integer programmes, solved by HiGHS.

Use `solve_programme` for every one. It obeys the time limit and Ctrl-C, which SciPy's and cvxpy's wrappers do not.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from emdsl.errors import EstimationError
from emdsl.numerics.arrays import Floats, Mask
from emdsl.numerics.raking import Polytope
from emdsl.settings import Clock
from emdsl.waiting import interruptible

SHARE_OF_TIME = 0.9  # of what is left, so that there is time to use the best point found


@dataclass(frozen=True)
class Outcome:
    """How a programme ended.

    `optimal`: `x` is a minimum. `feasible`: the search ran out of time, and `x` is the best point that it had.
    `infeasible`, `unbounded`: proved so. `undecided`: the search ran out of time, or of precision, with no point.
    """

    status: Literal["optimal", "feasible", "infeasible", "unbounded", "undecided"]
    x: Floats | None = None  # (unknowns,), for `optimal` and `feasible` alone
    duals: Floats | None = None  # (rows,), for a linear programme's optimum: its slope in each row's limit


def solve_programme(
    cost: Floats,
    region: Polytope,
    clock: Clock,
    *,
    integer: Mask | None = None,
    seconds: float = np.inf,
    gap: float = 0.0,
) -> Outcome:
    """Minimise `cost @ x` over `region`.

    HiGHS's tolerances are absolute, about 1e-6, and it takes matrix entries below 1e-9 for zero. So scale the rows
    and the continuous unknowns to near 1, and measure large whole numbers from a nearby point.

    Args:
        cost: (unknowns,). With zeros, the first feasible point is returned.
        region: the rows, with a sparse matrix of (rows, unknowns), and the bounds. Ends may be infinite or equal.
        clock: the run's time limit. TimeLimitError is raised once it has passed.
        integer: (unknowns,), true for those that must be whole. They come back exactly whole.
        seconds: the longest that this one search may take. It then ends as `feasible` or `undecided`.
        gap: a mixed-integer search stops once it is proved within this fraction of the minimum.
    """
    import highspy

    if not len(cost):
        met = (region.row_lower <= 1e-7).all() and (region.row_upper >= -1e-7).all()
        return Outcome("optimal", np.zeros(0)) if met else Outcome("infeasible")
    if (region.lower > region.upper).any() or (region.row_lower > region.row_upper).any():
        return Outcome("infeasible")
    whole = np.zeros(len(cost), dtype=bool) if integer is None else integer
    highs = highspy.Highs()
    # A linear programme has no point to offer before its end, so it gets all the time that is left.
    limit = min(seconds, SHARE_OF_TIME * (clock.remaining() or np.inf)) if whole.any() else seconds
    options = {"output_flag": False, "threads": 1, "time_limit": float(limit), "mip_rel_gap": float(gap)}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if highs.passModel(highs_model(cost, region, whole)) == highspy.HighsStatus.kError:
        raise EstimationError("HiGHS refused a programme: the constraints hold a number that is too large for it")
    highs.HandleUserInterrupt = True

    def run() -> None:
        highs.run()
        highspy.Highs.resetGlobalScheduler(False)  # this thread's; left alive, it can hang the thread's exit on Windows

    interruptible(run, clock, highs.cancelSolve)
    highs.HandleUserInterrupt = False  # its callbacks refer back to `highs`, which would keep the model in memory

    status, known = highs.getModelStatus(), highspy.HighsModelStatus
    if status == known.kMemoryLimit:
        raise MemoryError
    if status == known.kUnboundedOrInfeasible and cost.any():
        anywhere = solve_programme(np.zeros(len(cost)), region, clock, integer=integer, seconds=seconds)
        return anywhere if anywhere.x is None else Outcome("unbounded")
    if status in (known.kInfeasible, known.kUnboundedOrInfeasible):
        return Outcome("infeasible")
    if status == known.kUnbounded:
        return Outcome("unbounded")
    if status != known.kOptimal and highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return Outcome("undecided")
    solution = highs.getSolution()
    x = np.array(solution.col_value)
    duals = np.array(solution.row_dual) if status == known.kOptimal and not whole.any() else None
    return Outcome("optimal" if status == known.kOptimal else "feasible", np.where(whole, np.round(x), x) + 0.0, duals)


def highs_model(cost: Floats, region: Polytope, whole: Mask) -> Any:
    """The programme as a highspy.HighsLp. `cost` and `whole` are (unknowns,)."""
    import highspy

    matrix = sparse.csc_array(region.matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = cost, region.lower, region.upper
    model.row_lower_, model.row_upper_ = region.row_lower, region.row_upper
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    if whole.any():
        kinds = highspy.HighsVarType
        model.integrality_ = [kinds.kInteger if is_whole else kinds.kContinuous for is_whole in whole]
    return model
