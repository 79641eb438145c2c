"""A fitted model: mixtures on several scales, their weights for each variable, and each variable's corrections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.families.mixture.calibration import SCORES, CellMixtures, Shape, WarpedNormals
from emdsl.families.mixture.coding import IDENTITY, Coding, Warp
from emdsl.families.mixture.components import SINGLE, Conditioner, Mixtures
from emdsl.families.mixture.levels import level_probabilities
from emdsl.families.mixture.predictions import Prediction, Rows, predict_missing
from emdsl.families.mixture.truncation import TruncatedNormals, unbounded
from emdsl.families.mixture.variables import Censoring
from emdsl.numerics.arrays import Floats

INSIDE = 1e-9  # of a standard deviation: rounding must not carry a censored cell past an end of its interval


@dataclass(frozen=True)
class Layer:
    """Mixtures that share a scale."""

    warps: tuple[Warp, ...]  # for each variable, from the standard scale; a factor's is the identity
    mixtures: Mixtures
    weights: Floats  # (variables, mixtures): over all the layers, they add up to 1 for each variable

    @cached_property
    def conditioner(self) -> Conditioner:
        return Conditioner(self.mixtures)


def warped(coding: Coding, warps: Sequence[Warp], matrix: Floats) -> Floats:
    """`matrix`, (rows, coordinates), on the scale of a layer."""
    matrix = matrix.copy()
    for span, warp in zip(coding.spans, warps, strict=True):
        if warp is not IDENTITY:
            matrix[:, span] = warp.forward(matrix[:, span])
    return matrix


def warped_rows(coding: Coding, warps: Sequence[Warp], rows: Rows) -> Rows:
    intervals = None if rows.intervals is None else np.array([warped(coding, warps, ends) for ends in rows.intervals])
    return Rows(warped(coding, warps, rows.matrix), rows.fitted, intervals)


def cell_mixtures(layers: Sequence[Layer], predictions: Sequence[Prediction], variable: int) -> CellMixtures:
    """From each layer's prediction of a numeric variable."""
    parts = []
    for layer, prediction in zip(layers, predictions, strict=True):
        weights = layer.weights[variable, layer.mixtures.owner]
        if (kept := weights > 0).any():
            weights = (prediction.weights[:, kept] * weights[kept]).astype(SINGLE, order="C")
            deviations = np.sqrt(prediction.variances[:, kept]).astype(SINGLE, order="C")
            means = np.ascontiguousarray(prediction.means[:, 0, kept])
            parts.append(WarpedNormals(layer.warps[variable], weights, means, deviations))
    return CellMixtures(parts)


def expected_points(layers: Sequence[Layer], predictions: Sequence[Prediction], variable: int) -> Floats:
    """(cells, coordinates): from each layer's prediction of a factor."""
    points = [
        np.einsum("rac,rc->ra", prediction.means, prediction.weights * layer.weights[variable, layer.mixtures.owner])
        for layer, prediction in zip(layers, predictions, strict=True)
    ]
    return np.sum(points, axis=0)


@dataclass(frozen=True)
class Ensemble:
    coding: Coding
    layers: tuple[Layer, ...]
    shapes: dict[int, Shape]  # by numeric variable
    logits: dict[int, Floats]  # by factor: the coefficients of `level_probabilities`

    def forecast(self, rows: Rows) -> list[Floats]:
        """For each variable, its missing cells in the order of the rows.

        A number has quantiles on the standard scale, (cells, SCORES), and a factor probabilities, (cells, levels).
        """
        by_layer = [
            predict_missing(layer.conditioner, warped_rows(self.coding, layer.warps, rows), self.coding.spans)
            for layer in self.layers
        ]
        return [self._forecast(at, predictions, rows) for at, predictions in enumerate(zip(*by_layer, strict=True))]

    def _forecast(self, variable: int, predictions: Sequence[Prediction], rows: Rows) -> Floats:
        if variable in self.logits:
            points = expected_points(self.layers, predictions, variable)
            return level_probabilities(self.coding.coders[variable], self.logits[variable], points)
        if not len(predictions[0].weights):
            return np.zeros((0, len(SCORES)))
        shape, cells = self.shapes[variable], cell_mixtures(self.layers, predictions, variable)
        if rows.intervals is None:
            return shape.quantiles(cells)
        column = self.coding.spans[variable].start
        intervals = rows.intervals[:, np.isnan(rows.matrix[:, column]), column].T
        quantiles, censored = np.empty((len(cells), len(SCORES))), np.asarray(np.isfinite(intervals).any(axis=1))
        if censored.any():
            parts = [TruncatedNormals.of(part.take(censored), intervals[censored]) for part in cells.parts]
            quantiles[censored] = shape.quantiles(CellMixtures(parts), intervals[censored])
        if not censored.all():
            quantiles[~censored] = shape.quantiles(CellMixtures([part.take(~censored) for part in cells.parts]))
        return quantiles

    def from_data(self, variable: int, values: Floats, side: str) -> Floats:
        """The inverse of `to_data`: at a point mass, the "left" or "right" end of the stretch that gives it."""
        if (steps := self.shapes[variable].steps) is not None:
            values = steps.backward(values, side)
        return np.where(np.isinf(values), values, self.coding.coders[variable].standardised(values))

    def coded_intervals(self, censoring: Mapping[int, Censoring]) -> Floats | None:
        """From `ModelTable.censoring` to `Rows.intervals`."""
        if not censoring:
            return None
        intervals = unbounded((len(next(iter(censoring.values())).lower), len(self.coding.owner)))
        for at, one in censoring.items():
            censored, (least, most) = ~np.isnan(one.lower), self.shapes[at].ends
            lower, upper = (
                self.from_data(at, one.lower[censored], "left"),
                self.from_data(at, one.upper[censored], "right"),
            )
            # The range that observed cells suggest gives way to an interval that lies outside it.
            lower = np.where(least < upper, np.maximum(lower, least), lower) + INSIDE
            upper = np.where(most > lower, np.minimum(upper, most), upper) - INSIDE
            intervals[:, censored, self.coding.spans[at].start] = lower, np.maximum(upper, lower + INSIDE)
        return intervals

    def to_data(self, variable: int, standard: Floats) -> Floats:
        """A numeric variable's values, from the standard scale and through its steps."""
        values, steps = self.coding.coders[variable].restored(standard), self.shapes[variable].steps
        return values if steps is None else steps.forward(values)
