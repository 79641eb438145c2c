"""Repeated factorisation of sparse symmetric matrices that share one pattern, with the inverse on that pattern.

The matrix must be positive definite, or quasi-definite: [[P, B'], [B, -N]] with P and N positive definite. Any order
of elimination then works (Vanderbei, 1995). Nodes are eliminated in fronts, dense blocks that LAPACK handles, and
entries of the inverse follow from Takahashi's recurrence on the same fronts. SciPy orders the nodes, but has no way
to reuse a pattern or to give entries of the inverse. `Factor` is the slower choice for a matrix that may be singular.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy  # which loads scipy.linalg on first use
from scipy import sparse

from emdsl.errors import EstimationError
from emdsl.numerics.arrays import NO_INDEX, Floats, Ints, Sparse, entry_rows, members, reciprocal

# The price of a front and of each of its entries, in floating-point operations that take as long.
FRONT_PRICE = 600_000
ENTRY_PRICE = 150
MOST_ENTRIES = 400_000_000  # of the factor: 3.2 GB


@dataclass
class _Draft:
    """A front while the fronts are being chosen. Nodes are numbered in the order of elimination."""

    pivots: list[int]
    border: set[int]
    children: list[_Draft] = field(default_factory=list)

    @property
    def price(self) -> int:
        return _price(len(self.pivots), len(self.border))


@dataclass(frozen=True)
class _Front:
    pivots: Ints
    border: Ints  # the later nodes that the pivots touch
    parent: int  # -1 for none; children come first
    in_parent: Ints  # the border's places among the parent's pivots and border
    entries: Ints  # the matrix's stored entries that are first needed here
    places: Ints  # and their places in the flattened front


class Elimination:
    """The work that depends only on the pattern, which must be symmetric, in canonical form, with a full diagonal.

    The first `leading` nodes are eliminated before the others that they touch. The pattern should hold their fill.
    """

    def __init__(self, pattern: Sparse, leading: int = 0) -> None:
        self.pattern, self.size = pattern, pattern.shape[0]
        self.rows = entry_rows(pattern)
        layout = np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr
        self._places = sparse.csr_array(layout, shape=pattern.shape)
        self.diagonal = np.flatnonzero(self.rows == pattern.indices)
        order = np.append(np.arange(leading), leading + _minimum_degree(pattern[leading:, leading:]))
        drafts, parents = _in_postorder(_draft_fronts(sparse.triu(pattern[order][:, order], 1, format="csr")))
        if (
            needed := sum(len(draft.pivots) * (len(draft.pivots) + len(draft.border)) for draft in drafts)
        ) > MOST_ENTRIES:
            raise EstimationError(
                f"{self.size:,} effects and totals are so closely linked that they need {8e-9 * needed:.0f} GB. "
                "Fit the table in parts with `split by`"
            )
        self.operations = float(sum(draft.price for draft in drafts))
        nodes = [order[[*draft.pivots, *sorted(draft.border)]] for draft in drafts]
        front_of, place = np.empty(self.size, dtype=int), np.empty(self.size, dtype=int)
        for index, (draft, front_nodes) in enumerate(zip(drafts, nodes, strict=True)):
            front_of[front_nodes[: len(draft.pivots)]] = index
        entries = members(np.minimum(front_of[self.rows], front_of[pattern.indices]), len(drafts))
        self.fronts: list[_Front] = []
        for draft, front_nodes, parent, stored in zip(drafts, nodes, parents, entries, strict=True):
            place[front_nodes] = np.arange(len(front_nodes))
            places = place[self.rows[stored]] * len(front_nodes) + place[pattern.indices[stored]]
            pivots, border = np.split(front_nodes, [len(draft.pivots)])
            if parent >= 0:
                place[nodes[parent]] = np.arange(len(nodes[parent]))
            self.fronts.append(_Front(pivots, border, parent, place[border], stored, places))

    def positions(self, rows: Ints, columns: Ints) -> Ints:
        """Where these entries are stored. Raises KeyError if one is not in the pattern."""
        if not len(rows):
            return NO_INDEX
        found = np.asarray(self._places[rows, columns]).ravel() - 1
        if found.min() < 0:
            raise KeyError("an entry is outside the pattern")
        return found


class Factored:
    """`values` are the matrix's stored entries, in the pattern's order."""

    def __init__(self, elimination: Elimination, values: Floats) -> None:
        self.elimination, pattern = elimination, elimination.pattern
        self.matrix = sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
        self._scale = reciprocal(np.sqrt(np.abs(values[elimination.diagonal])))
        self._entry_scale = self._scale[elimination.rows] * self._scale[pattern.indices]
        values = values * self._entry_scale
        self._blocks: list[tuple[Floats, Ints, Floats]] = []  # the pivots' LU, its row swaps, and LU \ coupling
        updates: dict[int, list[tuple[Ints, Floats]]] = {}
        for index, front in enumerate(elimination.fronts):
            count = len(front.pivots)
            dense = np.zeros((count + len(front.border),) * 2)
            flat = dense.reshape(-1)
            flat[front.places] = values[front.entries]
            for at, update in updates.pop(index, ()):
                flat[(at[:, None] * len(dense) + at).ravel()] += update.ravel()
            triangles, swaps, singular = scipy.linalg.lapack.dgetrf(dense[:count, :count])
            if singular:
                raise EstimationError("the equations for the effects and totals are singular")
            coupling = dense[:count, count:]
            if len(front.border):
                coupling = scipy.linalg.lapack.dgetrs(triangles, swaps, coupling)[0]
                update = dense[count:, count:] - dense[count:, :count] @ coupling
                updates.setdefault(front.parent, []).append((front.in_parent, update))
            self._blocks.append((triangles, swaps, coupling))

    @property
    def log_determinant(self) -> float:
        """Of the determinant's absolute value."""
        pivots = sum(np.log(np.abs(triangles.diagonal())).sum() for triangles, _, _ in self._blocks)
        return float(pivots - 2 * np.log(self._scale).sum())

    def solve(self, right: Floats, refinements: int = 0) -> Floats:
        """For a vector (size,), or each column of (size, k)."""
        scale = self._scale.reshape((-1,) + (1,) * (right.ndim - 1))
        solution = right * scale
        steps = list(zip(self.elimination.fronts, self._blocks, strict=True))
        for front, (triangles, swaps, coupling) in steps:
            at_pivots = solution[front.pivots]
            solution[front.border] -= coupling.T @ at_pivots
            solution[front.pivots] = scipy.linalg.lapack.dgetrs(triangles, swaps, at_pivots)[0]
        for front, (_, _, coupling) in reversed(steps):
            solution[front.pivots] -= coupling @ solution[front.border]
        solution *= scale
        return solution + self.solve(right - self.matrix @ solution, refinements - 1) if refinements else solution

    def inverse_entries(self) -> Floats:
        """The inverse at each stored entry."""
        fronts, found = self.elimination.fronts, np.empty(len(self._entry_scale))
        ancestors: list[tuple[int, Floats]] = []
        for index in reversed(range(len(fronts))):
            front, (triangles, swaps, coupling) = fronts[index], self._blocks[index]
            while ancestors and ancestors[-1][0] != front.parent:
                ancestors.pop()
            count = len(front.pivots)
            dense = np.empty((count + len(front.border),) * 2)
            dense[:count, :count] = scipy.linalg.lapack.dgetri(triangles, swaps, lwork=64 * count)[0]
            if len(front.border):
                dense[count:, count:] = ancestors[-1][1].take(front.in_parent, 0).take(front.in_parent, 1)
                dense[:count, count:] = across = -coupling @ dense[count:, count:]
                dense[count:, :count] = across.T
                dense[:count, :count] -= across @ coupling.T
            found[front.entries] = dense.reshape(-1)[front.places]
            ancestors.append((index, dense))
        return found * self._entry_scale


class Products:
    """Between the rows of two matrices, (rows, size), and a pattern that holds all entries of left' @ right."""

    def __init__(self, elimination: Elimination, left: Sparse, right: Sparse) -> None:
        left, right = left.copy(), right.copy()
        left.eliminate_zeros()
        right.eliminate_zeros()
        widths = np.diff(right.indptr)
        starts = np.append(0, np.cumsum(np.diff(left.indptr).astype(np.int64) * widths))
        owners = np.repeat(np.arange(left.shape[0]), np.diff(starts))
        one, other = np.divmod(np.arange(starts[-1]) - starts[owners], widths[owners])
        one, other = one + left.indptr[owners], other + right.indptr[owners]
        places = elimination.positions(left.indices[one], right.indices[other])
        self._map = sparse.csr_array(
            (left.data[one] * right.data[other], places, starts), shape=(left.shape[0], len(elimination.rows))
        )

    def entries(self, weights: Floats) -> Floats:
        """The stored entries of left' @ diag(weights) @ right."""
        return self._map.T @ weights

    def forms(self, entries: Floats) -> Floats:
        """left[i] @ M @ right[i] for each row i, where M has these stored entries."""
        return self._map @ entries


def _minimum_degree(pattern: Sparse) -> Ints:
    """SuperLU's multiple minimum degree order. Nodes that touch very many others would slow it, and go last."""
    from scipy.sparse.linalg import spilu

    degree = np.diff(pattern.indptr)
    crowded = degree > 10 * np.sqrt(len(degree)) + 16
    rest = np.flatnonzero(~crowded)
    if not len(rest):
        return np.arange(len(degree))
    graph = pattern[rest][:, rest]
    layout = np.ones(graph.nnz), graph.indices.astype(np.intc), graph.indptr.astype(np.intc)
    dominant = (sparse.csc_array(layout, shape=graph.shape) + 1e9 * sparse.eye_array(len(rest))).tocsc()
    # An incomplete factorisation that drops everything costs little more than the ordering.
    places = spilu(dominant, 0.5, 1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c
    return np.append(rest[np.argsort(places)], np.flatnonzero(crowded))


def _price(pivots: int, border: int) -> int:
    return FRONT_PRICE + ENTRY_PRICE * (pivots + border) ** 2 + 4 * pivots * (pivots + border) ** 2


def _draft_fronts(upper: Sparse) -> list[_Draft]:
    """The roots of the tree of fronts. A front joins its parent, or else its sibling, wherever that is cheaper."""
    later, starts = upper.indices.tolist(), upper.indptr.tolist()
    waiting: dict[int, list[_Draft]] = {}
    for node in range(upper.shape[0]):
        children = waiting.pop(node, [])
        border = set(later[starts[node] : starts[node + 1]]).union(*(child.border for child in children))
        border.discard(node)
        front, separate = _Draft([node], border), []
        for child in sorted(children, key=lambda child: -len(child.border)):
            if _price(len(front.pivots) + len(child.pivots), len(border)) <= front.price + child.price:
                front.pivots += child.pivots
                front.children += child.children
            else:
                separate.append(child)
        front.children += _joined_siblings(separate)
        waiting.setdefault(min(border, default=-1), []).append(front)
    return _joined_siblings(waiting.get(-1, []))


def _joined_siblings(siblings: list[_Draft]) -> list[_Draft]:
    found = siblings[:1]
    for front in siblings[1:]:
        last, border = found[-1], found[-1].border | front.border
        if _price(len(last.pivots) + len(front.pivots), len(border)) <= last.price + front.price:
            found[-1] = _Draft(last.pivots + front.pivots, border, last.children + front.children)
        else:
            found.append(front)
    return found


def _in_postorder(roots: list[_Draft]) -> tuple[list[_Draft], list[int]]:
    """The fronts with each subtree in one run that ends at its root, and each front's parent."""
    visited: list[tuple[_Draft, int]] = []
    pending = [(root, -1) for root in roots]
    while pending:
        visited.append(pending.pop())
        pending += [(child, len(visited) - 1) for child in visited[-1][0].children]
    last = len(visited) - 1
    return [front for front, _ in visited[::-1]], [last - parent if parent >= 0 else -1 for _, parent in visited[::-1]]
