"""How much each mixture counts for each variable, judged by its predictions of held-out cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from emdsl.numerics.arrays import Floats

PRIOR_CELLS = 60.0  # the weight of the prior that a variable is like the others, and that all mixtures are as good
NEGLIGIBLE = 0.01
LEAST_GAIN = 0.003  # in log likelihood for each cell, beyond two standard errors
LIKELIHOOD_SHARE = 0.3  # likelihood serves the intervals, and squared error the values


@dataclass(frozen=True)
class Scores:
    """One variable's held-out cells under each mixture."""

    errors: Floats  # (cells, coordinates, mixtures): of the predicted means
    likelihoods: Floats  # (cells, mixtures)


def stack(scores: Sequence[Scores], importance: Floats) -> Floats:
    """(variables, mixtures): weights that add up to 1 for each variable.

    The first mixture is one normal model. It gets all the weight unless the others are clearly more likely,
    on the variables that have `importance`, (variables,).
    """
    count = scores[0].likelihoods.shape[1]
    equal = np.full(count, 1 / count)
    products = [_products(variable.errors, equal) for variable in scores]
    overall = _least_error(np.sum(products, axis=0), equal)
    by_error = np.array([_least_error(squares, overall) for squares in products])
    overall = _most_likely(np.vstack([variable.likelihoods for variable in scores]), equal)
    by_likelihood = np.array([_most_likely(variable.likelihoods, overall) for variable in scores])
    weights = by_error + LIKELIHOOD_SHARE * (by_likelihood - by_error)
    gains = np.concatenate(
        [
            share * (np.log(variable.likelihoods @ row / variable.likelihoods[:, 0]) - LEAST_GAIN)
            for variable, row, share in zip(scores, weights, importance, strict=True)
        ]
    )
    if gains.sum() <= 2 * gains.std() * np.sqrt(len(gains)):
        return np.eye(count)[np.zeros(len(scores), dtype=int)]
    weights[weights < NEGLIGIBLE] = 0
    return weights / weights.sum(axis=1, keepdims=True)


def _products(errors: Floats, weights: Floats) -> Floats:
    """(mixtures, mixtures): the errors' sums of products, in units of one cell's squared error at these weights."""
    flat = errors.reshape(-1, len(weights))
    products = flat.T @ flat
    return products * len(errors) / max(float(weights @ products @ weights), 1e-12)


def _least_error(products: Floats, prior: Floats) -> Floats:
    """Minimise w' products w + PRIOR_CELLS |w - prior|^2 over the simplex, by block pivoting."""
    hessian, gradient = products + PRIOR_CELLS * np.eye(len(prior)), PRIOR_CELLS * prior
    free = np.ones(len(prior), dtype=bool)
    for _ in range(len(prior)):
        towards, along = np.linalg.solve(hessian[free][:, free], np.array([gradient[free], np.ones(free.sum())]).T).T
        multiplier, weights = (1 - towards.sum()) / along.sum(), np.zeros(len(prior))
        weights[free] = towards + multiplier * along
        wrong = np.where(free, weights < 0, hessian @ weights - gradient < multiplier)
        if not wrong.any():
            break
        free ^= wrong
    return np.maximum(weights, 0) / np.maximum(weights, 0).sum()


def _most_likely(likelihoods: Floats, prior: Floats) -> Floats:
    """EM for the weights of a mixture whose components are known."""
    weights = prior
    for _ in range(30):
        counts = weights * ((1 / (likelihoods @ weights)) @ likelihoods) + PRIOR_CELLS * prior
        weights = counts / counts.sum()
    return weights
