"""The two steps of stochastic EM (Celeux and Diebolt, 1985) for a normal mixture whose unknown cells have intervals."""

from __future__ import annotations

import numpy as np

from emdsl.families.mixture.components import Mixtures
from emdsl.families.mixture.em import Sample, Sums, k_means, maximise, unfitted_mixtures
from emdsl.numerics.arrays import Floats, Ints
from emdsl.numerics.intervals import interval_quantile


class Chain:
    """A completed matrix, and the component of each of its rows."""

    def __init__(self, sample: Sample, start: Floats, size: int, generator: np.random.Generator) -> None:
        self.sample, self.matrix, self.size, self.generator = sample, start.copy(), size, generator
        assert sample.intervals is not None
        self.unknown, self.intervals = np.isnan(sample.matrix), sample.intervals
        emphases = np.sqrt(generator.exponential(size=start.shape[1])) / np.maximum(start.std(axis=0), 1.0)
        self.component = k_means(start * emphases, size, generator).argmax(axis=1)

    def draw(self, mixture: Mixtures) -> None:
        """One sweep of a Gibbs sampler."""
        precisions = np.asarray(np.linalg.inv(mixture.covariances), float)
        if self.size > 1:
            self._draw_components(mixture, precisions)
        self._draw_cells_singly(mixture.means, precisions)
        for at, rows in enumerate(self._members()):
            rows = rows[self.unknown[rows].sum(axis=1) > 1]
            self._draw_cells_together(rows, mixture.means[at], mixture.covariances[at], precisions[at])

    def _members(self) -> list[Ints]:
        return [np.flatnonzero(self.component == at) for at in range(self.size)]

    def estimate(self, floors: Floats, ridge: float) -> Mixtures:
        parts = [(self.sample.weights[rows], self.matrix[rows]) for rows in self._members()]
        sums = Sums(
            np.array([weights.sum() for weights, _ in parts]),
            np.array([weights @ values for weights, values in parts]),
            np.array([(values.T * weights) @ values for weights, values in parts]),
        )
        at_zero = unfitted_mixtures([self.size], np.zeros(self.matrix.shape[1]))
        return maximise(at_zero, sums, floors, ridge)

    def _draw_components(self, mixture: Mixtures, precisions: Floats) -> None:
        roots = np.linalg.cholesky(precisions)
        distances = [
            (((self.matrix - mean) @ root) ** 2).sum(axis=1) for mean, root in zip(mixture.means, roots, strict=True)
        ]
        log_weights = (
            np.log(mixture.counts) + np.log(np.einsum("caa->ca", roots)).sum(axis=1) - np.transpose(distances) / 2
        )
        self.component = (log_weights + self.generator.gumbel(size=log_weights.shape)).argmax(axis=1)

    def _draw_cells_singly(self, means: Floats, precisions: Floats) -> None:
        deviations = self.matrix - means[self.component]
        for column in np.flatnonzero(self.unknown.any(axis=0)):
            rows = np.flatnonzero(self.unknown[:, column])
            couplings = precisions[self.component[rows], column]
            slopes = np.einsum("rp,rp->r", couplings, deviations[rows])
            room = self.intervals[:, rows, column] - self.matrix[rows, column]
            moves = self._moves(slopes, couplings[:, column], room)
            self.matrix[rows, column] += moves
            deviations[rows, column] += moves

    def _draw_cells_together(self, rows: Ints, mean: Floats, covariance: Floats, precision: Floats) -> None:
        """Along a random line that follows their correlation. Singly, cells that nearly fix each other hardly move."""
        values, unknown = self.matrix[rows], self.unknown[rows]
        directions = self.generator.standard_normal(values.shape) @ covariance * unknown
        couplings = directions @ precision
        ends = (self.intervals[:, rows] - values) / np.where(unknown, directions, 1.0)
        room = np.array([ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)])
        slopes, curvatures = (couplings * (values - mean)).sum(axis=1), (couplings * directions).sum(axis=1)
        self.matrix[rows] += directions * self._moves(slopes, curvatures, room)[:, None]

    def _moves(self, slopes: Floats, curvatures: Floats, room: Floats) -> Floats:
        """Draws of t within `room`, (2, draws), where the log density is -slope * t - curvature * t^2 / 2."""
        mean, deviation = -slopes / curvatures, 1 / np.sqrt(curvatures)
        lower, upper = (room - mean) / deviation
        return mean + deviation * interval_quantile(lower, upper, self.generator.uniform(1e-9, 1 - 1e-9, len(mean)))
