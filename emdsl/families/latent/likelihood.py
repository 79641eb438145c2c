"""The log-likelihood of the observed cells and intervals, with its prior and its derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from emdsl.families.latent.cases import Cases
from emdsl.families.latent.dependent import DependentPart, Posterior
from emdsl.families.latent.independent import IndependentPart, Terms
from emdsl.families.latent.model import Model, Values
from emdsl.numerics.arrays import Floats, from_entries


@dataclass(frozen=True)
class Prior:
    """Independent normals on the parameters, and for each variance some imaginary rows with a sum of squares."""

    mean: Floats  # (parameters,)
    precision: Floats
    rows: Floats  # (variances,)
    squares: Floats


@dataclass(frozen=True)
class Expectation:
    """An E-step."""

    theta: Floats
    values: Values
    terms: Terms
    posterior: Posterior | None
    shares: Floats  # (cases,): the probability of each within its row
    row_logs: Floats  # (rows,): log-likelihoods


@dataclass(frozen=True)
class Point:
    """An E-step with the objective that it gives: the log-likelihood plus the log prior."""

    step: Expectation
    sums: tuple[Floats, Floats] | None
    log_likelihood: float
    objective: float
    gradient: Floats


class Evidence:
    """Some cases of a model, ready for E-steps."""

    def __init__(self, model: Model, cases: Cases) -> None:
        self.model, self.cases = model, cases
        self.independent = IndependentPart(model, cases)
        self.dependent = DependentPart(model, cases) if model.dependent.any() else None
        self.is_exact = self.dependent is None or all(len(batch.counts) < 2 for batch in self.dependent.batches)

    def expect(self, theta: Floats, start: Expectation | None = None, sweeps: int = 1) -> Expectation:
        values = self.model.unpack(theta)
        terms = self.independent.terms(theta, values)
        logs = self.cases.log_factor + self.independent.incidence @ terms.log_likelihood
        posterior = None
        if self.dependent is not None:
            posterior = self.dependent.posterior(values, None if start is None else start.posterior, sweeps)
            logs += posterior.log_likelihood
        return Expectation(theta, values, terms, posterior, *self.cases.normalised(logs))


class Likelihood:
    """`row_weights`, (rows,), are survey weights with mean 1."""

    def __init__(self, evidence: Evidence, prior: Prior, row_weights: Floats) -> None:
        self.evidence, self.model, self.prior, self.row_weights = evidence, evidence.model, prior, row_weights

    def case_weights(self, step: Expectation) -> Floats:
        return step.shares * self.row_weights[self.evidence.cases.row]

    def at(self, theta: Floats, start: Point | None = None, sweeps: int = 1) -> Point:
        evidence, model, prior = self.evidence, self.model, self.prior
        step = evidence.expect(theta, None if start is None else start.step, sweeps)
        weights, sums = self.case_weights(step), None
        gradient, by_cut = np.zeros(len(theta)), np.zeros(len(step.values.cuts))
        evidence.independent.add_gradient(step.terms, weights, gradient, by_cut)
        if evidence.dependent is not None and step.posterior is not None:
            sums = evidence.dependent.sums(step.posterior, weights)
            evidence.dependent.add_gradient(step.posterior, sums, weights, gradient, by_cut)
        gradient[model.starts[-1] :] = by_cut @ model.cumulation * step.values.gaps

        log_variances = theta[model.log_variances]
        ratios = prior.squares * np.exp(-log_variances)
        gradient -= prior.precision * (theta - prior.mean)
        gradient[model.log_variances] += (ratios - prior.rows) / 2
        penalty = prior.precision @ (theta - prior.mean) ** 2 + ratios.sum() + prior.rows @ log_variances
        log_likelihood = float(self.row_weights @ step.row_logs)
        return Point(step, sums, log_likelihood, log_likelihood - penalty / 2, gradient)

    def curvatures(self, point: Point, revealed: Floats | None = None) -> list[Floats]:
        """The diagonal blocks of an approximate information matrix: for each regression its coefficients, then its
        log variance if it has one; and last the log gaps.

        A dependent regression has its complete-data information, times its entry of `revealed` if that is given.
        """
        model, dependent, step = self.model, self.evidence.dependent, point.step
        weights = self.case_weights(step)
        found = self.evidence.independent.curvatures(step.terms, weights, step.values)
        if dependent is not None and point.sums is not None:
            for at, index in enumerate(dependent.regressions.tolist()):
                columns = np.searchsorted(dependent.columns, model.regressions[index].predictors)
                share = 1.0 if revealed is None else revealed[at]
                products = point.sums[0][at][columns[:, None], columns]
                found[index] = products * (share / step.values.variances[index]), share * point.sums[1][at]
        blocks, prior_rows = [], iter(self.prior.rows)
        for index in range(len(model.regressions)):
            information, rows = found[index]
            blocks.append(information + np.diag(self.prior.precision[model.coefficients(index)]))
            if model.has_variance[index]:
                own_prior = self.prior.precision[model.starts[index + 1] - 1]
                blocks.append(np.array([[(rows + next(prior_rows)) / 2 + own_prior + 1e-9]]))
        # A log gap is known about as well as the log of the count of its level.
        cuts, counts = self.evidence.cases.high_cut, np.zeros(len(step.values.cuts))
        for variable in model.first[:-1][np.diff(model.gap_starts) > 0]:
            counts += np.bincount(cuts[:, variable], weights, len(counts))
        return [*blocks, np.diag(counts[1:] + self.prior.precision[model.starts[-1] :] + 1e-3)]

    def scores(self, point: Point) -> tuple[Floats, Floats | None]:
        """Each row's gradient without its survey weight, (rows, parameters); and `revealed`, for `curvatures`."""
        evidence, cases, step = self.evidence, self.evidence.cases, point.step
        averaging = from_entries(step.shares, cases.row, np.arange(len(cases)), (len(cases.starts), len(cases)))
        scores = np.zeros((len(cases.starts), len(step.theta)))
        by_cut, revealed = np.zeros((len(cases.starts), len(step.values.cuts))), None
        evidence.independent.add_scores(step.terms, averaging, scores, by_cut)
        if evidence.dependent is not None and step.posterior is not None:
            revealed = np.maximum(evidence.dependent.add_scores(step.posterior, averaging, scores, by_cut), 1e-3)
        scores[:, self.model.starts[-1] :] = by_cut @ self.model.cumulation * step.values.gaps
        return scores, revealed
