"""The covariance of the estimates."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from emdsl.families.latent.likelihood import Likelihood, Point
from emdsl.numerics.arrays import Floats
from emdsl.settings import Clock

STEP = 1e-4  # in standard errors


def exact_work(likelihood: Likelihood) -> float:
    """Roughly the number of array entries that the observed information touches."""
    dependent, cases = likelihood.evidence.dependent, likelihood.evidence.cases
    each = 2e4 + len(cases) * likelihood.model.width
    for batch in dependent.batches if dependent else ():
        each += 1e4 * (1 + len(batch.counts)) + batch.slots.shape[1] ** 2 * (len(batch.cases) + batch.counts.sum())
    return each * likelihood.model.parameter_count


def covariance_root(likelihood: Likelihood, point: Point, exact: bool, weighted: bool, clock: Clock) -> Floats:
    """R, (parameters, parameters), such that R R' is the covariance.

    With `exact` the information is the observed one, by differences of the gradient. Otherwise it is the mean of two
    estimates that need no further E-step: the outer product of the rows' gradients, and each regression's own
    information. With survey weights the covariance is the sandwich around it.
    """
    scores, revealed = likelihood.scores(point) if weighted or not exact else (None, None)
    whitening = block_diag(*map(_inverse_root, likelihood.curvatures(point, revealed)))
    weights = likelihood.row_weights[:, None]
    if exact or scores is None:
        theta, changes = point.step.theta, []
        # Every gradient starts from the same sites, so what the sites still lack cancels in the differences.
        base = likelihood.at(theta, point, sweeps=2).gradient
        for direction in whitening.T:
            clock.remaining()
            changes.append(base - likelihood.at(theta + STEP * direction, point, sweeps=2).gradient)
        information = np.array(changes).reshape(whitening.shape) @ whitening / STEP
        information = (information + information.T) / 2
    else:
        outer = (scores * weights).T @ scores + np.diag(likelihood.prior.precision)
        information = (whitening.T @ outer @ whitening + np.eye(len(whitening))) / 2
    values, vectors = np.linalg.eigh(information)
    root = whitening @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))
    if not weighted or scores is None:
        return root
    projected = (scores * weights) @ root
    values, vectors = np.linalg.eigh(projected.T @ projected + (root.T * likelihood.prior.precision) @ root)
    return root @ vectors * np.sqrt(np.maximum(values, 0.0))


def _inverse_root(information: Floats) -> Floats:
    if not len(information):
        return information
    sizes = np.sqrt(np.abs(np.diag(information)) + 1e-12)
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    return vectors / np.sqrt(np.maximum(values, 1e-12)) / sizes[:, None]
