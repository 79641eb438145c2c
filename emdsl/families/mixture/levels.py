"""The probabilities of a factor's levels, from the point that the mixtures predict for the cell."""

from __future__ import annotations

import numpy as np

from emdsl.families.mixture.coding import Coder
from emdsl.numerics.arrays import Floats, Ints

PRIOR = np.array([1.0, 0.0, 0.0, 0.0])  # the linear probabilities as they are
PRIOR_WEIGHT = 3.0
SOFTNESS = 0.02  # of the floor under a linear probability, as a share of the level's own frequency


def linear_probabilities(coder: Coder, predicted: Floats) -> Floats:
    """From (cells, coordinates) to (cells, levels), positive but not normalised.

    Where the levels are a simplex's corners, the expected point is exactly a vector of probabilities.
    """
    assert coder.points is not None and coder.shares is not None
    ratios = 1 + predicted @ coder.points.T
    return coder.shares * (ratios + np.sqrt(ratios**2 + SOFTNESS)) / 2


def _features(coder: Coder, predicted: Floats) -> Floats:
    """(cells, levels, 4). The last three make up a linear discriminant."""
    assert coder.points is not None and coder.shares is not None
    products, squares = predicted @ coder.points.T, (coder.points**2).sum(axis=1)
    terms = (np.log(linear_probabilities(coder, predicted)), products, -squares / 2, np.log(coder.shares))
    return np.stack(np.broadcast_arrays(*terms), axis=-1)


def _softmax(logits: Floats) -> Floats:
    weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def level_probabilities(coder: Coder, coefficients: Floats, predicted: Floats) -> Floats:
    """(cells, levels)."""
    return _softmax(_features(coder, predicted) @ coefficients)


def learn_coefficients(coder: Coder, predicted: Floats, actual: Ints) -> Floats:
    """A conditional logit on held-out cells, by Newton's method with halved steps."""
    features, cells = _features(coder, predicted), np.arange(len(actual))

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        probabilities = _softmax(features @ coefficients)
        penalty = PRIOR_WEIGHT / 2 * ((coefficients - PRIOR) ** 2).sum()
        return penalty - np.log(probabilities[cells, actual] + 1e-300).sum(), probabilities

    coefficients, (value, probabilities) = PRIOR, loss(PRIOR)
    for _ in range(20):
        centred = features - np.einsum("cl,clf->cf", probabilities, features)[:, None]
        weighted = (centred * np.sqrt(probabilities)[:, :, None]).reshape(-1, len(PRIOR))
        gradient = centred[cells, actual].sum(axis=0) - PRIOR_WEIGHT * (coefficients - PRIOR)
        step = np.linalg.solve(weighted.T @ weighted + PRIOR_WEIGHT * np.eye(len(PRIOR)), gradient)
        while step @ gradient > 1e-3 and (trial := loss(coefficients + step))[0] > value:
            step /= 2
        if step @ gradient <= 1e-3:
            break
        coefficients, (value, probabilities) = coefficients + step, trial
    return coefficients
