"""Sparse directions along which cells can move without changing any total, in batches that move independently."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from emdsl.numerics.arrays import (
    Floats,
    Ints,
    Sparse,
    components,
    diagonal_blocks,
    entry_rows,
    from_entries,
    joined,
    linked,
    members,
    scaled,
)

LARGEST_WHITENED = 40


@dataclass(frozen=True)
class Batch:
    """Directions that share no variable and no row of the table. Entries are sorted by direction."""

    variables: Ints
    weights: Floats
    owners: Ints
    starts: Ints

    def total(self, entries: Floats) -> Floats:
        return np.add.reduceat(entries, self.starts, axis=-1)


def null_directions(matrix: Sparse, sizes: Floats, generator: np.random.Generator) -> Sparse:
    """A random sparse basis of the matrix's null space, one direction to a row.

    Columns meet in small chunks. Within one, the largest columns absorb the moves of the others, and go on to meet
    the survivors of other chunks. So a direction holds few cells, and a small cell is never the one that gives way.
    """
    size = matrix.shape[1]
    by_column = matrix.T.tocsr()
    tied = np.diff(by_column.indptr) > 0
    found = [sparse.eye_array(size, format="csr")[np.flatnonzero(~tied)]]
    sizes = sizes * np.exp(0.5 * generator.standard_normal(size))
    alive, width = np.flatnonzero(tied), 4
    while len(alive := _without_leaves(by_column, alive)):
        chunks, whole = _chunks(by_column[alive], width, generator)
        values, rows, columns, survivors, taken = [], [], [], [], 0
        for chunk, is_whole in zip(chunks, whole, strict=True):
            pivots, others, absorbed = _eliminate(by_column, alive[chunk], sizes)
            survivors += [] if is_whole else [pivots]
            at, pivot = np.nonzero(absorbed)
            values += [np.ones(len(others)), -absorbed[at, pivot]]
            rows += [taken + np.arange(len(others)), taken + at]
            columns += [others, pivots[pivot]]
            taken += len(others)
        found.append(from_entries(joined(values), joined(rows, int), joined(columns, int), (taken, size)))
        width *= 2 if taken < 0.25 * len(alive) else 1
        alive = joined(survivors, int)
    return sparse.vstack(found, format="csr")


def _without_leaves(by_column: Sparse, alive: Ints) -> Ints:
    """A column that is alone in some row cannot move."""
    while len(alive):
        columns = by_column[alive]
        alone = np.bincount(columns.indices, minlength=columns.shape[1])[columns.indices] == 1
        if not alone.any():
            break
        alive = np.delete(alive, entry_rows(columns)[alone])
    return alive


def _chunks(columns: Sparse, width: int, generator: np.random.Generator) -> tuple[list[Ints], list[bool]]:
    """Runs of linked columns that share their shortest rows; and whether each run is a whole component."""
    lengths = np.bincount(columns.indices, minlength=columns.shape[1])
    rank = np.floor(np.log2(np.maximum(lengths, 1)) / 3) + generator.random(len(lengths))
    key = np.minimum.reduceat(rank[columns.indices], columns.indptr[:-1])
    chunks, whole = [], []
    for component in members(np.unique(linked(columns)[0], return_inverse=True)[1]):
        component = generator.permutation(component)
        pieces = np.array_split(component[np.argsort(key[component], kind="stable")], -(-len(component) // width))
        chunks += pieces
        whole += [len(pieces) == 1] * len(pieces)
    return chunks, whole


def _eliminate(by_column: Sparse, chunk: Ints, sizes: Floats) -> tuple[Ints, Ints, Floats]:
    """The chunk's independent columns, the others, and each of those as a combination of the first."""
    entries = [np.arange(by_column.indptr[column], by_column.indptr[column + 1]) for column in chunk]
    flat = np.concatenate(entries)
    rows, place = np.unique(by_column.indices[flat], return_inverse=True)
    block = np.zeros((len(rows), len(chunk)))
    block[place, np.repeat(np.arange(len(chunk)), list(map(len, entries)))] = by_column.data[flat]
    block /= np.abs(block).max(axis=1, keepdims=True)
    norms = np.linalg.norm(block, axis=0)
    # The preference for large cells is bounded, so that it cannot be mistaken for a loss of rank.
    preference = np.maximum(sizes[chunk] * norms / (sizes[chunk] * norms).max(), 1e-4) / norms
    triangle, order = qr(block * preference, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(np.diag(triangle)) > 1e-11).sum())
    absorbed = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:], check_finite=False).T
    absorbed *= preference[order[:rank]] / preference[order[rank:], None]
    absorbed[np.abs(absorbed) * norms[order[:rank]] < 1e-11 * norms[order[rank:], None]] = 0.0
    return chunk[order[:rank]], chunk[order[rank:]], absorbed


def whitened(directions: Sparse, precision: Sparse, pressure: Floats) -> Sparse:
    """For small sets of correlated directions, combinations that are independent under the normal distribution.

    The direction that a bound presses hardest comes last, so only one combination moves against that bound.
    """
    order = np.argsort(np.maximum.reduceat(pressure[directions.indices], directions.indptr[:-1]), kind="stable")
    directions = directions[order]
    products = (directions @ precision @ directions.T).tocsr()
    labels = components(products)
    small = np.flatnonzero(np.isin(np.bincount(labels)[labels], range(2, LARGEST_WHITENED + 1)))
    if not len(small):
        return directions[small]
    unit = 1 / np.sqrt(products.diagonal()[small])
    products, directions = scaled(products[small][:, small], unit, unit), scaled(directions[small], rows=unit)
    values, rows, columns = [], [], []
    for nodes, blocks in diagonal_blocks(products, components(products)):
        mix = np.tril(np.linalg.inv(np.linalg.cholesky(blocks + 1e-12 * np.eye(blocks.shape[1]))))
        values.append(mix.ravel())
        rows.append(np.broadcast_to(nodes[:, :, None], mix.shape).ravel())
        columns.append(np.broadcast_to(nodes[:, None, :], mix.shape).ravel())
    return from_entries(joined(values), joined(rows), joined(columns), products.shape) @ directions


def batches(directions: Sparse, atoms: Ints, generator: np.random.Generator) -> list[Batch]:
    """Split the directions so that no two in a batch touch the same atom."""
    directions.eliminate_zeros()
    touched = atoms[directions.indices].tolist()
    taken: dict[int, int] = {}  # for each atom, the batches that touch it, as bits
    colours = np.zeros(directions.shape[0], dtype=np.int64)
    for direction in generator.permutation(len(colours)).tolist():
        its_atoms = touched[directions.indptr[direction] : directions.indptr[direction + 1]]
        busy = 0
        for atom in its_atoms:
            busy |= taken.get(atom, 0)
        free = ~busy & (busy + 1)
        colours[direction] = free.bit_length() - 1
        taken.update((atom, taken.get(atom, 0) | free) for atom in its_atoms)
    parts = (directions[batch] for batch in members(colours))
    return [Batch(part.indices, part.data, entry_rows(part), part.indptr[:-1]) for part in parts]
