"""The values nearest to given ones that meet the constraints and lie in no gap of their column's range."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.ir.system import System
from emdsl.numerics.arrays import Floats, Ints, Mask, from_entries, joined, reciprocal, row_maxima, scaled
from emdsl.numerics.raking import Polytope
from emdsl.optimise.projection import project
from emdsl.optimise.starts import set_helpers
from emdsl.presolve.reduce import Infeasible, data_moments, presolve
from emdsl.presolve.rounding import round_cells
from emdsl.programmes import solve_programme
from emdsl.settings import Settings

SEARCH_SECONDS = 20.0

Ends = tuple[Floats, Floats]


def solve_singular(matrix: sparse.csr_array, right: Floats) -> Floats:
    """Rows that repeat each other, or that hold no cell that can move, are allowed."""
    diagonal = np.abs(matrix.diagonal())
    ridge = sparse.diags_array(1e-13 * diagonal + (diagonal == 0), format="csr")
    return np.nan_to_num(np.atleast_1d(spsolve((matrix + ridge).tocsc(), right * (diagonal > 0))))


def nearest_allowed(system: System, values: Floats, settings: Settings) -> Floats:
    """`values` is (cells,). Cells on a point mass or a bound stay there if they can."""
    cells, rows = system.cells, system.constraints
    cell, low, high = _intervals(system)
    ends = cells.lower.copy(), cells.upper.copy()
    distance = np.maximum(low - values[cell], values[cell] - high)
    nearest = np.lexsort((distance, cell))[np.flatnonzero(np.diff(np.sort(cell), prepend=-1))]
    ends[0][cell[nearest]], ends[1][cell[nearest]] = low[nearest], high[nearest]
    inside = np.clip(values, *ends)
    set_helpers(system, inside)
    if not len(rows):
        return inside
    on_bound = (inside == ends[0]) | (inside == ends[1])
    round_too = len(cell) > 0 and bool(cells.integer.any())
    if not round_too and (mended := _corrected(system, inside, ~on_bound, *ends)) is not None:
        return mended

    def attempts() -> Iterator[Ends]:
        yield np.where(on_bound, inside, ends[0]), np.where(on_bound, inside, ends[1])
        yield ends
        if len(cell) and (chosen := _feasible_intervals(system, values, cell, (low, high), settings)) is not None:
            ends[0][cell[chosen]], ends[1][cell[chosen]] = low[chosen], high[chosen]
            yield ends

    for attempt in attempts():
        try:
            return _projected(system, np.clip(values, *attempt), attempt, round_too, settings)
        except TimeLimitError:
            raise
        except (Infeasible, EstimationError):
            continue
    lines = ", ".join(map(str, np.unique(rows.lines[rows.broken(inside)] if rows.broken(inside).any() else rows.lines)))
    raise EstimationError(f"line {lines}: no values were found that meet this and that their columns can have")


def _intervals(system: System) -> tuple[Ints, Floats, Floats]:
    """For the cells of columns with levels or gaps, each interval within their bounds: its cell and its ends."""
    found: list[list[Floats]] = [[], [], []]
    for name, kind in system.kinds.items():
        if name in system.columns and len(kind.possible) > 1:
            cells, (starts, stops) = system.columns[name].cells, np.array(kind.possible).T
            low = np.maximum(system.cells.lower[cells, None], starts)
            high = np.minimum(system.cells.upper[cells, None], stops)
            if len(stuck := cells[(low > high).all(axis=1)]):
                cell = system.cell_name(stuck[0])
                raise EstimationError(f"the constraints leave {cell} only values that its column cannot have")
            for parts, values in zip(found, (np.broadcast_to(cells[:, None], low.shape), low, high), strict=True):
                parts.append(values[low <= high])
    return joined(found[0], int), joined(found[1]), joined(found[2])


def _feasible_intervals(system: System, values: Floats, cell: Ints, ends: Ends, settings: Settings) -> Mask | None:
    """One interval for each cell, such that the linear constraints hold after the least absolute movement.

    The unknowns are each cell's rise and fall, in units of its spread, and a 0 or 1 for each interval.
    """
    rows = system.constraints.take(np.flatnonzero(~system.constraints.function.nonlinear_rows()))
    size, spread, reached = len(values), data_moments(system)[1], rows.function.value(values)
    matrix = scaled(rows.function.linear, columns=spread)
    norms = reciprocal(row_maxima(matrix))
    farthest = 100 + 10 * (rows.violation(values) * norms).max(initial=0.0)
    low, high = ((end - values[cell]) / spread[cell] for end in ends)
    low, high = (
        np.where(np.isinf(low), np.minimum(high, 0) - farthest, low),
        np.where(np.isinf(high), np.maximum(low, 0) + farthest, high),
    )
    gapped, owner = np.unique(cell, return_inverse=True)
    moves = sparse.hstack([sparse.eye_array(size), -sparse.eye_array(size)], format="csr")
    choices = [
        from_entries(entries, owner, np.arange(len(cell)), (len(gapped), len(cell)))
        for entries in (-low, -high, 1 + 0 * low)
    ]
    blocks = [
        [scaled(matrix, rows=norms) @ moves, None],
        [moves, None],
        [moves[gapped], choices[0]],
        [moves[gapped], choices[1]],
        [None, choices[2]],
    ]
    zero, one = np.zeros(len(gapped)), np.ones(len(gapped))
    region = Polytope(
        sparse.block_array(blocks, format="csr"),
        joined([(rows.lower - reached) * norms, (system.cells.lower - values) / spread, zero, -np.inf * one, one]),
        joined([(rows.upper - reached) * norms, (system.cells.upper - values) / spread, np.inf * one, zero, one]),
        np.zeros(2 * size + len(cell)),
        np.append(np.full(2 * size, np.inf), np.ones(len(cell))),
    )
    whole = np.arange(len(region.lower)) >= 2 * size
    outcome = solve_programme(
        (~whole).astype(float), region, settings.clock, integer=whole, seconds=SEARCH_SECONDS, gap=0.2
    )
    return None if outcome.x is None else outcome.x[whole] > 0.5


def _corrected(system: System, values: Floats, movable: Mask, lower: Floats, upper: Floats) -> Floats | None:
    """A small shortfall shared among the cells by their room to move. None if that does not do."""
    rows, values = system.constraints, values.copy()
    room = np.minimum(np.minimum(values - lower, upper - values), data_moments(system)[1]) * movable
    for attempt in range(5):
        broken = rows.broken(values)
        if not broken.any() and (attempt or not rows.is_equality.any()):
            return values if ((values >= lower) & (values <= upper)).all() else None
        wanted = rows.take(np.flatnonzero(broken | rows.is_equality))
        reached, jacobian = wanted.function.value(values), wanted.function.jacobian(values)
        if not np.isfinite(reached).all() or not np.isfinite(jacobian.data).all():
            return None
        directions = scaled(jacobian, columns=room).T
        values += directions @ solve_singular(
            jacobian @ directions, np.clip(reached, wanted.lower, wanted.upper) - reached
        )
    return None


def _projected(
    system: System, values: Floats, ends: tuple[Floats, Floats], round_too: bool, settings: Settings
) -> Floats:
    cells = replace(system.cells, id=np.arange(len(values)), lower=ends[0], upper=ends[1], link=0 * system.cells.link)
    rest = presolve(replace(system, cells=cells, equations=(), rules=None))
    found, free = rest.values.copy(), rest.system
    found[free.cells.id] = values[free.cells.id]
    if len(free.cells) and free.constraints.broken(values[free.cells.id]).any():
        found[free.cells.id] = project(free, values[free.cells.id], settings)
    if round_too and free.cells.integer.any():
        # The driver's own rounding knows nothing of gaps.
        found[free.cells.id] = round_cells(free, found[free.cells.id], settings.clock)
    return found
