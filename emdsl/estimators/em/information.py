"""The observed information, and the variance that the parameters' uncertainty adds to each cell.

While rows are independent, Louis's formula gives the information exactly: the complete-data information less the
conditional variance of the score. Both it and the cells' variances need one quadratic form for each pair of missing
cells in a row, so they cost time linear in the cells. Totals tie rows together; the exact score is then differenced.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.estimators.em.estep import Expectation
from emdsl.estimators.em.model import Statistics
from emdsl.numerics.arrays import Floats, Ints, from_entries, joined
from emdsl.settings import Clock

UNINFORMED = 1e-6  # a direction with less than this share of the complete-data information
MOST_PARAMETERS = 2_600
ROWS_AT_ONCE = 4_096


@dataclass(frozen=True)
class Information:
    root: Floats  # the parameters' covariance is root @ root.T
    open_directions: Floats  # those that the data leave undetermined
    way_up: Floats | None  # at a saddle point
    rate: float  # the largest fraction of missing information, which is EM's rate of convergence


class RowPairs:
    """Each unordered pair of missing cells in a row, sorted so that pairs of the same two variables are together."""

    def __init__(self, step: Expectation) -> None:
        self.step, self.frame = step, step.frame
        frame, k = step.frame, step.frame.k
        self.upper = [np.triu_indices(len(group.cells)) for group in frame.groups]
        keys, rows = [], []
        for group, (one, other) in zip(frame.groups, self.upper, strict=True):
            keys.append(((group.regime * k + group.variables[one]) * k + group.variables[other]).ravel())
            rows.append(np.tile(np.arange(group.rows.start, group.rows.stop), len(one)))
        key = joined(keys, int)
        self.order = np.argsort(key.astype(np.min_scalar_type(len(frame.regimes) * k * k)), kind="stable")
        self.rows = joined(rows, int)[self.order]
        sizes = np.bincount(key)
        ends = np.cumsum(sizes)
        self.runs = [
            (*np.unravel_index(key, (len(frame.regimes), k, k)), slice(first, min(first + ROWS_AT_ONCE, ends[key])))
            for key in np.flatnonzero(sizes)
            for first in range(ends[key] - sizes[key], ends[key], ROWS_AT_ONCE)
        ]

    def score_variance(self) -> Floats:
        """regimes x (k, width) x (k, width): between two derivatives of the precision, it gives their scores' covariance."""
        frame, k = self.frame, self.frame.k
        blocks = self.step.row_covariances
        weights = joined([block[upper].ravel() for block, upper in zip(blocks, self.upper, strict=True)])[self.order]

        def products(run: tuple[int, int, int, slice]) -> Floats:
            rows = frame.matrix.take(self.rows[run[3]], axis=0)
            return (rows * weights[run[3], None]).T @ rows

        total = np.zeros((len(frame.regimes), k, k, frame.width, frame.width))
        for (regime, one, other, _), found in zip(self.runs, frame.map(products, self.runs), strict=True):
            total[regime, one, other] += found
        for regime in range(len(frame.regimes)):
            fourth = self._covariance_products(regime).reshape(k, k, k, k)
            total[regime, :, :, :k, :k] += 0.5 * (fourth + np.triu(fourth, 1).transpose(0, 1, 3, 2))
        below = np.tril_indices(k, -1)
        total[:, below[0], below[1]] = total[:, below[1], below[0]]
        return total.transpose(0, 1, 3, 2, 4).reshape(len(total), k * frame.width, k * frame.width)

    def _covariance_products(self, regime: int) -> Floats:
        """The sum over rows of C[j, l] * C[s, t], for j <= l and s <= t."""
        k, step = self.frame.k, self.step
        values, owners, columns, count = [], [], [], 0
        for position, (group, (one, other)) in enumerate(zip(self.frame.groups, self.upper, strict=True)):
            if group.regime == regime:
                if step.known is None:
                    block, variables = (
                        step.pattern_covariances[position] * np.sqrt(np.bincount(group.pattern)),
                        group.patterns,
                    )
                else:
                    block, variables = step.row_covariances[position], group.variables
                values.append(block[one, other].T.ravel())
                columns.append((variables[one] * k + variables[other]).T.ravel())
                owners.append(np.repeat(count + np.arange(block.shape[2]), len(one)))
                count += block.shape[2]
        matrix = from_entries(joined(values), joined(owners, int), joined(columns, int), (count, k * k))
        return (matrix.T @ matrix).toarray()

    def cell_variances(self, moves: list[Floats]) -> Floats:
        """`moves` holds, for each regime, directions x k x width: the precision's change along each column of a root."""
        frame, forms = self.frame, np.empty(len(self.order))
        flat = [move.reshape(len(move), frame.k * frame.width) for move in moves]
        middles = [(move.T @ move).reshape(frame.k, frame.width, frame.k, frame.width) for move in flat]

        def evaluate(run: tuple[int, int, int, slice]) -> None:
            regime, one, other, span = run
            rows = frame.matrix.take(self.rows[span], axis=0)
            forms[self.order[span]] = np.einsum("nw,nw->n", rows @ middles[regime][one, :, other].copy(), rows)

        frame.map(evaluate, self.runs)
        variances, taken = np.zeros(len(frame.cell_row)), 0
        for group, covariance, (one, other) in zip(frame.groups, self.step.row_covariances, self.upper, strict=True):
            own = forms[taken : taken + len(one) * len(group.pattern)].reshape(len(one), -1)
            taken += own.size
            square = np.empty(covariance.shape)
            square[one, other] = square[other, one] = own
            variances[group.cells] = np.einsum("acn,acn->an", np.einsum("abn,bcn->acn", covariance, square), covariance)
        return variances


class Uncertainty:
    """At the parameters of `step`, whose means must be the ones in the frame."""

    def __init__(self, step: Expectation, clock: Clock) -> None:
        self.step, self.chain, self.clock = step, step.chain, clock
        self.independent_rows = step.known is None or not step.known.across_rows.any()

    @cached_property
    def _pairs(self) -> RowPairs:
        return RowPairs(self.step)

    @cached_property
    def _slopes(self) -> list[Floats]:
        return [self.chain.precision_slopes(self.step.theta, active) for active in self.chain.active]

    def information(self, statistics: Statistics) -> Information:
        directions, aliased = self.chain.whitening(self.step.theta, statistics)
        observed = self.louis(directions, statistics) if self.independent_rows else self.differenced(directions)
        shares, vectors = np.linalg.eigh((observed + observed.T) / 2)
        informed, turned = shares > UNINFORMED, directions @ vectors
        return Information(
            root=turned[:, informed] / np.sqrt(shares[informed]),
            open_directions=np.hstack([turned[:, ~informed], aliased * np.abs(directions).max(initial=0.0)]),
            way_up=turned[:, 0] if len(shares) and shares[0] < -100 * UNINFORMED else None,
            rate=float(1 - shares[informed].min(initial=1.0)),
        )

    def louis(self, directions: Floats, statistics: Statistics) -> Floats:
        chain = self.chain
        score, curvature = chain.score(self.step.theta, statistics), np.zeros((chain.size, chain.size))
        for span in chain.spans.values():  # terms that vanish at a stationary point
            curvature[span, span.stop] = curvature[span.stop, span] = score[span]
            curvature[span.stop, span.stop] = score[span.stop]
        observed = np.eye(directions.shape[1]) + directions.T @ curvature @ directions
        for slopes, variance in zip(self._slopes, self._pairs.score_variance(), strict=True):
            moves = directions.T @ slopes.reshape(chain.size, len(variance))
            observed -= moves @ variance @ moves.T
        return observed

    def differenced(self, directions: Floats) -> Floats:
        chain, step = self.chain, self.step
        means = step.frame.read_cells()
        length = 3e-5 * np.sqrt(len(step.frame.order))

        def score(theta: Floats) -> Floats:
            self.clock.remaining()
            return chain.score(theta, Expectation(chain, theta, step.known).summarise()[0])

        changes = [score(step.theta - length * way) - score(step.theta + length * way) for way in directions.T]
        step.frame.write_cells(means)
        return np.reshape(changes, (len(changes), chain.size)) @ directions / (2 * length)

    def cell_variances(self, root: Floats, by_pairs: bool = True) -> Floats:
        """The delta method: how much the conditional means vary when the parameters vary by root @ N(0, I)."""
        frame = self.step.frame
        moves = [np.tensordot(root.T, slopes, 1) for slopes in self._slopes]
        if by_pairs and self.independent_rows:
            return np.maximum(self._pairs.cell_variances(moves), 0.0)
        variances, force = np.zeros(len(frame.cell_row)), np.zeros(len(frame.cell_row))
        for direction in range(root.shape[1]):
            for group in frame.groups:
                pulls = frame.matrix[group.rows] @ moves[group.regime][direction].T
                force[group.cells] = np.take_along_axis(pulls.T, group.variables, axis=0)
            variances += self.step.covariance_times(force) ** 2
        return variances

    def undetermined(self, directions: Floats, variances: Floats) -> Ints:
        """The cells whose means move along directions that the data leave open."""
        if not directions.shape[1]:
            return np.zeros(len(variances), dtype=bool)
        probes = directions @ np.random.default_rng(0).standard_normal((directions.shape[1], 2))
        return self.cell_variances(probes, by_pairs=False) > 1e-8 * np.maximum(variances, 1e-12) / len(
            self.step.frame.order
        )
