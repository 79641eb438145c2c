"""What each component predicts for a cell: a missing one, or an observed one as if it were missing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from emdsl.families.mixture.components import LARGEST_SWEPT, SINGLE, TEMPERING, Block, Conditioner, blocks_of, inverted
from emdsl.families.mixture.em import Estimate, Map
from emdsl.families.mixture.truncation import Truncated, truncate
from emdsl.numerics.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Prediction:
    """For some cells of one variable, which has one coordinate or, if it is a factor, several."""

    weights: Floats  # (cells, components): they add up to 1 within each mixture
    means: Floats  # (cells, coordinates, components)
    variances: Floats  # (cells, components): of the first coordinate

    def take(self, cells: Ints | slice) -> Prediction:
        return Prediction(self.weights[cells], self.means[cells], self.variances[cells])


@dataclass(frozen=True)
class Rows:
    """What is known of the rows whose missing cells are to be predicted."""

    matrix: Floats  # (rows, coordinates), with NaN where missing
    fitted: Mask  # (rows,): those that were in the fit
    intervals: Floats | None = None  # (2, rows, coordinates): where censored cells lie; infinite for the others

    def take(self, chosen: Ints | slice) -> Rows:
        intervals = None if self.intervals is None else self.intervals[:, chosen]
        return Rows(self.matrix[chosen], self.fitted[chosen], intervals)

    def unfitted(self) -> Rows:
        return replace(self, fitted=np.zeros(len(self.fitted), dtype=bool))


@dataclass(frozen=True)
class Joint:
    """The missing coordinates of a block's rows under each component, given the intervals of the censored ones."""

    weights: Floats  # (rows, components)
    means: Floats  # (missing, rows, components)
    covariances: Floats  # (missing, missing, rows, components)
    cavities: Floats  # as in `Truncated`

    @staticmethod
    def of(conditioner: Conditioner, block: Block, rows: Rows) -> Joint:
        given = conditioner.condition(block)
        log_weights, factors = conditioner.posterior(block, given, rows.fitted[block.rows])
        means = given.deviations[block.places] + conditioner.means[block.missing]
        covariances = given.covariances * factors
        if rows.intervals is None:
            cut = Truncated(np.zeros(1), means, covariances, np.array([means, np.einsum("aarc->arc", covariances)]))
        else:
            cut = truncate(means, covariances, rows.intervals[:, block.rows, block.missing])
        weights = conditioner.mixtures.normalised(TEMPERING * (log_weights + cut.log_mass))
        return Joint(weights, cut.means, cut.covariances, cut.cavities)


def predict_missing(conditioner: Conditioner, rows: Rows, spans: Sequence[slice]) -> list[Prediction]:
    """For each variable, its missing cells in the order of the rows. `spans` gives each variable's coordinates.

    A censored cell's weights allow for its interval, but its components are still to be cut to it.
    """
    holes, total = np.isnan(rows.matrix), len(conditioner.counts)
    slots = np.cumsum(holes).reshape(holes.shape) - 1
    weights = np.empty((len(holes), total), SINGLE)
    means, variances = np.empty((holes.sum(), total)), np.empty((holes.sum(), total), SINGLE)
    for block in blocks_of(rows.matrix, total):
        joint, at = Joint.of(conditioner, block, rows), slots[block.rows, block.missing]
        weights[block.rows], (means[at], variances[at]) = joint.weights, joint.cavities
    predictions = []
    for span in spans:
        some = holes[:, span.start]
        predictions.append(Prediction(weights[some], means[slots[some, span]], variances[slots[some, span.start]]))
    return predictions


def predict_observed(
    estimate: Estimate, matrix: Floats, rows: Ints, spans: Sequence[slice], each: Map = map
) -> list[Prediction]:
    """For each variable, its observed cells in these rows: given the row's other cells, by a fit without the row.

    Both omissions have a closed form. If Q is the precision of the row's observed coordinates and d their deviation,
    the coordinates J have residual inv(Q[J, J]) (Q d)[J] and covariance inv(Q[J, J]).
    """
    conditioner, matrix = Conditioner(estimate.mixtures, estimate.shares.dtype), matrix[rows]
    dtype, (height, width), total = conditioner.dtype, matrix.shape, len(conditioner.counts)
    positions = [np.arange(span.start, span.stop) for span in spans]
    first = np.concatenate([np.repeat(within, len(within)) for within in positions])
    second = np.concatenate([np.tile(within, len(within)) for within in positions])
    factors = [(span, (span.start <= first) & (first < span.stop)) for span in spans if span.stop > span.start + 1]
    gradients, precisions = np.empty((width, height, total), dtype), np.empty((len(first), height, total), dtype)
    distances, log_determinants = np.empty((2, height, total), dtype)
    by_component = np.ascontiguousarray(conditioner.precisions.transpose(2, 0, 1))

    def marginalise(block: Block) -> None:
        given = conditioner.condition(block)
        distances[block.rows], log_determinants[block.rows] = given.distances, given.log_determinants
        deviations = np.ascontiguousarray(given.deviations.transpose(2, 0, 1))
        gradients[:, block.rows] = (deviations @ by_component).transpose(2, 1, 0)
        cross = conditioner.precisions[block.missing]
        slopes = _times(given.covariances, cross)
        explained = np.einsum("arpc,arpc->prc", slopes, cross)[first]
        for span, entries in factors:
            square = np.einsum("arpc,arqc->pqrc", slopes[:, :, span], cross[:, :, span])
            explained[entries] = square.reshape(-1, *explained.shape[1:])
        precisions[:, block.rows] = conditioner.precisions[first, second, None] - explained

    list(each(marginalise, blocks_of(matrix, total * 2)))
    observed, predictions, done = ~np.isnan(matrix), [], 0
    observed_counts = observed.sum(axis=1, keepdims=True).astype(dtype)
    for span in spans:
        size, seen = span.stop - span.start, observed[:, span.start]
        covariances, log_precisions = inverted(precisions[done : done + size**2, seen].reshape(size, size, -1, total))
        done += size**2
        residuals = np.einsum("abrc,brc->arc", covariances, gradients[span, seen])
        rest = np.maximum(distances[seen] - np.einsum("arc,arc->rc", residuals, gradients[span, seen]), 0)
        dimensions, df = observed_counts[seen] - size, estimate.mixtures.df
        shares = estimate.shares[rows[seen]]
        others = estimate.mixtures.without_row(shares, rest, log_determinants[seen] + log_precisions, dimensions)
        variances = np.maximum(covariances[0, 0] - others.downdate * residuals[0] ** 2, 0.05 * covariances[0, 0])
        predictions.append(
            Prediction(
                estimate.mixtures.normalised(TEMPERING * others.log_weights),
                matrix[seen, span, None].astype(dtype) - (others.stretch * residuals).transpose(1, 0, 2),
                variances * others.rescaling * (df + others.distances) / (df + dimensions),
            )
        )
    return predictions


def _times(squares: Floats, wide: Floats) -> Floats:
    """The matrix products of (a, b, rows, components) and (b, rows, p, components), as (a, rows, p, components)."""
    if len(squares) <= LARGEST_SWEPT:
        return np.einsum("abrc,brpc->arpc", squares, wide)
    left, right = np.ascontiguousarray(squares.transpose(2, 3, 0, 1)), np.ascontiguousarray(wide.transpose(1, 3, 0, 2))
    return (left @ right).transpose(2, 0, 3, 1)
