"""Factor many sparse symmetric matrices of one pattern, and find their inverses on that pattern.

This is the multifrontal method. A front is a set of nodes that are eliminated together, with the neighbours that they
then have. Each round takes fronts of low degree that do not touch, so a round is a few batched dense operations, and a
chain of n nodes needs about log n rounds. The inverse comes from Takahashi's recursion. It suits very many small
fronts, as in a panel; `multifrontal` takes one front at a time, and suits fewer and larger ones.

A matrix is a flat array of `Pattern.size` values, with entry (i, j) at `Pattern.places(i, j)`, stored once.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.errors import EstimationError
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, components, entry_rows, from_entries, joined

SMALL_COMPONENT = 64
LARGEST_FRONT = 12_000
ENTRIES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class _Batch:
    """Fronts of about one size, padded with a spare node. Each stores its own rows, from `start` on."""

    pivots: Ints  # (fronts, m)
    neighbours: Ints  # (fronts, n), in their order of elimination
    start: int

    def panels(self, values: Floats) -> Floats:
        """A view, (fronts, m, m + n), in which the first m columns hold only their upper triangle."""
        (fronts, m), n = self.pivots.shape, self.neighbours.shape[1]
        return values[self.start : self.start + fronts * m * (m + n)].reshape(fronts, m, m + n)

    @cached_property
    def triangle(self) -> tuple[Ints, Ints]:
        """Where a flat n x n matrix has its upper triangle, and the index that rebuilds it from that triangle."""
        n = self.neighbours.shape[1]
        rows, columns = np.triu_indices(n)
        square = np.empty((n, n), dtype=np.int64)
        square[rows, columns] = square[columns, rows] = np.arange(len(rows))
        return rows * n + columns, square

    @cached_property
    def gathering(self) -> tuple[Ints, Sparse]:
        """The distinct neighbours, and the matrix that adds up the fronts' contributions to each."""
        nodes, index = np.unique(self.neighbours.ravel(), return_inverse=True)
        return nodes, from_entries(np.ones(len(index)), index, np.arange(len(index)), (len(nodes), len(index)))


class Pattern:
    """The order of elimination for a symmetric `graph`, (nodes, nodes).

    A node with a zero diagonal, such as the multiplier of an equality, cannot be a pivot until its neighbours are
    gone. Mark those in `waiting`.
    """

    def __init__(self, graph: Sparse, waiting: Mask | None = None) -> None:
        self.nodes = nodes = graph.shape[0]
        stacks = [stack for pivots, neighbours in _rounds(graph, waiting) for stack in _by_size(pivots, neighbours)]
        self._rank, self._front = np.full(nodes + 1, nodes), np.full(nodes + 1, -1)
        self._column, self._row_start = np.zeros(nodes + 1, dtype=np.int64), np.zeros(nodes + 1, dtype=np.int64)
        order = joined([pivots[pivots < nodes] for pivots, _ in stacks], int)
        self._rank[order] = np.arange(nodes)
        by_rank = np.append(order, nodes)

        self.batches: list[_Batch] = []
        keys, columns, start, fronts = [], [], 0, 0
        for pivots, neighbours in stacks:
            (count, m), n = pivots.shape, neighbours.shape[1]
            ranks, numbers = np.sort(self._rank[neighbours], axis=1), fronts + np.arange(count)[:, None]
            self.batches.append(_Batch(pivots, by_rank[ranks], start))
            self._front[pivots], self._column[pivots] = numbers, np.arange(m)
            self._row_start[pivots] = start + (m + n) * np.arange(count * m).reshape(count, m)
            keys.append((numbers * (nodes + 1) + ranks).ravel())
            columns.append(np.tile(m + np.arange(n), count))
            start, fronts = start + count * m * (m + n), fronts + count
        self._keys, self._key_columns = joined(keys, int), joined(columns, int)
        self.size = start + 1  # the last place takes whatever involves the spare node
        self.diagonal = (self._row_start + self._column)[:nodes]
        self.updates = [self._update_places(batch) for batch in self.batches]

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Where these entries are stored. Each must be in the graph, or on its diagonal."""
        swapped = self._rank[rows] > self._rank[columns]
        first, second = np.where(swapped, columns, rows), np.where(swapped, rows, columns)
        front, column = self._front[first], self._column[second]
        apart = (front != self._front[second]) & (second < self.nodes)
        keys = front[apart] * (self.nodes + 1) + self._rank[second[apart]]
        column[apart] = self._key_columns[np.searchsorted(self._keys, keys)]
        places = np.where(second < self.nodes, self._row_start[first] + column, self.size - 1)
        return places.astype(np.int32 if self.size < 2**31 else np.int64)

    def _update_places(self, batch: _Batch) -> Ints:
        rows, columns = np.triu_indices(batch.neighbours.shape[1])
        return self.places(batch.neighbours[:, rows], batch.neighbours[:, columns])


class Elimination:
    """A factorisation of the matrix `values`, which it overwrites. Raises LinAlgError if a pivot is singular."""

    def __init__(self, pattern: Pattern, values: Floats) -> None:
        self.pattern, self._values = pattern, values
        self.log_determinant = 0.0  # of its absolute value
        for batch, places in zip(pattern.batches, pattern.updates, strict=True):
            panels, m = batch.panels(values), batch.pivots.shape[1]
            pivot, across = panels[:, :, :m], panels[:, :, m:]
            pivot += np.triu(pivot, 1).swapaxes(1, 2)
            fronts, spare = np.nonzero(batch.pivots == pattern.nodes)
            pivot[fronts, spare, spare] = 1.0
            self.log_determinant += float(np.linalg.slogdet(pivot)[1].sum())
            if places.size:
                solved = np.linalg.solve(pivot, across)
                update = (across.swapaxes(1, 2) @ solved).reshape(len(places), -1)[:, batch.triangle[0]]
                np.subtract.at(values, places.ravel(), update.ravel())
                across[:] = solved
            pivot[:] = np.linalg.inv(pivot)

    def _parts(self, batch: _Batch) -> tuple[Floats, Floats]:
        """The pivots' inverses, (fronts, m, m), and their products with the rest of their rows, (fronts, m, n)."""
        panels, m = batch.panels(self._values), batch.pivots.shape[1]
        return panels[:, :, :m], panels[:, :, m:]

    def solve(self, right: Floats) -> Floats:
        """For a vector, (nodes,), or each column of (nodes, r)."""
        width = int(np.prod(right.shape[1:]))
        found = np.vstack([right.reshape(len(right), width), np.zeros((1, width))])
        for batch in self.pattern.batches:
            if batch.neighbours.size:
                nodes, gather = batch.gathering
                passed = self._parts(batch)[1].swapaxes(1, 2) @ found[batch.pivots]
                found[nodes] -= gather @ passed.reshape(gather.shape[1], width)
        for batch in reversed(self.pattern.batches):
            inverse, solved = self._parts(batch)
            solution = inverse @ found[batch.pivots]
            found[batch.pivots] = solution - solved @ found[batch.neighbours] if batch.neighbours.size else solution
        return found[:-1].reshape(right.shape)

    def inverse(self) -> Floats:
        """The entries of the inverse that have a place in the pattern, stored as a matrix is."""
        found = self._values.copy()
        found[-1] = 0.0
        for batch, places in zip(reversed(self.pattern.batches), reversed(self.pattern.updates), strict=True):
            if places.size:
                panels, m = batch.panels(found), batch.pivots.shape[1]
                solved = self._parts(batch)[1]
                panels[:, :, m:] = -solved @ found[places][:, batch.triangle[1]]
                panels[:, :, :m] -= panels[:, :, m:] @ solved.swapaxes(1, 2)
        return found


def _rounds(graph: Sparse, waiting: Mask | None) -> Iterator[tuple[Sparse, Sparse]]:
    """For each round, the fronts' own nodes and their neighbours, both as (fronts, nodes)."""
    size = graph.shape[0]
    graph = (graph.astype(bool) + sparse.eye_array(size, dtype=bool, format="csr")).tocsr()
    waiting = np.zeros(size, dtype=bool) if waiting is None else waiting
    awaited = (sparse.diags_array(waiting.astype(float)) @ graph @ sparse.diags_array(1.0 - waiting)).tocsr()
    generator, remaining = np.random.default_rng(0), np.arange(size)
    while len(remaining):
        left = np.bincount(remaining, minlength=size).astype(float)
        front = _choose_fronts(graph, (awaited @ left)[remaining] > 0, generator)
        chosen, kept = np.flatnonzero(front >= 0), np.flatnonzero(front < 0)
        pivots = from_entries(np.ones(len(chosen)), front[chosen], chosen, (front.max() + 1, len(remaining))).astype(
            bool
        )
        neighbours = (pivots @ graph)[:, kept].tocsr()
        yield _renumbered(pivots, remaining, size), _renumbered(neighbours, remaining[kept], size)
        graph, remaining = (graph[kept][:, kept] + neighbours.T.tocsr() @ neighbours).tocsr(), remaining[kept]


def _renumbered(matrix: Sparse, columns: Ints, width: int) -> Sparse:
    return sparse.csr_array((matrix.data, columns[matrix.indices], matrix.indptr), shape=(matrix.shape[0], width))


def _choose_fronts(graph: Sparse, blocked: Mask, generator: np.random.Generator) -> Ints:
    """The front of each node, or -1: whole components that are small or dense, and else nodes of least degree."""
    degree, component = np.diff(graph.indptr), components(graph)
    sizes = np.bincount(component).astype(float)
    whole = ((sizes <= SMALL_COMPONENT) | (np.bincount(component, degree) > 0.4 * sizes**2))[component]
    if (largest := max(sizes[component[whole]].max(initial=0), degree.min())) > LARGEST_FRONT:
        raise EstimationError(
            f"{int(largest):,} cells, effects and totals are all linked to each other; the limit is "
            f"{LARGEST_FRONT:,}. Fit the table in parts with `split by`, or merge factor levels"
        )
    label = component
    chosen = whole
    if not whole.all():
        # Nodes with the same neighbours get the same signature, and so go together.
        signature = graph @ generator.integers(2**62, size=len(degree), dtype=np.uint64)
        twins = np.unique(signature * np.uint64(2) + blocked, return_inverse=True)[1]
        # Degrees within a fifth of each other count as equal, which lets more fronts into one round.
        rank = np.floor(np.log(degree) / np.log(1.2)) + generator.permutation(twins.max() + 1)[twins] / len(degree)
        rank[blocked] = np.inf
        least = (np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1]) == rank) & ~blocked
        label, chosen = np.where(whole, component, len(sizes) + twins), whole | least
    front = np.full(len(degree), -1)
    front[chosen] = np.unique(label[chosen], return_inverse=True)[1]
    return front


def _by_size(pivots: Sparse, neighbours: Sparse) -> Iterator[tuple[Ints, Ints]]:
    """The fronts of a round in stacks that waste little on padding."""
    m, n = np.diff(pivots.indptr), np.diff(neighbours.indptr)
    kind = np.ceil(np.log(m) / np.log(1.3)) * 1000 + np.ceil(np.log(n + 1) / np.log(1.5))
    if len(m) * float(m.max() + n.max()) ** 2 < 30_000:
        kind[:] = 0
    for value in np.unique(kind):
        fronts = np.flatnonzero(kind == value)
        step = max(1, ENTRIES_AT_ONCE // int(m[fronts].max() + n[fronts].max()) ** 2)
        for some in np.split(fronts, np.arange(step, len(fronts), step)):
            yield _padded(pivots[some]), _padded(neighbours[some])


def _padded(matrix: Sparse) -> Ints:
    rows = entry_rows(matrix)
    found = np.full((matrix.shape[0], np.diff(matrix.indptr).max()), matrix.shape[1])
    found[rows, np.arange(len(rows)) - matrix.indptr[rows]] = matrix.indices
    return found
