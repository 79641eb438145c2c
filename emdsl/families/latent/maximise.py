"""Maximise the likelihood: EM steps to get near, then EM's direction corrected by L-BFGS (Lange, 1995)."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from emdsl.families.latent.likelihood import Likelihood, Point
from emdsl.numerics.arrays import Floats
from emdsl.settings import Clock

MOST_ITERATIONS = 500
MOST_EM_STEPS = 60
MEMORY = 25
LONGEST_STEP = 2.0  # in a log variance or a log gap


@dataclass(frozen=True)
class Maximum:
    point: Point
    history: list[tuple[Floats, float]]  # the parameters and log-likelihood at the start and after each step
    converged: bool


class Metric:
    """The inverse of a block-diagonal information matrix."""

    def __init__(self, blocks: list[Floats]) -> None:
        self.inverses = [_inverse(block) for block in blocks]
        self.ends = np.cumsum([0, *map(len, blocks)])
        self.dense = block_diag(*self.inverses) if self.ends[-1] < 300 else None

    def times(self, vector: Floats) -> Floats:
        if self.dense is not None:
            return self.dense @ vector
        parts = zip(self.inverses, self.ends, self.ends[1:], strict=False)
        return np.concatenate([inverse @ vector[start:stop] for inverse, start, stop in parts])


def _inverse(block: Floats) -> Floats:
    if len(block) == 1:
        return 1 / (block + 1e-12)
    return np.asarray(np.linalg.inv(block + np.diag(1e-13 * np.diag(block) + 1e-12)), dtype=float)


def maximise(likelihood: Likelihood, theta: Floats, clock: Clock, tolerance: float) -> Maximum:
    """It stops when a further step promises to raise the log-likelihood by less than `tolerance`."""
    point = likelihood.at(theta, sweeps=2)
    history = [(theta, point.log_likelihood)]
    point = _approach(likelihood, point, clock, history)
    pairs: deque[tuple[Floats, Floats]] = deque(maxlen=MEMORY)
    for iteration in range(MOST_ITERATIONS):
        clock.remaining()
        if iteration < 3 or iteration % 5 == 0:
            metric = Metric(likelihood.curvatures(point))
        direction = _direction(point.gradient, pairs, metric)
        promised = float(point.gradient @ direction)
        if promised < 2 * tolerance and (len(pairs) > 2 or promised < 1e-2 * tolerance):
            return Maximum(point, history, True)
        moved = _search(likelihood, point, direction, promised)
        if moved is None and not pairs:
            return Maximum(point, history, promised < 0.1)
        if moved is None:
            # The sites lag behind the parameters, so bring them up to date before giving up.
            pairs.clear()
            point = likelihood.at(point.step.theta, point, sweeps=3)
            continue
        step, change = moved.step.theta - point.step.theta, point.gradient - moved.gradient
        if step @ change > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            pairs.append((step, change))
        point = moved
        history.append((point.step.theta, point.log_likelihood))
    return Maximum(point, history, promised < 0.1)


def _approach(likelihood: Likelihood, point: Point, clock: Clock, history: list[tuple[Floats, float]]) -> Point:
    """M-steps for the dependent regressions until their variances settle, since those set the metric's scale."""
    model, dependent, prior = likelihood.model, likelihood.evidence.dependent, likelihood.prior
    for _ in range(MOST_EM_STEPS):
        clock.remaining()
        if dependent is None or point.sums is None or point.step.posterior is None:
            return point
        step = Metric(likelihood.curvatures(point)).times(point.gradient)
        step[model.starts[-1] :] = 0.0
        step[model.log_variances] = np.clip(step[model.log_variances], -1.0, 1.0)
        theta = point.step.theta + step
        slopes = model.unpack(theta).slopes - point.step.values.slopes
        vectors = point.step.posterior.vectors - slopes[np.ix_(dependent.regressions, dependent.columns)]
        squares, counts = np.einsum("li,lij,lj->l", vectors, point.sums[0], vectors), point.sums[1]
        free = model.has_variance[dependent.regressions]
        variance = np.cumsum(model.has_variance)[dependent.regressions[free]] - 1
        variances = (np.maximum(squares[free], 0.0) + prior.squares[variance]) / (
            counts[free] + prior.rows[variance] + 1e-300
        )
        theta[model.log_variances[variance]] = np.log(variances + 1e-300)
        change = np.abs(theta - point.step.theta)[model.log_variances].max(initial=0.0)
        moved = _try(likelihood, theta, point)
        if moved is None or moved.objective < point.objective:
            break
        point = moved
        history.append((theta, point.log_likelihood))
        if change < 0.15:
            break
    return point


def _direction(gradient: Floats, pairs: deque[tuple[Floats, Floats]], metric: Metric) -> Floats:
    """The two-loop recursion (Nocedal and Wright, algorithm 7.4)."""
    direction, factors = gradient.copy(), []
    for step, change in reversed(pairs):
        factors.append(step @ direction / (step @ change))
        direction -= factors[-1] * change
    direction = metric.times(direction)
    if pairs:
        step, change = pairs[-1]
        direction *= np.clip(step @ change / (change @ metric.times(change)), 0.5, 4.0)
    for (step, change), factor in zip(pairs, reversed(factors), strict=True):
        direction += step * (factor - change @ direction / (step @ change))
    return direction


def _try(likelihood: Likelihood, theta: Floats, start: Point) -> Point | None:
    try:
        with np.errstate(all="ignore"):
            point = likelihood.at(theta, start)
    except np.linalg.LinAlgError:
        return None
    return point if np.isfinite(point.objective) and np.isfinite(point.gradient).all() else None


def _search(likelihood: Likelihood, point: Point, direction: Floats, promised: float) -> Point | None:
    model = likelihood.model
    logs = np.abs(np.append(direction[model.log_variances], direction[model.starts[-1] :])).max(initial=0.0)
    length = min(1.0, LONGEST_STEP / max(logs, 1e-300))
    rounding = 1e-13 * abs(point.objective)
    for _ in range(8):
        moved = _try(likelihood, point.step.theta + length * direction, point)
        if moved is not None and moved.objective >= point.objective + 1e-4 * length * promised - rounding:
            return moved
        length /= 3
    return None
