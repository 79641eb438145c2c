"""EM for several normal mixtures at once, on rows with missing coordinates.

Each component's covariance is shrunk towards the pooled one of its mixture. A row's weights come from the components
as they would be without that row, so that a small component cannot keep a row merely because it was fitted to it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from emdsl.families.mixture.components import SINGLE, Block, Conditional, Conditioner, Mixtures, blocks_of
from emdsl.families.mixture.truncation import truncate
from emdsl.numerics.arrays import Floats, Ints, Mask

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # like `map`, perhaps on several threads

NORMAL_DF, MIXTURE_DF = 1e6, 10.0
MEAN_PRIOR_ROWS = 0.1  # at the overall mean. It leaves something of a component when its only row is taken out
POOLED_PRIOR_ROWS = 0.45  # for each coordinate
LONGEST_STEP = 30.0  # of an extrapolation, in rounds
# EM is stopped early. Mixtures that have not converged differ more, and their average predicts as well.
K_MEANS_ROUNDS, EARLY_ROUNDS, LAST_ROUNDS = 3, 2, 2


@dataclass(frozen=True)
class Sample:
    """The rows that a model is fitted to."""

    matrix: Floats  # (rows, coordinates), with NaN where missing. Each coordinate has about mean 0 and variance 1
    weights: Floats  # (rows,), about 1 on average
    each: Map = map
    intervals: Floats | None = None  # (2, rows, coordinates): where censored cells lie. Only `fit_normal` heeds them

    def condition(self, conditioner: Conditioner, block: Block) -> Conditional:
        """Given the rows' intervals too, whose chance then enters the likelihood through the log-determinants."""
        given = conditioner.condition(block)
        if self.intervals is None:
            return given
        intervals, centres = self.intervals[:, block.rows, block.missing], conditioner.means[block.missing]
        cut = truncate(given.deviations[block.places] + centres, given.covariances, intervals)
        given.deviations[block.places] = cut.means - centres
        return replace(given, covariances=cut.covariances, log_determinants=given.log_determinants - 2 * cut.log_mass)


@dataclass(frozen=True)
class Sums:
    """Expected sufficient statistics, about the components' present means."""

    counts: Floats  # (components,)
    deviations: Floats  # (components, coordinates)
    products: Floats  # (components, coordinates, coordinates)

    def __add__(self, other: Sums) -> Sums:
        return Sums(self.counts + other.counts, self.deviations + other.deviations, self.products + other.products)

    def centred(self, means: Floats) -> tuple[Floats, Floats]:
        """The new means, and the sums of products about them."""
        shifts = self.deviations / self.counts[:, None]
        return means + shifts, self.products - self.counts[:, None, None] * _outer(shifts)


@dataclass(frozen=True)
class Estimate:
    """Mixtures, with what is needed to take any one row out of them again."""

    mixtures: Mixtures
    shares: Floats  # (rows, components): the weight that each row had in each component

    def take(self, chosen: Mask) -> Estimate:
        """Those mixtures for which `chosen`, (mixtures,), is true."""
        return Estimate(self.mixtures.take(chosen), self.shares[:, chosen[self.mixtures.owner]])


def one_normal(mean: Floats, covariance: Floats, rows: float) -> Mixtures:
    return Mixtures(
        np.ones(1, dtype=int), np.array([rows]), mean[None], (covariance + covariance.T)[None] / 2, NORMAL_DF, 0.0
    )


def expected_moments(sample: Sample, blocks: Sequence[Block], normal: Mixtures) -> tuple[Floats, Floats]:
    """One E-step of a single normal model: the mean, and the sums of products about it."""
    conditioner = Conditioner(normal)

    def sums(block: Block) -> Sums:
        return _sums(block, sample.condition(conditioner, block), sample.weights[block.rows, None])

    means, products = reduce(add, sample.each(sums, blocks)).centred(normal.means)
    return means[0], products[0]


def fit_normal(
    sample: Sample, rounds: int, prior_rows: float = 1.0, start: Mixtures | None = None, tolerance: float = 0.01
) -> Estimate:
    """One normal model. `prior_rows` is the weight of a prior that the coordinates are uncorrelated.

    Every second round is extrapolated, by SQUAREM (Varadhan and Roland, 2008).
    """
    rows, width = float(sample.weights.sum()), sample.matrix.shape[1]
    blocks = blocks_of(sample.matrix, 1)
    normal = start or one_normal(np.zeros(width), np.eye(width), rows)
    path = [np.vstack([normal.means, normal.covariances[0]])]  # the mean, above the covariance
    for left in reversed(range(rounds)):
        mean, products = expected_moments(sample, blocks, one_normal(path[-1][0], path[-1][1:], rows))
        path.append(np.vstack([mean, (products + prior_rows * np.eye(width)) / (rows + prior_rows)]))
        if len(path) < 3 or not left:
            continue
        # Changes are relative to the covariance itself, so that a near identity among columns is followed to its end.
        whiten = np.linalg.inv(np.linalg.cholesky(path[-1][1:]))
        step, bend = path[1] - path[0], path[2] - 2 * path[1] + path[0]
        sizes = [
            float(np.linalg.norm(np.vstack([change[:1], whiten @ change[1:]]) @ whiten.T)) for change in (step, bend)
        ]
        length = min(max(sizes[0] / (sizes[1] + 1e-300), 1.0), LONGEST_STEP)
        if length * sizes[0] < tolerance * np.sqrt(width):
            break
        while length > 1.01 and not _is_safe(path[0] + 2 * length * step + length**2 * bend, whiten):
            length = (length + 1) / 2
        path = [path[0] + 2 * length * step + length**2 * bend if length > 1.01 else path[2]]
    return Estimate(one_normal(path[-1][0], path[-1][1:], rows), sample.weights[:, None])


def _is_safe(proposal: Floats, whiten: Floats) -> bool:
    """Whether its covariance is within a factor of five of the one that `whiten` makes the identity."""
    ratios = np.linalg.eigvalsh(whiten @ proposal[1:] @ whiten.T)
    return bool(ratios[0] > 0.2 and ratios[-1] < 5)


def unfitted_mixtures(sizes: Sequence[int], mean: Floats) -> Mixtures:
    """For `maximise` to start from, with sums that are taken about this mean."""
    total, prior_rows = sum(sizes), POOLED_PRIOR_ROWS * len(mean)
    return Mixtures(np.array(sizes), np.ones(total), np.tile(mean, (total, 1)), np.zeros(0), MIXTURE_DF, prior_rows)


def fit_mixtures(
    sample: Sample,
    normal: Mixtures,
    sizes: Sequence[int],
    emphases: Floats,
    floors: Floats,
    ridge: float,
    late: Ints,
    generator: np.random.Generator,
) -> Estimate:
    """Mixtures of these sizes, each started by k-means on the rows as `normal` completes them.

    `emphases`, (mixtures, coordinates), weights the coordinates in k-means. `floors`, (coordinates,), is added to the
    variances, so that no component collapses onto a value that many rows share. `ridge` is the weight, in rows, of a
    prior that the coordinates are uncorrelated.

    The rows `late` join for the last round only. They have not shaped the clusters, so they can be taken out exactly.
    """
    total = sum(sizes)
    blocks, weights = blocks_of(sample.matrix, total), sample.weights[:, None].astype(SINGLE)
    first = list(sample.each(Conditioner(normal).condition, blocks))
    completed = np.empty(sample.matrix.shape, SINGLE)
    for block, given in zip(blocks, first, strict=True):
        completed[block.rows] = given.deviations[:, :, 0]
    early = ~np.isin(np.arange(len(completed)), late)
    shares = np.zeros((len(completed), total), SINGLE)
    shares[early] = weights[early] * np.hstack(
        [
            k_means(completed[early] * emphasis.astype(SINGLE), size, generator)
            for size, emphasis in zip(sizes, emphases, strict=True)
        ]
    )
    mixtures = unfitted_mixtures(sizes, normal.means[0])

    def first_sums(at: int) -> Sums:
        deviations, covariances = (array.astype(SINGLE) for array in (first[at].deviations, first[at].covariances))
        return _sums(
            blocks[at], replace(first[at], deviations=deviations, covariances=covariances), shares[blocks[at].rows]
        )

    sums = reduce(add, sample.each(first_sums, range(len(blocks))))
    estimate = Estimate(maximise(mixtures, sums, floors, ridge), shares)
    early_blocks = [block.take(early[block.rows]) for block in blocks if early[block.rows].any()]
    return _iterate(sample, estimate, [*[early_blocks] * EARLY_ROUNDS, blocks], floors, ridge)


def refined(sample: Sample, estimate: Estimate, floors: Floats, ridge: float) -> Mixtures:
    """After some more rounds, on all the rows."""
    blocks = blocks_of(sample.matrix, len(estimate.mixtures.counts))
    return _iterate(sample, estimate, [blocks] * LAST_ROUNDS, floors, ridge).mixtures


def _iterate(
    sample: Sample, estimate: Estimate, rounds: Sequence[list[Block]], floors: Floats, ridge: float
) -> Estimate:
    """`rounds` has the rows of each."""
    weights = sample.weights[:, None].astype(SINGLE)
    for blocks in rounds:
        shares = np.zeros(estimate.shares.shape, SINGLE)
        step = partial(_expect, Conditioner(estimate.mixtures, SINGLE), estimate, weights, shares)
        estimate = Estimate(maximise(estimate.mixtures, reduce(add, sample.each(step, blocks)), floors, ridge), shares)
    return estimate


def _expect(conditioner: Conditioner, estimate: Estimate, weights: Floats, shares: Floats, block: Block) -> Sums:
    """It writes the block's rows of `shares`."""
    given = conditioner.condition(block)
    others = estimate.mixtures.without_row(
        estimate.shares[block.rows], given.distances, given.log_determinants, block.observed_count
    )
    shares[block.rows] = estimate.mixtures.normalised(others.log_weights) * weights[block.rows]
    return _sums(block, given, shares[block.rows])


def _sums(block: Block, given: Conditional, shares: Floats) -> Sums:
    """`shares` is (rows, components)."""
    width, total = block.values.shape[1], shares.shape[1]
    roots = np.sqrt(shares)
    weighted = np.ascontiguousarray((given.deviations * roots[:, None]).transpose(2, 1, 0))
    products = (weighted @ weighted.transpose(0, 2, 1)).astype(float)
    pairs, covariances = block.pairs.ravel(), (given.covariances * shares).reshape(-1, total)
    if total == 1:
        products += np.bincount(pairs, covariances[:, 0], width**2).reshape(width, width)
    elif len(pairs):
        entries = np.ones(len(pairs), shares.dtype), pairs, np.arange(len(pairs) + 1)
        products += (sparse.csc_array(entries, (width**2, len(pairs))) @ covariances).T.reshape(products.shape)
    return Sums(shares.sum(axis=0, dtype=float), (weighted @ roots.T[:, :, None])[:, :, 0].astype(float), products)


def maximise(mixtures: Mixtures, sums: Sums, floors: Floats, ridge: float) -> Mixtures:
    prior, prior_rows = MEAN_PRIOR_ROWS, mixtures.prior_rows
    sums += Sums(np.full(len(sums.counts), prior), -prior * mixtures.means, prior * _outer(mixtures.means))
    means, products = sums.centred(mixtures.means)
    pooled = np.add.reduceat(products, mixtures.starts) + ridge * np.eye(len(floors))
    pooled /= mixtures.add_up(sums.counts)[:, None, None] + ridge
    covariances = (products + prior_rows * pooled[mixtures.owner]) / (sums.counts + prior_rows)[:, None, None]
    covariances = (covariances + covariances.transpose(0, 2, 1)) / 2  # as a saved fit has them
    covariances += np.diag(floors) * np.where(mixtures.sizes > 1, 1.0, 0.1)[mixtures.owner, None, None]
    return replace(mixtures, counts=sums.counts, means=means, covariances=covariances)


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None]


def k_means(points: Floats, size: int, generator: np.random.Generator) -> Floats:
    """(rows, size): 1 for each row's cluster. A few rounds from random rows, since the starts are meant to differ."""
    centres = points[generator.choice(len(points), size, replace=False)]
    for _ in range(K_MEANS_ROUNDS):
        nearest = ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        members = np.eye(size, dtype=points.dtype)[nearest]
        centres = (members.T @ points + 1e-3 * centres) / (members.sum(axis=0)[:, None] + 1e-3)
    return members
