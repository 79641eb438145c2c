"""Active-set Newton steps on a Problem. They finish the `direct` backend's work and check every backend's answer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from emdsl.ir.problem import Problem
from emdsl.numerics.arrays import Floats, Ints, Sparse
from emdsl.optimise.interior import binding_limits
from emdsl.optimise.kkt import Kkt, Local, Step
from emdsl.settings import Clock

TOUCHING = 1e-7  # in units of a column's spread
NO_PRESSURE = 1e-10
BLOCK_SWAPS = 15
FEW_SWAPS = 10
SINGLE_SWAPS = 200


@dataclass(frozen=True)
class Refined:
    x: Floats
    converged: bool
    kkt: Kkt | None = None  # of the last step
    multipliers: Floats | None = None


def refine(problem: Problem, x: Floats, rounds: int, clock: Clock, roughly: bool = False) -> Refined:
    """`roughly` leaves the last step or two to the recheck, which would take them again."""
    x = np.clip(x, problem.lower, problem.upper)
    sides: Ints | None = None
    multipliers = np.zeros(problem.size + problem.constraints.size)
    previous = np.inf
    for _ in range(rounds):
        clock.remaining()
        local = Local(problem, x)
        if not local.is_finite:
            break
        sides = local.sides_within(TOUCHING) if sides is None else sides
        if problem.is_convex:
            found = _minimise_model(local, local.gauss_newton, sides)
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
        closing_in = roughly and exact and length < 1e-3 and length < 0.02 * previous < np.inf
        if length < (1e-8 if exact else 1e-10) or stalled or closing_in:
            return Refined(x, True, kkt, multipliers)
        previous = length
    return Refined(x, False)


def _moved(problem: Problem, x: Floats, kkt: Kkt, step: Step) -> Floats:
    sides = kkt.sides[: problem.size]
    moved = np.clip(x + step.direction, problem.lower, problem.upper)
    return np.where(sides < 0, problem.lower, np.where(sides > 0, problem.upper, moved))


def _take_step(local: Local, sides: Ints, multipliers: Floats) -> tuple[Floats, Kkt, Step, bool] | None:
    """Newton's step where it leads downhill; otherwise with less and less of the second-order terms."""
    problem = local.problem
    curvature = local.curvature(multipliers)
    exact_fit = problem.objective(local.x) < 1e-14
    for share in (0.0,) if exact_fit else (1.0, 0.8, 0.0):
        found = _minimise_model(local, local.gauss_newton + share * curvature if share else local.gauss_newton, sides)
        if found and (x := _search_line(local, *found, halvings=4 if share else 40)) is not None:
            return x, *found, share == 1.0
    return None


def _search_line(local: Local, kkt: Kkt, step: Step, halvings: int) -> Floats | None:
    problem, x = local.problem, local.x
    prices = 2 * np.abs(step.multipliers[problem.size :])

    def merit(point: Floats) -> float:
        return 0.5 * problem.objective(point) + float(prices @ problem.violations(point))

    full, before = _moved(problem, x, kkt, step), merit(x)
    enough = before * (1 + 1e-14)
    if merit(full) <= enough or (np.abs(step.direction).max() < 1e-5 and np.isfinite(merit(full))):
        return full
    if problem.constraints.products:
        # A good step along a curved constraint leaves it slightly; step back onto it before judging.
        drift = problem.constraints.value(full) - problem.constraints.value(x) - local.normals @ step.direction
        if np.isfinite(drift).all():
            back = kkt.respond(np.zeros(problem.size), -drift[kkt.rows])[0]
            if merit(corrected := np.clip(full + back, problem.lower, problem.upper)) <= enough:
                return corrected
    for halving in range(1, halvings):
        if merit(shorter := x + 0.5**halving * (full - x)) < before:
            return shorter
    return None


def _minimise_model(local: Local, hessian: Sparse, sides: Ints) -> tuple[Kkt, Step] | None:
    """The quadratic model under the linearised limits: swap many limits at a time, and if that cycles, one.

    Far from the minimum, an interior-point method first finds nearly all the limits that bind.
    """
    seen = set()
    for _ in range(BLOCK_SWAPS):
        kkt = Kkt(local, hessian, sides)
        if kkt.curves_down:
            return None
        step = kkt.step()
        if not step.consistent or sides.tobytes() in seen:
            break
        seen.add(sides.tobytes())
        change = local.change(step.direction)
        pulling = (local.pressure(sides, step.multipliers) < -NO_PRESSURE) & ~local.is_equality
        swapped = np.where(pulling, 0, sides).astype(np.int8)
        swapped[(sides == 0) & (change < local.room_below - 1e-12)] = -1
        swapped[(sides == 0) & (change > local.room_above + 1e-12)] = 1
        if np.array_equal(swapped, sides):
            return kkt, step
        sides = swapped
    position = np.zeros(len(sides))
    if local.problem.violations(local.x).max(initial=0.0) < TOUCHING and (
        found := _walk_to_minimum(local, hessian, local.sides_within(1e-9), position, FEW_SWAPS)
    ):
        return found
    if (near := binding_limits(local, hessian)) is None:
        return None
    return _walk_to_minimum(local, hessian, near[0], local.change(near[1]), SINGLE_SWAPS)


def _walk_to_minimum(
    local: Local, hessian: Sparse, sides: Ints, position: Floats, swaps: int
) -> tuple[Kkt, Step] | None:
    """The primal active-set method, from a feasible change of the limits' values."""
    for _ in range(swaps):
        kkt = Kkt(local, hessian, sides)
        step = kkt.step()
        if kkt.curves_down or not step.consistent:
            return None
        ahead = local.change(step.direction) - position
        room = np.where(ahead < 0, local.room_below, local.room_above) - position
        blocked = (sides == 0) & (np.abs(ahead) > np.maximum(np.where(ahead < 0, -room, room), 0.0) + 1e-12)
        sides = sides.copy()
        if blocked.any():
            reach = np.divide(room, ahead, out=np.full(len(room), np.inf), where=blocked)
            first = int(np.argmin(reach))
            position += max(reach[first], 0.0) * ahead
            sides[first] = np.sign(ahead[first])
            continue
        position += ahead
        pressure = np.where(local.is_equality, 0.0, local.pressure(sides, step.multipliers))
        if pressure.min(initial=0.0) >= -NO_PRESSURE:
            return kkt, step
        sides[np.argmin(pressure)] = 0
    return None
