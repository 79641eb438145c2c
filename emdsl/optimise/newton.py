"""Sequential quadratic programming with an active set, in the notation of `emdsl.optimise.kkt`.

These steps finish the `direct` backend's work and check every backend's answer.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from emdsl.ir.problem import Problem
from emdsl.numerics.arrays import Floats, Ints, Sparse
from emdsl.optimise.interior import active_set
from emdsl.optimise.kkt import Kkt, Local, Step
from emdsl.settings import Clock

ACTIVE_TOLERANCE = 1e-7  # in units of a column's spread
ZERO_MULTIPLIER = 1e-10
BLOCK_SWAPS = 15
FEW_SWAPS = 10
SINGLE_SWAPS = 200


@dataclass(frozen=True)
class Refined:
    x: Floats  # (unknowns,)
    converged: bool
    kkt: Kkt | None = None  # of the last step
    multipliers: Floats | None = None  # (limits,)


def refine(problem: Problem, x: Floats, rounds: int, clock: Clock, roughly: bool = False) -> Refined:
    """Take up to `rounds` Newton steps from `x`, (unknowns,). A convex problem needs only one.

    `roughly` leaves the last step or two to the check in `verify`, which would take them again.
    """
    x = np.clip(x, problem.lower, problem.upper)
    sides: Ints | None = None
    multipliers = np.zeros(problem.size + problem.constraints.size)
    previous = np.inf
    for _ in range(rounds):
        clock.remaining()
        local = Local(problem, x)
        if not local.is_finite:
            break
        sides = local.sides_within(ACTIVE_TOLERANCE) if sides is None else sides
        if problem.is_convex:
            found = _solve_quadratic_program(local, local.gauss_newton, sides)
            return (
                Refined(_moved(problem, x, *found), True, found[0], found[1].multipliers)
                if found
                else Refined(x, False)
            )
        if not multipliers.any() and problem.constraints.products:
            multipliers = Kkt(local, local.gauss_newton, sides).step().multipliers
        if (taken := _take_step(local, sides, multipliers)) is None:
            break
        x, kkt, step, exact = taken
        sides, multipliers = kkt.sides, step.multipliers
        length = float((np.abs(step.direction) / (1 + np.abs(x))).max(initial=0.0))
        # In a very flat valley rounding error keeps the steps from shrinking to nothing.
        stalled = length < 1e-6 and length > (0.5 if exact else 0.99) * previous
        converging_fast = roughly and exact and length < 1e-3 and length < 0.02 * previous < np.inf
        if length < (1e-8 if exact else 1e-10) or stalled or converging_fast:
            return Refined(x, True, kkt, multipliers)
        previous = length
    return Refined(x, False)


def _moved(problem: Problem, x: Floats, kkt: Kkt, step: Step) -> Floats:
    """(unknowns,): the point after a full step, exactly on its active bounds."""
    sides = kkt.sides[: problem.size]
    moved = np.clip(x + step.direction, problem.lower, problem.upper)
    return np.where(sides < 0, problem.lower, np.where(sides > 0, problem.upper, moved))


def _take_step(local: Local, sides: Ints, multipliers: Floats) -> tuple[Floats, Kkt, Step, bool] | None:
    """Newton's step if it is a descent step; otherwise one whose Hessian is nearer to the Gauss-Newton Hessian.

    Returns the new point, (unknowns,), the KKT system, the step, and whether the Hessian was the exact one.
    """
    problem = local.problem
    curvature = local.curvature(multipliers)
    exact_fit = problem.objective(local.x) < 1e-14
    for weight in (0.0,) if exact_fit else (1.0, 0.8, 0.0):
        found = _solve_quadratic_program(
            local, local.gauss_newton + weight * curvature if weight else local.gauss_newton, sides
        )
        if found and (x := _line_search(local, *found, halvings=4 if weight else 40)) is not None:
            return x, *found, weight == 1.0
    return None


def _line_search(local: Local, kkt: Kkt, step: Step, halvings: int) -> Floats | None:
    """(unknowns,): a point that lowers the L1 merit function, found by backtracking; or None."""
    problem, x = local.problem, local.x
    penalties = 2 * np.abs(step.multipliers[problem.size :])

    def merit(point: Floats) -> float:
        return 0.5 * problem.objective(point) + float(penalties @ problem.violations(point))

    full, before = _moved(problem, x, kkt, step), merit(x)
    enough = before * (1 + 1e-14)
    if merit(full) <= enough or (np.abs(step.direction).max() < 1e-5 and np.isfinite(merit(full))):
        return full
    if problem.constraints.products:
        # The second-order correction: a good step along a curved constraint leaves it slightly (the Maratos effect).
        linearisation_error = (
            problem.constraints.value(full) - problem.constraints.value(x) - local.constraint_jacobian @ step.direction
        )
        if np.isfinite(linearisation_error).all():
            correction = kkt.respond(np.zeros(problem.size), -linearisation_error[kkt.rows])[0]
            if merit(corrected := np.clip(full + correction, problem.lower, problem.upper)) <= enough:
                return corrected
    for halving in range(1, halvings):
        if merit(shorter := x + 0.5**halving * (full - x)) < before:
            return shorter
    return None


def _solve_quadratic_program(local: Local, hessian: Sparse, sides: Ints) -> tuple[Kkt, Step] | None:
    """Minimise the quadratic model under the linearised constraints, from the active set `sides`, (limits,).

    The primal-dual active-set method swaps many limits at a time. If it cycles, the primal method swaps one at a time,
    and far from the minimum an interior-point method first finds nearly all of the active set.
    """
    seen = set()
    for _ in range(BLOCK_SWAPS):
        kkt = Kkt(local, hessian, sides)
        if kkt.has_negative_curvature:
            return None
        step = kkt.step()
        if not step.consistent or sides.tobytes() in seen:
            break
        seen.add(sides.tobytes())
        change = local.change(step.direction)
        wrong_sign = (local.scaled_multipliers(sides, step.multipliers) < -ZERO_MULTIPLIER) & ~local.is_equality
        swapped = np.where(wrong_sign, 0, sides).astype(np.int8)
        swapped[(sides == 0) & (change < local.to_lower - 1e-12)] = -1
        swapped[(sides == 0) & (change > local.to_upper + 1e-12)] = 1
        if np.array_equal(swapped, sides):
            return kkt, step
        sides = swapped
    position = np.zeros(len(sides))
    if local.problem.violations(local.x).max(initial=0.0) < ACTIVE_TOLERANCE and (
        found := _primal_active_set(local, hessian, local.sides_within(1e-9), position, FEW_SWAPS)
    ):
        return found
    if (near := active_set(local, hessian)) is None:
        return None
    return _primal_active_set(local, hessian, near[0], local.change(near[1]), SINGLE_SWAPS)


def _primal_active_set(
    local: Local, hessian: Sparse, sides: Ints, position: Floats, swaps: int
) -> tuple[Kkt, Step] | None:
    """The primal active-set method, from `position`, (limits,): a feasible change in the limited values."""
    for _ in range(swaps):
        kkt = Kkt(local, hessian, sides)
        step = kkt.step()
        if kkt.has_negative_curvature or not step.consistent:
            return None
        ahead = local.change(step.direction) - position
        to_bound = np.where(ahead < 0, local.to_lower, local.to_upper) - position
        blocked = (sides == 0) & (np.abs(ahead) > np.maximum(np.where(ahead < 0, -to_bound, to_bound), 0.0) + 1e-12)
        sides = sides.copy()
        if blocked.any():
            ratios = np.divide(to_bound, ahead, out=np.full(len(to_bound), np.inf), where=blocked)
            first = int(np.argmin(ratios))
            position += max(ratios[first], 0.0) * ahead
            sides[first] = np.sign(ahead[first])
            continue
        position += ahead
        multipliers = np.where(local.is_equality, 0.0, local.scaled_multipliers(sides, step.multipliers))
        if multipliers.min(initial=0.0) >= -ZERO_MULTIPLIER:
            return kkt, step
        sides[np.argmin(multipliers)] = 0
    return None
