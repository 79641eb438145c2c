"""The E-step: the normal distribution of the missing cells, given the observed ones and the linear equalities.

It works with the precision matrix P. A row's missing cells have covariance inv(P[m, m]), which is inverted once for
each distinct pattern, and for all patterns of one size together. Patterns that repeat often are iterated on their sums
of products, at a cost that does not depend on their rows. It changes nothing that it is given.

Cells are on the frame's standardised scale. In shapes, m is the number of cells that each row of a group misses.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.families.normal.frame import Frame, Group
from emdsl.families.normal.model import FactoredNormal, Statistics
from emdsl.ir.system import Constraints
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, entry_rows, scaled
from emdsl.numerics.factor import Factor


@dataclass(frozen=True)
class KnownTotals:
    """matrix @ cells = target: the linear equalities, which count as data (Theorem 6 is the simplest case)."""

    matrix: Sparse  # (equalities, cells)
    target: Floats
    rows: Ints  # of the system's constraints
    across_rows: Mask  # whether an equality holds cells of several rows of the table

    @staticmethod
    def of(frame: Frame, constraints: Constraints) -> KnownTotals | None:
        plain = frame.has_equation & (frame.system.cells.link == 0)
        function = constraints.function
        if not len(rows := constraints.linear_equalities_among(plain)):
            return None
        matrix = function.linear[rows]
        target = constraints.lower[rows] - function.constant[rows] - matrix @ frame.cell_centre
        table_rows = frame.cell_row[matrix.indices]
        apart = table_rows != table_rows[matrix.indptr[:-1]][entry_rows(matrix)]
        across = np.bincount(entry_rows(matrix), apart, len(rows)) > 0
        return KnownTotals(scaled(matrix, columns=frame.cell_spread), target, rows, across)


@dataclass(frozen=True)
class TotalMoments:
    """Of the equalities' left sides, before they are taken in."""

    covariance: Factor  # (equalities, equalities)
    shortfall: Floats  # (equalities,): the target less the mean


def invert(blocks: Floats) -> tuple[Floats, Floats]:
    """Inverses and log-determinants of positive definite matrices, (m, m, count). It overwrites `blocks`."""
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


@dataclass(frozen=True)
class _GroupMoments:
    covariance: Floats  # (m, m, patterns)
    log_determinant: float  # of the precisions of all its rows' cells
    means: Floats | None  # (m, rows); None where the sums were found without them
    sums: tuple[Floats, Floats] | None  # the group's part of `Expectation.sums`


class Expectation:
    """The cells' distribution at the parameters `theta`.

    `counts`, (rows,), are frequency weights. With `iterating`, the sufficient statistics are found in the same pass as
    the means, or without them. `totals` is for equalities that reach beyond this frame.
    """

    def __init__(
        self,
        normal: FactoredNormal,
        theta: Floats,
        known: KnownTotals | None,
        counts: Floats | None = None,
        iterating: bool = False,
        totals: TotalMoments | None = None,
    ) -> None:
        self.normal, self.theta, self.known, self.counts = normal, theta, known, counts
        self.frame = frame = normal.frame
        self.precisions = normal.precisions(theta)
        self._with_sums = iterating and known is None and counts is None
        self._pattern_products = frame.pattern_products if self._with_sums else [None] * len(frame.groups)
        self._groups = frame.map(self._group_moments, range(len(frame.groups)))
        self.pattern_covariances = [group.covariance for group in self._groups]
        self._log_determinant = float(sum(group.log_determinant for group in self._groups))
        if known is not None:
            self._with_totals = self.free_covariance @ known.matrix.T  # (cells, equalities): their covariance
            if totals is None:
                covariance = Factor((known.matrix @ self._with_totals).tocsr())
                totals = TotalMoments(covariance, known.target - known.matrix @ self.free_means)
                self._log_determinant += covariance.log_determinant
            self._totals = totals

    def _group_moments(self, position: int) -> _GroupMoments:
        group, observed = self.frame.groups[position], self._pattern_products[position]
        entries = group.entries
        covariance, determinants = invert(self.precisions[group.regime].take(entries))
        means, sums = self._group_means(group, covariance) if observed is None else None, None
        if self._with_sums:
            if means is None:
                products = self._filled_products(group, covariance, observed)
            else:
                rows = self.frame.group_rows(group, means)
                products = rows.T @ rows
            sums = products, self._scatter(entries, covariance * group.repeats)
        repeats = group.repeats if self.counts is None else np.bincount(group.pattern, self.counts[group.rows])
        return _GroupMoments(covariance, float(determinants @ repeats), means, sums)

    def _group_means(self, group: Group, covariance: Floats) -> Floats:
        """-inv(P[m, m]) P[m, o] x[o]. The frame holds 0 in the missing cells, so the whole row serves as x[o]."""
        gradient = (self.frame.matrix[group.rows] @ self.precisions[group.regime]).take(group.places)
        return -np.einsum("abn,bn->an", covariance.take(group.pattern, axis=2), gradient)

    def _filled_products(self, group: Group, covariance: Floats, observed: Floats | None) -> Floats:
        """A pattern's means are a linear map of its observed cells, so their products follow from those."""
        assert observed is not None
        width = self.frame.width
        slopes = -covariance.transpose(2, 0, 1) @ self.precisions[group.regime][group.patterns.T]
        mixed = slopes @ observed
        cross = self._scatter(group.patterns.T[:, :, None] * width + np.arange(width), mixed)
        square = self._scatter(group.entries, (mixed @ slopes.transpose(0, 2, 1)).transpose(1, 2, 0))
        return observed.sum(axis=0) + cross + cross.T + (square + square.T) / 2

    def _scatter(self, entries: Ints, values: Floats) -> Floats:
        width = self.frame.width
        return np.bincount(entries.ravel(), values.ravel(), width * width).reshape(width, width).astype(float)

    def _by_row(self, blocks: list[Floats]) -> list[Floats]:
        return [block.take(group.pattern, axis=2) for block, group in zip(blocks, self.frame.groups, strict=True)]

    @cached_property
    def free_means(self) -> Floats:
        """(cells,), before any equality. 0 for a cell that has no equation."""
        means = np.zeros(len(self.frame.cell_row))

        def place(position: int) -> None:
            group, found = self.frame.groups[position], self._groups[position]
            means[group.cells] = self._group_means(group, found.covariance) if found.means is None else found.means

        self.frame.map(place, range(len(self._groups)))
        return means

    @cached_property
    def means(self) -> Floats:
        """(cells,), given the equalities."""
        if self.known is None:
            return self.free_means
        return self.free_means + self._with_totals @ self._totals.covariance.solve(self._totals.shortfall)

    @cached_property
    def free_covariance(self) -> Sparse:
        """(cells, cells), before any equality."""
        return self.frame.cell_matrix(self._by_row(self.pattern_covariances))

    def cell_precision(self) -> Sparse:
        """(cells, cells), on the cells' link scale and before any equality."""
        blocks = [self.precisions[group.regime].take(group.entries) for group in self.frame.groups]
        unit = 1 / self.frame.cell_spread
        return scaled(self.frame.cell_matrix(self._by_row(blocks)), unit, unit)

    @cached_property
    def row_covariances(self) -> list[Floats]:
        """(m, m, rows) for each group, given the equalities."""
        blocks = self._by_row(self.pattern_covariances)
        if self.known is None:
            return blocks
        one, other = self.frame.pairs
        in_total = np.diff(self._with_totals.indptr) > 0
        pairs = np.flatnonzero(in_total[one] & in_total[other])
        explained = np.zeros(len(one))
        explained[pairs] = self._totals.covariance.forms(self._with_totals[one[pairs]], self._with_totals[other[pairs]])
        parts = np.split(explained, np.cumsum([block.size for block in blocks])[:-1])
        return [block - part.reshape(block.shape) for block, part in zip(blocks, parts, strict=True)]

    @cached_property
    def variances(self) -> Floats:
        """(cells,), given the equalities. NaN for a cell that has no equation."""
        variances = np.full(len(self.frame.cell_row), np.nan)
        for group, block, free in zip(self.frame.groups, self.row_covariances, self.pattern_covariances, strict=True):
            diagonal = np.einsum("aan->an", block)
            variances[group.cells] = diagonal * (diagonal > 1e-11 * np.einsum("aan->an", free)[:, group.pattern])
        return variances

    def covariance_times(self, vector: Floats, with_totals: Floats | None = None) -> Floats:
        """The cells' covariance times a vector, (cells,).

        For equalities that reach beyond this frame, `with_totals` is matrix @ free_covariance @ vector over all cells.
        """
        product = self.free_covariance @ vector
        if self.known is None:
            return product
        with_totals = self.known.matrix @ product if with_totals is None else with_totals
        return product - self._with_totals @ self._totals.covariance.solve(with_totals)

    def sums(self, weights: Floats | None) -> tuple[Floats, Floats]:
        """The products of the filled rows and the sum of their conditional covariances, (regimes, width, width)."""
        frame = self.frame
        filled = frame.complete_products.copy()
        covariances = np.zeros(filled.shape)
        if weights is not None:
            for regime, span in frame.complete:
                filled[regime] = (frame.matrix[span].T * weights[span]) @ frame.matrix[span]
        for position, group in enumerate(frame.groups):
            if weights is not None or (sums := self._groups[position].sums) is None:
                rows = frame.group_rows(group, self.means[group.cells])
                each = 1.0 if weights is None else weights[group.rows]
                entries = group.variables[:, None] * frame.width + group.variables[None]
                sums = (rows.T * each) @ rows, self._scatter(entries, self.row_covariances[position] * each)
            filled[group.regime] += sums[0]
            covariances[group.regime] += sums[1]
        return filled, covariances

    def summarise(self) -> tuple[Statistics, float]:
        """The sufficient statistics, and -2 log-likelihood up to a constant."""
        frame = self.frame
        filled, covariances = self.sums(self.counts)
        counts = frame.row_counts
        if self.counts is not None:
            counts = np.bincount(frame.regime, self.counts, len(filled)).astype(float)
        squares = float((filled * self.precisions).sum())
        deviance = self.normal.penalty(self.theta, counts) + squares + self._log_determinant
        return Statistics(filled + covariances, counts), deviance

    def draw(self, generator: np.random.Generator) -> Floats:
        """(cells,): a draw that meets the equalities."""
        cells = self.free_means.copy()
        for group, covariance in zip(self.frame.groups, self.pattern_covariances, strict=True):
            root = np.sqrt(covariance) if len(covariance) == 1 else np.linalg.cholesky(covariance.T).transpose(1, 2, 0)
            standard = generator.standard_normal(group.cells.shape)
            cells[group.cells] += np.einsum("abn,bn->an", root.take(group.pattern, axis=2), standard)
        if self.known is None:
            return cells
        return cells + self._with_totals @ self._totals.covariance.solve(self.known.target - self.known.matrix @ cells)
