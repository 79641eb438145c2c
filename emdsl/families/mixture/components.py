"""Normal mixtures, and the distribution of a row's missing coordinates under each of their components.

With precision matrix P, the missing coordinates m of a row have covariance inv(P[m, m]). Rows with equally many
missing coordinates form a block, which is conditioned on all the components of several mixtures at once. The
components are the last axis of every array, so that each step is one long vector operation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from emdsl.numerics.arrays import Floats, Ints, Mask

SINGLE: Any = np.float32  # EM needs no more digits, and runs twice as fast
BLOCK_ENTRIES = 250_000  # of a block's largest array, which then stays in the processor's cache
LARGEST_SWEPT = 16  # larger matrices are inverted faster one at a time
# Weights come from a flattened likelihood. No component is exactly right, and the average of several predicts better.
TEMPERING = 0.7


@dataclass(frozen=True)
class WithoutRow:
    """Components after a rank-one downdate that takes out the row in question. Arrays are (rows, components)."""

    log_weights: Floats
    distances: Floats
    stretch: Floats  # multiplies the row's residuals
    rescaling: Floats  # the covariance V of missing coordinates becomes rescaling * (V - downdate * residuals^2)
    downdate: Floats


@dataclass(frozen=True)
class Mixtures:
    """Several mixtures over the same coordinates, with their components end to end.

    A component is fitted as a normal distribution, and predicts as a Student distribution with `df` degrees of freedom.
    So a row that is far from every component is shared among them, and its cells get wider intervals.
    """

    sizes: Ints  # (mixtures,): how many components each has
    counts: Floats  # (components,): the rows that each was fitted to
    means: Floats  # (components, coordinates)
    covariances: Floats  # (components, coordinates, coordinates)
    df: float
    prior_rows: float  # the weight of its mixture's pooled covariance in each component's

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owner(self) -> Ints:
        """(components,): the mixture of each."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def take(self, chosen: Mask) -> Mixtures:
        """Those mixtures for which `chosen`, (mixtures,), is true."""
        kept = chosen[self.owner]
        arrays = self.sizes[chosen], self.counts[kept], self.means[kept], self.covariances[kept]
        return Mixtures(*arrays, self.df, self.prior_rows)

    def add_up(self, values: Floats) -> Floats:
        """From (..., components) to the sums within mixtures, (..., mixtures)."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def normalised(self, log_weights: Floats) -> Floats:
        """(..., components): weights that add up to 1 within each mixture."""
        largest = np.maximum.reduceat(log_weights, self.starts, axis=-1)
        # Weights too small to matter would be subnormal numbers, which are slow.
        weights = np.exp(np.maximum(log_weights - np.repeat(largest, self.sizes, axis=-1), -25))
        return weights / np.repeat(self.add_up(weights), self.sizes, axis=-1)

    def without_row(self, shares: Floats, distances: Floats, log_determinants: Floats, dimensions: Any) -> WithoutRow:
        """For rows that had these `shares` in the components, and have `dimensions` observed coordinates."""
        counts, prior = self.counts.astype(shares.dtype), self.prior_rows
        rest = np.maximum(counts - shares, 0.05)
        growth, rescaling = counts / rest, (counts + prior) / (rest + prior)
        in_pooled = prior * len(self.sizes) / float(self.counts.sum())
        removed = shares * (growth + in_pooled) / (counts + prior)
        remaining = np.maximum(1 - removed * distances, 0.1)
        distances = growth**2 * distances / (remaining * rescaling)
        log_determinants = log_determinants + dimensions * np.log(rescaling) + np.log(remaining)
        log_weights = np.log(rest) + log_density(distances, log_determinants, dimensions, self.df)
        return WithoutRow(log_weights, distances, growth / remaining, rescaling, removed / remaining)


@dataclass(frozen=True)
class Block:
    rows: Ints  # (rows,): positions in the matrix
    missing: Ints  # (missing, rows): each row's missing coordinates, ascending
    values: Floats  # (rows, coordinates), 0 where missing
    observed: Mask  # (rows, coordinates)

    def take(self, chosen: Mask) -> Block:
        return Block(self.rows[chosen], self.missing[:, chosen], self.values[chosen], self.observed[chosen])

    @property
    def observed_count(self) -> int:
        return self.values.shape[1] - len(self.missing)

    @property
    def places(self) -> tuple[Ints, Ints]:
        """Indexes the missing entries of a (rows, coordinates, ...) array, as (missing, rows, ...)."""
        return np.arange(len(self.rows)), self.missing

    @property
    def pairs(self) -> Ints:
        """(missing, missing, rows): positions in a flattened coordinates x coordinates matrix."""
        return self.missing[:, None] * self.values.shape[1] + self.missing[None]


def blocks_of(matrix: Floats, components: int) -> list[Block]:
    """`matrix` is (rows, coordinates), with NaN where missing."""
    holes, blocks = np.isnan(matrix), []
    counts = holes.sum(axis=1)
    for count in np.unique(counts).tolist():
        alike = np.flatnonzero(counts == count)
        height = max(BLOCK_ENTRIES // (components * max(count**2, matrix.shape[1])), 4)
        if components == 1:  # each block reads the whole precision matrix, so a wide table needs tall blocks
            height = max(height, min(matrix.shape[1] // 5, 8 * height))
        for rows in np.array_split(alike, -(-len(alike) // height)):
            missing = np.nonzero(holes[rows])[1].reshape(len(rows), count).T
            blocks.append(Block(rows, missing, np.where(holes[rows], 0.0, matrix[rows]), ~holes[rows]))
    return blocks


@dataclass(frozen=True)
class Conditional:
    """A block's rows under each component."""

    deviations: Floats  # (rows, coordinates, components): from the mean, with conditional means where missing
    covariances: Floats  # (missing, missing, rows, components)
    distances: Floats  # (rows, components): squared Mahalanobis distances of the observed coordinates
    log_determinants: Floats  # (rows, components): of the observed coordinates' covariance


class Conditioner:
    """The mixtures' precision matrices, laid out for conditioning blocks in the given floating-point type."""

    def __init__(self, mixtures: Mixtures, dtype: Any = np.float64) -> None:
        self.mixtures, self.dtype = mixtures, dtype
        precisions = np.linalg.inv(mixtures.covariances).transpose(1, 2, 0)
        width = len(precisions)
        self.precisions = np.ascontiguousarray(precisions, dtype)  # (coordinates, coordinates, components)
        self.means = np.ascontiguousarray(mixtures.means.T, dtype)  # (coordinates, components)
        self.counts = mixtures.counts.astype(dtype)
        self.log_determinants = np.linalg.slogdet(mixtures.covariances)[1].astype(dtype)
        # [values, observed] @ this is P (values - mean) over the observed coordinates, for every component.
        self._gradient_map = np.vstack([self.precisions, -self.means[:, None] * self.precisions]).reshape(2 * width, -1)

    def condition(self, block: Block) -> Conditional:
        values, places = block.values.astype(self.dtype), block.places
        gradients = (np.hstack([values, block.observed]) @ self._gradient_map).reshape(*values.shape, -1)
        deviations = values[:, :, None] - self.means
        covariances, log_determinants = inverted(self.precisions.reshape(-1, len(self.counts))[block.pairs])
        deviations[places] = -np.einsum("abrc,brc->arc", covariances, gradients[places])
        distances = np.maximum(np.einsum("rpc,rpc->rc", deviations, gradients), 0)
        return Conditional(deviations, covariances, distances, self.log_determinants + log_determinants)

    def deviance(self, block: Block) -> float:
        """Under one normal model: minus twice the log-likelihood of the observed coordinates, up to a constant."""
        given = self.condition(block)
        return float((given.distances + given.log_determinants).sum())

    def posterior(self, block: Block, given: Conditional, fitted: Mask) -> tuple[Floats, Floats]:
        """Each component's log weight, up to a constant, and the factor on its covariance: (rows, components).

        The rows that the mixtures were `fitted` to, (rows,), are first taken out of the components that hold them.
        Otherwise they would seem closer to those than a new row could be, and get intervals that are too narrow.
        """
        mixtures, observed = self.mixtures, block.observed_count
        distances, factors = given.distances, np.ones(1)
        log_weights = np.log(self.counts) + log_density(distances, given.log_determinants, observed, mixtures.df)
        if fitted.any():
            shares = mixtures.normalised(log_weights) * fitted[:, None]
            others = mixtures.without_row(shares, distances, given.log_determinants, observed)
            log_weights, distances, factors = others.log_weights, others.distances, others.rescaling
        factors = factors * (mixtures.df + distances) / (mixtures.df + observed)
        return log_weights, factors


def log_density(distances: Floats, log_determinants: Floats, dimensions: Any, df: float) -> Floats:
    """Of a Student distribution, without the terms that all components share."""
    return -0.5 * (log_determinants + (df + dimensions) * np.log1p(distances / df))


def inverted(matrices: Floats) -> tuple[Floats, Floats]:
    """Inverses and log-determinants of positive definite matrices, (size, size, ...), which may be overwritten."""
    size = len(matrices)
    if size > LARGEST_SWEPT or 4 * matrices[:1, :1].size < size**2:
        inverses, log_determinants = _inverted_by_halves(np.ascontiguousarray(np.moveaxis(matrices, (0, 1), (-2, -1))))
        return np.moveaxis(inverses, (-2, -1), (0, 1)), log_determinants
    pivots = np.empty(matrices.shape[1:], matrices.dtype)
    for at in range(size):  # the sweep operator, which ends at minus the inverse
        column = matrices[at].copy()
        pivots[at] = column[at]
        row = column / pivots[at]
        matrices -= column[:, None] * row
        row[at] = -1 / pivots[at]
        matrices[at] = matrices[:, at] = row
    return np.negative(matrices, out=matrices), np.log(pivots).sum(axis=0)


def _inverted_by_halves(stack: Floats) -> tuple[Floats, Floats]:
    """The same for (..., size, size), through Schur complements. Matrix products are far faster than LAPACK."""
    if (size := stack.shape[-1]) <= LARGEST_SWEPT:
        return np.linalg.inv(stack).astype(stack.dtype), np.linalg.slogdet(stack)[1]
    head, tail = slice(size // 2), slice(size // 2, size)
    first, first_determinants = _inverted_by_halves(stack[..., head, head])
    slopes = first @ stack[..., head, tail]
    last, last_determinants = _inverted_by_halves(stack[..., tail, tail] - stack[..., tail, head] @ slopes)
    inverses, cross = np.empty_like(stack), -slopes @ last
    inverses[..., head, head], inverses[..., tail, tail] = first - cross @ slopes.swapaxes(-1, -2), last
    inverses[..., head, tail], inverses[..., tail, head] = cross, cross.swapaxes(-1, -2)
    return inverses, first_determinants + last_determinants
