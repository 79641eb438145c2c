"""A fitted model: mixtures on several scales, their weights for each variable, and each variable's corrections."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.families.mixture.calibration import SCORES, CellMixtures, Shape, WarpedNormals
from emdsl.families.mixture.coding import IDENTITY, Coding, Warp
from emdsl.families.mixture.components import SINGLE, Conditioner, Mixtures
from emdsl.families.mixture.levels import level_probabilities
from emdsl.families.mixture.predictions import Prediction, predict_missing
from emdsl.numerics.arrays import Floats, Mask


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

    def forecast(self, matrix: Floats, fitted: Mask) -> list[Floats]:
        """For each variable, its missing cells in the order of the rows. `fitted`, (rows,), marks those in the fit.

        A number has quantiles on the standard scale, (cells, SCORES), and a factor probabilities, (cells, levels).
        """
        by_layer = [
            predict_missing(layer.conditioner, warped(self.coding, layer.warps, matrix), self.coding.spans, fitted)
            for layer in self.layers
        ]
        return [self._forecast(at, predictions) for at, predictions in enumerate(zip(*by_layer, strict=True))]

    def _forecast(self, variable: int, predictions: Sequence[Prediction]) -> Floats:
        if variable in self.logits:
            points = expected_points(self.layers, predictions, variable)
            return level_probabilities(self.coding.coders[variable], self.logits[variable], points)
        if not len(predictions[0].weights):
            return np.zeros((0, len(SCORES)))
        return self.shapes[variable].quantiles(cell_mixtures(self.layers, predictions, variable))

    def to_data(self, variable: int, standard: Floats) -> Floats:
        """A numeric variable's values, from the standard scale and through its steps."""
        values, steps = self.coding.coders[variable].restored(standard), self.shapes[variable].steps
        return values if steps is None else steps.forward(values)
