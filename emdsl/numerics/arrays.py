"""Array types and the sparse-matrix helpers that the numerical modules share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Mask = NDArray[np.bool_]
Sparse = Any  # a scipy.sparse array, CSR unless said otherwise

NO_INDEX: Ints = np.zeros(0, dtype=np.int64)


def from_entries(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Sparse:
    """A sparse matrix in which repeated entries add up."""
    return sparse.csr_array((np.asarray(values, dtype=float), (rows, columns)), shape=shape)


def joined(pieces: list[Any], dtype: Any = float) -> Any:
    return np.concatenate(pieces) if pieces else np.zeros(0, dtype=dtype)


def entry_rows(matrix: Sparse) -> Ints:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_sums(matrix: Sparse, values: Any) -> Floats:
    """Add up `values`, one for each stored entry, within each row."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape) @ np.ones(matrix.shape[1])


def row_maxima(matrix: Sparse) -> Floats:
    largest = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        largest[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return largest


def scaled(matrix: Sparse, rows: Floats | None = None, columns: Floats | None = None) -> Sparse:
    """diag(rows) @ matrix @ diag(columns)."""
    data = matrix.data
    if rows is not None:
        data = data * np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        data = data * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def reciprocal(values: Floats, at_zero: float = 1.0) -> Floats:
    return np.divide(1.0, values, out=np.full(values.shape, at_zero), where=values != 0)


def components(graph: Sparse) -> Ints:
    """The connected component of each node of a symmetric graph."""
    from scipy.sparse.csgraph import connected_components

    if graph.shape[0] == 0:
        return NO_INDEX
    return connected_components(graph, directed=False)[1]


def linked(incidence: Sparse) -> tuple[Ints, Ints]:
    """Component labels of the rows and of the columns, where an entry links its row to its column."""
    rows, columns = incidence.shape
    size = rows + columns
    graph = from_entries(np.ones(incidence.nnz), entry_rows(incidence), rows + incidence.indices, (size, size))
    labels = components(graph)
    return labels[:rows], labels[rows:]


def members(labels: Ints, count: int | None = None) -> list[Ints]:
    """The positions that hold each label, in order."""
    sizes = np.bincount(labels, minlength=count or 0)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1]) if len(sizes) else []


def diagonal_blocks(matrix: Sparse, labels: Ints) -> Iterator[tuple[Ints, Floats]]:
    """A block-diagonal matrix as dense stacks, one for each block size: (nodes, blocks)."""
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    rows = entry_rows(matrix)
    place = np.empty(len(labels), dtype=np.int64)
    for size in np.unique(sizes):
        nodes = order[sizes[order] == size]
        place[nodes] = np.arange(len(nodes))
        own = sizes[rows] == size
        blocks = np.zeros((len(nodes), size))
        blocks[place[rows[own]], place[matrix.indices[own]] % size] = matrix.data[own]
        yield nodes.reshape(-1, size), blocks.reshape(-1, size, size)


def gram(matrix: Sparse, weights: Floats | None = None) -> Sparse:
    """matrix' diag(weights) matrix. Columns that are mostly full go through BLAS."""
    rows, columns = matrix.shape
    weighted = matrix if weights is None else scaled(matrix, rows=weights)
    full = np.bincount(matrix.indices, minlength=columns) > 0.2 * rows
    if rows < 500 or full.sum() < 4:
        return (matrix.T @ weighted).tocsr()
    dense = matrix[:, np.flatnonzero(full)].toarray()
    heavy = dense if weights is None else dense * weights[:, None]
    thin = matrix[:, np.flatnonzero(~full)]
    cross = sparse.csr_array(thin.T @ heavy)
    corner = (thin.T @ (thin if weights is None else scaled(thin, rows=weights))).tocsr()
    whole = sparse.block_array([[sparse.csr_array(dense.T @ heavy), cross.T.tocsr()], [cross, corner]], format="csr")
    order = np.argsort(np.concatenate([np.flatnonzero(full), np.flatnonzero(~full)]))
    return whole[order][:, order]
