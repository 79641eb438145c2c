"""The observed information, and the variance that the parameters' uncertainty adds to each cell.

While rows are independent, Louis's formula gives the information exactly: the complete-data information less the
conditional variance of the score. Both it and the cells' variances need one quadratic form for each pair of missing
cells in a row, so they cost time linear in the cells. Totals tie rows together; the exact score is then differenced.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from emdsl.families.normal.estep import Expectation
from emdsl.families.normal.model import FactoredNormal, Statistics
from emdsl.numerics.arrays import Floats, Ints, from_entries, joined, runs
from emdsl.settings import Clock

UNINFORMED = 1e-6  # a direction with less than this share of the complete-data information
MOST_PARAMETERS = 2_600
LONGEST_BATCH = 256  # pairs
ENTRIES_AT_ONCE = 200_000  # few and large products keep other threads from waiting for the interpreter


@dataclass(frozen=True)
class Information:
    root: Floats  # (parameters, directions): the parameters' covariance is root @ root.T
    undetermined_directions: Floats  # those that the data leave undetermined
    ascent: Floats | None  # at a saddle point
    rate: float  # the largest fraction of missing information, which is EM's rate of convergence


class RowPairs:
    """Each unordered pair of missing cells in a row, in padded batches of pairs of the same two variables."""

    def __init__(self, step: Expectation) -> None:
        self.step, self.frame = step, step.frame
        self.filled = step.frame.filled(step.means)
        frame, k = step.frame, step.frame.k
        self.upper = [np.triu_indices(len(group.cells)) for group in frame.groups]
        keys, rows, kind = [], [], np.min_scalar_type(len(frame.regimes) * k * k)
        for group, (one, other) in zip(frame.groups, self.upper, strict=True):
            variables = group.variables.astype(kind)
            keys.append(((group.regime * k + variables[one]) * k + variables[other]).ravel())
            rows.append(np.tile(np.arange(group.rows.start, group.rows.stop, dtype=np.int32), len(one)))
        key = joined(keys, kind)
        sizes = np.bincount(key)
        length = int(np.clip(len(key) // (4 * max(int((sizes > 0).sum()), 1)), frame.width // 2 + 1, LONGEST_BATCH))
        batches = -(-sizes // length)
        padding = batches * length - sizes
        self.keys = np.repeat(np.arange(len(sizes)), batches)  # (batches,): regime and variables, in one number
        self.places = np.empty(len(key), dtype=np.int64)  # (pairs,): in the flattened batches
        self.places[np.argsort(key, kind="stable")] = np.arange(len(key)) + np.repeat(padding.cumsum() - padding, sizes)
        self.rows = self._batched(joined(rows, np.int32), length)
        self.runs = list(runs(len(self.keys), max(ENTRIES_AT_ONCE // (max(length, frame.width) * frame.width), 1)))

    def _batched(self, values: np.ndarray, length: int) -> np.ndarray:
        """From (pairs,) to (batches, length), padded with zeros."""
        padded = np.zeros((len(self.keys), length), dtype=values.dtype)
        padded.reshape(-1)[self.places] = values
        return padded

    def score_variance(self) -> Floats:
        """For each regime, the form that takes two derivatives of the precision to the covariance of their scores."""
        frame, k = self.frame, self.frame.k
        blocks = self.step.row_covariances
        covariances = joined([block[upper].ravel() for block, upper in zip(blocks, self.upper, strict=True)])
        weights = self._batched(covariances, self.rows.shape[1])

        def products(run: slice) -> tuple[Ints, Floats]:
            rows, (keys, firsts) = self.filled.take(self.rows[run], axis=0), np.unique(self.keys[run], True)
            return keys, np.add.reduceat((rows * weights[run, :, None]).swapaxes(1, 2) @ rows, firsts)

        total = np.zeros((len(frame.regimes), k, k, frame.width, frame.width))
        tasks: list[Callable[[], Any]] = [partial(self._covariance_products, regime) for regime in range(len(total))]
        tasks += [partial(products, run) for run in self.runs]
        answers = frame.map(lambda task: task(), tasks)
        for keys, found in answers[len(total) :]:
            total.reshape(-1, frame.width, frame.width)[keys] += found
        for regime in range(len(total)):
            fourth = answers[regime].reshape(k, k, k, k)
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
                        step.pattern_covariances[position] * np.sqrt(group.repeats),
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
        """`moves` holds, for each regime, (directions, k, width): the precision's change along each direction."""
        frame, k, batched = self.frame, self.frame.k, np.empty(self.rows.shape)
        flat = [move.reshape(len(move), k * frame.width) for move in moves]
        middles = np.array([(move.T @ move).reshape(k, frame.width, k, frame.width) for move in flat])

        def evaluate(run: slice) -> None:
            rows, keys = self.filled.take(self.rows[run], axis=0), self.keys[run]
            batched[run] = np.einsum("bnw,bnw->bn", rows @ middles[keys // k**2, keys // k % k, :, keys % k], rows)

        frame.map(evaluate, self.runs)
        forms = batched.take(self.places)
        variances, taken = np.zeros(len(frame.cell_row)), 0
        for group, covariance, (one, other) in zip(frame.groups, self.step.row_covariances, self.upper, strict=True):
            upper = forms[taken : taken + len(one) * len(group.pattern)].reshape(len(one), -1)
            taken += upper.size
            square = np.empty(covariance.shape)
            square[one, other] = square[other, one] = upper
            variances[group.cells] = np.einsum("acn,acn->an", np.einsum("abn,bcn->acn", covariance, square), covariance)
        return variances


def louis(
    normal: FactoredNormal, theta: Floats, directions: Floats, statistics: Statistics, score_variance: Floats
) -> Floats:
    """The observed information along directions in which the complete-data information is the identity."""
    score, curvature = normal.score(theta, statistics), np.zeros((normal.size, normal.size))
    for span in normal.spans.values():  # terms that vanish at a stationary point
        curvature[span, span.stop] = curvature[span.stop, span] = score[span]
        curvature[span.stop, span.stop] = score[span.stop]
    observed = np.eye(directions.shape[1]) + directions.T @ curvature @ directions
    for active, variance in zip(normal.active, score_variance, strict=True):
        moves = directions.T @ normal.precision_slopes(theta, active).reshape(normal.size, len(variance))
        observed -= moves @ variance @ moves.T
    return observed


def differenced(
    normal: FactoredNormal, theta: Floats, directions: Floats, rows: float, expect: Callable[[Floats], Statistics]
) -> Floats:
    """The same, from central differences of the score."""
    length = 3e-5 * np.sqrt(rows)
    ends = [[theta + sign * length * way for way in directions.T] for sign in (-1, 1)]
    below, above = (
        np.reshape([normal.score(at, expect(at)) for at in side], (len(side), normal.size)) for side in ends
    )
    return (below - above) @ directions / (2 * length)


def decompose(observed: Floats, directions: Floats, aliased: Floats) -> Information:
    shares, vectors = np.linalg.eigh((observed + observed.T) / 2)
    informed, turned = shares > UNINFORMED, directions @ vectors
    root = turned[:, informed] / np.sqrt(shares[informed])
    return Information(
        # The symmetric root does not depend on the eigenvectors' signs, so a seed gives the same draws anywhere.
        root=root @ vectors.T if informed.all() else root,
        undetermined_directions=np.hstack([turned[:, ~informed], aliased * np.abs(directions).max(initial=0.0)]),
        ascent=turned[:, 0] if len(shares) and shares[0] < -100 * UNINFORMED else None,
        rate=float(1 - shares[informed].min(initial=1.0)),
    )


class Uncertainty:
    """The information at the parameters of `step`, and its effect on the cells. Directions are columns."""

    def __init__(self, step: Expectation, clock: Clock) -> None:
        self.step, self.normal, self.clock = step, step.normal, clock
        self.independent_rows = step.known is None or not step.known.across_rows.any()

    @cached_property
    def _pairs(self) -> RowPairs:
        return RowPairs(self.step)

    def information(self, statistics: Statistics) -> Information:
        normal, step = self.normal, self.step
        directions, aliased = normal.whitening(step.theta, statistics)
        if self.independent_rows:
            return decompose(
                louis(normal, step.theta, directions, statistics, self._pairs.score_variance()), directions, aliased
            )

        def expect(theta: Floats) -> Statistics:
            self.clock.remaining()
            return Expectation(normal, theta, step.known, iterating=True).summarise()[0]

        observed = differenced(normal, step.theta, directions, len(step.frame.order), expect)
        return decompose(observed, directions, aliased)

    def _moves(self, root: Floats) -> list[Floats]:
        return [
            np.tensordot(root.T, self.normal.precision_slopes(self.step.theta, active), 1)
            for active in self.normal.active
        ]

    def gradients(self, root: Floats) -> Iterator[Floats]:
        """For each direction of the parameters, (cells,): the change in the gradient of -log-density at the means."""
        frame, moves = self.step.frame, self._moves(root)
        filled = [frame.group_rows(group, self.step.means[group.cells]) for group in frame.groups]
        for direction in range(root.shape[1]):
            gradient = np.zeros(len(frame.cell_row))
            for group, rows in zip(frame.groups, filled, strict=True):
                by_variable = rows @ moves[group.regime][direction].T
                gradient[group.cells] = np.take_along_axis(by_variable.T, group.variables, axis=0)
            yield gradient

    def cell_variances(self, root: Floats, by_pairs: bool = True) -> Floats:
        """The delta method: how much the conditional means vary when the parameters vary by root @ N(0, I)."""
        if by_pairs and self.independent_rows:
            return np.maximum(self._pairs.cell_variances(self._moves(root)), 0.0)
        squares = (self.step.covariance_times(gradient) ** 2 for gradient in self.gradients(root))
        return sum(squares, np.zeros(len(self.step.frame.cell_row)))

    def undetermined(self, directions: Floats, variances: Floats) -> Ints:
        """The cells whose means move along directions that the data leave open."""
        if not directions.shape[1]:
            return np.zeros(len(variances), dtype=bool)
        probes = directions @ np.random.default_rng(0).standard_normal((directions.shape[1], 2))
        return self.cell_variances(probes, by_pairs=False) > 1e-8 * np.maximum(variances, 1e-12) / len(
            self.step.frame.order
        )
