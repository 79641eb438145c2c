"""Maximise the likelihood over the processes' parameters.

A few rounds of EM find the neighbourhood. Then L-BFGS takes over, with the exact gradient from the E-step and the
information of complete data as its first guess at the curvature, so that its first step is close to EM's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from emdsl.errors import EstimationError
from emdsl.families.mixed.analysis import Analysis
from emdsl.families.mixed.model import Component, Evidence
from emdsl.families.mixed.posterior import Posterior
from emdsl.numerics.arrays import Floats, joined
from emdsl.settings import Clock

MOST_ITERATIONS = 300
MEMORY = 30
LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Maximum:
    posterior: Posterior
    iterations: int
    converged: bool


def evaluate(
    analysis: Analysis, parameters: Floats, evidence: Evidence | None = None, held: Floats | None = None
) -> Posterior | None:
    """None where these parameters are beyond what floating point can factor."""
    try:
        with np.errstate(all="ignore"):
            found = Posterior(analysis, parameters, evidence, held)
            return found if np.isfinite(found.log_likelihood) else None
    except np.linalg.LinAlgError:
        return None


def posterior_at(
    analysis: Analysis, parameters: Floats, evidence: Evidence | None = None, held: Floats | None = None
) -> Posterior:
    if (found := evaluate(analysis, parameters, evidence, held)) is None:
        raise EstimationError(
            "the model cannot be computed in floating point: look for terms that nearly repeat each other, "
            "or for weights of very different sizes"
        )
    return found


def m_step(component: Component, parameters: Floats, moments: Floats, rounds: int = 3) -> Floats:
    """Raise EM's Q: the covariance has a closed form, and the rest take steps of Fisher scoring."""
    process, patterns = component.process, component.patterns
    rest, (lower, upper) = slice(process.covariance_size, None), process.limits(patterns)

    def profiled(trial: Floats) -> Floats:
        squares = process.squares(process.whitening(trial, patterns), moments)
        return process.with_covariance(trial, squares / (patterns.counts.sum() + process.prior_rows))

    parameters = profiled(parameters)
    for _ in range(rounds if process.size > process.covariance_size else 0):
        at = process.whitening(parameters, patterns)
        gradient, information = process.score(at, patterns, moments)
        step = np.zeros(process.size)
        step[rest] = np.clip(np.linalg.solve(information[rest, rest], gradient[rest]), -LONGEST_STEP, LONGEST_STEP)
        for length in (1.0, 0.3, 0.1):
            trial = profiled(np.clip(parameters + length * step, lower, upper))
            reached = process.expected(process.whitening(trial, patterns), patterns, moments)
            if reached > process.expected(at, patterns, moments):
                parameters = trial
                break
    return parameters


def em_rounds(posterior: Posterior, rounds: int, clock: Clock) -> Posterior:
    model = posterior.model
    for _ in range(rounds):
        clock.remaining()
        parts = zip(model.components, model.split(posterior.parameters), posterior.moments(), strict=True)
        try:
            with np.errstate(all="ignore"):
                parameters = joined([m_step(*part) for part in parts])
        except np.linalg.LinAlgError:
            break
        posterior = evaluate(posterior.analysis, parameters, posterior.evidence) or posterior
    return posterior


def score(posterior: Posterior) -> tuple[Floats, Floats]:
    """The gradient of the log posterior, and the information of complete data."""
    parts = zip(posterior.model.components, posterior.whitenings, posterior.moments(), strict=True)
    scores = [component.process.score(at, component.patterns, moments) for component, at, moments in parts]
    return joined([pair[0] for pair in scores]), block_diag(*(pair[1] for pair in scores))


def maximise(posterior: Posterior, tolerance: float, clock: Clock) -> Maximum:
    """It stops when a step promises less than `tolerance` in the log-likelihood; twice running, if that is small."""
    lower, upper = posterior.model.limits()
    history: list[tuple[Floats, Floats]] = []
    gradient, information = score(posterior)
    calm = 0
    for iteration in range(MOST_ITERATIONS):
        clock.remaining()
        here = posterior.parameters
        free = ~(((here <= lower) & (gradient < 0)) | ((here >= upper) & (gradient > 0)))
        direction = np.zeros(len(here))
        pairs = [(step[free], change[free]) for step, change in history]
        direction[free] = _quasi_newton(gradient[free], information[np.ix_(free, free)], pairs)
        promised = float(gradient @ direction)
        calm = calm + 1 if promised < tolerance else 0
        if calm > (tolerance < 1):
            return Maximum(posterior, iteration, True)
        if (better := _line_search(posterior, gradient, direction, lower, upper)) is None:
            if not history:
                return Maximum(posterior, iteration, promised < max(100 * tolerance, 0.1))
            history.clear()
            continue
        new_gradient, information = score(better)
        history = [*history[1 - MEMORY :], (better.parameters - here, gradient - new_gradient)]
        posterior, gradient = better, new_gradient
    return Maximum(posterior, MOST_ITERATIONS, promised < 0.01)


def _quasi_newton(gradient: Floats, information: Floats, pairs: list[tuple[Floats, Floats]]) -> Floats:
    """The two loops of L-BFGS, from pairs of a step and the fall in the gradient along it."""
    pairs = [(step, change) for step, change in pairs if step @ change > 1e-8 * (step @ information @ step)]
    direction, weights = gradient.copy(), []
    for step, change in reversed(pairs):
        weights.append(step @ direction / (step @ change))
        direction -= weights[-1] * change
    ridge = np.diag(1e-9 * np.abs(np.diag(information)) + 1e-12)
    try:
        direction = cho_solve(cho_factor(information + ridge), direction) if len(direction) else direction
    except np.linalg.LinAlgError:
        direction = direction / (np.abs(np.diag(information)) + 1e-12)
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        direction += step * (weight - change @ direction / (step @ change))
    return direction


def _line_search(
    posterior: Posterior, gradient: Floats, direction: Floats, lower: Floats, upper: Floats
) -> Posterior | None:
    here, value = posterior.parameters, posterior.log_posterior
    bounded = np.isfinite(lower)  # these are logarithms, in which a long step is a wild one
    length = min(1.0, LONGEST_STEP / max(np.abs(direction[bounded]).max(initial=0.0), 1e-300))
    noise = 1e-13 * (abs(value) + posterior.model.values)
    for _ in range(6):
        trial = np.clip(here + length * direction, lower, upper)
        found = evaluate(posterior.analysis, trial, posterior.evidence, posterior.mean)
        if found is not None and found.log_posterior >= value + 1e-4 * max(gradient @ (trial - here), 0.0) - noise:
            return found
        length *= 0.3
    return None
