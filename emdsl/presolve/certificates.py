"""Find every conflict among linear constraints at once, each with the rows that prove it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Ints, Mask, from_entries, linked, members, reciprocal, row_maxima, scaled
from emdsl.numerics.raking import Polytope
from emdsl.presolve.conflicts import minimal_conflict, presolve_fails
from emdsl.presolve.linear import polytope
from emdsl.presolve.rounding import rounding_fails
from emdsl.programmes import solve_programme
from emdsl.settings import Clock

ROWS_IN_A_PROGRAMME = 5_000  # unlinked blocks are solved together up to this size, so that time grows linearly
LARGEST_LIMIT = 1e5  # each block is scaled to this, so that HiGHS's tolerance is a part in 1e11 of it
LEAST_VIOLATION = 1e-6


@dataclass(frozen=True)
class Certificate:
    """Rows of the constraints that cannot all hold."""

    rows: Ints  # (k,)
    weights: Floats | None = None  # (k,): a combination of them that is false whatever the cells (Farkas's lemma)


def linear_conflicts(system: System, clock: Clock) -> list[Certificate]:
    """One conflict from each block of linked linear rows that has any, found by linear programming alone."""
    constraints = system.constraints
    linear = np.flatnonzero(~constraints.function.nonlinear_rows())
    region = polytope(constraints.take(linear), system.cells.lower, system.cells.upper)
    tolerance = constraints.tolerance[linear]
    region = replace(region, row_lower=region.row_lower - tolerance, row_upper=region.row_upper + tolerance)
    empty = np.diff(region.matrix.indptr) == 0
    broken = linear[empty & ((region.row_lower > 0) | (region.row_upper < 0))]
    found = [Certificate(np.array([row]), np.ones(1)) for row in broken]

    rows = np.flatnonzero(~empty)
    blocks = np.unique(linked(region.matrix[rows])[0], return_inverse=True)[1]
    batch = (np.cumsum(np.bincount(blocks)) // ROWS_IN_A_PROGRAMME)[blocks]
    for batch_rows in filter(len, members(batch)):
        chosen = rows[batch_rows]
        cells = np.unique(region.matrix[chosen].indices)
        limits = (region.row_lower[chosen], region.row_upper[chosen], region.lower[cells], region.upper[cells])
        part = Polytope(region.matrix[chosen][:, cells], *limits)
        for proof, weights in _proofs(part, np.unique(blocks[batch_rows], return_inverse=True)[1], clock):
            found.append(Certificate(linear[chosen[proof]], weights))
    return found


def _proofs(region: Polytope, blocks: Ints, clock: Clock) -> list[tuple[Ints, Floats]]:
    """Minimise each block's largest violation. Where that is positive, the dual solution is the proof."""
    (height, width), count = region.matrix.shape, blocks.max() + 1
    norms = reciprocal(row_maxima(region.matrix))
    ends = np.array([region.row_lower, -region.row_upper]) * norms
    largest = np.zeros(count)
    np.maximum.at(largest, blocks, np.nan_to_num(np.abs(ends), posinf=0.0).max(axis=0))
    factor, cell_block = LARGEST_LIMIT * reciprocal(largest), np.zeros(width, dtype=int)
    cell_block[region.matrix.indices] = np.repeat(blocks, np.diff(region.matrix.indptr))

    # Each finite limit becomes a row: sign * (matrix @ x) + violation >= sign * limit.
    side, rows = np.nonzero(np.isfinite(ends))
    signed = (1 - 2 * side) * norms[rows]
    violations = from_entries(np.ones(len(rows)), np.arange(len(rows)), blocks[rows], (len(rows), count))
    elastic = Polytope(
        sparse.hstack([scaled(region.matrix[rows], rows=signed), violations]),
        ends[side, rows] * factor[blocks[rows]],
        np.full(len(rows), np.inf),
        np.append(region.lower * factor[cell_block], np.zeros(count)),
        np.append(region.upper * factor[cell_block], np.full(count, np.inf)),
    )
    outcome = solve_programme(np.append(np.zeros(width), np.ones(count)), elastic, clock)
    if outcome.x is None or outcome.duals is None:
        return []
    used = (outcome.duals > 1e-9) & (outcome.x[width:] > LEAST_VIOLATION)[blocks[rows]]
    weights = np.bincount(rows[used], (outcome.duals * signed)[used], height).astype(float)
    involved = np.unique(rows[used])
    return [(involved[block], weights[involved[block]]) for block in members(blocks[involved]) if len(block)]


def all_conflicts(system: System, clock: Clock) -> list[Certificate]:
    """Some of the conflicts; none only if the presolve and the rounding find none either."""
    return linear_conflicts(system, clock) or _finer_conflicts(replace(system, equations=()), clock)


def _finer_conflicts(system: System, clock: Clock) -> list[Certificate]:
    """Those too small for a linear programme to see, and those of whole numbers: by bisection over the blocks."""
    pattern = system.constraints.function.pattern()
    labels = linked(pattern)[0]

    def fails(part: System) -> bool:
        return (rounding_fails if part.cells.integer.any() else presolve_fails)(part, clock)

    found, pending = [], [np.flatnonzero(np.diff(pattern.indptr))]
    while pending:
        if not len(rows := pending.pop()):
            continue
        part = replace(system, constraints=system.constraints.take(rows))
        part = part.restrict(np.unique(pattern[rows].indices), np.zeros(len(system.cells)))
        if not fails(part):
            continue
        if len(present := np.unique(labels[rows])) == 1:
            found.append(Certificate(rows[minimal_conflict(part, fails, clock)]))
        else:
            first: Mask = labels[rows] < present[len(present) // 2]
            pending += [rows[~first], rows[first]]
    return found
