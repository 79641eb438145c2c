"""Generalised linear models with a canonical link, fitted by iteratively reweighted least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from emdsl.numerics.arrays import Floats, Sparse, gram
from emdsl.numerics.factor import Factor

ITERATIONS = 40
PENALISED_ITERATIONS = 500
LONGEST_STEP = 5.0  # in the linear predictor


@dataclass(frozen=True)
class Glm:
    family: str  # linear, logistic or poisson
    design: Sparse  # (rows, terms), centred and scaled
    response: Floats  # (rows,)
    weights: Floats  # (rows,), with mean 1
    offset: Floats  # (rows,)


@dataclass(frozen=True)
class GlmFit:
    coefficients: Floats  # (terms,)
    residuals: Floats  # (rows,): the response less its fitted mean
    variance: Floats  # (rows,): the variance function at the fitted mean
    information: Factor  # (terms, terms), at a dispersion of 1


def fit_glm(glm: Glm, penalised: bool = False) -> GlmFit | None:
    """Maximum likelihood; None where there is no finite maximum, because the predictors separate the responses.

    With `penalised`, Jeffreys' prior keeps the estimates finite (Firth, 1993).
    """
    design, weights = glm.design, glm.weights
    predictor = _start(glm)
    information = Factor(gram(design, weights))
    coefficients, nullity = information.solve(design.T @ (weights * (predictor - glm.offset))), information.nullity
    if glm.family == "linear":
        # One round of iterative refinement restores the digits that a large mean costs.
        coefficients += information.solve(design.T @ (weights * (glm.response - design @ coefficients)))
        return GlmFit(coefficients, glm.response - design @ coefficients, np.ones(len(weights)), information)
    for _ in range(PENALISED_ITERATIONS if penalised else ITERATIONS):
        predictor = glm.offset + design @ coefficients
        mean, variance = _mean_and_variance(glm.family, predictor)
        information = Factor(gram(design, weights * variance))
        if information.nullity > nullity:
            return None
        residuals = glm.response - mean
        if glm.family == "logistic":
            residuals = np.where(glm.response > 0, expit(-predictor), -mean)  # 1 - mean would round to 0
        scores, curvature = weights * residuals, information
        if penalised:
            leverage = weights * variance * information.forms(design)
            scores = scores + leverage * (0.5 - mean if glm.family == "logistic" else 0.5)
            if glm.family == "logistic":
                curvature = Factor(gram(design, (weights + leverage) * variance))
        step = curvature.solve(design.T @ scores)
        length = float(np.abs(design @ step).max())
        if length < 1e-9:
            return GlmFit(coefficients + step, residuals, variance, information)
        if length > LONGEST_STEP and penalised:
            step *= LONGEST_STEP / length
        coefficients = coefficients + (step if penalised else _halved(glm, coefficients, step))
    return None


def _start(glm: Glm) -> Floats:
    """(rows,): the link of the responses, moved off the edge of their range."""
    if glm.family == "logistic":
        return np.log((glm.response + 0.5) / (1.5 - glm.response))
    return np.log(glm.response + 0.5) if glm.family == "poisson" else glm.response


def _mean_and_variance(family: str, predictor: Floats) -> tuple[Floats, Floats]:
    if family == "logistic":
        return expit(predictor), expit(predictor) * expit(-predictor)
    return np.exp(predictor), np.exp(predictor)


def _halved(glm: Glm, coefficients: Floats, step: Floats) -> Floats:
    """(terms,): the step, halved until it does not lower the likelihood."""

    def log_likelihood(trial: Floats) -> float:
        predictor = glm.offset + glm.design @ trial
        with np.errstate(over="ignore"):
            cumulant = np.logaddexp(0.0, predictor) if glm.family == "logistic" else np.exp(predictor)
            return float(glm.weights @ (glm.response * predictor - cumulant))

    before = log_likelihood(coefficients)
    for _ in range(60):
        if log_likelihood(coefficients + step) >= before - 1e-10 * (1 + abs(before)):
            break
        step = step / 2
    return step
