"""Equalities that only add and subtract cells, as published totals do, solved by sparse Gaussian elimination.

Their pivots are nearly always 1 or -1, so whole numbers stay exact, and the work grows about as the number of entries.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, components, from_entries

NEGLIGIBLE = 1e-9  # an entry this small is what rounding left of a cancellation


def are_sums(matrix: Sparse) -> bool:
    return bool((np.abs(matrix.data) == 1).all())


class Sums:
    """matrix @ x = target, where each target may be off by its `tolerance`."""

    def __init__(self, matrix: Sparse, target: Floats, tolerance: Floats) -> None:
        self._size = matrix.shape[1]
        cells, weights, starts = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
        rows = [dict(zip(cells[a:b], weights[a:b], strict=True)) for a, b in zip(starts, starts[1:], strict=False)]
        self._targets: list[float] = target.tolist()
        self._noise: list[float] = (1e-15 * np.abs(target)).tolist()
        allowed = tolerance.tolist()
        self._steps: list[tuple[int, int, float, dict[int, float]]] = []  # row, pivot cell, its weight, the others
        self.contradicted: Ints | None = None  # rows that cannot all hold
        received: list[list[tuple[int, float]]] = [[] for _ in rows]  # the rows subtracted from each, with multiples

        holders: list[set[int]] = [set() for _ in range(self._size)]
        for index, row in enumerate(rows):
            for cell in row:
                holders[cell].add(index)
        # Short rows go first, and of two equally short the more exact, so that a large total is the one left over.
        queue = [(len(row), allowed[index], index) for index, row in enumerate(rows)]
        heapq.heapify(queue)
        done = [False] * len(rows)
        while queue:
            length, _, index = heapq.heappop(queue)
            row = rows[index]
            if done[index] or length != len(row):
                continue
            done[index] = True
            if not row:
                if abs(self._targets[index]) > allowed[index] + self._noise[index]:
                    self.contradicted = self._sources(index, received)
                    break
                continue
            for cell in row:
                holders[cell].discard(index)
            least = 0.1 * max(map(abs, row.values()))
            pivot = min((abs(row[cell]) != 1, len(holders[cell]), cell) for cell in row if abs(row[cell]) >= least)[2]
            weight = row.pop(pivot)
            self._steps.append((index, pivot, weight, row))
            for other in holders[pivot]:
                changed = rows[other]
                multiple = changed.pop(pivot) / weight
                for cell, entry in row.items():
                    if abs(value := changed.get(cell, 0.0) - multiple * entry) > NEGLIGIBLE:
                        changed[cell] = value
                        holders[cell].add(other)
                    elif changed.pop(cell, None) is not None:
                        holders[cell].discard(other)
                received[other].append((index, multiple))
                self._targets[other] -= multiple * self._targets[index]
                self._noise[other] += abs(multiple) * self._noise[index]
                allowed[other] += abs(multiple) * allowed[index]
                heapq.heappush(queue, (len(changed), allowed[other], other))
        self.independent: Ints = np.sort(np.array([step[0] for step in self._steps], dtype=np.int64))
        self.point = self._substitute([0.0] * self._size, self._targets)  # one solution, with the free cells at 0

    def _sources(self, last: int, received: list[list[tuple[int, float]]]) -> Ints:
        """The original rows of which this one has become a combination."""
        weights = [0.0] * len(received)
        weights[last] = 1.0
        for index in (last, *(step[0] for step in reversed(self._steps))):
            for source, multiple in received[index]:
                weights[source] -= multiple * weights[index]
        return np.flatnonzero(np.abs(weights) > NEGLIGIBLE)

    def _substitute(self, values: list[float], targets: list[float]) -> Floats:
        for index, pivot, weight, others in reversed(self._steps):
            values[pivot] = (targets[index] - sum(entry * values[cell] for cell, entry in others.items())) / weight
        return np.array(values) + 0.0

    def fixed(self) -> Mask:
        """The cells that have the same value in every solution."""
        probe = np.random.default_rng(0).integers(2**30, 2**40, self._size).astype(float)
        return np.abs(self._substitute(probe.tolist(), [0.0] * len(self._targets))) < 0.5


@dataclass(frozen=True)
class Merged:
    """Cells that differ only by a known amount, as a total does from its one missing part: x = shift + y[group]."""

    group: Ints  # (cells,)
    shift: Floats  # (cells,)
    leader: Ints  # (groups,): the cell that y stands for; its shift is 0
    rows: Ints  # the rows that still say something about y

    @property
    def matrix(self) -> Sparse:
        """(cells, groups)."""
        size = len(self.group)
        return from_entries(np.ones(size), np.arange(size), self.group, (size, len(self.leader)))

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds on y that bounds on x amount to."""
        least, most = np.full(len(self.leader), -np.inf), np.full(len(self.leader), np.inf)
        np.maximum.at(least, self.group, lower - self.shift)
        np.minimum.at(most, self.group, upper - self.shift)
        return least, most


def merge_cells(matrix: Sparse, row_lower: Floats, row_upper: Floats, leading: Mask | None = None) -> Merged:
    """Merge along the rows that say x[i] - x[j] = c. A `leading` cell leads its group, so two are never merged.

    The rows must be consistent, since those that hold no y afterwards are dropped.
    """
    size = matrix.shape[1]
    pairs = np.flatnonzero((np.diff(matrix.indptr) == 2) & (row_lower == row_upper))
    pairs = pairs[matrix.data[matrix.indptr[pairs]] == -matrix.data[matrix.indptr[pairs] + 1]]
    at = matrix.indptr[pairs]
    one, other, gaps = matrix.indices[at], matrix.indices[at + 1], row_lower[pairs] / matrix.data[at]
    reached = np.zeros(size, dtype=bool) if leading is None else leading.copy()
    labels = components(from_entries(np.ones(len(at)), one, other, (size, size)))
    first = np.unique(labels, return_index=True)[1]
    reached[first[np.bincount(labels, reached) == 0]] = True

    leader = np.flatnonzero(reached)
    group, shift = np.cumsum(reached) - 1, np.zeros(size)
    source, target, gaps = np.append(other, one), np.append(one, other), np.append(gaps, -gaps)
    while len(source):
        steps = np.flatnonzero(reached[source] & ~reached[target])
        steps = steps[np.unique(target[steps], return_index=True)[1]]
        group[target[steps]], shift[target[steps]] = group[source[steps]], shift[source[steps]] + gaps[steps]
        reached[target[steps]] = True
        waiting = ~reached[target]
        source, target, gaps = source[waiting], target[waiting], gaps[waiting]
    left = sparse.csr_array(matrix @ Merged(group, shift, leader, leader).matrix)
    left.eliminate_zeros()
    return Merged(group, shift, leader, np.flatnonzero(np.diff(left.indptr)))


def express(matrix: Sparse, target: Floats, wanted: Mask) -> tuple[Ints, Sparse, Floats]:
    """Write the `wanted` cells in terms of the others, as far as single rows of matrix @ x = target allow.

    Returns the cells that are kept, and the map back: x = shift + expansion @ x[kept].
    """
    size, waiting = matrix.shape[1], wanted.copy()
    expansion, shift = sparse.diags_array(1.0 * ~wanted, format="csr"), np.zeros(size)
    kept = ~wanted
    while waiting.any():
        unknown = matrix[:, np.flatnonzero(waiting)]
        rows = np.flatnonzero(np.diff(unknown.indptr) == 1)
        cells, first = np.unique(np.flatnonzero(waiting)[unknown.indices[unknown.indptr[rows]]], return_index=True)
        if not len(cells):
            expansion, kept = expansion + sparse.diags_array(1.0 * waiting), kept | waiting
            break
        rows = rows[first]
        solved = from_entries(1 / unknown.data[unknown.indptr[rows]], cells, rows, (size, len(target)))
        shift += solved @ (target - matrix @ shift)
        expansion = expansion - (solved @ matrix) @ expansion
        waiting[cells] = False
    return np.flatnonzero(kept), sparse.csr_array(expansion)[:, np.flatnonzero(kept)], shift
