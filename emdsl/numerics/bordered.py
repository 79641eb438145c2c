"""Large bordered matrices [[P, B'], [B, -S]], with P and S positive semi-definite, factored again and again.

This offers what `Factor` does for them, at a cost that grows only with the fill. The leading nodes, which are the
cells, are eliminated first: that gives every multiplier a pivot, so that the order of the rest does not matter. A
light ridge stands in for the pivots that are zero, and iterative refinement removes it from each solution.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from emdsl.numerics.arrays import (
    Floats,
    Mask,
    Sparse,
    components,
    entry_rows,
    from_entries,
    joined,
    linked,
    row_sums,
    runs,
    scaled,
)
from emdsl.numerics.factor import Factor
from emdsl.numerics.multifrontal import Elimination, Factored, Products

FEW_ROWS = 300  # up to here, analysing the pattern costs more than it saves
LONG_ROWS = 100
EMPTY_PIVOT = 1e-6  # for a node with no precision of its own, in units of `scale`
RIDGE = 1e-11  # for the others, as a share of the diagonal
LARGEST_BLOCK = 100  # of leading nodes that are linked to each other
SOLVES_AT_ONCE = 64
MOST_PROJECTIONS = 60
MOST_REMEMBERED = 8

Work = TypeVar("Work")


def are_many_linked(rows: Sparse) -> bool:
    return bool(rows.shape[0] > FEW_ROWS and np.bincount(linked(rows)[0]).max() > FEW_ROWS)


def is_two_way(rows: Sparse) -> bool:
    """Whether there are many totals, and all but the few longest share no cell. `Factor` is quickest for those."""
    shorter = np.argsort(np.diff(rows.indptr), kind="stable")[:-LONG_ROWS]
    return rows.shape[0] > FEW_ROWS and bool(np.bincount(rows[shorter].indices).max(initial=0) <= 1)


def suits_fronts(rows: Sparse) -> bool:
    """Whether the multifrontal method is quicker than `Factor` for these totals, (totals, cells)."""
    return are_many_linked(rows) and not is_two_way(rows)


class Refactoriser:
    """Factors one matrix after another, and analyses their pattern again only if it grows.

    `rows` is B's pattern on the leading nodes.
    """

    def __init__(self, rows: Sparse) -> None:
        self.leading = rows.shape[1]
        self.is_large = are_many_linked(rows)
        self._analysis: _Analysis | None = None
        self._by_fronts = suits_fronts(rows)

    def __call__(self, matrix: Sparse, scale: Floats, positive: int) -> Factor | BorderedFactor:
        if self._analysis is not None and self._analysis.elimination.size == matrix.shape[0]:
            with suppress(KeyError):
                return BorderedFactor(self._analysis, matrix, scale, positive)
        if self._by_fronts:
            pattern = abs(matrix) + sparse.eye_array(matrix.shape[0])
            blocks = components(pattern[: self.leading, : self.leading])
            self._by_fronts = np.bincount(blocks).max(initial=0) <= LARGEST_BLOCK
        if not self._by_fronts:
            return Factor(matrix, scale, leading=self.leading)
        shape = (self.leading, matrix.shape[0])
        reach = from_entries(np.ones(self.leading), blocks, np.arange(self.leading), shape) @ pattern
        reach.data[:] = 1.0
        self._analysis = _Analysis(Elimination(sparse.csr_array(pattern + reach.T @ reach).sorted_indices(), shape[0]))
        return BorderedFactor(self._analysis, matrix, scale, positive)


class _Analysis:
    """What carries over from one factorisation to the next."""

    def __init__(self, elimination: Elimination) -> None:
        self.elimination, self.is_regular = elimination, False
        self._remembered: list[tuple[tuple[np.ndarray, ...], Any]] = []

    def remembered(self, key: tuple[np.ndarray, ...], work: Callable[[], Work]) -> Work:
        for other, found in self._remembered:
            if len(other) == len(key) and all(map(np.array_equal, key, other)):
                return found
        self._remembered = [(tuple(map(np.copy, key)), work()), *self._remembered[: MOST_REMEMBERED - 1]]
        return self._remembered[0][1]


class BorderedFactor:
    """P has the first `positive` nodes. `scale` is each node's rough standard deviation, as for `Factor`.

    Raises KeyError if the matrix has an entry outside the pattern that was analysed.
    """

    def __init__(self, analysis: _Analysis, matrix: Sparse, scale: Floats, positive: int) -> None:
        self._analysis, self.matrix, self.scale = analysis, matrix, scale
        self.size, self.positive, elimination = matrix.shape[0], positive, analysis.elimination
        places = elimination.positions(entry_rows(matrix), matrix.indices)
        values = np.bincount(places, matrix.data, len(elimination.rows)).astype(float, copy=False)
        diagonal = values[elimination.diagonal]
        ridge = np.where(diagonal > 0, RIDGE * diagonal, EMPTY_PIVOT / scale**2)
        ridge[positive:] = -1e-3 * RIDGE / scale[positive:] ** 2
        values[elimination.diagonal] += ridge
        self._factored = Factored(elimination, values)

    def solve(self, right: Floats) -> Floats:
        """For a vector, or each column."""
        solution = self._factored.solve(right)
        return solution + self._factored.solve(right - self.matrix @ solution)

    @cached_property
    def _inverse(self) -> Floats:
        return self._factored.inverse_entries()

    def pair_forms(self, left: Sparse, right: Sparse) -> tuple[Floats, Floats, Floats]:
        return self.forms(left), self.forms(left, right), self.forms(right)

    def forms(self, left: Sparse, right: Sparse | None = None) -> Floats:
        """left[i] @ inverse @ right[i] for each row i. It is quick where the pattern links each row's nodes."""
        other = left if right is None else right
        key = (
            left.indptr,
            left.indices,
            left.data,
            *(() if right is None else (right.indptr, right.indices, right.data)),
        )
        with suppress(KeyError):
            products = self._analysis.remembered(key, lambda: Products(self._analysis.elimination, left, other))
            return products.forms(self._inverse)
        parts = ((left[rows], other[rows].toarray().T) for rows in runs(left.shape[0], SOLVES_AT_ONCE))
        return joined([one.multiply(self._factored.solve(two).T).sum(axis=1) for one, two in parts])

    @cached_property
    def _null_vectors(self) -> Floats:
        """What is left of random vectors once all that the matrix determines is taken out, in units of `scale`."""
        probes = np.random.default_rng(0).standard_normal((self.size, 2)) * self.scale[:, None]
        # A true null direction keeps its length. One that the ridge only rivals goes on shrinking.
        for _ in range(MOST_PROJECTIONS):
            removed = self._factored.solve(self.matrix @ probes)
            probes = probes - removed
            if np.abs(removed / self.scale[:, None])[: self.positive].max(initial=0.0) < 1e-5:
                break
        return probes / self.scale[:, None]

    @property
    def nullity(self) -> int:
        """Only whether it is 0 is known. Once it is, that is taken to hold for the later matrices."""
        if not self._analysis.is_regular:
            self._analysis.is_regular = bool(np.abs(self._null_vectors[: self.positive]).max(initial=0.0) <= 1e-3)
        return int(not self._analysis.is_regular)

    def undetermined(self, functions: Sparse) -> Mask:
        """The rows, as linear functions of a solution, that differ between one solution and another."""
        if not self.nullity:
            return np.zeros(functions.shape[0], dtype=bool)
        natural = scaled(functions, columns=self.scale)
        return np.abs(natural @ self._null_vectors).max(axis=1) > 1e-3 * np.sqrt(row_sums(natural, natural.data**2))
