"""The cells of one column, each with its own distribution, given the bounds that concern it alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from emdsl.families.mixture.calibration import SCORES
from emdsl.families.mixture.ensemble import Ensemble
from emdsl.ir.kinds import Support, nearest_interval
from emdsl.numerics.arrays import Floats, Ints, Mask, runs
from emdsl.numerics.intervals import interval_quantile, log_mass

STEP = SCORES[1] - SCORES[0]
SMOOTH_NODES, STEPPED_NODES = 33, 161


@cache
def _quadrature(count: int) -> tuple[Floats, Floats]:
    nodes = np.linspace(SCORES[0], SCORES[-1], count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


@dataclass(frozen=True)
class Numbers:
    """Numeric cells. Each is a non-decreasing function of a standard normal score."""

    ensemble: Ensemble
    variable: int
    cells: Ints  # (cells,): in the system
    quantiles: Floats  # (cells, SCORES), on the standard scale and before the column's steps
    # (2, cells): bounds that cut the distribution off. None where the constraints' solver is to see to them.
    bounds: Floats | None = None

    @property
    def support(self) -> Support:
        return self.ensemble.coding.coders[self.variable].variable.support

    @property
    def has_steps(self) -> bool:
        return self.ensemble.shapes[self.variable].steps is not None

    def take(self, chosen: Ints | Mask | slice) -> Numbers:
        bounds = None if self.bounds is None else self.bounds[:, chosen]
        return replace(self, cells=self.cells[chosen], quantiles=self.quantiles[chosen], bounds=bounds)

    def at(self, scores: Floats) -> Floats:
        """Values on the data's scale. `scores` is (cells, points), or (points,) for all the cells alike."""
        if self.bounds is not None:
            lower, upper = self.scores_at(self.bounds[0], "left"), self.scores_at(self.bounds[1], "right")
            scores = interval_quantile(lower[:, None], np.maximum(upper, lower + 1e-6)[:, None], ndtr(scores))
        place = (np.clip(scores, SCORES[0], SCORES[-1]) - SCORES[0]) / STEP
        before, rows = np.minimum(place.astype(int), len(SCORES) - 2), np.arange(len(self.cells))[:, None]
        start = self.quantiles[rows, before]
        values = self.ensemble.to_data(
            self.variable, start + (place - before) * (self.quantiles[rows, before + 1] - start)
        )
        if self.bounds is None:
            return np.clip(values, *nearest_interval(self.support, values))
        return nearest_allowed(self.support, values, self.bounds[0][:, None], self.bounds[1][:, None])

    def scores_at(self, values: Floats, side: str) -> Floats:
        """(cells,): the normal score of P(cell < value) for the side "left", and of P(cell <= value) for "right"."""
        standard, rows = self.ensemble.from_data(self.variable, values, side), np.arange(len(self.cells))
        after = np.clip((self.quantiles < standard[:, None]).sum(axis=1), 1, len(SCORES) - 1)
        start, gap = self.quantiles[rows, after - 1], self.quantiles[rows, after] - self.quantiles[rows, after - 1]
        return np.clip(SCORES[after - 1] + STEP * (standard - start) / np.maximum(gap, 1e-12), -30, 30)

    def log_chance(self, lower: Floats, upper: Floats) -> Floats:
        """(cells,): of lying between these values, the bounds aside."""
        return log_mass(self.scores_at(lower, "left"), self.scores_at(upper, "right"))

    def moments(self) -> Floats:
        """(2, cells): means and standard deviations."""
        nodes, weights = _quadrature(STEPPED_NODES if self.has_steps or self.bounds is not None else SMOOTH_NODES)
        moments = np.empty((2, len(self.cells)))
        for run in runs(len(self.cells), 2_000):
            values = self.take(run).at(nodes)
            middle = values[:, len(nodes) // 2]  # measured from it, a cell that cannot vary keeps its value exactly
            values = values - middle[:, None]
            mean, size = values @ weights, np.abs(values).max(axis=1) + 1e-300
            moments[:, run] = middle + mean, size * np.sqrt(((values - mean[:, None]) / size[:, None]) ** 2 @ weights)
        return moments

    def points(self, means: Floats) -> Floats:
        """(cells,): these means, but the median for one that falls in a gap of the column."""
        lower, upper = nearest_interval(self.support, means)
        return np.where((lower <= means) & (means <= upper), means, self.at(np.zeros(1))[:, 0])

    def level_probabilities(self, levels: Floats) -> Floats:
        """(cells, levels): for an ordered column with these codes."""
        ones, allowed = np.ones(len(self.cells)), np.isin(levels, self.support)
        logs = np.column_stack([self.log_chance(level * ones, level * ones) for level in levels])
        if self.bounds is not None:
            allowed = allowed & (self.bounds[0][:, None] <= levels) & (levels <= self.bounds[1][:, None])
        return _normalised(np.exp(logs), allowed)


def nearest_allowed(support: Support, values: Floats, lower: Floats, upper: Floats) -> Floats:
    """The nearest values that lie both in the support and between these bounds, where there are any."""
    starts, stops = np.array(support).T
    least = np.maximum(starts[np.minimum(np.searchsorted(stops, lower), len(stops) - 1)], lower)
    most = np.minimum(stops[np.maximum(np.searchsorted(starts, upper, side="right") - 1, 0)], upper)
    values = np.clip(values, least, most)
    return np.clip(values, *nearest_interval(support, values))


def _normalised(weights: Floats, allowed: Mask) -> Floats:
    weights = (weights + 1e-12) * allowed + 1e-300
    return weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Levels:
    """A factor's cells."""

    cells: Ints  # (cells,): in the system
    probabilities: Floats  # (cells, levels)
    order: Ints  # (levels,): the levels that rising normal scores give
    codes: Floats  # (levels,): the number that stands for each in a cell

    def take(self, chosen: Ints) -> Levels:
        return replace(self, cells=self.cells[chosen], probabilities=self.probabilities[chosen])

    def _between(self, lower: Floats, upper: Floats) -> Mask:
        return (lower[:, None] <= self.codes) & (self.codes <= upper[:, None])

    def bounded(self, bounds: Floats) -> Levels:
        """`bounds` is (2, cells)."""
        return replace(self, probabilities=_normalised(self.probabilities, self._between(*bounds)))

    def log_chance(self, lower: Floats, upper: Floats) -> Floats:
        return np.log((self.probabilities * self._between(lower, upper)).sum(axis=1) + 1e-300)

    def at(self, scores: Floats) -> Floats:
        """`scores` is (cells, points)."""
        thresholds = ndtri(np.minimum(np.cumsum(self.probabilities[:, self.order[:-1]], axis=1), 1.0))
        return self.codes[self.order[(thresholds[:, None] < scores[:, :, None]).sum(axis=2)]]
