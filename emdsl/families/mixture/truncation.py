"""Normal components, given that some of their coordinates lie in intervals.

The intervals are taken in turn, and each is replaced by the normal factor that matches its mean and variance. That
is one pass of expectation propagation, and exact for one interval.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from emdsl.families.mixture.calibration import FIRST_SCORES, WarpedNormals
from emdsl.numerics.arrays import Floats, Mask
from emdsl.numerics.intervals import interval_moments, interval_quantile, without_site

LEAST_VARIANCE_LEFT = 1e-6  # by an interval. With less, its factor could not be divided out again
FARTHEST = 30.0  # standard deviations from an interval. The distribution function underflows soon after


def unbounded(shape: tuple[int, ...]) -> Floats:
    """(2, *shape): intervals that say nothing."""
    return np.array([np.full(shape, -np.inf), np.full(shape, np.inf)])


@dataclass(frozen=True)
class Truncated:
    log_mass: Floats  # (rows, components): of all the row's intervals
    means: Floats  # (missing, rows, components)
    covariances: Floats  # (missing, missing, rows, components)
    cavities: Floats  # (2, missing, rows, components): each coordinate's mean and variance, given the others' intervals


def truncate(means: Floats, covariances: Floats, intervals: Floats) -> Truncated:
    """`intervals`, (2, missing, rows), has infinite ends where nothing is known."""
    means, log_mass = means.copy(), np.zeros(means.shape[1:])
    precisions, shifts = np.zeros((2, *means.shape))  # of the factors
    bounded = np.flatnonzero(np.isfinite(intervals).any(axis=(0, 2)))
    downdates = np.zeros((*log_mass.shape, len(bounded), len(means)))  # each lowers the covariance by its outer product
    for done, at in enumerate(bounded):
        earlier = downdates[:, :, :done]
        column = covariances[at] - (earlier[:, :, None, :, at] @ earlier)[:, :, 0].transpose(2, 0, 1)
        deviation = np.sqrt(column[at])
        moments = interval_moments(*((intervals[:, at, :, None] - means[at]) / deviation))
        left, mean = np.maximum(moments.variance, LEAST_VARIANCE_LEFT), means[at] + deviation * moments.mean
        precisions[at], shifts[at] = (1 / left - 1) / column[at], (mean / left - means[at]) / column[at]
        log_mass += moments.log_mass
        means += column * (moments.mean / deviation)
        downdates[:, :, done] = (column * (np.sqrt(1 - left) / deviation)).transpose(1, 2, 0)
    covariances = covariances - (downdates.swapaxes(2, 3) @ downdates).transpose(2, 3, 0, 1)
    variances = np.einsum("aarc->arc", covariances)
    centres, remaining = without_site(means, variances, precisions, shifts, LEAST_VARIANCE_LEFT)
    return Truncated(log_mass, means, covariances, np.array([centres, 1 / remaining]))


@dataclass(frozen=True)
class TruncatedNormals(WarpedNormals):
    """Each cell's components are cut to its interval. The weights already allow for the chance of it."""

    intervals: Floats  # (cells, 2), on the standard scale

    @staticmethod
    def of(normals: WarpedNormals, intervals: Floats) -> TruncatedNormals:
        lower, upper = normals.warp.forward(intervals).T[:, :, None]
        deviations = normals.deviations.astype(float)
        means = np.clip(normals.means, lower - FARTHEST * deviations, upper + FARTHEST * deviations)
        return TruncatedNormals(normals.warp, normals.weights, means, deviations, intervals)

    def take(self, cells: Mask | slice) -> TruncatedNormals:
        return replace(super().take(cells), intervals=self.intervals[cells])

    def below(self, points: Floats) -> Floats:
        points = np.hstack([self.intervals, np.clip(points, *self.intervals.T[:, :, None])])
        scores = (self.warp.forward(points)[:, :, None] - self.means[:, None]) / self.deviations[:, None]
        shares = ndtr(np.where(scores[:, :1] > 0, -scores, scores))  # only the lower tail keeps its digits
        return (shares[:, 2:] - shares[:, :1]) / (shares[:, 1:2] - shares[:, :1])

    def first_points(self) -> Floats:
        mean, deviation = self.pooled()
        lower, upper = (self.warp.forward(self.intervals).T[:, :, None] - mean) / deviation
        scores = interval_quantile(lower, upper, np.minimum(ndtr(FIRST_SCORES), 1 - 1e-15))
        return self.warp.backward(mean + deviation * scores)
