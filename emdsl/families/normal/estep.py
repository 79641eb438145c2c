"""The E-step: the normal distribution of the missing cells, given the observed ones and the linear equalities.

It works with the precision matrix P. A row's missing cells have covariance inv(P[m, m]), which is inverted once for
each distinct pattern, and for all patterns of one size together. Patterns that repeat often are iterated on their sums
of products, at a cost that does not depend on their rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.families.normal.frame import Frame, Group
from emdsl.families.normal.model import Chain, Statistics
from emdsl.ir.system import Constraints
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, entry_rows, scaled
from emdsl.numerics.factor import Factor


@dataclass(frozen=True)
class Known:
    """matrix @ cells = target, on the frame's scale: the equalities that count as data."""

    matrix: Sparse
    target: Floats
    rows: Ints  # of the system's constraints
    across_rows: Mask

    @staticmethod
    def of(frame: Frame, constraints: Constraints) -> Known | None:
        plain = frame.has_equation & (frame.system.cells.link == 0)
        function = constraints.function
        if not len(rows := constraints.linear_equalities_among(plain)):
            return None
        matrix = function.linear[rows]
        target = constraints.lower[rows] - function.constant[rows] - matrix @ frame.cell_centre
        table_rows = frame.cell_row[matrix.indices]
        apart = table_rows != table_rows[matrix.indptr[:-1]][entry_rows(matrix)]
        across = np.bincount(entry_rows(matrix), apart, len(rows)) > 0
        return Known(scaled(matrix, columns=frame.cell_spread), target, rows, across)


def invert(blocks: Floats) -> tuple[Floats, Floats]:
    """Inverses and log-determinants of positive definite matrices stacked along the last axis, in place."""
    size, _, count = blocks.shape
    if size > 12 or (size > 2 and count < 8 * size):
        stack = blocks.transpose(2, 0, 1)
        return np.asarray(np.linalg.inv(stack), dtype=float).transpose(1, 2, 0), np.linalg.slogdet(stack)[1]
    pivots = np.empty((size, count))
    for at in range(size):  # Gauss-Jordan, which needs no pivoting here
        pivots[at] = blocks[at, at]
        column = blocks[:, at].copy()
        column[at], blocks[:, at] = 0.0, 0.0
        blocks[at, at] = 1.0
        blocks[at] /= pivots[at]
        blocks -= column[:, None] * blocks[at]
    return blocks, np.log(pivots).sum(axis=0)


class Expectation:
    """One E-step. It leaves the conditional means in the frame's matrix.

    `counts` are frequency weights for the frame's rows. With `deferred`, the means are there only after `write_means`.
    """

    def __init__(
        self,
        chain: Chain,
        theta: Floats,
        known: Known | None,
        counts: Floats | None = None,
        sums: bool = True,
        deferred: bool = False,
    ) -> None:
        self.chain, self.theta, self.known, self.counts = chain, theta, known, counts
        self.frame = frame = chain.frame
        self.precisions = chain.precisions(theta)
        self._at_once = sums and known is None and counts is None
        self._condensed = frame.pattern_products if deferred and self._at_once else [None] * len(frame.groups)
        results = frame.map(self._condition, range(len(frame.groups)))
        self.pattern_covariances = [covariance for covariance, _, _ in results]
        self._log_determinant = float(sum(determinant for _, determinant, _ in results))
        self._group_sums = [group_sums for _, _, group_sums in results]
        if known is not None:
            totals = Factor((known.matrix @ self.free_covariance @ known.matrix.T).tocsr())
            self.free_means = frame.read_cells()
            self.condition(known, totals, known.target - known.matrix @ self.free_means)
            self._log_determinant += totals.log_determinant

    def condition(self, known: Known, totals: Factor, gap: Floats) -> None:
        """Take in the equalities: `totals` is their covariance, and `gap` what the means fall short of them by."""
        self.known, self._totals, self._spread = known, totals, self.free_covariance @ known.matrix.T
        self.frame.write_cells(self.frame.read_cells() + self._spread @ totals.solve(gap))

    def _entries(self, group: Group) -> Ints:
        return group.patterns[:, None] * self.frame.width + group.patterns[None]

    def _condition(self, position: int) -> tuple[Floats, float, tuple[Floats, Floats] | None]:
        group, condensed = self.frame.groups[position], self._condensed[position]
        entries = self._entries(group)
        covariance, determinants = invert(self.precisions[group.regime].take(entries))
        if condensed is None:
            rows = self._fill(group, covariance)
            products = rows.T @ rows if self._at_once else None
        else:
            products = self._filled_products(group, covariance, condensed)
        sums = None if products is None else (products, self._scatter(entries, covariance * group.repeats))
        drawn = group.repeats if self.counts is None else np.bincount(group.pattern, self.counts[group.rows])
        return covariance, float(determinants @ drawn), sums

    def _fill(self, group: Group, covariance: Floats) -> Floats:
        rows = self.frame.matrix[group.rows]
        flat = rows.reshape(-1)
        flat[group.places] = 0.0
        pull = (rows @ self.precisions[group.regime]).take(group.places)
        flat[group.places] = -np.einsum("abn,bn->an", covariance.take(group.pattern, axis=2), pull)
        return rows

    def _filled_products(self, group: Group, covariance: Floats, observed: Floats) -> Floats:
        """A pattern's means are a linear map of its observed cells, so their products follow from those."""
        width = self.frame.width
        slopes = -covariance.transpose(2, 0, 1) @ self.precisions[group.regime][group.patterns.T]
        mixed = slopes @ observed
        cross = self._scatter(group.patterns.T[:, :, None] * width + np.arange(width), mixed)
        square = self._scatter(self._entries(group), (mixed @ slopes.transpose(0, 2, 1)).transpose(1, 2, 0))
        return observed.sum(axis=0) + cross + cross.T + (square + square.T) / 2

    def write_means(self) -> None:
        groups, waiting = self.frame.groups, [at for at, own in enumerate(self._condensed) if own is not None]
        self.frame.map(lambda at: self._fill(groups[at], self.pattern_covariances[at]), waiting)

    def _scatter(self, entries: Ints, values: Floats) -> Floats:
        width = self.frame.width
        return np.bincount(entries.ravel(), values.ravel(), width * width).reshape(width, width).astype(float)

    def meet_equalities(self, cells: Floats) -> Floats:
        if self.known is None:
            return cells
        return cells + self._spread @ self._totals.solve(self.known.target - self.known.matrix @ cells)

    def _by_row(self, blocks: list[Floats]) -> list[Floats]:
        return [block.take(group.pattern, axis=2) for block, group in zip(blocks, self.frame.groups, strict=True)]

    @cached_property
    def free_covariance(self) -> Sparse:
        return self.frame.cell_matrix(self._by_row(self.pattern_covariances))

    def cell_precision(self) -> Sparse:
        """Of the cells on their link scale, before any equality."""
        blocks = [self.precisions[group.regime].take(self._entries(group)) for group in self.frame.groups]
        return scaled(
            self.frame.cell_matrix(self._by_row(blocks)), 1 / self.frame.cell_spread, 1 / self.frame.cell_spread
        )

    @cached_property
    def row_covariances(self) -> list[Floats]:
        """m x m x rows for each group, given the equalities."""
        blocks = self._by_row(self.pattern_covariances)
        if self.known is None:
            return blocks
        one, other = self.frame.pairs
        touched = np.diff(self._spread.indptr) > 0
        pairs = np.flatnonzero(touched[one] & touched[other])
        explained = np.zeros(len(one))
        explained[pairs] = self._totals.forms(self._spread[one[pairs]], self._spread[other[pairs]])
        parts = np.split(explained, np.cumsum([block.size for block in blocks])[:-1])
        return [block - part.reshape(block.shape) for block, part in zip(blocks, parts, strict=True)]

    @cached_property
    def variances(self) -> Floats:
        """NaN for a cell that has no equation."""
        variances = np.full(len(self.frame.cell_row), np.nan)
        for group, block, free in zip(self.frame.groups, self.row_covariances, self.pattern_covariances, strict=True):
            own = np.einsum("aan->an", block)
            variances[group.cells] = own * (own > 1e-11 * np.einsum("aan->an", free)[:, group.pattern])
        return variances

    def covariance_times(self, force: Floats, total_moves: Floats | None = None) -> Floats:
        """`total_moves` is for equalities that reach beyond this frame: what the force would do to all their cells."""
        moved = self.free_covariance @ force
        if self.known is None:
            return moved
        return moved - self._spread @ self._totals.solve(
            self.known.matrix @ moved if total_moves is None else total_moves
        )

    def sums(self, weights: Floats | None) -> tuple[Floats, Floats]:
        """For each regime, the products of the filled rows and the sum of their conditional covariances."""
        frame = self.frame
        filled = frame.complete_products.copy()
        covariances = np.zeros(filled.shape)
        if weights is not None:
            for regime, span in frame.complete:
                filled[regime] = (frame.matrix[span].T * weights[span]) @ frame.matrix[span]
        for position, group in enumerate(frame.groups):
            if weights is not None or (own := self._group_sums[position]) is None:
                rows, each = frame.matrix[group.rows], 1.0 if weights is None else weights[group.rows]
                entries = group.variables[:, None] * frame.width + group.variables[None]
                own = (rows.T * each) @ rows, self._scatter(entries, self.row_covariances[position] * each)
            filled[group.regime] += own[0]
            covariances[group.regime] += own[1]
        return filled, covariances

    def summarise(self) -> tuple[Statistics, float]:
        """The sufficient statistics, and -2 log-likelihood up to a constant. Call it before the next E-step."""
        frame = self.frame
        filled, covariances = self.sums(self.counts)
        counts = (
            frame.row_counts
            if self.counts is None
            else np.bincount(frame.regime, self.counts, len(filled)).astype(float)
        )
        self.squares = float((filled * self.precisions).sum())
        deviance = self.chain.penalty(self.theta, counts) + self.squares + self._log_determinant
        return Statistics(filled + covariances, counts), deviance

    def noise(self, generator: np.random.Generator) -> Floats:
        """A draw of the cells about their means, before any equality."""
        noise = np.zeros(len(self.frame.cell_row))
        for group, covariance in zip(self.frame.groups, self.pattern_covariances, strict=True):
            root = np.sqrt(covariance) if len(covariance) == 1 else np.linalg.cholesky(covariance.T).transpose(1, 2, 0)
            normal = generator.standard_normal(group.cells.shape)
            noise[group.cells] = np.einsum("abn,bn->an", root.take(group.pattern, axis=2), normal)
        return noise
