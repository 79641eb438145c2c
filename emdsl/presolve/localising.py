"""Error localisation (Fellegi and Holt): the fewest observed cells to change so that every constraint can hold.

Each conflict implies a rule on the observed cells alone, one of which must change. A set-covering programme picks cells
that cover all such rules so far; with those set free, the constraints either hold or give new rules (Garfinkel,
Kunnathur and Liepins). No bound on the size of a change is needed, so none can be too small.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.compile.constraints import tolerance_for
from emdsl.errors import TimeLimitError
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Ints, Mask, from_entries, joined, linked, members
from emdsl.numerics.raking import Polytope
from emdsl.presolve.certificates import Certificate, all_conflicts
from emdsl.presolve.exact import EXACT_TOLERANCE, error_free_rows, is_whole
from emdsl.programmes import solve_programme
from emdsl.settings import Clock

BLOCKS_IN_A_PROGRAMME = 100


@dataclass(frozen=True)
class _Cover:
    cells: Ints  # one of these must change
    rows: Ints  # the constraints that say so


def localise_errors(system: System, observed: Floats, plausibility: Floats, clock: Clock) -> dict[int, Ints]:
    """The cells to change, each with the rows of the constraints that called for it.

    In `system`, the cells that may change are unknowns as well as the missing ones. A block of linked cells that no
    change can mend is left as it is.

    Args:
        system: The constraints. Nonlinear ones are not looked at.
        observed: (cells,), NaN for a cell that is missing.
        plausibility: (cells,), from 0 to 1. Of equally small sets, that with the least sum is chosen.
        clock: The time limit.
    """
    row_blocks, cell_blocks = linked(system.constraints.function.pattern())
    covers: dict[int, list[_Cover]] = {}
    changed = np.zeros(len(observed), dtype=bool)
    rows = np.flatnonzero(~system.constraints.function.nonlinear_rows())
    recent = rows
    while True:
        # Only the blocks that have just changed are tested again, and at the end all are, once more.
        if not (found := _covers(system, recent, observed, np.isnan(observed) | changed, clock)):
            if recent is rows:
                break
            recent = rows
            continue
        for cover in found:
            covers.setdefault(int(row_blocks[cover.rows[0]]), []).append(cover)
        blocks = np.unique([row_blocks[cover.rows[0]] for cover in found])
        hopeless = np.unique([row_blocks[cover.rows[0]] for cover in found if not len(cover.cells)])
        changed[np.isin(cell_blocks, blocks)] = False
        rows, blocks = rows[~np.isin(row_blocks[rows], hopeless)], np.setdiff1d(blocks, hopeless)
        for batch in members(np.arange(len(blocks)) // BLOCKS_IN_A_PROGRAMME):
            changed[_cheapest_cover([cover for at in blocks[batch] for cover in covers[at]], plausibility, clock)] = (
                True
            )
        recent = rows[np.isin(row_blocks[rows], blocks)]

    reasons: dict[int, list[Ints]] = {int(cell): [] for cell in np.flatnonzero(changed)}
    for cover in (cover for block in covers.values() for cover in block):
        # The reasons for a change are the conflicts that no other change resolves.
        if len(hit := cover.cells[changed[cover.cells]]) == 1:
            reasons[int(hit[0])].append(cover.rows)
    return {cell: min(proofs, key=len) for cell, proofs in reasons.items()}


def _covers(system: System, rows: Ints, observed: Floats, free: Mask, clock: Clock) -> list[_Cover]:
    """The conflicts among `rows` when all cells but the `free` ones keep their observed values."""
    constraints, values = system.constraints.take(rows), np.where(free, 0.0, observed)
    matrix = constraints.function.linear
    tolerance = np.maximum(constraints.tolerance, tolerance_for(constraints.function.magnitude(values)))
    exact = error_free_rows(constraints, system.cells.integer & is_whole(values))
    constraints = replace(constraints, tolerance=np.where(exact, np.minimum(tolerance, EXACT_TOLERANCE), tolerance))
    fixed = replace(system, constraints=constraints, columns={}).restrict(np.flatnonzero(free), values)

    def cover(certificate: Certificate) -> _Cover:
        rules = matrix[certificate.rows]
        cells, slot = np.unique(rules.indices, return_inverse=True)
        if certificate.weights is not None:  # a cell that cancels out of the implied rule cannot help
            terms = rules.data * np.repeat(certificate.weights, np.diff(rules.indptr))
            cells = cells[np.abs(np.bincount(slot, terms)) > 1e-9 * np.bincount(slot, np.abs(terms))]
        return _Cover(cells[~free[cells]], rows[certificate.rows])

    return list(map(cover, all_conflicts(fixed, clock))) if len(rows) else []


def _cheapest_cover(covers: list[_Cover], plausibility: Floats, clock: Clock) -> Ints:
    cells, columns = np.unique(joined([cover.cells for cover in covers], int), return_inverse=True)
    owners = np.repeat(np.arange(len(covers)), [len(cover.cells) for cover in covers])
    matrix = from_entries(np.ones(len(owners)), owners, columns, (len(covers), len(cells)))
    region = Polytope(matrix, np.ones(len(covers)), np.full(len(covers), np.inf), 0.0 * cells, np.ones(len(cells)))
    # No least cover has more cells than there are rules, so plausibility never outweighs one change more.
    cost = len(covers) + 1 + plausibility[cells]
    outcome = solve_programme(cost, region, clock, integer=np.ones(len(cells), dtype=bool))
    if outcome.status != "optimal" or outcome.x is None:
        raise TimeLimitError("the time limit passed before the fewest cells to change were found")
    return cells[outcome.x > 0]


def plausibilities(values: Floats) -> Floats:
    """How well each value agrees with its column and the rest of its row: from 0 to 1, (rows, columns) as `values`.

    It is 1 / (1 + r^2), where r is the value's standardised residual given the rest of its row, under a normal model
    for robust z-scores. These are taken on the scale of asinh, on which a slip of the decimal point stands out.
    """
    missing = np.isnan(values)
    scores: Floats = np.zeros(values.shape)
    for column, known, column_scores in zip(values.T, ~missing.T, scores.T, strict=True):
        if (sizes := np.abs(column[known])).any():
            scaled = np.arcsinh(10 * column[known] / np.median(sizes[sizes > 0]))
            deviations = scaled - np.median(scaled)
            column_scores[known] = deviations / (
                1.4826 * np.median(np.abs(deviations)) or np.abs(deviations).mean() or 1.0
            )
    for _ in range(10):
        clipped = np.clip(scores, -3, 3)
        precision = np.linalg.inv(clipped.T @ clipped / len(scores) + 0.02 * np.eye(scores.shape[1]))
        scores -= 0.5 * missing * (scores @ precision) / np.diag(precision)  # holes move to their conditional means
    return 1 / (1 + (scores @ precision) ** 2 / np.diag(precision))
