"""Array types and the sparse-matrix helpers that the numerical modules share."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator
from functools import reduce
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
    kind = np.int32 if max(*shape, len(values)) < 2**31 else np.int64  # scipy keeps whichever it is given
    places = np.asarray(rows, dtype=kind), np.asarray(columns, dtype=kind)
    return sparse.csr_array((np.asarray(values, dtype=float), places), shape=shape)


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
        factors = np.repeat(rows.astype(float, copy=False), np.diff(matrix.indptr))
        data = np.multiply(data, factors, out=factors)
    if columns is not None:
        factors = columns[matrix.indices].astype(float, copy=False)
        data = np.multiply(data, factors, out=factors)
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
        of_size = sizes[rows] == size
        blocks = np.zeros((len(nodes), size))
        blocks[place[rows[of_size]], place[matrix.indices[of_size]] % size] = matrix.data[of_size]
        yield nodes.reshape(-1, size), blocks.reshape(-1, size, size)


def take_rows(matrix: Sparse, rows: Ints) -> Sparse:
    """For ascending rows. A run of them is a view."""
    if not len(rows) or rows[-1] - rows[0] >= len(rows):
        return matrix[rows]
    return row_view(matrix, slice(rows[0], rows[-1] + 1))


def row_view(matrix: Sparse, rows: slice) -> Sparse:
    """It shares the matrix's memory, so do not write to it."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    view = sparse.csr_array((len(starts) - 1, matrix.shape[1]))
    span = slice(starts[0], starts[-1])
    view.data, view.indices, view.indptr = matrix.data[span], matrix.indices[span], starts - starts[0]
    return view


def widened(matrix: Sparse, columns: int, offset: int = 0) -> Sparse:
    """The matrix with empty columns added, `offset` of them on the left."""
    indices = matrix.indices + offset if offset else matrix.indices
    return sparse.csr_array((matrix.data, indices, matrix.indptr), shape=(matrix.shape[0], columns))


def runs(length: int, step: int = 65_536) -> Iterator[slice]:
    """Work on long arrays goes by runs that fit the cache: a temporary of full length costs fresh pages each time."""
    return (slice(first, min(first + step, length)) for first in range(0, length, step))


def row_runs(matrix: Sparse) -> Iterator[tuple[slice, Sparse]]:
    height = matrix.shape[0]
    return ((rows, row_view(matrix, rows)) for rows in runs(height, max(250_000 * height // max(matrix.nnz, 1), 1)))


def stacked(parts: Iterable[Sparse], shape: tuple[int, int], most_entries: int) -> Sparse:
    """Like vstack, for parts that are made one at a time."""
    kind = np.int32 if max(*shape, most_entries) < 2**31 else np.int64
    data, indices, starts = np.empty(most_entries), np.empty(most_entries, kind), np.zeros(shape[0] + 1, kind)
    row = used = 0
    for part in parts:
        data[used : used + part.nnz], indices[used : used + part.nnz] = part.data, part.indices
        starts[row + 1 : row + 1 + part.shape[0]] = part.indptr[1:].astype(kind) + used
        row, used = row + part.shape[0], used + part.nnz
    return sparse.csr_array((data[:used], indices[:used], starts), shape=shape)


def mean_and_spread(values: Floats, centred: bool = True) -> tuple[float, float]:
    """The mean (or 0) and the root mean square about it, ignoring NaN. Both are 0 if nothing is known."""
    counts, means, squares = [], [], 0.0
    with np.errstate(all="ignore"):
        for run in (values[rows] for rows in runs(len(values))):
            if np.isnan(total := run.sum()):
                run = run[~np.isnan(run)]
                total = run.sum()
            if len(run):
                counts.append(len(run))
                means.append(total / len(run) if centred else 0.0)
                run = run - means[-1]
                squares += np.einsum("i,i", run, run)  # not BLAS, whose digits depend on its threads
        if not counts:
            return 0.0, 0.0
        shares = np.array(counts) / sum(counts)
        mean = means[0] + shares @ (np.array(means) - means[0])
        return float(mean), float(np.sqrt(squares / sum(counts) + shares @ (means - mean) ** 2))


def from_dense(block: Floats) -> Sparse:
    """With every entry stored, which needs no search for zeros."""
    rows, columns = block.shape
    kind = np.int32 if block.size < 2**31 else np.int64
    layout = np.tile(np.arange(columns, dtype=kind), rows), np.arange(rows + 1, dtype=kind) * columns
    return sparse.csr_array((block.ravel(), *layout), shape=block.shape)


def two_by_two(first: Sparse, right: Sparse, below: Sparse, last: Sparse, *added: Sparse) -> Sparse:
    """[[first, right], [below, last]]. It copies a large block once, where scipy's block_array does so three times."""
    split, size = first.shape[0], first.shape[0] + last.shape[0]

    def placed(block: Sparse, row: int, column: int) -> Sparse:
        starts = np.pad(block.indptr, (row, size - row - block.shape[0]), mode="edge")
        return sparse.csr_array(
            (block.data, block.indices + column if column else block.indices, starts), shape=(size, size)
        )

    blocks = placed(first, 0, 0), placed(right, 0, split), placed(below, split, 0), placed(last, split, split)
    return reduce(operator.add, sorted([*blocks, *added], key=lambda block: block.nnz))


def bordered(matrix: Sparse, border: Sparse) -> Sparse:
    """[[matrix, border'], [border, 0]]."""
    if not border.shape[0]:
        return matrix
    return two_by_two(matrix, border.T.tocsr(), border, sparse.csr_array((border.shape[0],) * 2))


def gram(matrix: Sparse, weights: Floats | None = None, *added: Sparse) -> Sparse:
    """matrix' diag(weights) matrix, plus any `added`. Columns that are mostly full go through BLAS."""
    rows, columns = matrix.shape
    is_full = np.bincount(matrix.indices, minlength=columns) > 0.2 * rows
    if rows < 500 or is_full.sum() < 4:
        return sum(added, (matrix.T @ (matrix if weights is None else scaled(matrix, rows=weights))).tocsr())
    full, others = np.flatnonzero(is_full), np.flatnonzero(~is_full)
    # The other columns are sent to one spare column, which saves a sparse copy of the full ones.
    place = np.where(is_full, np.cumsum(is_full) - 1, len(full)).astype(matrix.indices.dtype)
    dense = sparse.csr_array((matrix.data, place[matrix.indices], matrix.indptr), shape=(rows, len(full) + 1)).toarray()
    thin = matrix[:, others]
    heavy = thin if weights is None else scaled(thin, rows=weights)
    block = from_dense((dense.T @ (dense if weights is None else dense * weights[:, None]))[:-1, :-1])
    cross, corner = (heavy.T @ dense)[:, :-1], (thin.T @ heavy).tocsr()
    if 2 * np.count_nonzero(cross) > cross.size:
        across, down = from_dense(cross.T), from_dense(cross)
    else:
        across, down = sparse.csr_array(cross.T), sparse.csr_array(cross)
    if full[0] >= len(others):
        return two_by_two(corner, down, across, block, *added)
    whole = two_by_two(block, across, down, corner)
    order = np.argsort(np.append(full, others))
    return sum(added, whole if full[-1] < len(full) else whole[order][:, order])
